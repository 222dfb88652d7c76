"""Which parts of the RIS's response are worth learning, by cross-validation over the captures."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from ..errors import InputError
from ..model.fields import Array
from ..toolkit.algebra import energy, unit
from .hardware import Hardware, distinct_states
from .record import difference
from .response import MAX_STATES, Part, learn_response
from .ris_gains import MAX_ORDER, RisGains
from .statistics import improves

_ORDERS: tuple[int, ...] = (0, 1, 2, 3, 5, MAX_ORDER)
_WORTH_AN_ORDER = 0.8
"""A response to each profile, and each higher order of it, must cut the median residual to this share."""
_BY_CHANCE = 4.0
"""Standard deviations of the residual's energy."""
_UNLIKE, _LOST = 8.0, 0.25
"""A capture is unlike the rest if its misfit is so many times the median, and above this share of its energy."""


class Response(NamedTuple):
    parts: list[Part]
    hardware: Hardware
    folds: list[Hardware]
    """Each learnt without the captures of one fold."""
    residuals: Array
    """Of each link, under the response of its own fold."""


class CrossValidation:
    def __init__(
        self, links: Sequence[RisGains], folds: Array, used: Array, base: Hardware, tick: Callable[[], None]
    ) -> None:
        """`folds` and `used` have an entry for each link."""
        self._links, self._folds, self._used, self._tick = links, folds, used, tick
        self._base = attrs.evolve(base, states=None, element_gains=None, profile_terms=None)
        self._dimensions, self._energies = np.array([(link.dimensions, link.energy) for link in links]).T

    def _on_top(self, below: Response | None, parts: list[Part]) -> Response:
        def learnt(hardware: Hardware, chosen: Array) -> Hardware:
            self._tick()
            return learn_response([self._links[index] for index in np.flatnonzero(chosen).tolist()], hardware, parts)

        starts = below.folds if below else [self._base] * (self._folds.max() + 1)
        folds = [learnt(start, self._used & (self._folds != fold)) for fold, start in enumerate(starts)]
        residuals = np.array([link.residual(folds[fold]) for link, fold in zip(self._links, self._folds, strict=True)])
        whole = learnt(below.hardware if below else self._base, self._used)
        return Response([*(below.parts if below else []), *parts], whole, folds, residuals)

    def shares(self, response: Response) -> Array:
        """Of each link's energy: what the response misses beyond the noise."""
        return (response.residuals - self._dimensions) / self._energies

    def misfit(self, response: Response) -> float:
        """The mean of the `shares`, or 0 if noise explains them."""
        shares, errors = self.shares(response)[self._used], (np.sqrt(self._dimensions) / self._energies)[self._used]
        if np.sum(shares / errors) < _BY_CHANCE * np.sqrt(len(shares)):
            return 0.0
        return max(float(np.average(shares, weights=(errors + abs(np.median(shares))) ** -2.0)), 0.0)

    def unlike(self, response: Response) -> Array:
        """The links that the others' response does not explain."""
        shares = self.shares(response)
        chance = _BY_CHANCE * np.sqrt(self._dimensions) / self._energies
        return shares > max(_UNLIKE * np.median(shares), _LOST) + chance

    def uncertainty(self, response: Response) -> float:
        """The share of a path's energy by which the learnt response is off, from the jackknife over the folds."""
        count, shares = len(response.folds), []
        for index in np.flatnonzero(self._used).tolist():
            whole, *folds = (
                unit(self._links[index].predicted(hardware).ravel())
                for hardware in (response.hardware, *response.folds)
            )
            changes = folds - np.outer(np.array(folds) @ whole.conj(), whole)
            shares.append(energy(changes - changes.mean(0)).sum() * (count - 1) / count)
        return float(np.mean(shares))

    def obstacle(self, name: str) -> str | None:
        """Why a part cannot be learnt from these captures."""
        first = self._links[0].nominal
        if (
            name == "states"
            and len(distinct_states(np.concatenate([distinct_states(link.nominal) for link in self._links])))
            > MAX_STATES
        ):
            return f"the cells have more than {MAX_STATES} states"
        if name == "profiles" and any(difference({"": first}, {"": link.nominal}) for link in self._links):
            return "the captures' ris_profiles differ"
        if name == "profiles" and any(link.are_swept for link in self._links):
            return "swept beams hear some profiles only faintly"
        return None

    def choose(self, named: Collection[str] | None, *, with_band: bool) -> Response:
        """The `named` parts. Without names, each part that helps at places that it has not seen."""
        best = self._on_top(None, [])
        for name in ("states", "elements", "profiles"):
            asked = named is not None and (name in named or (name == "profiles" and "band" in named))
            if asked and (reason := self.obstacle(name)):
                raise InputError(f"{name} cannot be learnt: {reason}")
            if not asked and (named is not None or self.obstacle(name) or not self.misfit(best)):
                continue
            orders = _ORDERS if name == "profiles" and with_band else _ORDERS[:1]
            if named is not None and name == "profiles":
                orders = orders[1:] if "band" in named else orders[:1]
            below, misses = best, 0
            for order in (order for order in orders if order < len(self._links[0].data) or order == orders[0]):
                option = self._on_top(below, [Part(name, order)])
                before, after = best.residuals[self._used], option.residuals[self._used]
                # A response to each profile holds only near the calibrated places, so it must be worth that.
                worthwhile = name != "profiles" or np.median(after / before) < _WORTH_AN_ORDER
                if (asked and best is below) or (worthwhile and improves(before, after)):
                    best, misses = option, 0
                else:
                    misses += 1
                if misses == 2 or not self.misfit(best):
                    break
        if named is None and len(best.parts) > 1 and best.parts[-1].name == "profiles":
            # A response to each profile can stand for the others, whose values may then mean nothing.
            alone = self._on_top(None, best.parts[-1:])
            return (
                alone if np.log(best.residuals / alone.residuals)[self._used].mean() > np.log(_WORTH_AN_ORDER) else best
            )
        return best
