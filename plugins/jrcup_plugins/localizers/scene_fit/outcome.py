"""From the fits that are left to a fix with an honest status."""

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Channel, Place, wrap
from jrcup_framework.toolkit import (
    GeometryFit,
    LinkFit,
    LinkTerm,
    PathKind,
    conclude,
    direction_scan,
    implausible_echoes,
    presence,
    unit,
    weigh,
)

from .direct_path import likeliest_rival
from .selection import Selection
from .starts import Search, missing_paths

_STRONG_ECHO, _EARLIER = 0.03, 0.1
"""An echo with this share of the line of sight's energy, this many resolution cells earlier, may be the real one."""
_NOT_WRAPPED = 0.25
"""Of the delay period: a path that seems to lead by more is likelier to be so late that its delay has wrapped."""
_UNLIKELY = 3.0
"""Nats, for odds of one in twenty."""


def as_fix(capture: jf.Capture, search: Search, selection: Selection) -> jf.Fix:
    setup, model, best = capture.setup, selection.model, selection.fits[0]
    candidates = list(map(_candidate, model.links, best.detail.links, best.detail.channels[:, 0]))
    doubts = [
        misfit.cause
        or _doubt(term, found)
        or implausible_echoes(capture.link(*term.pair), candidate)
        or ("" if best.fit.converged else jf.Doubt.NOT_CONVERGED)
        for term, found, misfit, candidate in zip(
            model.links, best.detail.links, selection.misfits, candidates, strict=True
        )
    ]
    final, heard = (
        {term.pair: (term, doubt) for term, doubt in zip(model.links, doubts, strict=True)},
        search.heard.copy(),
    )
    evidence = []
    for link in search.evidence:
        term, doubt = final[link.bs, link.ue]
        evidence.append(link._replace(doubt=doubt, direct_found=term.direct and link.ris == 0))
        heard[term.pair] = term.heard
    problem = GeometryFit(setup, evidence)
    hypotheses = []
    for found in selection.fits:
        measured = found.measured()
        point = problem.descend(problem.at(problem.start.replace(found.values), measured), measured)
        hypotheses.append(weigh(problem, point, measured, found.cost - point.misfit / 2))
    least = min(hypothesis.penalty for hypothesis in hypotheses)
    fix = conclude(problem, [hypothesis._replace(penalty=hypothesis.penalty - least) for hypothesis in hypotheses])

    reasons = {pair: missing_paths(heard[pair]) for pair in np.ndindex(heard.shape[:2])} | search.silent
    several = heard[..., 0].size > 1
    notes = [f"BS {bs}, UE {ue}: " * several + reason for (bs, ue), reason in reasons.items() if reason]
    for device, positions in (("UE", fix.ue_positions), ("RIS", fix.ris_positions)) if fix.solution else ():
        if lost := np.flatnonzero(np.isnan(positions).any(1)).tolist():
            notes.insert(0, f"no position for {device} {', '.join(map(str, lost))}")
            fix = attrs.evolve(fix, status=jf.Status.UNRELIABLE)
    fitted = {
        term.pair: [attrs.evolve(candidate, doubt=doubt)]
        for term, candidate, doubt in zip(model.links, candidates, doubts, strict=True)
    }
    coupled = np.any(setup.all_scattering)
    return attrs.evolve(
        fix,
        reason="; ".join(filter(None, [fix.reason, *notes])),
        model=[
            *["mutual-coupling"] * bool(coupled),
            *model.effects,
            *["echoes"] * any(len(term.echoes.kinds) for term in model.links),
        ],
        effect_values={
            f"{label}.{name}": value
            for label in model.effects
            for name, value in model.values_of(label, best.values).items()
        },
        refitted=[
            jf.LinkEstimate(bs, ue, fitted.get((bs, ue), ()), reasons[bs, ue])
            for bs, ue in np.ndindex(setup.bs_count, setup.ue_count)
        ],
    )


def _doubt(term: LinkTerm, found: LinkFit) -> str:
    samples, count, (places, kinds) = term.model.samples, term.heard.sum(), found.paths
    band, static, is_sight = samples.band, kinds == PathKind.STATIC, np.arange(len(kinds)) < count
    for is_static in set(static[:count].tolist()):
        # An echo by way of a RIS may be any RIS's, so only the earliest of their lines of sight can be judged.
        own, echoes = (np.flatnonzero((static == is_static) & side) for side in (is_sight, ~is_sight))
        delays = places[:, Place.DELAY]
        leads = wrap(delays[own] - delays[echoes, None], band.delay_period)
        earlier = (leads > _EARLIER * band.resolution) & (leads < _NOT_WRAPPED * band.delay_period)
        if (earlier & (found.strengths[echoes, None] > _STRONG_ECHO * found.energies[own])).all(1).any():
            return jf.Doubt.EARLIER_PATH
    if likeliest_rival(term, found)[1] < _UNLIKELY:
        return "another path may be the direct one, which seems to be obstructed"
    direct = found.strengths[0] if term.direct else np.inf
    # With several RISs a weak path only counts for little, while the strongest must be beyond doubt.
    strongest = max(range(int(term.direct), count), key=lambda path: found.strengths[path], default=None)
    reflected, varying = (
        (np.inf, np.inf) if strongest is None else (found.strengths[strongest], found.varying_nats(strongest))
    )
    verdict = presence(samples, np.array([direct, reflected]), varying)
    if verdict.doubt or (verdict.direct_found and verdict.reflected_found):
        return verdict.doubt
    return jf.Doubt.WEAK_REFLECTED if verdict.direct_found else jf.Doubt.WEAK_DIRECT


def _candidate(term: LinkTerm, found: LinkFit, channel: np.ndarray) -> jf.ChannelEstimate:
    """For the first RIS."""
    samples, (places, kinds) = term.model.samples, found.paths
    places, weights = places.copy(), np.sqrt(samples.pilots.power.sum(1))
    for path in np.flatnonzero(kinds == PathKind.FREE_GAINS).tolist():
        gains = unit(found.without_drift(path) * weights) * np.sqrt(found.energies[path])
        scans = (direction_scan(own.ris_aperture, 2.0) for own in samples.setup.by_ris)
        places[path, Place.RIS_COSINES] = max(scan.peaks(gains)[0] for scan in scans).place
    described = found._replace(paths=found.paths._replace(places=places))
    return jf.ChannelEstimate.from_vector(
        samples.principal(channel[Channel.TWO_PATHS]),
        direct_found=term.direct,
        reflected_found=term.reflected[0],
        other_paths=described.described(samples, range(term.heard.sum(), len(kinds))),
    )
