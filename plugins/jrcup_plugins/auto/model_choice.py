"""The refiner of the pipeline `auto`."""

from collections.abc import Sequence
from typing import ClassVar

import attrs

import jrcup_framework as jf
from jrcup_framework.model import flag_field, number_field
from jrcup_framework.toolkit import Families, Moves, no_paths

from .choice import chosen_paths
from .tried_effects import try_effects_field


@attrs.frozen
class ModelChoice(jf.Refiner):
    """Maximum likelihood under the simplest model that the link's samples allow.

    It uses what the capture declares, and adds up to `max_echoes` rays to each hop. It also keeps each of `try_effects`
    that gains more than chance would. An inner list holds rivals for one cause, of which at most one is kept.
    With `leave_out`, packets, subcarriers and RF chains that do not belong are left out, and the fix names them.
    `moves` are further ones of your own.
    """

    handles_several_riss: ClassVar[bool] = True
    handles_any_antennas: ClassVar[bool] = True
    max_echoes: int = number_field(24, whole=True, at_least=0, at_most=100)
    try_effects: Families = try_effects_field()
    leave_out: bool = flag_field(True)
    moves: tuple[Moves, ...] = attrs.field(default=(), converter=tuple)

    def objection(self, setup: jf.Setup) -> str | None:
        return no_paths(setup)

    def refine(self, link: jf.Link, candidates: Sequence[jf.ChannelEstimate]) -> list[jf.ChannelEstimate]:
        return chosen_paths(link, candidates, self.try_effects, self.max_echoes, self.moves, leave_out=self.leave_out)
