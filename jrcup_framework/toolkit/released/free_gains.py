"""A link's two lines of sight with no assumption on the RIS: its path has a free gain in each transmission.

Coupling, curved waves and faulty cells change only those gains, so the angles at the BS and the delays come first.
"""

import math
from itertools import product
from typing import Any, NamedTuple

import attrs
import numpy as np

from ...model.capture import Link
from ...model.fields import Array
from ...model.layout import Channel, Place
from ..algebra import TINY, energy
from ..chance import MARGIN
from ..inference.first_arrival import line_of_sight_costs, surely_there
from ..inference.lines_of_sight import ALIAS_SHARE
from ..search.delays import delay_peaks, delay_spectrum
from ..search.directions import direction_scan
from ..search.two_path_search import search_two_paths
from ..signal.samples import WhitenedSamples, whitened
from .echoes import Residual
from .link_model import LinkModel
from .noise import Noise
from .paths import LinkFit, PathKind, Paths, lobes_apart

DIRECT, REFLECTED = 0, 1
_STRONG_ECHO = 1e-3
"""Of the strongest path of its kind. A weaker echo moves no path out of its lobe, and may be only a misfit."""
_DISTINCT = 0.2
"""In main lobes: a peak nearer than this to a fitted path is that path's own misfit, unless it is this strong:"""
_STRONG_CLOSE_ECHO = 0.03
_WEAKEST_RIS = 3e-4
"""The same share for a distinct path that may be another RIS's."""
_MAX_ALIASES = 8
"""So many of a path's aliases are followed."""
_DOMINANT = 10.0
"""Times the energy that varies over the transmissions: a weaker static part needs no balancing."""
_ROUGH: dict[str, Any] = {"tolerance": 0.3, "max_iterations": 6, "stiffness": 1.0}


class FreeGains(NamedTuple):
    model: LinkModel
    """Of the balanced samples, with the noise that the best fit leaves."""
    fits: list[LinkFit]
    """The best, then those with an alias at the BS. Each has the direct path, the reflected one, and the echoes."""
    static_scale: float
    """The factor on the samples' mean over the transmissions, and so on that of every path's gains."""

    def model_of(self, samples: WhitenedSamples) -> LinkModel:
        """The link's own samples in this noise."""
        return LinkModel(samples, Noise(self.model.noise.whitening * (samples.scale / self.model.samples.scale)))


