"""Estimator, refiners and localizer in a row."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self

import attrs

from .errors import EstimationError, InputError, JrcupWarning, UnsupportedSetupError
from .interfaces import ChannelEstimator, Localizer, PipelineComponent, Refiner
from .model.capture import Capture, Link
from .model.estimates import ChannelEstimate, LinkEstimate
from .model.fix import Fix, Stage
from .model.setup import Setup
from .options import changed, option_keys
from .registry import PIPELINE, REGISTRY, create
from .toolkit.stages.caveats import with_caveats
from .toolkit.stages.succession import has_stale_information, replaces


@attrs.frozen
class Pipeline:
    """Runs the estimator and the refiners on each link, then the localizer on all. See `PipelineBuilder`."""

    estimator: ChannelEstimator
    refiners: tuple[Refiner, ...]
    localizer: Localizer

    @property
    def components(self) -> tuple[PipelineComponent, ...]:
        return self.estimator, *self.refiners, self.localizer

    @cached_property
    def stage_names(self) -> tuple[str, ...]:
        return tuple(REGISTRY.name_of(component) for component in self.components)

    def with_options(self, options: Mapping[str, Any]) -> Self:
        """A copy with options such as `{"grid-search.refinements": 1}`. Those that it has no place for are passed over.

        Before the dot stands a component's name, or a kind for those of its components that have the option.
        """
        components = list(self.components)
        for key, value in options.items():
            for index in self.places_of(key):
                components[index] = changed(components[index], {key.partition(".")[2]: value})
        estimator, *refiners, localizer = components
        return type(self)(estimator, tuple(refiners), localizer)  # type: ignore[arg-type]

    def places_of(self, key: str) -> list[int]:
        """The stages that such a key names."""
        owner, option, *_ = *key.split("."), ""
        return [
            index
            for index, (name, own) in enumerate(zip(self.stage_names, self.components, strict=True))
            if option
            and (
                owner == name or (owner == own.kind and any(option in pair for pair in option_keys(type(own)).items()))
            )
        ]

    def objection(self, setup: Setup) -> str | None:
        """Why this pipeline cannot work with the set-up, or None if it can."""
        if setup.bs_count * setup.ue_count > 1 and not self.localizer.handles_several_links:
            return (
                f"{self.stage_names[-1]} handles one link, but the set-up has {setup.bs_count} BSs and "
                f"{setup.ue_count} UEs; use a localizer for several links, such as joint"
            )
        for name, component in zip(self.stage_names, self.components, strict=True):
            if setup.other_riss and not component.handles_several_riss:
                return f"{name} handles one RIS, but the set-up has {setup.ris_count}; use auto"
            if reason := component.objection(setup):
                return f"{name} cannot work with this set-up: {reason}"
        return None

    def run(self, capture: Capture) -> Fix:
        """The fix, with each stage's output and time. Raises `UnsupportedSetupError` on an objection."""
        if not isinstance(capture, Capture):
            raise InputError(f"run needs a Capture, from load_capture or simulate, not a {type(capture).__name__}")
        setup, names = capture.setup, self.stage_names
        if reason := self.objection(setup):
            raise UnsupportedSetupError(reason)
        seconds = [0.0] * len(names)
        outputs: list[list[LinkEstimate]] = [[] for _ in names]
        # Held to the end, so that the localizer finds their whitened samples ready.
        links = [[capture.link(bs, ue) for ue in range(setup.ue_count)] for bs in range(setup.bs_count)]
        for bs, row in enumerate(links):
            for ue, link in enumerate(row):
                estimate = LinkEstimate(bs, ue, (), "every sample is zero")
                for index, name in enumerate(names[:-1]):
                    start = time.perf_counter()
                    if index == 0 and link.samples.any():
                        estimate = _attempt(name, link, partial(self.estimator.estimate, link))
                    elif estimate.candidates:
                        refine = partial(self.refiners[index - 1].refine, link, estimate.candidates)
                        estimate = _attempt(name, link, refine)
                    seconds[index] += time.perf_counter() - start
                    outputs[index].append(estimate)
        start = time.perf_counter()
        fix = self._localize(capture, tuple(outputs[-2]))
        seconds[-1] = time.perf_counter() - start
        found = [*outputs[1:-1], fix.refitted or outputs[-2]]
        replaced = [False, *(_replaced(setup, *pair) for pair in zip(outputs, found, strict=False))]
        stages = [
            Stage(name, own, tuple(estimates), replaced=anew)
            for name, own, estimates, anew in zip(names, seconds, outputs, replaced, strict=True)
        ]
        return with_caveats(attrs.evolve(fix, stages=stages), capture)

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
        return fix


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


def _attempt(name: str, link: Link, call: Callable[[], object]) -> LinkEstimate:
    try:
        candidates = as_candidates(name, call())
    except EstimationError as error:
        return LinkEstimate(link.bs_index, link.ue_index, (), str(error) or f"{name} found no candidate")
    if any(stale := [has_stale_information(link.setup, link.ue_index, own) for own in candidates]):
        message = f"{name} moved a candidate but kept its information, which is dropped; state it anew, or give None"
        warnings.warn(message, JrcupWarning, stacklevel=3)
        candidates = tuple(
            attrs.evolve(own, information=None) if old else own for own, old in zip(candidates, stale, strict=True)
        )
    return LinkEstimate(link.bs_index, link.ue_index, candidates, "" if candidates else f"{name} found no candidate")


@attrs.define
class PipelineBuilder:
    """Collects components, each as a registered name with options, or as an instance."""

    _estimator: ChannelEstimator | None = attrs.field(default=None, init=False)
    _refiners: list[Refiner] = attrs.field(factory=list, init=False)
    _localizer: Localizer | None = attrs.field(default=None, init=False)

    def estimator(self, component: Any, /, **options: Any) -> Self:
        self._estimator = create(ChannelEstimator, component, **options)
        return self

    def refiner(self, component: Any, /, **options: Any) -> Self:
        """Adds a refiner after those already added."""
        self._refiners.append(create(Refiner, component, **options))
        return self

    def localizer(self, component: Any, /, **options: Any) -> Self:
        self._localizer = create(Localizer, component, **options)
        return self

    def build(self) -> Pipeline:
        if self._estimator is None or self._localizer is None:
            missing = "estimator" if self._estimator is None else "localizer"
            raise InputError(f"the pipeline has no {missing}; call .{missing}(...) before .build()")
        return Pipeline(self._estimator, tuple(self._refiners), self._localizer)


def pipeline(name: str) -> Pipeline:
    """A named pipeline, such as "auto", "paper", "somp", "ml", "multipath" or "coupling-aware"."""
    built = REGISTRY.find(PIPELINE, name).factory()
    if not isinstance(built, Pipeline):
        raise InputError(f"the function registered as {name!r} must return a Pipeline, not {built!r:.60}")
    return built
