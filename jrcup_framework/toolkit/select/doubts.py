"""What speaks against a link's fit: a weak path, a residual that is not noise, or echoes that stand in for a fault."""

import numpy as np

from ...model.geometry import wrap
from ...model.layout import Ray
from ...model.path import NO_RIS
from ...model.reasons import Doubt
from ..algebra import energy
from ..chance import SURE_NATS
from ..likelihood.evaluation import Evaluation
from ..likelihood.noise import DIFFUSE
from ..likelihood.path_model import ModelFit
from ..likelihood.pruning import LinearisedFit
from ..signal.rays import AT_THE_PATH, NO_RAY, SAME_ARRIVAL, SAME_WAY, RayKind
from ..two_paths.diagnosis import weak_path
from .lines_of_sight import TIED, WRAPPED

_NOTICEABLE = 0.01
"""Other RIS paths that arrive with the straight one, and have this share of its energy, are no echoes."""
_CROWD = 3
"""So many echoes do not share a line of sight's delay by chance."""
_SCATTER = 2.0
"""In stds of its delay: an echo that lies so near a line of sight may share its delay."""
_OWN_DELAY = 0.3
"""In main lobes."""


def _mimicked_fault(point: Evaluation) -> str:
    """The fault of the hardware for which a crowd of echoes at a line of sight's own delay stands in; or empty."""
    rays, samples = point.rays, point.signal.samples
    places, from_aside = rays.path_places(rays.main_pairs()), 0
    # The noise scatters a weak ray's delay: its std is √(6/nats)/2π main lobes.
    same_arrival = np.hypot(SAME_ARRIVAL, _SCATTER * np.sqrt(6 / np.maximum(point.ray_nats, SURE_NATS)) / (2 * np.pi))
    for lead in np.flatnonzero(rays.is_line_of_sight & ~rays.is_reference):
        lobes = samples.lobes.apart(rays.riss[lead], places, places[lead])
        crowd = ~rays.is_line_of_sight & (lobes[:, Ray.DELAY] < same_arrival)
        same_way = lobes[:, Ray.BS_COSINES].max(1) < SAME_ARRIVAL
        own_hops, by_a_ris = rays.riss == rays.riss[lead], rays.kinds != RayKind.STATIC
        # A fault at the BS touches every line of sight, so their crowds count together.
        if (from_aside := from_aside + (crowd & own_hops & ~(same_way & by_a_ris)).sum()) >= _CROWD:
            return Doubt.BS_RESPONSE
        if (crowd & same_way & by_a_ris).sum() >= _CROWD:
            return Doubt.RIS_RESPONSE if by_a_ris[lead] else Doubt.OSCILLATORS
    return ""


def link_doubt(fit: ModelFit, link: int, *, tried_curved_waves: bool = False) -> str:
    """Why the information on this link's leading rays cannot be trusted; empty if it can.

    Echoes that `tried_curved_waves` have won against the effects that they could stand in for.
    """
    point = fit.points[link]
    among_echoes = point.rays.has_echoes
    if not among_echoes:
        return _misfit(fit, link) or _weak(point) or ("" if fit.fit.converged else Doubt.NOT_CONVERGED)
    noise = fit.model.links[link].noise
    is_explained = tried_curved_waves and noise is not None and noise.levels[RayKind.OUTBOUND :].max() < DIFFUSE
    doubt = _mimicked_fault(point) or ("" if is_explained else _shared_delay(point))
    doubt = doubt or _fills_the_array(point) or _aligned_echoes(point)
    return doubt or ("" if fit.model.scene is None else _earlier_path(point)) or _weak(point)


def _aligned_echoes(point: Evaluation) -> str:
    """No room makes copies of a line of sight at other delays. With one antenna, only the RIS's paths can show that."""
    rays, samples = point.rays, point.signal.samples
    places = rays.path_places(rays.main_pairs())
    lobes = samples.lobes.apart(rays.riss, places, places[rays.lead_rows])
    is_copy = (np.delete(lobes, Ray.DELAY, 1).max(1) < SAME_WAY) & (lobes[:, Ray.DELAY] > _OWN_DELAY)
    is_static = rays.kinds == RayKind.STATIC
    counts = (is_copy & ~is_static).sum(), (is_copy & is_static).sum() * samples.setup.antennas.at_bs.all()
    return Doubt.ALIGNED_ECHOES if max(counts) >= _CROWD else ""


