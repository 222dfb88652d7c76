"""The chains, the poses and the response in turn, until none of them moves the others."""

from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import count
from typing import Any

import attrs
import numpy as np

from ..errors import InputError
from ..model.fields import Array
from ..model.geometry import SPEED_OF_LIGHT
from ..model.layout import Channel
from ..model.links import LinkMap
from ..model.parameters import Parameters
from ..registry import REGISTRY
from ..toolkit.select.path_errors import measured_among_echoes
from .chains import PooledChains, pool_chains
from .choice import CrossValidation, Response
from .first_paths import FIRST_MISFIT, spread
from .hardware import Hardware, declared_waves, phase_slopes
from .observations import Visit, chain_errors, has_bs_chains, in_noise_of, observe, remember
from .poses import SharedFit, Sighting, fit_shared, knock_in, shared_parameters
from .ris_gains import RisGains

Steps = Callable[[Sequence[Any], str], Iterable[Any]]
"""Passes the items through, and may show the progress under a title."""

_MAX_ROUNDS, _SETTLED = 8, 0.97
"""The rounds go on while one of them cuts the held-out residual to less than this share."""
_SAME_CHAINS = 0.5
"""Of their remaining error: the chains have settled once they move by less."""
_FOLDS, _FEW_FOLDS, _MANY_CAPTURES = 10, 4, 100
_WAVES = {"wavefront": "spherical-waves", "frequencies": "beam-squint"}
_WAVE_JUDGES, _WAVE_NATS = 6, 4.0
_DELAY_STD = 30 / SPEED_OF_LIGHT
"""Longer than any cable."""
_DELAY_NATS = 7.0
"""What an extra delay must gain at held-out captures. Chance does so one time in 16,000. It must be so rare because a
free delay takes the scale from unsurveyed captures, which can cost the pose a factor of twenty."""
_TRUSTED = 10.0
"""A squared misfit beyond this counts only by its logarithm."""
_OUTLIER, _FINE_OUTLIER, _REAL_MISFIT = 10.0, 25.0, 1e-3
"""In standard deviations: of a scatter or a misfit above that share, whose tails are heavy; and else of the noise,
against which the strongest captures show the least flaw of the model."""
_OUT_OF_REACH = 1e5
"""In m."""
_MOST_LEFT_OUT = 1 / 3
"""Of the captures. If more disagree, the fault is the model's, and the scatter is to show it."""


