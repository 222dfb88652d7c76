"""Moves that allow for an effect, exchange it for a rival, or drop it. Any effect can take part."""

from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np

from ...model.effect import Effect
from ...model.fields import Array
from ...model.motion import doppler_phases
from ...model.receiver import OF_BSS, has_chain_factors
from ...model.setup import Setup
from ..algebra import TINY
from ..inference.choice import Move, priced
from ..inference.path_model import Effort, ModelFit, PathModel
from ..inference.prices import price, price_of_unknowns
from ..search.following import following
from ..signal.effect_traits import labelled, traits_of
from ..signal.layer import can_fit_jumps
from ..signal.rays import Ray, RayKind
from .filters import lead_of_filter, without_aligned_echoes
from .measured_gains import MEASURED, MeasuredGains
from .waves import under_other_waves

_TRIAL = Effort(1.0, 6)
_OF_CHAINS = {"chain_delays", "packet_chains"}
"""These are measured chain by chain, which overrates them where the chains share their noise."""


@attrs.frozen
class EffectMoves:
    """Each of the `families` lists rival effects for one cause, of which the model holds at most one."""

    families: Sequence[Sequence[Effect]]

    def __call__(self, fit: ModelFit) -> Iterator[Move]:
        filters = [own for own in self.families if traits_of(own[0], fit.model.setup).changes == {"subcarriers"}]
        yield from self._moves(fit, [own for own in self.families if own not in filters])
        yield from self._filter_moves(fit, filters)
        if filters and (bare := without_aligned_echoes(fit)) is not None:
            # Enough of those mimic any filter, and then leave it nothing to gain.
            for move in self._filter_moves(bare, filters, priced(fit) - priced(bare)):
                yield move._replace(name=("in place of echoes", move.name, len(fit.model.links[0].rays.kinds)))

    def _filter_moves(self, fit: ModelFit, filters: Sequence[Sequence[Effect]], gained: float = 0.0) -> list[Move]:
        moves = [move for move in self._moves(fit, filters, gained) if move.score > 0]
        lead = lead_of_filter(fit, max(moves, key=lambda move: move.score).model) if moves else None
        return [] if lead is None else [move._replace(score=move.score + lead) for move in moves]

    def _moves(self, fit: ModelFit, families: Sequence[Sequence[Effect]], gained: float = 0.0) -> Iterator[Move]:
        """From a fit that has already `gained` so many nats."""
        model, setup = fit.model, fit.model.setup
        declared, tried = setup.effects, list(model.effects.values())[len(setup.effects) :]
        is_declared = {name for effect in declared for name in traits_of(effect, setup).changes}
        size, phases, gains = sum(len(link.rays.kinds) for link in model.links), None, None
        held_price = price(model)
        for family in families:
            changes = traits_of(family[0], setup).changes
            # Oscillators add up, but there is only one wavefront.
            if changes & (is_declared - {"transmissions"}) or ("packet_chains" in changes and not can_fit_jumps(setup)):
                continue
            if changes & OF_BSS and not has_chain_factors(setup):
                continue
            others = [own for own in tried if traits_of(own, setup).changes != changes]
            held = [own for own in tried if traits_of(own, setup).changes == changes]
            if changes == {"transmissions"}:
                drifting = _direct_shift_as_drift(fit, self._in_order([*others, *(held or family[:1])], setup))
                for start, (nats, other) in enumerate(drifting):
                    yield Move(("drift", start, len(tried), size), nats + held_price - price(other), other, _TRIAL)
            for choice, option in enumerate([[], *([own] for own in family)]):
                # Rivals without parameters are alike, so the first stands for all until it is kept.
                is_variant = choice > 1 and not held and not traits_of(option[0], setup).unknowns
                if is_variant or repr(option) == repr(held):
                    continue
                effects = self._in_order([*others, *option], setup)
                if changes == {"transmissions"}:
                    phases = phases or MeasuredPhases(fit)
                    offers = [phases.under(effects)]
                elif (
                    len(changes) == 1 and changes <= MEASURED and all(traits_of(own, setup).unknowns for own in option)
                ):
                    gains = gains or MeasuredGains(fit)
                    old, new = (sum(traits_of(own, setup).unknowns for own in both) for both in (held, option))
                    least = price_of_unknowns(new) - price_of_unknowns(old) - gained
                    offers = list(_by_measurement(fit, gains, min(changes), effects, least))
                elif not option or traits_of(option[0], setup).unknowns:
                    offers = [_by_one_evaluation(fit, model.with_effects(effects, {}))]
                else:
                    offers = list(under_other_waves(fit, model.with_effects(effects, {})))
                for start, (nats, other) in enumerate(offers):
                    name = "effect", self.families.index(family), choice, start, len(tried), size
                    # Less than the trial's own tolerance could not be told from a fit that only goes on.
                    score = gained + nats - price(other) + held_price - _TRIAL.tolerance
                    yield Move(name, score, other, _TRIAL)

    def _in_order(self, tried: Sequence[Effect], setup: Setup) -> dict[str, Effect]:
        """The declared effects, and then these in the order of the families."""
        order = [traits_of(own, setup).changes for own in [*(family[0] for family in self.families), *tried]]
        return labelled(
            [*setup.effects, *sorted(tried, key=lambda own: order.index(traits_of(own, setup).changes))], ()
        )


