"""What a tracker is given of one capture: its paths with their information, and no samples."""

from collections.abc import Sequence

import attrs
import numpy as np

from ...model.capture import Capture
from ...model.estimates import LinkEstimate
from ...model.fields import Array, as_tuple
from ...model.fix import Fix
from ...model.parameters import Parameters
from ...model.reasons import Doubt
from ...model.scene import Scene
from ...model.setup import Setup
from ..chance import MARGIN
from ..localizing import without_their_outliers
from ..scene.checking import link_evidence
from ..scene.evidence import Evidence
from ..scene.factors import PathFactor

_MAX_CANDIDATES = 32
_HARMLESS = ("", Doubt.WEAK_DIRECT, Doubt.WEAK_REFLECTED)
"""A weak path may be a peak of the noise. But that would hardly lie where a track expects the path."""


@attrs.frozen(kw_only=True, eq=False)
class Observation:
    """What a tracker is given of one capture, after a pipeline has found its paths."""

    time: float
    """The capture's time in s."""
    setup: Setup
    """The set-up of the recording's first capture."""
    told: Parameters
    """This capture's own `setup.parameters`, such as a known height."""
    links: tuple[Evidence, ...] = attrs.field(default=(), converter=as_tuple)
    """Each link's paths, with their information and their aliases. A link in doubt is left out."""
    fix: Fix = Fix.failed("there is no capture at this time")
    """The pipeline's fix from this capture alone."""

    def linearised(self, scene: Scene) -> tuple[Array, Array]:
        """The measured less the implied channel parameters (m,), and the derivatives of the latter (m, 4U + 6R).

        Both are in units of the noise, which is thus white with variance 1. The derivatives are by `scene.vector`, and
        zero for an entry that is known exactly. Each link takes the candidate that is nearest to the scene. Delays are
        compared modulo their period, so give a clock bias that is roughly right, such as that of `fix`.
        """
        if not (links := [link.first_arrivals for link in self.links if not link.hops.all()]):
            return np.zeros(0), np.zeros((0, len(scene.vector)))
        residual, slopes, *_ = PathFactor(self.setup, links).linearise(at := scene.parameters(self.setup))
        jacobian, rows = np.zeros((len(residual), len(at.vector))), slopes.any(1) | (residual != 0)
        jacobian[:, at.free] = slopes
        return residual[rows], jacobian[rows, : len(scene.vector)]


def observation_of(capture: Capture, fix: Fix, first: Setup) -> Observation:
    """For a capture with a `time`, its pipeline's fix, and the set-up of the recording's `first` capture."""
    assert capture.time is not None
    estimates = [estimate for estimate in _paths_behind(fix) if estimate.candidates and not capture.doubts]
    trimmed, _ = without_their_outliers(capture, estimates)
    links = [
        _likely(link)
        for estimate in estimates
        if (link := link_evidence(trimmed, estimate)) and link.doubt in _HARMLESS
    ]
    return Observation(
        time=capture.time,
        setup=first,
        told=capture.setup.parameters,
        links=links,
        fix=attrs.evolve(fix, stages=[attrs.evolve(stage, estimates=()) for stage in fix.stages], refitted=()),
    )


def _paths_behind(fix: Fix) -> Sequence[LinkEstimate]:
    """Those of the last refiner, which state their information; unless the localizer found that they lack something."""
    given = fix.stages[-2].estimates if len(fix.stages) > 1 else ()

    def kinds(estimates: Sequence[LinkEstimate]) -> set[type]:
        return {type(effect) for estimate in estimates for best in estimate.candidates[:1] for effect in best.effects}

    return fix.refitted if kinds(fix.refitted) - kinds(given) or not given else given


def _likely(link: Evidence) -> Evidence:
    return link.only(np.flatnonzero(link.penalties < 2 * MARGIN)[:_MAX_CANDIDATES])
