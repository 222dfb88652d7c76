"""What speaks against the best of several weighed scenes, and the fix that follows."""

from collections.abc import Sequence

import numpy as np

from ...model.fields import Array
from ...model.fix import Fix
from ...model.layout import LinkScene
from ...model.parameters import Parameters
from ...model.reasons import Doubt, missing_paths
from ...model.scene import Solution
from ...model.setup import Setup
from ..chance import AMBIGUITY_MARGIN, MARGIN
from .evidence import Evidence, heard_paths
from .exposure import unconfirmed_legs
from .hypotheses import IMPOSSIBLE, Hypothesis, behind_nats, outside_nats, ranked, with_link
from .observability import left_open
from .problem import SceneProblem, ranges_of
from .scene_search import scene_hypotheses
from .solutions import in_usual_ranges, solution_of
from .solving import linearised
from .verdict import link_note, verdict

_MAX_NONLINEARITY = 0.15
"""The second-order error, over the first-order one, up to which a covariance describes the error."""
_FAR_FROM_SOLUTION = 0.1
"""As a share of the UE's range: an error that no covariance should stand in for."""
_BLIND = "the geometry is blind here, or nearly so at this noise level, so the stated uncertainty is rough"
_CHECK = "check the priors and the set-up"


def conclude(problem: SceneProblem, hypotheses: Sequence[Hypothesis]) -> Fix:
    """The best possible scene, its alternatives, and whether its covariance can be trusted."""
    if not (kept := ranked(hypotheses)):
        # A link's own doubt is the likelier cause, so it comes first.
        doubts = dict.fromkeys(link.doubt for link in problem.links)
        return verdict(None, doubts=[*doubts, _why_none(hypotheses)])
    best, *others = map(as_solution, kept)
    notes = kept[0].findings.notes if kept[0].findings else ()
    return verdict(best, others + _overlooked_solutions(problem, kept[0]), [doubt_about(kept[0])], notes)


def as_solution(hypothesis: Hypothesis) -> Solution:
    """With NaN for what no path reaches, or could determine in any scene."""
    problem, scene = hypothesis.problem, hypothesis.scene
    lost = (~problem.located & np.isinf(scene.std)) | _beyond_reach(hypothesis)
    fields = hypothesis.findings.fields if hypothesis.findings else {}
    return solution_of(problem.setup, scene, hypothesis.covariance, lost, **fields)


def _beyond_reach(hypothesis: Hypothesis) -> Array:
    """Marks what is open because of the deployment, and not because of a blind place. A UE's place is never marked."""
    problem, is_open = hypothesis.problem, np.isinf(hypothesis.covariance.diagonal())
    marks = np.zeros(len(is_open), bool)
    if (is_open & ~problem.is_feature).any():
        for name, device in left_open(problem.setup, problem.paths.routes, problem.paths.measured, problem.start):
            marks[problem.start.index(name)[device]] = name != "ue_positions"
    return marks & is_open


def assess_scene(problem: SceneProblem, values: Array) -> Fix:
    """The fix for one link's `LinkScene` (10,) that another method found. The position stays that method's own.

    Its error is that of the nearest exact solution plus its offset δ from there, so its covariance is `C + δδᵀ`.
    """
    (link,), scene = problem.links, with_link(problem, values)
    missing = missing_paths(heard_paths(problem.setup, [link])[link.pair].tolist())
    if not (exact := [] if missing else ranked(scene_hypotheses(problem))):
        doubt = missing or link.doubt or f"no possible scene gives the measured angles and delays; {_CHECK}"
        return verdict(Solution.from_vector(in_usual_ranges(scene)[: LinkScene.SIZE]), [], [doubt])
    offsets = [scene.offset(option.scene.vector) for option in exact]
    index = int(np.argmin([np.linalg.norm(offset) for offset in offsets]))
    nearest, offset = exact.pop(index), offsets[index]
    doubt, ue_range = doubt_about(nearest), ranges_of(problem.setup, scene, scene["ue_positions"])[0, 0]
    if not doubt and np.linalg.norm(scene.part("ue_positions", offset)) > _FAR_FROM_SOLUTION * ue_range:
        doubt = "the search ended far from any solution; widen its ranges or refine its grid"
    as_found = nearest._replace(
        fit=nearest.fit._replace(scene=scene), covariance=nearest.covariance + np.outer(offset, offset)
    )
    return verdict(as_solution(as_found), [*map(as_solution, exact), *_overlooked_solutions(problem, nearest)], [doubt])


def _overlooked_solutions(problem: SceneProblem, best: Hypothesis) -> list[Solution]:
    """The scenes of aliases that the estimator did not give. Where there are several links, they check each other."""
    if len(problem.links) > 1 or (link := problem.links[0].overlooked) is None:
        return []
    rivals = ranked(scene_hypotheses(SceneProblem(problem.setup, [link])))
    return [as_solution(rival) for rival in rivals if rival.cost < best.cost + AMBIGUITY_MARGIN]