def free_gain_paths(link: Link, start: Array | None = None, max_echoes: int = 0) -> FreeGains:
    """For a link whose oscillators do not drift. There is always a static path, if only one of no strength.

    `start` is a `ChannelEstimate.vector` with the right lobes at the BS; by default the strongest peaks serve.
    """
    samples, static_scale = _balanced(link)
    if start is None:
        start = _strongest_peaks(samples)
    elif static_scale < 1 and link.setup.measurable.all():
        start = search_two_paths(samples, 1)[0].vector
    model, ris_count = LinkModel(samples, Noise.white(samples)), link.setup.ris_count
    found = model.linearise(Paths.lines_of_sight(start[Channel.TWO_PATHS], PathKind.FREE_GAINS))
    for _ in range(ris_count + max_echoes):
        model = model.with_noise_of(found)
        found = model.maximise(found.paths, **_ROUGH).detail
        # Echoes are optional, but every RIS's path is looked for.
        spare = max_echoes + ris_count + 1 - len(found.gains)
        if spare <= 0 or not len((more := _strong_echoes(model, found, static=max_echoes > 0)).kinds):
            break
        found = _fitted(model, found.paths.joined(more))
    if len(distinct := _without_twins(samples, found)) < len(found.gains):
        found = _fitted(model, found.paths.take(distinct))
    model = model.with_noise_of(found)
    best = model.maximise(_in_order(samples, found), **_ROUGH).detail
    if samples.rank == 1:
        return FreeGains(model, [best], static_scale)
    residual, fits = Residual(model, best), [best]
    aliases = (residual.aliases(path, ALIAS_SHARE, MARGIN, _MAX_ALIASES) for path in (DIRECT, REFLECTED))
    slack = 2 * MARGIN + residual.misfit([DIRECT, REFLECTED]).nats

    def stands(cosines: Any) -> bool:
        """Fits the two paths from these directions, and keeps a new fit that could still be the right one."""
        places, limit = best.paths.places.copy(), min(fit.cost for fit in fits) + slack
        places[[DIRECT, REFLECTED], Place.BS_COSINES] = cosines
        if not _is_new(samples, places, fits):
            return True
        other = model.maximise(best.paths._replace(places=places), give_up=limit, **_ROUGH).detail
        fits.extend([other] * (other.cost < limit and _is_new(samples, other.paths.places, fits)))
        return other.cost < limit

    # Each path's aliases on their own first, as few of them stand.
    (to_ue, to_ris), (of_direct, of_reflected) = best.paths.places[[DIRECT, REFLECTED], Place.BS_COSINES], aliases
    standing = (
        [own for own in of_direct if stands([own, to_ris])],
        [own for own in of_reflected if stands([to_ue, own])],
    )
    for cosines in list(product(*standing))[: _MAX_ALIASES**2 // 2]:
        stands(cosines)
    fits.sort(key=lambda fit: fit.cost)
    return FreeGains(model, [fit for fit in fits if fit.cost < fits[0].cost + slack], static_scale)


def _fitted(model: LinkModel, paths: Paths) -> LinkFit:
    found = model.maximise(paths, **_ROUGH).detail
    settled = found.with_steady_paths_static(model.samples)
    return found if (settled.kinds == paths.kinds).all() else model.maximise(settled, **_ROUGH).detail


def _strongest_peaks(samples: WhitenedSamples) -> Array:
    """(8,) where the mean over the transmissions peaks, and where the rest does."""
    power, vector = samples.pilots.power.T[..., None], np.zeros(len(samples.periods))
    varying = (samples.matched - power * samples.mean[:, None]) / np.sqrt(power.sum(0) + TINY)
    for part, place in zip((samples.summed[:, None], varying), vector[Channel.AT_BS].reshape(2, -1), strict=True):
        spectrum = delay_spectrum(samples.band, part, 2)
        (delay,) = delay_peaks(samples.band, energy(spectrum).sum(1) + TINY, 0, 1)[0].place
        right = np.linalg.svd(np.tensordot(samples.band.response(delay).conj(), part, 1), full_matrices=False)[2]
        place[:] = *direction_scan(samples.bs, 1.0).peaks(right[0])[0].place, delay
    return vector


def _balanced(link: Link) -> tuple[WhitenedSamples, float]:
    """The samples with their mean over the transmissions scaled to no more than the rest, and that scale.

    A direct path may be 60 dB above a passive RIS's, and then its slightest misfit would pass for that path. A static
    path stays one under this scaling, and so does a path with free gains.
    """
    samples = whitened(link)
    varying = max(samples.varying_covariance.trace().real, samples.noise_floor)
    if samples.energy < _DOMINANT * varying:
        return samples, 1.0
    scale, pilots = math.sqrt(varying / samples.energy), link.pilots[..., None]
    mean = (pilots.conj() * link.samples).sum(0) / (energy(link.pilots.T)[:, None] + TINY)
    return WhitenedSamples(attrs.evolve(link, samples=link.samples - (1 - scale) * pilots * mean)), scale


def _is_new(samples: WhitenedSamples, places: Array, fits: list[LinkFit]) -> bool:
    return all(
        lobes_apart(samples, places, fit.paths.places)[[DIRECT, REFLECTED]].max() > _DISTINCT / 4 for fit in fits
    )


def _strong_echoes(model: LinkModel, found: LinkFit, *, static: bool) -> Paths:
    echoes, nats = Residual(model, found).strongest_echoes()
    alike, of_ris = echoes.kinds[:, None] == found.paths.kinds, echoes.kinds == PathKind.FREE_GAINS
    lobes = lobes_apart(model.samples, echoes.places[:, None], found.paths.places)
    # Faulty chains look like echoes from all sides at one delay. Another RIS may really be there.
    several = bool(model.samples.setup.other_riss)
    apart = np.where(several & of_ris[:, None], lobes.max(-1), lobes[..., Place.DELAY])
    distant = np.where(several & of_ris, _WEAKEST_RIS, _STRONG_ECHO)
    least = np.where(((apart > _DISTINCT) | ~alike).all(1), distant, _STRONG_CLOSE_ECHO)
    return echoes.take((nats > least * (alike * found.energies).max(1)) & (of_ris | static)).first_of_each_kind()


def _without_twins(samples: WhitenedSamples, found: LinkFit) -> Array:
    """The indices of all paths but those that stand in for a stronger RIS path's squint or curvature."""
    (places, kinds), energies = found.paths, found.energies
    free = kinds == PathKind.FREE_GAINS
    twins = (lobes_apart(samples, places[:, None], places).max(-1) < _DISTINCT) & free & free[:, None]
    return np.flatnonzero(~(twins & (energies > energies[:, None])).any(1))


def line_of_sight_among(samples: WhitenedSamples, found: LinkFit, paths: Array) -> int:
    """The earliest strong one."""
    spreads = samples.band.resolution / np.sqrt(np.maximum(found.strengths[paths], 1))
    # The mean of free gains may only cancel that of a static path beside it, so it does not count.
    varying = found.time.var(1) / (np.mean(abs(found.time) ** 2, 1) + TINY)
    shares = np.where(found.paths.kinds == PathKind.FREE_GAINS, varying + TINY, 1)
    powers = np.array([found.energies, abs(found.gains) ** 2]) * shares
    delays, period = found.paths.places[paths, Place.DELAY], samples.band.delay_period
    places, sure = found.paths.places[paths], None
    if (found.paths.kinds[paths] == PathKind.STATIC).all():
        lobes = lobes_apart(samples, places[:, None], places)
        sure = surely_there(lobes, found.energies[paths], found.strengths[paths])
    costs = line_of_sight_costs(delays / period, np.diag(spreads / period) ** 2, powers[:, paths], sure=sure)
    return int(paths[costs.argmin()])


def _in_order(samples: WhitenedSamples, found: LinkFit) -> Paths:
    """With the two lines of sight first."""
    kinds = PathKind.STATIC, PathKind.FREE_GAINS
    first = [line_of_sight_among(samples, found, np.flatnonzero(found.paths.kinds == kind)) for kind in kinds]
    return found.paths.take(first + [path for path in range(len(found.gains)) if path not in first])
