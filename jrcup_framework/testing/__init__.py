"""Conformance checks for plugin authors.

`check_component(Mine())` is all that a pytest test needs.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..component import Component
from ..errors import EstimationError, InputError
from ..interfaces import KINDS, PipelineComponent
from ..model.beams import Beams
from ..model.bounds import CHANNEL_QUANTITIES, Bounds
from ..model.capture import Capture
from ..model.effect import Effect, Factors, applied, declared_parameters
from ..model.estimates import ChannelEstimate, LinkEstimate
from ..model.fix import Fix
from ..model.geometry import SPEED_OF_LIGHT, angle_between, rotation_matrix, wrap
from ..model.layout import Channel
from ..model.parameters import Parameters
from ..model.path import Path
from ..model.propagation import Propagation
from ..model.scene import Solution, for_all_riss
from ..model.setup import Setup
from ..options import changed
from ..pipeline import as_candidates, pipeline, refusal
from ..simulation.beams import designed_beams
from ..simulation.scenario import Scenario
from ..simulation.true_paths import true_paths
from ..studies.fingerprint import fingerprint
from ..toolkit.scene.succession import has_stale_information
from ..toolkit.select.refining import refine_paths
from .shared import check_matrix, require, typed, well_behaved
from .trackers import check_tracker

__all__ = ["check_component"]
_SMALL_STEP = 1e-6
"""Of a parameter's scale, as the fit takes it for a derivative."""
_BELIEF_VARIANCE = 0.01
"""In m², on each axis of a UE: that of a usual prediction."""
_CLEAR_SNR_DB = 20.0
"""Of the part of the signal that follows the RIS's profiles, or else of all of it."""


def check_component(component: Component, scenario: Scenario | None = None, tolerance: float | None = None) -> None:
    """Raises AssertionError unless the component is sound, repeatable, stateless, picklable, leaves its input
    alone and is right on noiseless data.

    Args:
        scenario: For a component that needs a particular set-up. By default it is tried on those of
            several, with non-square arrays and uneven pilots, to which it does not object.
        tolerance: Of the noiseless error: in beamwidths for an estimator (0.05) or a refiner (0.01), and in m
            for a localizer or a tracker, or for `auto` with an effect (0.01).
    """
    if not isinstance(component, tuple(KINDS.values())):
        raise InputError(f"give an instance of a component, as Mine() or jf.create(kind, name), not {component!r:.60}")
    check, default = _CHECKS[component.kind]
    tried = False
    for candidate in [scenario] if scenario is not None else _scenarios(component):
        if isinstance(component, PipelineComponent) and refusal(component, candidate.setup):
            continue
        tried = True
        try:
            # One draw of a random channel serves all the checks of a stage.
            drawn = candidate.drawn(np.random.default_rng(0)) if isinstance(component, PipelineComponent) else candidate
            check(component, drawn, default if tolerance is None else tolerance)
        except AssertionError as error:
            raise AssertionError(f"{type(component).__name__}: {error}") from None
        except Exception as error:
            raise AssertionError(f"{type(component).__name__} raised {type(error).__name__}: {error}") from error
    require(tried, f"{type(component).__name__} objects to every set-up; pass a scenario that it can work with")


def _scenarios(component: Component) -> Iterator[Scenario]:
    turned = Scenario.paper(
        ue_positions=[2, 1.4, 0.8], ris_position=[-4.6, -0.7, 2.6], ris_orientation_deg=[0, 0, 13], clock_biases=2.9e-7
    )
    if component.kind == "beams":
        yield turned
        return
    pilots = np.exp(1j * np.arange(20 * 24).reshape(20, 24) ** 2)
    uneven = turned.replace(bs_shape=(6, 5), ris_spacing=0.2, transmissions=20, subcarriers=24, pilots=pilots)
    structured = uneven.replace(fully_digital=True, ris_shape=(5, 4), beams="dft")
    hybrid = uneven.replace(rf_shape=(5, 4), ris_shape=(8, 6), beams="random-unstructured")
    if component.kind == "tracker":
        yield hybrid
        return
    if component.kind == "effect":
        yield hybrid.replace(ris_power_dbm=-25)
        return
    yield structured
    yield hybrid
    if getattr(component, "handles_several_links", False):
        yield hybrid.replace(ue_positions=[[2, 1.4, 0.8], [3, 2.5, 1.5]], clock_biases=[2.9e-7, -4e-8])
    if getattr(component, "handles_any_antennas", False):
        yield hybrid.replace(downlink=True, ue_shape=(2, 3), ue_orientation_deg=[20, -50, 150])
    if isinstance(component, PipelineComponent) and all(component.objection(s.setup) for s in (structured, hybrid)):
        yield hybrid.replace(ris_power_dbm=-25, channel="mutual-coupling")