def _why_none(hypotheses: Sequence[Hypothesis]) -> str:
    if not hypotheses:
        return f"no placement of the devices gives the measured angles and delays; {_CHECK}"
    best = min(hypotheses, key=lambda option: (option.behind, option.fit.cost + option.penalty))
    if best.behind > best.outside:
        return "every solution puts a device behind the RIS or a BS; check the BS's orientation and the RIS's tilt"
    ue, ris = (best.scene[name][0].round(2).tolist() for name in ("ue_positions", "ris_positions"))
    at_ris = f" and the RIS at {ris} m" if best.problem.setup.ris_count else ""
    return f"no solution lies in the room; the best has the UE at {ue} m{at_ris}; check the view, the set-up and room_m"


def doubt_about(best: Hypothesis) -> str:
    """Why the hypothesis's covariance cannot be trusted; empty if it can."""
    setup, links = best.problem.setup, best.problem.links
    for link in links:
        if link.doubt:
            return link.doubt if len(links) == 1 else link_note(setup, link.pair, link.doubt)
    if best.inconsistent or (best.findings and best.findings.is_strained):
        return f"no scene gives the measured angles and delays within their noise; {_CHECK}"
    if best.fit.penalty + (0 if best.findings else best.penalty) > MARGIN:
        return f"the paths that fit the data best give no possible scene, and this one fits much worse; {_CHECK}"
    if best.confined:
        return f"the geometry is nearly blind here: only the room's walls hold the position in place; {_cure(setup)}"
    if nonlinearity(best) > _MAX_NONLINEARITY:
        return f"{_BLIND}; {_cure(setup)}"
    if best.findings and best.findings.doubt:
        return best.findings.doubt
    if legs := unconfirmed_legs(best):
        return (
            f"nothing confirms the line of sight from {', or from '.join(map(str, legs))}, and there are echoes, so "
            "the first of them may have been taken for it; declare known_line_of_sight if you know that it is clear, "
            "or add a BS or a survey"
        )
    return "" if best.fit.converged else Doubt.NOT_CONVERGED


def doubt_at(setup: Setup, links: Sequence[Evidence], scene: Parameters, covariance: Array, *, is_linear: bool) -> str:
    """As `doubt_about`, for a scene and its covariance that rest on more than these links, as in a track.

    The geometry `is_linear` over that covariance if it has been found so over the larger one of these links alone.
    """
    if outside_nats(setup, scene, covariance) > IMPOSSIBLE:
        return "the track has left the room; check room_m"
    if not links:
        return ""
    problem = SceneProblem(setup, links, scene)
    found = linearised(problem.factors, problem.start)
    hypothesis = Hypothesis(problem, found, covariance, behind_nats(problem, found, covariance))
    if not hypothesis.possible:
        return "the track puts a device behind the RIS or a BS; check the BS's orientation and the RIS's tilt"
    return "" if is_linear or nonlinearity(hypothesis) <= _MAX_NONLINEARITY else f"{_BLIND}; wait for more captures"


def _cure(setup: Setup) -> str:
    """What is not yet given, of the usual cures for a blind place."""
    scene = setup.parameters
    wanted = {
        "the RIS's yaw": setup.ris_count and np.isinf(scene.part("ris_orientations", scene.std)[:, 2]).any(),
        "the RIS's tilt with ris_tilt_deg": setup.ris_count and scene.part("ris_orientations", scene.std)[:, :2].any(),
        "the clock bias": np.isinf(scene.part("clock_biases", scene.std)).any(),
    }
    names = [name for name, is_open in wanted.items() if is_open]
    return "add a BS" + (f", or give {' or '.join(names)}" if names else "")


def nonlinearity(best: Hypothesis) -> float:
    """Steps one standard deviation along the least known coordinate, and measures what linearity missed."""
    problem, found = best.problem, best.fit
    variances = np.where(_beyond_reach(best) | ~problem.located, 0, best.covariance.diagonal())
    if np.isinf(variances[~problem.headings & ~problem.is_feature]).any():
        return np.inf
    coordinates = problem.positions.ravel()
    worst = coordinates[variances[coordinates].argmax()]
    if not variances[worst]:
        return 0.0
    step = best.covariance[worst, found.scene.free] / np.sqrt(variances[worst])
    chosen = [
        link.only([choice]) if len(link.vectors) > 1 else link
        for link, choice in zip(problem.links, found.detail[1], strict=True)
    ]
    moved = linearised(problem.with_links(chosen).factors, found.scene.moved(step))
    return float(abs(step @ ((moved.residual - found.residual + found.jacobian @ step) @ found.jacobian)))