class Rounds:
    """Every capture is measured with a response that was learnt without it, so its errors are those of a new one."""

    def __init__(
        self, visits: Sequence[Visit], hardware: Hardware, named: Collection[str] | None, steps: Steps
    ) -> None:
        self.visits, self.hardware, self._named, self._steps = visits, hardware, named, steps
        self.setup = visits[0].capture.setup
        self.folds = np.arange(len(visits)) % (_FOLDS if len(visits) < _MANY_CAPTURES else _FEW_FOLDS)
        self.response: Response | None = None
        self.excluded = np.zeros(len(visits), bool)
        self.unlike = self.excluded.copy()
        """The captures that are excluded for their gains over the profiles."""
        self.misfit = self.chain_std = self.element_variance = 0.0
        self.delays: list[int] = []
        self._chains_show = True
        self._values = dict(visits[0].scene)
        self._coupled = self.setup.ris_scattering is not None and bool(self.setup.ris_scattering.any())
        is_digital = all(np.array_equal(combiner, np.eye(len(combiner))) for combiner in self.setup.combiners)
        self._slope_turns = is_digital and self.setup.bs_array.is_flat
        """Whether a phase slope over the chains only turns the directions, as it does at a flat, digital BS."""
        self._declared = {REGISTRY.name_of(effect) for effect in self.setup.effects}

    def begin(self, other: "Rounds | None" = None) -> None:
        """A first fit, and the misfit of the nominal response, without which the next fit would trust it too far.

        What does not depend on the pose is taken from the `other` rounds, which began from another.
        """
        if other is not None:
            self.hardware, self.misfit, self.chain_std = other.hardware, other.misfit, other.chain_std
            self._chains_show, self._links = other._chains_show, self.measure()
            return
        self.misfit = FIRST_MISFIT
        self._chains_show = self._shows_chain_errors()
        self._choose_waves()
        self._learn_chains()
        validation = self._validation(self.measure(move=False))
        self.misfit = 0.0 if self._coupled else validation.misfit(validation.choose((), with_band=False))
        self._links = self.measure()

    def run(self) -> None:
        for index in range(_MAX_ROUNDS):
            before, earlier = self._outline(), self.response
            self._learn_response(self._links)
            later = self.response
            improving = (
                later and later.parts and (not earlier or np.median(later.residuals / earlier.residuals) < _SETTLED)
            )
            if index == 0:
                self._choose_waves()
            moved = self._learn_chains()
            self._links = self.measure()
            if not (moved or improving) and self._outline() == before:
                break
        self.shared = self.fit_poses(robust=False)

    def first_cost(self) -> float:
        """The nats of the captures' disagreement after a first fit, with any outliers counted as such."""
        squares = np.array(
            [np.sum(sighting.term(self.shared.fit.scene, np.zeros(8)).residual ** 2) for sighting in self._sightings]
        )
        return float(_TRUSTED * np.log1p(squares / _TRUSTED).sum() / 2)

    def knock(self) -> int | None:
        """The first capture after the RIS seems to have been moved, if it was."""
        scene = self.shared.fit.scene
        entries = np.append(scene.index("ris_positions"), scene.index("ris_orientations"))
        return knock_in([sighting.term(scene, np.zeros(8)) for sighting in self._sightings], entries)

    def _outline(self) -> tuple:
        return self.hardware.waves, self.response.parts if self.response else [], self.excluded.tolist(), self.delays

    def _wanted(self, name: str) -> bool:
        return self._named is None or name in self._named

    def hardware_of(self, fold: Any) -> Hardware:
        learnt = self.hardware if self.response is None else self.response.folds[fold]
        return attrs.evolve(learnt, chain_gains=self.hardware.chain_gains, waves=self.hardware.waves)

    def _choose_waves(self) -> None:
        """By the likelihood, with each capture's chains free while they are not yet learnt."""
        names = [name for factor, name in _WAVES.items() if factor not in declared_waves(self.setup)]
        options = list(dict.fromkeys([tuple(names), *((name,) for name in names), ()]))
        costs, free = np.zeros(len(options)), self._chains_show and self.hardware.chain_gains is None
        used = np.flatnonzero(~self.excluded)
        for index in self._steps(used[spread(len(used), _WAVE_JUDGES)].tolist(), "Waves"):
            hardware = self.hardware_of(self.folds[index])
            fits = [
                observe(self.visits[index], attrs.evolve(hardware, waves=waves), self.misfit, own_chains=free)
                for waves in options
            ]
            costs += in_noise_of(fits[0], fits)
        # Real waves have both curvature and squint, and either can bias a fix by more than the residual shows.
        costs += [_WAVE_NATS / 2 if waves and waves != options[0] else 0 for waves in options]
        # A response holds for the waves that it was learnt with, so a near tie must not change them.
        costs[options.index(self.hardware.waves)] -= _WAVE_NATS
        self.hardware = attrs.evolve(self.hardware, waves=options[costs.argmin()])

    def _pooled_chains(self, *, moves: bool) -> PooledChains:
        parabolas = []
        for index in self._steps(np.flatnonzero(~self.excluded).tolist(), "Chains"):
            hardware = self.hardware_of(self.folds[index])
            parabolas.append(
                chain_errors(observe(self.visits[index], hardware, self.misfit, own_chains=True, moves=moves))
            )
        slopes = np.kron(np.eye(self.setup.bs_count), phase_slopes(self.setup.bs_array)) if self._slope_turns else None
        return pool_chains(parabolas, slopes)

    def _shows_chain_errors(self) -> bool:
        """By their score alone, since a fit with each capture's chains free is slow among echoes."""
        is_asked = "chains" in (self._named or ()) or "chain-errors" in self._declared
        return has_bs_chains(self.setup) and bool(
            is_asked or self.hardware.chain_gains is not None or self._pooled_chains(moves=False).worthwhile
        )

    def _learn_chains(self) -> bool:
        """Returns whether they moved by more than is left of their errors."""
        if not (self._chains_show and self._wanted("chains")):
            return False
        pooled, before = self._pooled_chains(moves=True), self.hardware.chain_gains
        if before is None and not (pooled.worthwhile or self._named is not None or "chain-errors" in self._declared):
            return False
        gains, self.chain_std = pooled.gains.reshape(self.setup.bs_count, -1), pooled.std
        self.hardware = attrs.evolve(self.hardware, chain_gains=gains if before is None else gains * before)
        return pooled.worthwhile or bool(np.log(gains).std() > _SAME_CHAINS * pooled.std)

    def measure(self, *, move: bool = True) -> list[tuple[int, int, RisGains]]:
        """Fits every capture and then the poses. Returns each RIS path after its capture's and its link's index.

        With `move` the paths are taken to be where the geometry puts them.
        """
        self._sightings, links = [], []
        for index in self._steps(range(len(self.visits)), "Captures"):
            visit, hardware = self.visits[index], self.hardware_of(self.folds[index])
            remember(visit, found := observe(visit, hardware, self.misfit + self.element_variance))
            self._sightings.append(Sighting(visit, measured_among_echoes(found)))
            links += [
                (index, n, RisGains(visit, found, n, hardware)) for n, link in enumerate(visit.links) if link.reflected
            ]
        self.excluded = self.unlike.copy()
        self.shared = self.fit_poses(robust=True, choose_delays=True)
        outliers = self.shared.deviations > (
            _OUTLIER if self.shared.scatter.any() or self.misfit > _REAL_MISFIT else _FINE_OUTLIER
        )
        self.excluded |= outliers & (outliers.mean() <= _MOST_LEFT_OUT)
        for sighting in self._sightings:
            # A UE whose paths do not belong together may have run off to infinity.
            if abs(sighting.scene["ue_positions"] - sighting.scene["bs_positions"][0]).max() < _OUT_OF_REACH:
                sighting.visit.scene = dict(sighting.scene)
        for index, link, gains in links:
            sighting, visit = self._sightings[index], self.visits[index]
            implied = LinkMap(sighting.setup, visit.pairs).geometry(sighting.scene, curved=True).parameters[link]
            # A cosine that the profiles hardly show would else wander on from fit to fit.
            visit.links[link].channel[Channel.RIS_COSINES] = implied[Channel.RIS_COSINES]
            if move:
                gains.move_to(implied)
        return links

    def _offset_stds(self, delays: Sequence[int]) -> Array:
        """A phase slope over the chains or the elements is a turn of the directions, which only the geometry shows."""
        stds, hardware, setup = np.zeros(8), self.hardware, self.setup
        stds[list(delays)] = _DELAY_STD
        slopes = [(hardware.element_gains, setup.ris_array, [Channel.RIS_COSINES])]
        if hardware.chain_gains is not None and self._slope_turns:
            slopes.append((hardware.chain_gains, setup.bs_array, [Channel.DIRECT_COSINES, Channel.REFLECTED_COSINES]))
        elif hardware.chain_gains is not None:
            # Otherwise it is what remains of their errors, which turns the RIS's direction in every capture.
            lever = phase_slopes(setup.bs_array).std(1) * np.sqrt(setup.chain_count)
            stds[Channel.REFLECTED_COSINES] = self.chain_std / np.where(lever > 0, lever, np.inf)
        for gains, array, entries in slopes:
            if gains is None:
                continue
            for own in entries:
                lever = phase_slopes(array).std(1) * np.sqrt(array.size)
                stds[own] = np.angle(gains / np.mean(gains)).std() / np.where(lever > 0, lever, np.inf)
        return stds

    def fit_poses(self, *, robust: bool, choose_delays: bool = False) -> SharedFit:
        def fitted(delays: Sequence[int]) -> SharedFit:
            start = shared_parameters(self.setup, self._offset_stds(delays), self._values)
            return fit_shared(self._sightings, start, self.excluded, robust=robust)

        found = None
        if choose_delays and self._wanted("delay"):
            self.delays = []
            tied = self.setup.known_clock_biases is not None and not self.hardware.without_static
            # With a clock in common each path's delay is measured on its own, and so a cable shows in both.
            found = fitted(possible := [Channel.REFLECTED_DELAY, *[Channel.DIRECT_DELAY] * tied])
            self.delays = [delay for delay in possible if self._named is not None or _is_worthwhile(found, delay)]
            found = found if self.delays == possible else None
        found = found or fitted(self.delays)
        self._values = dict(found.fit.scene)
        return found

    def _validation(self, links: Sequence[tuple[int, int, RisGains]]) -> CrossValidation:
        owners, _, gains = (list(column) for column in zip(*links, strict=True))
        ticks = (tick for _ in count() for tick in self._steps(range(self.folds.max() + 2), "Response"))
        return CrossValidation(gains, self.folds[owners], ~self.excluded[owners], self.hardware, ticks.__next__)

    def _learn_response(self, links: Sequence[tuple[int, int, RisGains]]) -> None:
        owners, validation, named = [owner for owner, *_ in links], self._validation(links), self._named
        if self._coupled:
            if set(named or ()) & {"states", "elements", "profiles", "band"}:
                raise InputError(
                    "the response of a coupled RIS cannot be learnt; remove ris_scattering to learn it whole"
                )
            return
        bands = {tuple(visit.capture.setup.subcarrier_offsets[[0, -1]]) for visit in self.visits}
        self.response = response = validation.choose(named, with_band=len(bands) == 1)
        self.hardware, self.misfit, self.element_variance = response.hardware, validation.misfit(response), 0.0
        self.unlike = np.bincount(owners, validation.unlike(response), len(self.visits)) > 0
        self.unlike &= self.unlike.mean() <= _MOST_LEFT_OUT
        self.excluded |= self.unlike
        if response.parts:
            uncertainty = validation.uncertainty(response)
            if response.parts[-1].name == "elements" and self.misfit < 2 * uncertainty:
                self.misfit, self.element_variance = 0.0, uncertainty
            else:
                self.misfit = max(self.misfit, uncertainty)


def _is_worthwhile(found: SharedFit, delay: int) -> bool:
    parameters: Parameters = found.fit.scene
    held = np.zeros(len(parameters.vector), bool)
    with_it = found.held_out_cost(held)
    held[parameters.index("channel_offsets")[:, delay]] = True
    return found.held_out_cost(held) - with_it > _DELAY_NATS