def _noisy(scenario: Scenario) -> Capture:
    """With every path well above the noise, though the direct one may be far stronger than the RIS's."""
    signal = scenario.realization.signal / np.where(pilots := scenario.setup.pilots[..., None], pilots, np.inf)
    share = (abs(signal - signal.mean(2, keepdims=True)) ** 2).sum() / (abs(signal) ** 2).sum()
    return scenario.simulate(_CLEAR_SNR_DB - 10 * math.log10(max(share, 1e-8)), seed=0)


def _check_candidates(component: Any, scenario: Scenario, tolerance: float) -> None:
    noisy, clean, setup = _noisy(scenario), scenario.simulate(math.inf, seed=0), scenario.setup
    method, truth = "estimate" if component.kind == "estimator" else "refine", true_paths(scenario)

    def arguments(capture: Capture) -> tuple:
        start = [ChannelEstimate.from_paths(_displaced(path, setup) for path in truth)]
        return (capture.link(),) if method == "estimate" else (capture.link(), start)

    for candidate in as_candidates("it", well_behaved(component, method, lambda: arguments(noisy))):
        check_matrix(candidate.information, "information")
    link, *start = arguments(noisy)
    for candidate in as_candidates(
        "it", getattr(component, method)(link, *(refine_paths(link, candidates) for candidates in start))
    ):
        problem = "it moves a candidate but keeps its old information, which is then stale; state it anew, or give None"
        require(not has_stale_information(noisy.setup, 0, candidate), problem)
    for scale in (1, 1e6):
        found = as_candidates("it", getattr(component, method)(*arguments(Capture(clean.setup, scale * clean.samples))))
        require(found, "it finds nothing in noiseless data")
        error, what = min(max(_errors(candidate, truth, setup)) for candidate in found)
        require(error <= tolerance, f"on noiseless data{' at another scale' * (scale > 1)}, {what}, over {tolerance:g}")
    noise = np.random.default_rng(0).standard_normal((*clean.samples.shape, 2)) @ [1, 1j]
    try:
        as_candidates("it", getattr(component, method)(*arguments(Capture(clean.setup, noise))))
    except EstimationError:
        return


def _displaced(path: Path, setup: Setup) -> Path:
    """By 0.03 main lobes in each parameter that the set-up can measure, as a start for a refiner."""
    alone = setup.by_ris[path.ris_index]
    steps = 0.03 * alone.main_lobes[0] * alone.measurable * (-1) ** np.r_[Channel.TWO_PATHS]
    return attrs.evolve(path, **{field: value + steps[entries] for field, entries, value in _parameters(path)})


def _parameters(path: Path) -> Iterator[tuple[str, Any, Any]]:
    """Each field that a path states: its name, its entries among the channel parameters, and its value."""
    direct = {"bs_cosines": Channel.DIRECT_COSINES, "delay": Channel.DIRECT_DELAY}
    reflected = {"bs_cosines": Channel.REFLECTED_COSINES, "delay": Channel.REFLECTED_DELAY}
    for field, entries in (
        direct if path.ris_cosines is None else reflected | {"ris_cosines": Channel.RIS_COSINES}
    ).items():
        if (value := getattr(path, field)) is not None:
            yield field, entries, value


def _errors(candidate: ChannelEstimate, truth: list[Path], setup: Setup) -> Iterator[tuple[float, str]]:
    """In main lobes and in words, for what the candidate states of each true line of sight and the set-up measures."""
    given = {(path.ris_cosines is None, path.ris_index): path for path in reversed(candidate.paths)}
    for true in truth:
        alone, is_direct = setup.by_ris[true.ris_index], true.ris_cosines is None
        name = "the direct path" if is_direct else f"the path of RIS {true.ris_index}"
        if (path := given.get((is_direct, true.ris_index))) is None:
            yield math.inf, f"{name} is missing: off by any number of beamwidths"
            continue
        for field, entries, value in _parameters(path):
            for index, entry in enumerate(np.r_[entries]):
                if alone.measurable[entry]:
                    found, wanted = np.ravel(value)[index], np.ravel(getattr(true, field))[index]
                    error = abs(wrap(found - wanted, alone.periods[0, entry])) / alone.main_lobes[0, entry]
                    part = field if field == "delay" else f"{field}[{index}]"
                    yield error, f"{part} is {found:.5g} for {wanted:.5g} in {name}: off by {error:.3g} beamwidths"
        if path.ue_cosines is not None and true.ue_cosines is not None:
            offsets = abs(wrap(path.ue_cosines - true.ue_cosines, setup.ue_array.periods)) * setup.antennas.at_ue
            error = float((offsets / setup.ue_array.beamwidths).max())
            yield (
                error,
                f"ue_cosines is {path.ue_cosines} in {name}: off by {error:.3g} beamwidths",
            )
        if path.ue_range and true.ue_range:
            # The main lobe in the inverse distance is λ / radius².
            error = (
                abs(1 / path.ue_range - 1 / true.ue_range) * alone.ris_array.radius**2 * SPEED_OF_LIGHT / alone.carrier
            )
            yield error, f"ue_range is {path.ue_range:.5g} for {true.ue_range:.5g}: off by {error:.3g} beamwidths"


