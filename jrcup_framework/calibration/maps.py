"""The walls and scatterers that many captures share, fitted together with the poses."""

from collections import Counter
from collections.abc import Sequence
from itertools import compress

import attrs
import numpy as np

from ..interfaces import Localizer
from ..model.capture import Capture
from ..model.estimates import LinkEstimate
from ..model.features import entries_in, feature_parameter, with_features
from ..model.fields import Array
from ..model.fix import Fix
from ..model.parameters import Parameters
from ..model.routes import SCATTERERS, WALLS, Stop
from ..model.setup import Setup
from ..pipeline import pipeline
from ..toolkit.algebra import energy, pick
from ..toolkit.chance import noise_ceiling
from ..toolkit.localizing import without_their_outliers
from ..toolkit.mapping.findings import hypothesis_of
from ..toolkit.mapping.growing import grown
from ..toolkit.mapping.mapping import mapped_hypotheses
from ..toolkit.mapping.merging import Cluster, glimpses_of, recurring
from ..toolkit.mapping.sources import Sources
from ..toolkit.mapping.table import PathTable
from ..toolkit.scene.checking import link_evidence
from ..toolkit.scene.conclusion import doubt_about
from ..toolkit.scene.evidence import Evidence
from ..toolkit.scene.hypotheses import ranked
from ..toolkit.scene.placing import place
from ..toolkit.scene.solving import Eliminated, solve
from .record import Calibration
from .rounds import Steps

_ROUNDS = 2
"""A first map lets more captures be placed, which may show more of it."""
_OUTLIER = 4.0
"""A capture whose χ² against the shared fit is so many times what chance allows is left out of it."""
_LOOSE = 2.0
"""On the stds of a first map, whose captures were placed one by one."""


@attrs.frozen
class _NoScene(Localizer):
    """Lets a pipeline stop at the paths."""

    handles_several_links = handles_several_riss = handles_any_antennas = True

    def localize(self, capture: Capture, estimates: Sequence[LinkEstimate]) -> Fix:
        return Fix.failed("only the paths are wanted")


def with_learnt_map(
    calibration: Calibration, captures: Sequence[Capture], shared: Parameters, steps: Steps
) -> Calibration:
    """Unchanged if no two captures agree on anything.

    Args:
        shared: The poses and offsets as they were learnt so far, with the priors that the captures tell.
    """
    auto, links = attrs.evolve(pipeline("auto"), localizer=_NoScene(), checks=()), []
    for capture in steps(captures, "Echoes"):
        estimates = auto.run(applied := calibration.apply(capture)).estimates
        trimmed, _ = without_their_outliers(applied, estimates)
        links.append([link for estimate in estimates if (link := link_evidence(trimmed, estimate))])

    latest: list[Sources | None] = [None] * len(captures)

    def placed(under: Calibration) -> list[Sources]:
        for index in steps(range(len(captures)), "Map"):
            setup, earlier = under.apply(captures[index]).setup, latest[index]
            latest[index] = (earlier and _on_the_map(setup, earlier)) or _sources(setup, links[index])
        return list(filter(None, latest))

    best, located, scene, covariance = calibration, placed(calibration), shared, calibration.covariance_in(shared)
    for _ in range(_ROUNDS if located else 0):
        reference = np.mean([sources.fitted["ue_positions"][0] for sources in located], 0)
        glimpses = [
            glimpse for index, sources in enumerate(located) for glimpse in glimpses_of(sources, index, reference)
        ]
        if not (clusters := recurring(glimpses, reference, 2, scene)):
            break
        planar = captures[0].setup.planar
        scene, covariance = _with_clusters(scene, covariance, clusters, planar=planar)
        if len(located := placed(best.with_shared(scene, covariance))) < 2:
            break
        scene, covariance = _fitted(scene, located)
        best = best.with_shared(scene, covariance)
    has_map = best.corrections.walls is not None or best.corrections.scatterers is not None
    return attrs.evolve(best, learnt=[*best.learnt, "map"]) if has_map else calibration


def _sources(setup: Setup, links: Sequence[Evidence]) -> Sources | None:
    """None unless one scene explains the capture beyond doubt."""
    if not links:
        return None
    kept = ranked(mapped_hypotheses(setup, links, place(setup, links, blames=False).hypotheses))
    return kept[0].findings.sources if len(kept) == 1 and not doubt_about(kept[0]) else None


def _on_the_map(setup: Setup, earlier: Sources) -> Sources | None:
    """With a newer map, from where the devices were found before. That is far quicker than a new search."""
    names = [name for name in earlier.scene if name not in (WALLS, SCATTERERS)]
    scene = setup.parameters.replace({name: earlier.fitted[name] for name in names})
    old, new = (np.concatenate([one.index(name).ravel() for name in names]) for one in (earlier.scene, scene))
    covariance = np.diag(np.nan_to_num(scene.std, posinf=0) ** 2)
    covariance[np.ix_(new, new)] = _LOOSE**2 * pick(earlier.whole_covariance(), old)
    start = Sources.straight(PathTable(setup, earlier.table.links), scene, is_assumed=False)
    sources = grown(start, pick(covariance, np.flatnonzero(scene.free)))
    is_used = not sources.stored.isdisjoint(sources.legs)
    return sources if is_used and not doubt_about(hypothesis_of(sources)) else None


def _with_clusters(
    scene: Parameters, covariance: Array, clusters: Sequence[Cluster], *, planar: bool
) -> tuple[Parameters, Array]:
    of_kind = {kind: [cluster for cluster in clusters if cluster.kind == kind] for kind in (WALLS, SCATTERERS)}
    larger = with_features(
        scene, *([cluster.value for cluster in clusters] for clusters in of_kind.values()), planar=planar
    )
    whole, old = np.zeros((len(larger.free),) * 2), entries_in(larger, scene)
    whole[np.ix_(old, old)] = covariance
    for kind, own in of_kind.items():
        for cluster, entries in zip(own, larger.index(kind)[len(scene[kind]) :], strict=True):
            free = larger.free[entries]
            whole[np.ix_(entries[free], entries[free])] = _LOOSE**2 * np.linalg.inv(
                pick(cluster.information, np.flatnonzero(free))
            )
    return larger, whole


def _fitted(scene: Parameters, located: Sequence[Sources]) -> tuple[Parameters, Array]:
    """With every capture's own unknowns eliminated, and without what fewer than two captures pass."""
    factors = [Eliminated(sources.problem.factors, sources.fit.scene, scene) for sources in located]
    found = solve(factors, scene, tolerance=0.01)
    residuals = [factor.linearise(found.scene).residual for factor in factors]
    fits = [energy(residual) / 2 < _OUTLIER * noise_ceiling(len(residual) / 2, 1) for residual in residuals]
    if any(fits) and not all(fits):
        found = solve(list(compress(factors, fits)), found.scene, tolerance=0.01)
    users = Counter(stop for sources in compress(located, fits) for stop in sources.stored & sources.legs.keys())
    declared, is_kept = dict(found.scene.declared), np.ones(len(scene.free), bool)
    for kind in (WALLS, SCATTERERS):
        stds = np.sqrt(scene.part(kind, found.covariance().diagonal()))
        rows = np.array([users[Stop(kind, row)] > 1 for row in range(len(stds))], bool) & np.isfinite(stds.sum(1))
        is_kept[scene.index(kind)[~rows]] = False
        declared[kind] = feature_parameter(found.scene[kind][rows], scene.part(kind, scene.std)[rows])
    smaller = Parameters(declared, scene.correlation).at(found.scene.vector[is_kept])
    return smaller, pick(found.covariance(), np.flatnonzero(is_kept))
