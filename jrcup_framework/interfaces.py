"""The nine kinds of component. Each has one required method.

Options are attrs fields, and a component keeps no state between calls.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, ClassVar

from .component import Component
from .errors import InputError
from .model.effect import Effect

if TYPE_CHECKING:
    import numpy as np

    from .model.beams import BeamRequest, Beams
    from .model.bounds import Bounds
    from .model.capture import Capture, Link
    from .model.estimates import ChannelEstimate, LinkEstimate
    from .model.fields import Array
    from .model.fix import Fix
    from .model.propagation import Propagation
    from .model.setup import Setup
    from .model.slips import Slip
    from .simulation.scenario import Scenario
    from .toolkit.tracking.observation import Observation


class PipelineComponent(Component):
    """The base of the three kinds that make up a pipeline."""

    handles_several_riss: ClassVar[bool] = False
    """Unless this holds for every component, a pipeline refuses captures with several RISs."""
    handles_any_antennas: ClassVar[bool] = False
    """Unless this holds for every component, a pipeline refuses a set-up that has `other_antennas` than the paper's."""

    def objection(self, setup: Setup) -> str | None:
        """Why this component cannot work with the set-up, or None if it can. Asked before it runs."""
        return None


class ChannelEstimator(PipelineComponent, ABC):
    """Finds a link's paths in its samples."""

    kind = "estimator"
    handles_several_riss: ClassVar[bool] = True
    """Each path says which RIS it touches. Set this to False in an estimator that would confuse them."""

    @abstractmethod
    def estimate(self, link: Link) -> ChannelEstimate | Sequence[ChannelEstimate]:
        """One candidate, or several with the best first. Raise `EstimationError` if there is none."""


class Refiner(PipelineComponent, ABC):
    """Improves a link's candidates."""

    kind = "refiner"

    @abstractmethod
    def refine(self, link: Link, candidates: Sequence[ChannelEstimate]) -> ChannelEstimate | Sequence[ChannelEstimate]:
        """The new candidates, best first. It is given at least one."""


class Localizer(PipelineComponent, ABC):
    """Turns the candidates of all links into positions."""

    kind = "localizer"
    handles_several_links: ClassVar[bool] = False
    """Unless this is set, a pipeline refuses captures with several BSs or UEs."""
    needs_candidates: ClassVar[bool] = True
    """Set this to False to work from the samples. It is then called even where no link has a candidate."""

    @abstractmethod
    def localize(self, capture: Capture, estimates: Sequence[LinkEstimate]) -> Fix:
        """The fix, from one `LinkEstimate` for each link. With `needs_candidates`, at least one has a candidate."""


class Check(Component, ABC):
    """Looks at a finished fix for reasons not to trust it."""

    kind = "check"

    @abstractmethod
    def doubts(self, capture: Capture, fix: Fix) -> Iterable[str]:
        """A sentence for each, with the likeliest cause and then what to do. With any, the fix is not `ok`."""


class SlipFinder(Check, ABC):
    """A check that can also say how to mend a capture. `check_capture` asks the one that is registered as "slips"."""

    @abstractmethod
    def shown(self, capture: Capture) -> Slip | None:
        """The slip that the samples show, if any."""

    @abstractmethod
    def hidden(self, capture: Capture) -> Slip | None:
        """One that keeps a radio's packets from being aligned, and so hides itself. This is dearer to look for."""

    @abstractmethod
    def unseen(self, setup: Setup) -> Sequence[Slip]:
        """Those that would fit the samples of one link as well as the right reading does."""


class BoundCalculator(Component, ABC):
    """Gives lower bounds on the errors in a scenario."""

    kind = "bound"

    @abstractmethod
    def bounds(self, scenario: Scenario) -> Bounds:
        """The bounds at the scenario's noise level."""

    def bounds_at(self, scenario: Scenario, ue_positions: Array) -> list[Bounds | None]:
        """The bounds with the first UE moved to each position (n, 3); None where it cannot stand.

        Maps call this. Override it only to be faster.
        """
        moved = (self._moved(scenario, position) for position in ue_positions)
        return [None if variant is None else self.bounds(variant) for variant in moved]

    @staticmethod
    def _moved(scenario: Scenario, position: Array) -> Scenario | None:
        try:
            return scenario.replace(ue_positions=[position, *scenario.ue_positions[1:]])
        except InputError:
            return None


class ChannelModel(Component, ABC):
    """Says how waves travel between the devices."""

    kind = "channel"

    @abstractmethod
    def propagate(self, scenario: Scenario, rng: np.random.Generator) -> Propagation:
        """The rays of every hop. Draw only from `rng`; a channel that does is drawn for each capture."""


class BeamDesign(Component, ABC):
    """Chooses the combiner and the RIS profiles."""

    kind = "beams"
    uses_belief: ClassVar[bool] = False
    """Set this to have `jf.record` ask for new beams before each capture, with the tracker's `request.belief`."""

    @abstractmethod
    def design(self, request: BeamRequest, rng: np.random.Generator) -> Beams:
        """The beams for the requested hardware. Draw only from `rng`."""


class Tracker(Component, ABC):
    """Follows the UEs from capture to capture."""

    kind = "tracker"
    is_causal: ClassVar[bool] = False
    """Set this if each fix is yielded before the next observation is read. Only then can it be fed live."""

    @abstractmethod
    def track(self, observations: Iterable[Observation]) -> Iterable[Fix]:
        """One fix for each observation. They come in the order of their times, and may hold no link."""


KINDS: dict[str, type[Component]] = {
    base.kind: base
    for base in (
        ChannelEstimator,
        Refiner,
        Localizer,
        Check,
        BoundCalculator,
        ChannelModel,
        BeamDesign,
        Effect,
        Tracker,
    )
}