def _check_localizer(component: Any, scenario: Scenario, tolerance: float) -> None:
    capture = scenario.simulate(math.inf, seed=0)

    def arguments() -> tuple:
        links = {link: true_paths(scenario, *link) for link in np.ndindex(capture.samples.shape[:2])}
        return capture, [
            LinkEstimate(bs, ue, [ChannelEstimate.from_paths(paths)] if paths else [], "" if paths else "it is blocked")
            for (bs, ue), paths in links.items()
        ]

    fix = typed(well_behaved(component, "localize", arguments), Fix)
    check_matrix(fix.covariance, "covariance")
    _check_exact(fix, scenario, tolerance, "it")


def _check_exact(fix: Fix, scenario: Scenario, tolerance: float, who: str) -> None:
    """The UEs must be right, and so must whatever else the fix states."""
    require(fix.solution is not None, f"{who} fails on noiseless data: {fix.reason}")
    require(np.isfinite(fix.ue_positions).all(), f"on noiseless data {who} gives no position for some UE")
    truth, errors = scenario.scene.parameters(scenario.setup), []
    units = np.ones(len(truth.vector))
    units[truth.index("clock_biases")] = SPEED_OF_LIGHT
    for solution in filter(None, (fix.solution, *fix.alternatives)):
        stated = for_all_riss(solution, scenario.setup.pose_count).parameters(scenario.setup).vector
        offsets = abs(truth.offset(np.where(np.isnan(stated), truth.vector, stated)) * units)[
            : len(scenario.scene.vector)
        ]
        if solution.ue_orientations is not None and scenario.scene.ue_orientations is not None:
            turns = (rotation_matrix(record.ue_orientations) for record in (solution, scenario.scene))
            offsets = np.append(offsets, np.nan_to_num(angle_between(*turns)))
        errors.append(offsets.max())
    require(
        min(errors) <= tolerance, f"on noiseless data {who} is off by {min(errors):.3g} (m or rad), over {tolerance:g}"
    )


def _check_effect(effect: Effect, scenario: Scenario, tolerance: float) -> None:
    setup = scenario.replace(effects=()).setup
    own = {**well_behaved(effect, "draw", lambda: (setup, np.random.default_rng(0))), **(effect.values or {})}
    parameters = Parameters(declared_parameters(effect, setup))
    require(own.keys() == parameters.keys(), f"draw must give values for {list(parameters)}, not for {list(own)}")
    drawn, nominal = parameters.replace(own), Factors.of(setup)
    factors = typed(well_behaved(effect, "apply", lambda: (nominal, dict(drawn), setup)), Factors)
    arrays = [factor for factor in factors if isinstance(factor, np.ndarray)]
    require(all(np.isfinite(factor).all() for factor in arrays), "apply gives NaN or infinity")
    if effect.believed(setup) is not setup:
        return
    require(factors.changed_from(nominal), "apply changes no factor")
    for name in parameters:
        steps = np.zeros(len(drawn.vector))
        steps[drawn.index(name)] = _SMALL_STEP * drawn.part(name, drawn.scale)
        moved = applied([effect], [drawn.moved(steps[drawn.free])], setup, nominal)
        require(
            moved.changed_from(factors) or not drawn.part(name, drawn.free).any(),
            f"a small change of {name} changes no factor, so it cannot be fitted; make apply smooth in it",
        )
    if factors.distortions:
        require(not parameters.free.any(), "a distortion's parameters cannot be fitted; make them options")
        if not all(distortion.undo for distortion in factors.distortions):
            return
    # With its values told, as many parameters may be more than one link can determine.
    exact = changed(effect, {"receiver": "exact"})
    scenario = scenario.replace(
        effects=[*(other for other in scenario.effects if type(other) is not type(effect)), exact]
    )
    require(np.isfinite(scenario.bounds(30).ue_positions).all(), "with it the bound is infinite")
    _check_exact(pipeline("auto").run(scenario.simulate(math.inf, seed=0)), scenario, tolerance, "auto with it")