def _fills_the_array(point: Evaluation) -> str:
    """A small array has no room for a crowd: one more ray at the direct path's delay fits any fault of its chains."""
    rays, samples = point.rays, point.signal.samples
    if not 1 < samples.directions[0] <= _CROWD + 1 or (direct := rays.lead(RayKind.STATIC, NO_RIS)) == NO_RAY:
        return ""
    lobes = samples.lobes.apart(NO_RIS, rays.places, rays.places[direct])[
        ~rays.is_line_of_sight & (rays.kinds == RayKind.STATIC)
    ]
    return Doubt.BS_RESPONSE if (lobes[:, Ray.DELAY] < SAME_ARRIVAL / _CROWD).any() else ""


def _earlier_path(point: Evaluation) -> str:
    """A scene may put a line of sight on an echo, and leave the real one to a free ray."""
    rays, band, linear = point.rays, point.signal.samples.band, LinearisedFit.of(point)
    delays, slots = rays.places[:, Ray.DELAY], linear.slots[:, Ray.DELAY]
    stds = np.sqrt(abs(linear.covariance.diagonal()))[slots] * linear.reach[:, Ray.DELAY] * (slots >= 0)
    earlier_by = wrap(delays[rays.lead_rows] - delays, band.delay_period)
    is_earlier = (earlier_by > SAME_ARRIVAL * band.resolution + TIED * np.hypot(stds, stds[rays.lead_rows])) & (
        earlier_by < WRAPPED * band.delay_period
    )
    return Doubt.EARLIER_PATH if (is_earlier & (linear.losses() > SURE_NATS)).any() else ""


def _shared_delay(point: Evaluation) -> str:
    rays, places = point.rays, point.rays.path_places(point.pairs)
    riss, samples = rays.riss[point.pairs.arriving], point.signal.samples
    for path in np.flatnonzero(rays.is_straight(point.pairs) & (riss != NO_RIS)):
        lobes = samples.lobes.apart(riss[path], places, places[path])
        together = (lobes[:, Ray.AT_BS] < SAME_ARRIVAL).all(1) & (riss == riss[path])
        # One antenna shows no direction, so there an echo shares the delay alone, as one may by chance.
        if samples.directions[0] > 1 and point.path_nats @ together > (1 + _NOTICEABLE) * point.path_nats[path]:
            return Doubt.SHARED_DELAY
    return ""


def _misfit(fit: ModelFit, link: int) -> str:
    """For a fit without echoes, the cause that the loudest place of its residual suggests."""
    if not _loudest_cause(fit, link):
        return ""
    # The noise may be older than the fit, so the finding must hold in a fresh estimate too.
    return _loudest_cause(fit.reestimate_noise(), link)


def _loudest_cause(fit: ModelFit, link: int) -> str:
    """Judged by the residual from which the fit's noise was estimated, which may be that of an earlier step."""
    noise, rays = fit.model.links[link].noise, fit.points[link].rays
    assert noise is not None
    dimensions, delays = np.maximum(noise.dimensions, 1), noise.residual.delays
    ceilings = [noise.ceiling(size, 2 * len(delays), size) for size in dimensions]
    excess = (noise.powers.max(1) - dimensions) * ((noise.powers.max(1) > ceilings) | (noise.levels > 1))
    if not excess.any():
        return ""
    kind = excess.argmax()
    delay, places = delays[noise.powers[kind].argmax()], rays.path_places(rays.main_pairs())
    cells = np.array([noise.residual.cells_from(np.array(delay), place[Ray.DELAY, None]) for place in places])
    if cells.min() > AT_THE_PATH or (kind == RayKind.STATIC and max(noise.residual.samples.directions) == 1):
        return Doubt.ECHOES
    if kind != RayKind.STATIC and rays.kinds[cells.argmin()] == RayKind.STATIC:
        return Doubt.OSCILLATORS
    return Doubt.RIS_RESPONSE if kind == RayKind.INBOUND else Doubt.BS_RESPONSE


def _weak(point: Evaluation) -> str:
    rays, strengths = point.rays, LinearisedFit(point, others_move=False).losses()
    direct, outbound = (
        rays.lead(RayKind.STATIC, NO_RIS),
        np.flatnonzero(rays.is_line_of_sight & (rays.kinds == RayKind.OUTBOUND)),
    )
    nats = [np.inf if direct == NO_RAY else strengths[direct], np.inf, np.inf]
    if len(outbound):
        # With several RISs a weak path only counts for little, while the strongest must be beyond doubt.
        is_strongest = point.pairs.arriving[point.paths.paths] == (row := outbound[strengths[outbound].argmax()])
        gains = point.paths.time[point.paths.time_rows[is_strongest]] / point.signal.drift
        nats[1:] = strengths[row], point.ray_nats[row] * gains.var(1).sum() * gains.shape[1] / energy(gains.ravel())
    return weak_path(point.signal.samples, *nats)
