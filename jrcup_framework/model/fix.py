"""The answer of a pipeline."""

import enum
from collections.abc import Mapping
from typing import Any, Self

import attrs

from ..errors import InputError, unknown_name
from .estimates import LinkEstimate
from .fields import Array, as_tuple
from .scene import Solution


class Status(enum.StrEnum):
    """How far a fix can be trusted. Each member equals its lower-case name."""

    OK = "ok"
    """One solution fits, and its stated uncertainty can be trusted."""
    AMBIGUOUS = "ambiguous"
    """Others fit about as well; they are in `alternatives`."""
    UNRELIABLE = "unreliable"
    """A position is given, but the geometry is blind or the model does not fit the data."""
    FAILED = "failed"
    """No position; `reason` says why."""

    @classmethod
    def _missing_(cls, value: object) -> None:
        raise unknown_name("status", value, [member.value for member in cls])


@attrs.frozen(eq=False)
class Stage:
    """One component's output and its CPU time in s, summed over the links."""

    name: str
    seconds: float
    estimates: tuple[LinkEstimate, ...] = ()
    """Empty for the localizer, whose output is the fix."""
    replaced: bool = attrs.field(default=False, kw_only=True)
    """Whether on some link it searched by itself, and ended over a main lobe from all that it was given."""


def _from_solution(name: str, default: Any = None) -> Any:
    return property(lambda fix: getattr(fix.solution, name, default), doc=f"`solution.{name}`; {default} when failed.")


@attrs.frozen(eq=False)
class Fix:
    """What a pipeline returns: a status and, unless it failed, a `Solution`.

    The solution's fields can be read straight from the fix, as in `fix.ue_positions` and `fix.ue_position_std`.
    """

    status: Status = attrs.field(converter=Status)
    """How far the fix can be trusted."""
    solution: Solution | None = None
    """The best scene, or None if the fix has failed."""
    reason: str = ""
    """Why the fix is not `ok`, with the likeliest cause first and then what to do. It also names what was left out."""
    alternatives: tuple[Solution, ...] = attrs.field(default=(), converter=as_tuple)
    """The other scenes that fit about as well."""
    stages: tuple[Stage, ...] = attrs.field(default=(), converter=as_tuple, repr=False)
    """Each stage's name, output and time, as the pipeline fills them in."""
    model: tuple[str, ...] = attrs.field(default=(), converter=as_tuple, kw_only=True)
    """What the localizer allowed for beyond two plane-wave paths: the names of effects, "echoes" and "motion"."""
    effect_values: Mapping[str, Array] = attrs.field(factory=dict, kw_only=True, repr=False)
    """The fitted parameters of those effects, as `"effect.parameter"`."""
    refitted: tuple[LinkEstimate, ...] = attrs.field(default=(), converter=as_tuple, kw_only=True, repr=False)
    """Each link's paths, if the localizer went back to the samples for them."""
    cut_short: bool = attrs.field(default=False, kw_only=True, repr=False)
    """Whether the `time_limit` ran out, so that this is only the best so far."""
    process_noise: Array | None = attrs.field(default=None, kw_only=True, repr=False)
    """(U, 3) in m²/s³, from a tracker that had to estimate the density of the UEs' acceleration."""

    ue_positions = _from_solution("ue_positions")
    ris_position = _from_solution("ris_position")
    ris_orientation = _from_solution("ris_orientation")
    ris_positions = _from_solution("ris_positions")
    ris_orientations = _from_solution("ris_orientations")
    ris_position_stds = _from_solution("ris_position_stds")
    clock_biases = _from_solution("clock_biases")
    covariance = _from_solution("covariance")
    ue_position_std = _from_solution("ue_position_std")
    ue_velocities = _from_solution("ue_velocities")
    ue_velocity_std = _from_solution("ue_velocity_std")
    ue_orientations = _from_solution("ue_orientations")
    ue_orientation_std = _from_solution("ue_orientation_std")
    ris_position_std = _from_solution("ris_position_std")
    bs_positions = _from_solution("bs_positions")
    bs_position_std = _from_solution("bs_position_std")
    walls = _from_solution("walls", ())
    scatterers = _from_solution("scatterers", ())
    blocked = _from_solution("blocked", ())

    def __attrs_post_init__(self) -> None:
        if (self.solution is None) != (self.status == Status.FAILED):
            raise InputError("a failed fix has no solution, and every other fix has one")
        if self.status == Status.AMBIGUOUS and not self.alternatives:
            raise InputError("an ambiguous fix needs alternatives")
        if self.status == Status.FAILED and not self.reason:
            raise InputError("a failed fix needs a reason")

    @classmethod
    def failed(cls, reason: str) -> Self:
        """A fix without a position, for this reason."""
        return cls(Status.FAILED, reason=reason)

    @property
    def seconds(self) -> float:
        """The CPU time that all stages took, in s."""
        return sum(stage.seconds for stage in self.stages)

    @property
    def estimates(self) -> tuple[LinkEstimate, ...]:
        """What the fix rests on: each link's candidates, with their other paths."""
        return self.refitted or (self.stages[-2].estimates if len(self.stages) > 1 else ())
