"""Estimator, refiners and localizer in a row."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self

import attrs

from .errors import EstimationError, InputError, JrcupWarning, UnsupportedSetupError
from .interfaces import ChannelEstimator, Check, Localizer, PipelineComponent, Refiner
from .model.capture import Capture, Link
from .model.estimates import ChannelEstimate, LinkEstimate
from .model.fix import Fix, Stage
from .model.memory import check_memory, within_memory
from .model.reasons import Doubt
from .model.scene import for_all_riss
from .model.setup import Setup
from .options import changed, option_keys
from .registry import PIPELINE, REGISTRY, component_field, create
from .toolkit.deadline import checked_time_limit, is_out_of_time, limited_to
from .toolkit.scene.caveats import with_caveats
from .toolkit.scene.succession import has_stale_information, replaces
from .toolkit.scene.verdict import amended

_COPIES = 4
"""Of the samples: as given, whitened, weighted and as a residual. Any built-in pipeline holds at least so many."""
_USUAL_CHECKS = ("slips",)
_BEYOND_PLANE_PATHS = (Doubt.MISFIT, Doubt.SHARED_DELAY, Doubt.OSCILLATORS)
_LESS_DATA = "use fewer transmissions, subcarriers or RF chains, or a machine with more memory"


def _estimator(given: Any) -> ChannelEstimator | None:
    return None if given is None else create(ChannelEstimator, given)


def _refiners(given: Any) -> tuple[Refiner, ...]:
    return tuple(create(Refiner, refiner) for refiner in (given if isinstance(given, list | tuple) else [given]))


def _checks(given: Any) -> tuple[Check, ...]:
    return tuple(create(Check, check) for check in (given if isinstance(given, list | tuple) else [given]))


@attrs.frozen
class Pipeline:
    """Runs the estimator and the refiners on each link, then the localizer on all. See `PipelineBuilder`.

    Each stage is an instance or a registered name. The estimator is None before a localizer that works from the
    samples.
    """

    estimator: ChannelEstimator | None = attrs.field(converter=_estimator)
    """The stage that finds each link's paths, or None before a localizer that works from the samples."""
    refiners: tuple[Refiner, ...] = attrs.field(converter=_refiners)
    """The stages that improve those paths, in their order."""
    localizer: Localizer = component_field(Localizer)
    """The stage that turns the paths of all links into a fix."""
    checks: tuple[Check, ...] = attrs.field(default=_USUAL_CHECKS, converter=_checks)
    """What then looks for reasons to doubt the fix."""

    def __attrs_post_init__(self) -> None:
        if self.estimator is None and (self.refiners or self.localizer.needs_candidates):
            raise InputError(
                "the pipeline has no estimator; call .estimator(...) before .build(), or set needs_candidates = False "
                "in a localizer that works from the samples, and give no refiner"
            )

    @property
    def components(self) -> tuple[PipelineComponent, ...]:
        """All stages, in their order."""
        return (self.localizer,) if self.estimator is None else (self.estimator, *self.refiners, self.localizer)

    @cached_property
    def stage_names(self) -> tuple[str, ...]:
        """Each stage's registered name, or else the name of its class."""
        return tuple(REGISTRY.name_of(component) for component in self.components)

    def with_options(self, options: Mapping[str, Any]) -> Self:
        """A copy with options such as `{"grid-search.refinements": 1}`. Those that it has no place for are passed over.

        Before the dot stands a component's name, or a kind for those of its components that have the option.
        """
        components = list(self.components)
        for key, value in options.items():
            for index in self.places_of(key):
                components[index] = changed(components[index], {key.partition(".")[2]: value})
        *earlier, localizer = components
        return type(self)(earlier[0] if earlier else None, earlier[1:], localizer, self.checks)  # type: ignore[arg-type]

    def places_of(self, key: str) -> list[int]:
        """The places among `components` of the stages that a key of `with_options` names."""
        owner, option, *_ = *key.split("."), ""
        return [
            index
            for index, (name, component) in enumerate(zip(self.stage_names, self.components, strict=True))
            if option
            and (
                owner == name
                or (owner == component.kind and any(option in pair for pair in option_keys(type(component)).items()))
            )
        ]

    def objection(self, setup: Setup) -> str | None:
        """Why this pipeline cannot work with the set-up, or None if it can."""
        if setup.bs_count * setup.ue_count > 1 and not self.localizer.handles_several_links:
            return (
                f"{self.stage_names[-1]} handles one link, but the set-up has {setup.bs_count} BSs and "
                f"{setup.ue_count} UEs; use a localizer for several links, such as joint"
            )
        if setup.paths_only and not self.localizer.needs_candidates:
            return f"{self.stage_names[-1]} works from the samples, but the capture holds only paths; use joint"
        stages = list(zip(self.stage_names, self.components, strict=True))
        for name, component in stages[-1:] if setup.paths_only else stages:
            if reason := refusal(component, setup):
                return f"{name} {reason}"
        return None

    def run(self, capture: Capture, *, time_limit: float | None = None) -> Fix:
        """The fix, with each stage's output and time. Raises `UnsupportedSetupError` on an objection.

        After `time_limit` seconds the built-in stages go on with their best so far, and the fix is not `ok`. Only
        `compare` can stop a stage of your own.
        """
        if not isinstance(capture, Capture):
            raise InputError(f"run needs a Capture, from load_capture or simulate, not a {type(capture).__name__}")
        if reason := self.objection(capture.setup):
            raise UnsupportedSetupError(reason)
        check_memory(_COPIES * capture.samples.nbytes, "a fix from this capture", _LESS_DATA)
        with limited_to(limit := checked_time_limit(time_limit)):
            with within_memory("the fix", _LESS_DATA):
                fix = self._run(capture)
            if limit is None or not is_out_of_time():
                return fix
        return attrs.evolve(amended(fix, [f"cut short by the time limit of {limit:g} s"]), cut_short=True)

    def _run(self, capture: Capture) -> Fix:
        setup, stages = capture.setup, list[Stage]()
        # Held to the end, so that the localizer finds their whitened samples ready.
        links = [capture.link(bs, ue) for bs in range(setup.bs_count) for ue in range(setup.ue_count)]
        reason = "the pipeline has no estimator" if self.estimator is None else "every sample is zero"
        estimates = tuple(LinkEstimate(link.bs_index, link.ue_index, (), reason) for link in links)
        for name, component in zip(self.stage_names, self.components[:-1], strict=False):
            if capture.paths is not None:
                # A list of paths stands in for every stage before the localizer.
                stages.append(Stage(name, 0.0, estimates := capture.paths))
                continue
            start, given = time.process_time(), estimates
            estimates = tuple(_after(name, component, *pair) for pair in zip(links, given, strict=True))
            seconds = time.process_time() - start
            stages.append(Stage(name, seconds, estimates, replaced=bool(stages) and _replaced(setup, given, estimates)))
        start = time.process_time()
        fix = self._localize(capture, estimates)
        seconds, replaced = time.process_time() - start, bool(stages) and _replaced(setup, estimates, fix.refitted)
        stages.append(Stage(self.stage_names[-1], seconds, replaced=replaced))
        fix = attrs.evolve(fix, stages=stages)
        doubts = [doubt for check in self.checks if capture.paths is None for doubt in check.doubts(capture, fix)]
        # The checks count in the localizer's time.
        stages[-1] = attrs.evolve(stages[-1], seconds=time.process_time() - start)
        notes = ["add a refiner"] if Doubt.OFF_PEAK in fix.reason and not self.refiners else []
        if (
            any(doubt in fix.reason for doubt in _BEYOND_PLANE_PATHS)
            and self.stage_names != pipeline("auto").stage_names
        ):
            notes.append("use the pipeline auto, which allows for more")
        return with_caveats(amended(attrs.evolve(fix, stages=stages), doubts, notes), capture)

    def _localize(self, capture: Capture, estimates: Sequence[LinkEstimate]) -> Fix:
        if self.localizer.needs_candidates and not any(estimate.candidates for estimate in estimates):
            return Fix.failed("; ".join(dict.fromkeys(estimate.reason for estimate in estimates)))
        try:
            fix = self.localizer.localize(capture, estimates)
        except EstimationError as error:
            return Fix.failed(str(error) or f"{self.stage_names[-1]} found no position")
        if not isinstance(fix, Fix):
            raise TypeError(f"{self.stage_names[-1]} must return a Fix, not {fix!r:.60}")
        if fix.solution is not None and len(fix.ue_positions) != capture.setup.ue_count:
            raise TypeError(f"{self.stage_names[-1]} must return a position for each of {capture.setup.ue_count} UEs")
        if fix.solution is None or len(fix.ris_positions) == capture.setup.pose_count:
            return fix
        solution, *others = (
            for_all_riss(solution, capture.setup.pose_count) for solution in (fix.solution, *fix.alternatives)
        )
        return attrs.evolve(fix, solution=solution, alternatives=others)


