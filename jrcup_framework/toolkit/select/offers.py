"""Which move to fit next. Scoring is half of the work, so a source of moves is asked only where it could matter."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from ...model.fields import Array
from ..chance import MARGIN
from ..likelihood.path_model import ROUGH, ModelFit
from .penalty import penalty
from .score import Move, Moves, expected_gain, leaves_only_noise

RIVAL_SHARE = 0.5
"""Causes that gain so much of the best one's gain are rivals. One that is far simpler is tried first."""
_HIDDEN = 5.0
"""The nats that a cause may have held unseen, when it was last scored."""


class Offer(NamedTuple):
    """A scored move."""

    move: Move
    source: int
    """The index of the function that proposed it."""
    gain: float
    rise: float
    """Its expected gain, and the rise of the penalty, in nats."""

    @property
    def surplus(self) -> float:
        return self.gain - self.rise


class Offers:
    """Asks the sources of `moves` along one walk. The cause `held_back` loses every tie."""

    def __init__(
        self, start: ModelFit, moves: Sequence[Moves], *, trusts_noise: bool, held_back: Hashable = None
    ) -> None:
        self._moves, self._trusts_noise, self._held_back = moves, trusts_noise, held_back
        self._last_kept: Hashable = None
        self._refused: dict[tuple[int, Hashable], float] = {}
        """The surplus that a move promised when its fit was last refused."""
        self._known: dict[int, list[Offer]] = {}
        """What each source offers at the present fit, once it has been asked."""
        self._last_seen: dict[int, tuple[float, Array]] = {}
        """For each source: the most that it offered when last asked, and the noise at that time."""
        self._can_simplify = set(
            range(len(moves)) if start.model.found_effects or start.model.rays.has_doppler.any() else ()
        )
        """The only sources that are asked once the residual is noise."""

    def best(self, fit: ModelFit) -> tuple[Offer | None, list[Offer]]:
        """The move to fit next, if any promises to pay, and the best move of each rival cause."""
        is_noise = self._trusts_noise and leaves_only_noise(fit)
        offers: list[Offer] = []
        for source in sorted(
            self._can_simplify if is_noise else range(len(self._moves)), key=lambda one: -self._most_gain(one, fit)
        ):
            top = max(offers, key=lambda offer: offer.surplus, default=None)
            # While one cause goes on paying, the others wait until they could come near it.
            goes_on = top is not None and top.surplus > 0 and top.move.name == self._last_kept
            if not (goes_on and top and self._most_gain(source, fit) < RIVAL_SHARE * top.gain):
                offers += filter(self._is_open, self._scored(source, fit))
        offers.sort(key=lambda offer: -offer.surplus)
        if not offers or offers[0].surplus <= 0:
            return None, []
        least = RIVAL_SHARE * offers[0].gain if offers[0].gain > 0 else math.inf
        by_cause = {offer.move.name: offer for offer in reversed(offers)}
        near = [offers[0], *(offer for offer in by_cause.values() if offer is not offers[0] and offer.gain > least)]
        best = min(
            (offer for offer in near if offer.surplus > RIVAL_SHARE * offers[0].surplus),
            key=lambda offer: (
                offer.move.name == self._held_back,
                offer.rise > RIVAL_SHARE * offers[0].rise,
                -offer.surplus,
            ),
        )
        return best, [offer for offer in near if offer is not best and offer.surplus > -MARGIN]

    def keep(self, offer: Offer, before: ModelFit, after: ModelFit) -> None:
        """Notes that the move was kept."""
        self._known, self._last_kept = {}, offer.move.name
        if after.model.effects != before.model.effects:
            self._refused.clear()
            self._can_simplify.add(offer.source)
        if after.model.rays.has_doppler.any():
            self._can_simplify = set(range(len(self._moves)))

    def refuse(self, offer: Offer) -> None:
        """Notes that the move's fit did not pay."""
        self._refused[offer.source, offer.move.name] = offer.surplus

    def _is_open(self, offer: Offer) -> bool:
        """A move that was refused comes back only if it now promises far more."""
        refused = self._refused.get((offer.source, offer.move.name))
        return refused is None or offer.surplus > 2 * max(refused, 1)

    def _most_gain(self, source: int, fit: ModelFit) -> float:
        """What a source can offer now, from what it last did and how far the noise has fallen."""
        if source not in self._last_seen:
            return math.inf
        gain, totals = self._last_seen[source]
        return (gain + _HIDDEN) * float((totals / fit.noise.totals).max())

    def _scored(self, source: int, fit: ModelFit) -> list[Offer]:
        """The best move of each name."""
        if source not in self._known:
            offers = []
            for move in self._moves[source](fit):
                rise = penalty(move.model) - penalty(fit.model)
                # Less than a trial's own tolerance could not be told from a fit that only goes on.
                gain = expected_gain(fit, move) - ROUGH.tolerance if move.score is None else move.score + rise
                offers.append(Offer(move, source, gain, rise))
            offers.sort(key=lambda offer: offer.surplus)
            self._known[source] = list({offer.move.name: offer for offer in offers}.values())
            self._last_seen[source] = max([0.0, *(offer.gain for offer in offers)]), fit.noise.totals
            if all(offer.rise >= 0 for offer in offers):
                self._can_simplify.discard(source)
        return self._known[source]
