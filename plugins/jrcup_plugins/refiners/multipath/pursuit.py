"""Adds rays where the residual is strongest, and refits them all each time."""

import numpy as np

from jrcup_framework.model import Array, Channel, Place
from jrcup_framework.toolkit import HopRays, Noise, RayKind, RayModel, SplitSamples, Weighting, WhitenedSamples

from .close_echoes import CloseEchoes
from .fitter import FINE, ROUGH, Effort, Fitter
from .line_of_sight import likely_paths
from .relocation import relocated
from .search import has_aliases, new_paths

_AROUND = 0.1 * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [1, 1]])
"""In main lobes: these directions span the RIS's response at the BS, with its first and second derivatives."""
_BATCH, _MAX_STALLS = 3, 3
"""A round adds up to so many rays of each kind. It stalls if as many are pruned, which may happen so often."""
_GROWING = Effort(10.0, 2)
"""The next round goes on from where this one stops."""
_REVISITS = (6, 9, 15)
"""The rounds before which rays are relocated, as well as at the end."""
_CROWDED, _FULL = 0.2, 0.4
"""Shares of the dimensions around a line of sight, from which rays mimic each other, and would fit anything."""
_SLIGHT = 1.5
"""A diffuse level up to this has no profile that could be told from noise."""
_DIFFUSE, _PROGRESS, _PATIENCE, _PATIENCE_IF_ALIASED = 10.0, 4.0, 6, 4
"""Echoes are diffuse if they stay 10 times above the noise, and so many rounds have not cut them to a quarter."""
_MAX_CLOSE, _WORTH_TRYING = 3, 5.0
"""So many close echoes are tried while each promises these nats. On its coarse grid one shows about half of its own."""
_PROFILE_ROUNDS, _SHORT = 2, Effort(1.0, 2)
"""The profile and the lines of sight at its onset depend on each other."""


def pursue(samples: WhitenedSamples, start: Array, max_rays: int) -> Fitter:
    """From the two paths `start` (8,), with up to `max_rays` on each hop. The fitter holds the last fit."""
    around = start[Channel.REFLECTED_COSINES] + _AROUND * samples.widths[Channel.REFLECTED_COSINES]
    data = SplitSamples(samples, samples.bs.response(around))
    model = RayModel(data, [Weighting(Noise.white(samples).whitening[0])])
    fitter = Fitter(data, model.linearise(HopRays.lines_of_sight(start[Channel.DIRECT], start[Channel.REFLECTED])))
    history, stalls, aliased = [fitter.levels.over_noise], 0, has_aliases(fitter.residual)
    while len(history) <= max_rays and stalls < _MAX_STALLS and (rays := _with_more(fitter, max_rays, aliased)):
        before, fitter = len(fitter.fit.energies), Fitter(data, fitter.pruned(fitter.maximise(rays, _GROWING)))
        history.append(fitter.levels.over_noise)
        if len(fitter.fit.energies) <= before:
            # Once only noise is left, another round would find the same peaks.
            stalls += 1 if fitter.levels.over_noise.max() > _SLIGHT else _MAX_STALLS
        if _is_diffuse(history, fitter.levels.crowding, _PATIENCE_IF_ALIASED if aliased else _PATIENCE):
            return _with_profile(fitter)
        if len(history) in _REVISITS:
            fitter = relocated(fitter)
    for _ in range(_MAX_STALLS):
        fitter = relocated(fitter)
        fit = fitter.maximise(fitter.fit.rays, FINE)
        fitter = Fitter(data, fitter.pruned(fit))
        if len(fitter.fit.energies) == len(fit.energies):
            break
    return _with_profile(_with_close_echoes(fitter, max_rays))


def _with_close_echoes(fitter: Fitter, max_rays: int) -> Fitter:
    """Adds the inbound rays beside the main path that bring their price."""
    for _ in range(min(_MAX_CLOSE, max_rays - len(fitter.fit.rays.of_kind(RayKind.INBOUND)))):
        rays, pairs, main = fitter.fit.rays, fitter.fit.pairs, fitter.residual.main
        path = int(((pairs.arriving == main) & (pairs.inbound == rays.reference)).argmax())
        place, gain, nats = CloseEchoes(fitter.residual, path).likeliest()
        if nats < _WORTH_TRYING * fitter.levels.over_noise[RayKind.INBOUND]:
            break
        before = fitter.maximise(fitter.fit.rays, FINE)
        more = before.rays.joined([place - rays.places[main]], [RayKind.INBOUND], [gain / rays.gains[main]])
        fit = fitter.maximise(more, FINE)
        fit = min(fit, fitter.pruned(fit), key=fitter.score)
        if fitter.score(fit) > fitter.score(before) - ROUGH.tolerance:
            break
        fitter = Fitter(fitter.data, fit)
    return fitter


def _with_more(fitter: Fitter, max_rays: int, aliased: bool) -> HopRays | None:
    """An inbound ray with a wrong `ϑ` would spoil all its paths. So where `ϑ` is `aliased`, a path along the main ray
    comes as an outbound ray of its own, and only a relocation may make it an inbound one. And as an alias of one
    path leaves peaks at others, they then come one at a time."""
    rays, main, found = fitter.fit.rays, fitter.residual.main, list[tuple[Array, RayKind, complex]]()
    for kind in RayKind:
        becomes = RayKind.OUTBOUND if aliased and kind == RayKind.INBOUND else kind
        room = max_rays - len(rays.of_kind(becomes)) - sum(own == becomes for _, own, _ in found)
        if room > 0 and fitter.levels.crowding[kind] < _FULL:
            limit, is_offset = 1 if aliased else min(_BATCH, room), becomes == RayKind.INBOUND
            for place, gain in new_paths(fitter.residual, kind, fitter.detectable[kind], limit):
                found.append((place - is_offset * rays.places[main], becomes, gain / rays.gains[main] ** is_offset))
    return rays.joined(*zip(*found, strict=True)) if found else None


def _is_diffuse(history: list[Array], crowding: Array, patience: int) -> bool:
    """Whether more rays would not help. Progress is judged on the parts whose many dimensions measure it well."""
    now, judged = history[-1], [RayKind.STATIC, RayKind.OUTBOUND]
    if crowding[RayKind.INBOUND] > _CROWDED and now[RayKind.INBOUND] > _DIFFUSE and len(history) > patience:
        # The echoes along the main ray set the error, and there is no room to resolve them.
        return True
    before = history[-1 - patience] if len(history) > patience else np.full(len(now), np.inf)
    return bool(((now > _DIFFUSE) & (before < _PROGRESS * now))[judged].all())


def _with_profile(fitter: Fitter) -> Fitter:
    """Where diffuse power is left, refits the rays that stand out from it. Scattered pilots keep the flat level."""
    if fitter.levels.over_noise.max() <= _SLIGHT or len(fitter.data.samples.pilots.over_time) > 1:
        return fitter
    fit = fitter.fit
    for _ in range(_PROFILE_ROUNDS):
        direct, reflected = (
            fit.rays.paths(fit.pairs)[0][paths[0][1], Place.DELAY] for paths in likely_paths(fitter.data, fit)
        )
        fitter = Fitter(fitter.data, fit, (direct, reflected))
        fit = fitter.pruned(fitter.maximise(fit.rays, _SHORT))
    return fitter.at(fit)