def refusal(component: PipelineComponent, setup: Setup) -> str | None:
    """Why a stage is not run on a set-up, in words that follow its name; or None."""
    if setup.face_count > 1 and not component.handles_several_riss:
        return (
            f"handles one RIS, but the set-up has {setup.face_count}, with the back of one that transmits; use auto"
            if setup.face_count > setup.pose_count
            else f"handles one RIS, but the set-up has {setup.ris_count}; use auto"
        )
    if setup.other_antennas and not component.handles_any_antennas:
        return f"takes the paper's antennas, but the set-up has {setup.other_antennas}; use auto or ml"
    return f"cannot work with this set-up: {reason}" if (reason := component.objection(setup)) else None


def _replaced(setup: Setup, given: Sequence[LinkEstimate], found: Sequence[LinkEstimate]) -> bool:
    return any(
        replaces(setup, old.ue_index, old.candidates, new.candidates) for old, new in zip(given, found, strict=False)
    )


def as_candidates(name: str, output: object) -> tuple[ChannelEstimate, ...]:
    """What an estimator or refiner returned, as a tuple."""
    candidates = tuple(output) if isinstance(output, list | tuple) else (output,)
    if not all(isinstance(candidate, ChannelEstimate) for candidate in candidates):
        raise TypeError(f"{name} must return a ChannelEstimate or a list of them, not {output!r:.60}")
    return candidates