def _by_measurement(
    fit: ModelFit, gains: MeasuredGains, name: str, effects: Mapping[str, Effect], least: float
) -> Iterator[tuple[float, PathModel]]:
    """The offer for one measured factor, unless it gains less than `least`."""
    if least > 0 and (gains.attainable(name) < least or gains.is_noise(name)):
        return
    nats, model, _ = gains.under(name, effects)
    if name in _OF_CHAINS and nats > least > 0:
        exact, model = _by_one_evaluation(fit, model)
        nats = exact - (0 if fit.fit.converged else _by_one_evaluation(fit, fit.model)[0])
    if nats > least:
        yield nats, model


def _by_one_evaluation(fit: ModelFit, model: PathModel) -> tuple[float, PathModel]:
    """The score test: what another model promises after one step from where it stands."""
    other = model.fit(Effort(np.inf, 0))
    return fit.cost - other.cost, other.model


def _direct_shift_as_drift(fit: ModelFit, effects: Mapping[str, Effect]) -> Iterator[tuple[float, PathModel]]:
    """Two models in which the direct path's Doppler shift is the oscillators' offset, with the nats that each gains.

    A large offset may have hidden the direct path, which was then found as a moving echo. In the first model every
    path's shift is lowered by the offset, so the signal is the same. In the second, the rays that had no shift still
    have none, so they now turn with the offset too.
    """
    (link, *others), setup = fit.model.links, fit.model.setup
    rays, places = link.rays, link.rays.places.copy()
    if others or not (shift := rays.places[rays.leads & (rays.kinds == RayKind.STATIC), Ray.DOPPLER].sum()):
        return
    places[rays.kinds != RayKind.OUTBOUND, Ray.DOPPLER] -= shift
    turns = np.zeros(fit.detail.factors.transmissions.shape, complex)
    turns[link.pair] = fit.detail.factors.transmissions[link.pair] * doppler_phases(shift, setup.burst_times)
    model = fit.model.with_effects(effects, following(effects, setup, turns)[0])
    yield 0.0, model.with_link(0, rays._replace(places=places))
    is_at_rest = rays.places[:, Ray.DOPPLER, None] == 0
    yield _by_one_evaluation(fit, model.with_link(0, rays._replace(places=np.where(is_at_rest, rays.places, places))))


class MeasuredPhases:
    """How each transmission is turned against the fitted lines of sight: against the direct path, and against all."""

    def __init__(self, fit: ModelFit) -> None:
        self._model, self._drift = fit.model, fit.detail.factors.transmissions
        self._products = np.zeros((2, *self._drift.shape), complex)
        self._energies = np.full((2, *self._drift.shape[:2]), TINY)
        for link, residual in zip(fit.model.links, fit.residuals, strict=True):
            rays, pairs, parts = link.rays, residual.pairs, link.likelihood.weighting.by_transmission().parts
            for path in np.flatnonzero(rays.is_straight(pairs)):
                delay, own = rays.path_places(pairs)[path, Ray.DELAY], np.arange(len(pairs.arriving)) == path
                measured = residual.at_delay(delay, own)
                fitted = measured - residual.at_delay(delay)
                weighted = sum(
                    fitted @ part.precision * np.reshape(part.on_varying * part.over_time, (-1, 1)) for part in parts
                )
                references = slice(None) if rays.kinds[pairs.arriving[path]] == RayKind.STATIC else slice(1, None)
                self._products[references, *link.pair] += np.vecdot(weighted, measured)
                self._energies[references, *link.pair] += np.vdot(weighted, fitted).real

    def _gains(self, turns: Array | float) -> Array:
        """(2, B, U) the nats that are won by turning each transmission so."""
        turned, before = (abs((self._products * own).sum(-1)) ** 2 for own in (np.conj(turns), 1))
        return (turned - before) / self._energies

    def under(self, effects: Mapping[str, Effect]) -> tuple[float, PathModel]:
        """The model with these effects set to follow the phases, and the nats that it is expected to gain."""
        # A large drift leaves the RIS's path unfitted, so the direct path alone may be the better reference.
        turns, setup = np.exp(1j * np.angle(self._products)) * (self._products != 0), self._model.setup
        better = self._gains(turns).argmax(0)[None]
        values = following(effects, setup, self._drift * np.take_along_axis(turns, better[..., None], 0)[0])[0]
        model = self._model.with_effects(effects, values)
        gains = self._gains(np.exp(1j * np.angle(model.factors.transmissions / self._drift)))
        return float(np.take_along_axis(gains, better, 0).sum()), model
