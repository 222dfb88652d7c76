"""From the fits that are left to a fix with an honest status."""

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Channel, Place, wrap
from jrcup_framework.toolkit import GeometryFit, LinkFit, LinkTerm, PathKind, conclude, direction_scan, presence, weigh

from .selection import Selection
from .starts import Starts

_STRONG_ECHO, _EARLIER = 0.03, 0.1
"""An echo with this share of the line of sight's energy, this many resolution cells earlier, may be the real one."""


def as_fix(starts: Starts, selection: Selection) -> jf.Fix:
    model, best, setup = selection.model, selection.fits[0], starts.setup
    doubts = [
        misfit.cause or _doubt(term, found) or ("" if best.fit.converged else jf.Doubt.NOT_CONVERGED)
        for term, found, misfit in zip(model.links, best.detail.links, selection.misfits, strict=True)
    ]
    problem = GeometryFit(
        setup, [link._replace(doubt=doubt) for link, doubt in zip(starts.evidence, doubts, strict=True)]
    )
    hypotheses = []
    for found in selection.fits:
        measured = found.measured()
        point = problem.descend(problem.at(problem.start.replace(found.values), measured), measured)
        hypotheses.append(weigh(problem, point, measured, found.cost - point.misfit / 2))
    least = min(hypothesis.penalty for hypothesis in hypotheses)
    fix = conclude(problem, [hypothesis._replace(penalty=hypothesis.penalty - least) for hypothesis in hypotheses])

    notes = [f"BS {bs}, UE {ue}: {note}" for (bs, ue), note in starts.notes.items()]
    if (
        lost := sorted(set(range(setup.ue_count)) - {link.ue for link in starts.evidence})
    ) and fix.solution is not None:
        notes.insert(0, f"no position for UE {', '.join(map(str, lost))}")
        fix = attrs.evolve(fix, status=jf.Status.UNRELIABLE)
    fitted = {
        term.pair: [_candidate(term, found, channel, doubt)]
        for term, found, channel, doubt in zip(
            model.links, best.detail.links, best.detail.channels, doubts, strict=True
        )
    }
    coupled = setup.ris_scattering is not None and setup.ris_scattering.any()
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
            jf.LinkEstimate(bs, ue, fitted.get((bs, ue), ()), starts.notes.get((bs, ue), ""))
            for bs, ue in np.ndindex(setup.bs_count, setup.ue_count)
        ],
    )


def _doubt(term: LinkTerm, found: LinkFit) -> str:
    samples, count, (places, kinds) = term.model.samples, term.heard.sum(), found.paths
    for path in range(count):
        alike = (kinds == PathKind.STATIC) == (kinds[path] == PathKind.STATIC)
        lead = (
            wrap(places[path, Place.DELAY] - places[:, Place.DELAY], samples.band.delay_period)
            / samples.band.resolution
        )
        if (
            alike
            & (lead > _EARLIER)
            & (lead < len(samples.band.used) / 4)
            & (found.strengths > _STRONG_ECHO * found.energies[path])
        ).any():
            return jf.Doubt.EARLIER_PATH
    strengths = np.full(2, np.inf)
    strengths[term.heard] = found.strengths[:count]
    direct, reflected, doubt = presence(samples, strengths, found.varying_nats(count - 1) if term.reflected else np.inf)
    return doubt or (jf.Doubt.WEAK_DIRECT if not direct else "" if reflected else jf.Doubt.WEAK_REFLECTED)


def _candidate(term: LinkTerm, found: LinkFit, channel: np.ndarray, doubt: str) -> jf.ChannelEstimate:
    samples, (places, kinds) = term.model.samples, found.paths
    places, weights = places.copy(), np.sqrt(samples.pilots.power.sum(1))
    for path in np.flatnonzero(kinds == PathKind.FREE_GAINS).tolist():
        places[path, Place.RIS_COSINES] = (
            direction_scan(samples.weighted_ris, 2.0).peaks(unit_gains(found, path) * weights)[0].place
        )
    return jf.ChannelEstimate.from_vector(
        samples.principal(channel[Channel.TWO_PATHS]),
        direct_found=term.direct,
        reflected_found=term.reflected,
        doubt=doubt,
        other_paths=found._replace(paths=found.paths._replace(places=places)).described(
            samples, range(term.heard.sum(), len(kinds))
        ),
    )


def unit_gains(found: LinkFit, path: int) -> np.ndarray:
    """An echo's gains in units of the noise, without the oscillators' phases that a static line of sight shows."""
    drift = np.exp(-1j * np.angle(found.time[0])) if found.paths.kinds[0] == PathKind.STATIC else 1
    return found.time[path] * drift * np.sqrt(found.energies[path]) / np.linalg.norm(found.time[path])