def _after(name: str, component: PipelineComponent, link: Link, given: LinkEstimate) -> LinkEstimate:
    """One link's candidates after an estimator or a refiner."""
    if isinstance(component, Refiner):
        return _attempt(name, link, partial(component.refine, link, given.candidates)) if given.candidates else given
    assert isinstance(component, ChannelEstimator)
    return _attempt(name, link, partial(component.estimate, link)) if link.samples.any() else given


def _attempt(name: str, link: Link, call: Callable[[], object]) -> LinkEstimate:
    try:
        candidates = as_candidates(name, call())
    except EstimationError as error:
        return LinkEstimate(link.bs_index, link.ue_index, (), str(error) or f"{name} found no candidate")
    if any(stale := [has_stale_information(link.setup, link.ue_index, candidate) for candidate in candidates]):
        message = f"{name} moved a candidate but kept its information, which is dropped; state it anew, or give None"
        warnings.warn(message, JrcupWarning, stacklevel=3)
        candidates = tuple(
            candidate.replace(information=None) if old else candidate
            for candidate, old in zip(candidates, stale, strict=True)
        )
    return LinkEstimate(link.bs_index, link.ue_index, candidates, "" if candidates else f"{name} found no candidate")


@attrs.define
class PipelineBuilder:
    """Collects components, each as a registered name with options, or as an instance."""

    _estimator: ChannelEstimator | None = attrs.field(default=None, init=False)
    _refiners: list[Refiner] = attrs.field(factory=list, init=False)
    _localizer: Localizer | None = attrs.field(default=None, init=False)
    _checks: list[Any] = attrs.field(factory=lambda: list(_USUAL_CHECKS), init=False)

    def estimator(self, component: Any, /, **options: Any) -> Self:
        """Sets the stage that finds each link's paths, and returns the builder."""
        self._estimator = create(ChannelEstimator, component, **options)
        return self

    def refiner(self, component: Any, /, **options: Any) -> Self:
        """Adds a refiner after those already added, and returns the builder."""
        self._refiners.append(create(Refiner, component, **options))
        return self

    def localizer(self, component: Any, /, **options: Any) -> Self:
        """Sets the stage that turns the paths into a fix, and returns the builder."""
        self._localizer = create(Localizer, component, **options)
        return self

    def check(self, component: Any, /, **options: Any) -> Self:
        """Adds a check of the finished fix, after the usual one for slips, and returns the builder."""
        self._checks.append(create(Check, component, **options))
        return self

    def build(self) -> Pipeline:
        """The pipeline of the stages that were given."""
        if self._localizer is None:
            raise InputError("the pipeline has no localizer; call .localizer(...) before .build()")
        return Pipeline(self._estimator, tuple(self._refiners), self._localizer, self._checks)


def pipeline(name: str) -> Pipeline:
    """A named pipeline, such as "auto", "paper", "ml" or "nomp". `jf.registered("pipeline")` lists them."""
    built = REGISTRY.find(PIPELINE, name).factory()
    if not isinstance(built, Pipeline):
        raise InputError(f"the function registered as {name!r} must return a Pipeline, not {built!r:.60}")
    return built