def _check_check(component: Any, scenario: Scenario, _: float) -> None:
    fix = pipeline("ml").run(capture := _noisy(scenario))
    doubts = well_behaved(_Listing(component), "doubts", lambda: (capture, fix))
    require(all(isinstance(doubt, str) and doubt for doubt in doubts), "each doubt must be a sentence")


class _Listing(NamedTuple):
    """A check may yield its doubts, and only a list of them can be compared."""

    check: Any

    def doubts(self, capture: Capture, fix: Fix) -> list[str]:
        return list(self.check.doubts(capture, fix))


def _check_bound(component: Any, scenario: Scenario, _: float) -> None:
    clear = scenario.replace(snr_db=50)
    bounds = typed(well_behaved(component, "bounds", lambda: (clear,)), Bounds)
    require(bounds.channel.shape[:2] == (len(clear.bs_positions), len(bounds.ue_positions)), "a shape is wrong")
    noisier, reference = scenario.bounds(20, component).to_dict(), clear.bounds().to_dict()
    for name, bound in bounds.to_dict().items():
        if name in CHANNEL_QUANTITIES and math.isnan(bound):
            continue
        require(bound < noisier[name] or bound in (0, math.inf), f"{name} does not fall with the noise")
        require(0 <= bound <= 1.5 * reference[name], f"at a high SNR {name} is negative, or above the CRLB")
    value = bounds.ue_positions[0]
    require(value > 0, "the UE's bound is zero")
    (mapped,) = component.bounds_at(clear, clear.ue_positions[:1])
    require(mapped and math.isclose(mapped.ue_positions[0], value, rel_tol=1e-6), "bounds_at disagrees with bounds")


def _check_channel(component: Any, scenario: Scenario, _: float) -> None:
    # A channel model is given one RIS at a time.
    scenario = scenario.replace(channel=component).by_ris[0]
    rays = typed(well_behaved(component, "propagate", lambda: (scenario, np.random.default_rng(0))), Propagation)
    require(scenario.simulate(math.inf, seed=0).samples.any(), "no signal arrives")
    bs, ue, ris = scenario.bs_positions[0], scenario.ue_positions[0], scenario.ris_position
    for hop, start, end in [(rays.ue_to_bs[0][0], ue, bs), (rays.ue_to_ris[0], ue, ris), (rays.ris_to_bs[0], ris, bs)]:
        lengths, distance = hop.delays * SPEED_OF_LIGHT, math.dist(start, end)
        require((lengths > 0.999 * distance).all(), "a ray is shorter than the straight line")
        straight = lengths < (1 + 1e-6) * distance
        aligned = (hop.departures - hop.arrivals)[straight] @ (end - start) > 1.99 * distance
        require(aligned.all(), "a straight ray's directions must point away from each end, along the ray")


def _check_beams(component: Any, scenario: Scenario, _: float) -> None:
    scenario = scenario.replace(beams=component)
    typed(well_behaved(component, "design", lambda: (scenario.beam_request, np.random.default_rng(0))), Beams)
    if component.uses_belief:
        truth = scenario.scene.vector
        covariance = np.diag(np.where(np.arange(len(truth)) < scenario.ue_positions.size, _BELIEF_VARIANCE, 0))
        belief = Solution.from_vector(truth, covariance=covariance, ris_count=len(scenario.by_ris))
        try:
            designs = [designed_beams(scenario, np.random.default_rng(0), belief) for _ in range(2)]
        except InputError as error:
            raise AssertionError(f"with a belief, {error}") from None
        require(fingerprint(designs[0]) == fingerprint(designs[1]), "with a belief, design is not repeatable")
    # One antenna measures no direction, and a blocked path nothing, whatever the beams.
    can_be_measured = np.isfinite(scenario.replace(beams="random-unstructured").bounds().channel)
    is_measured = np.isfinite(scenario.bounds().channel)
    require(is_measured[can_be_measured].all(), "its beams cannot measure every channel parameter that random ones can")


_CHECKS: dict[str, tuple[Callable[[Any, Scenario, float], None], float]] = {
    "estimator": (_check_candidates, 0.05),
    "refiner": (_check_candidates, 0.01),
    "localizer": (_check_localizer, 0.01),
    "bound": (_check_bound, 0.0),
    "channel": (_check_channel, 0.0),
    "beams": (_check_beams, 0.0),
    "effect": (_check_effect, 0.01),
    "check": (_check_check, 0.0),
    "tracker": (check_tracker, 0.01),
}
