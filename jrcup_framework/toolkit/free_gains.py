"""A link's two lines of sight with no assumption on the RIS: its path has a free gain in each transmission.

Coupling, curved waves and faulty cells change only those gains, so the angles at the BS and the delays come first.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..model.effect import Factors
from ..model.fields import Array
from ..model.layout import Channel, Place
from .algebra import energy
from .echoes import Residual, line_of_sight_costs, lobes_apart
from .link_model import LinkModel
from .noise import Noise
from .paths import LinkFit, PathKind, Paths
from .peaks import MARGIN
from .samples import WhitenedSamples

DIRECT, REFLECTED = 0, 1
_STRONG_ECHO = 1e-3
"""Of the strongest path of its kind. A weaker echo moves no path out of its lobe, and may be only a misfit."""
_DISTINCT = 0.2
"""In main lobes: a peak nearer than this to a fitted path is that path's own misfit."""
_ALIAS_SHARE, _MAX_ALIASES = 0.02, 8
"""Of a path's energy: the other paths may make up this much of what an alias loses."""
_ROUGH: dict[str, Any] = {"tolerance": 0.3, "max_iterations": 6, "stiffness": 1.0}


class FreeGains(NamedTuple):
    model: LinkModel
    """With the noise that the best fit leaves."""
    fits: list[LinkFit]
    """The best, then those with an alias at the BS. Each has the direct path, the reflected one, and the echoes."""


def free_gain_paths(samples: WhitenedSamples, start: Array, factors: Factors, max_echoes: int = 0) -> FreeGains:
    """From a `ChannelEstimate.vector` with the right lobes at the BS. Of `factors`, waves and the RIS are not used."""
    plane, model = factors._replace(wavefront=None, frequencies=None), LinkModel(samples, Noise.white(samples))
    found = model.linearise(Paths.lines_of_sight(start[Channel.TWO_PATHS], PathKind.FREE_GAINS), plane)
    for _ in range(max_echoes + 1):
        model = model.with_noise_of(found, plane)
        found = model.maximise(found.paths, plane, **_ROUGH).detail
        if len(found.paths.kinds) - 2 >= max_echoes or not len((more := _strong_echoes(model, found, plane)).kinds):
            break
        found = model.maximise(found.paths.joined(more), plane, **_ROUGH).detail
    model = model.with_noise_of(found, plane)
    best = model.maximise(_in_order(samples, found), plane, **_ROUGH).detail
    residual, fits = Residual(model, best, plane), [best]
    aliases = (residual.aliases(path, _ALIAS_SHARE, MARGIN, _MAX_ALIASES) for path in (DIRECT, REFLECTED))
    slack = 2 * MARGIN + residual.misfit([DIRECT, REFLECTED]).nats
    for cosines in list(product(*aliases))[: _MAX_ALIASES**2 // 2]:
        places = best.paths.places.copy()
        places[[DIRECT, REFLECTED], Place.BS_COSINES] = cosines
        if _is_new(samples, places, fits):
            limit = min(fit.cost for fit in fits) + slack
            other = model.maximise(best.paths._replace(places=places), plane, give_up=limit, **_ROUGH).detail
            fits += [other] * (other.cost < limit and _is_new(samples, other.paths.places, fits))
    fits.sort(key=lambda fit: fit.cost)
    return FreeGains(model, [fit for fit in fits if fit.cost < fits[0].cost + slack])


def _is_new(samples: WhitenedSamples, places: Array, fits: list[LinkFit]) -> bool:
    return all(
        lobes_apart(samples, places, fit.paths.places)[[DIRECT, REFLECTED]].max() > _DISTINCT / 4 for fit in fits
    )


def _strong_echoes(model: LinkModel, found: LinkFit, factors: Factors) -> Paths:
    echoes, nats = Residual(model, found, factors).strongest_echoes()
    alike = echoes.kinds[:, None] == found.paths.kinds
    apart = lobes_apart(model.samples, echoes.places[:, None], found.paths.places)[..., Place.DELAY]
    strong = nats > _STRONG_ECHO * (alike * found.energies).max(1)
    return echoes.take(
        strong & ((apart > _DISTINCT) | ~alike).all(1) | (nats > 30 * _STRONG_ECHO * (alike * found.energies).max(1))
    )


def _in_order(samples: WhitenedSamples, found: LinkFit) -> Paths:
    """With the two lines of sight first."""
    first = []
    for kind in (PathKind.STATIC, PathKind.FREE_GAINS):
        own = np.flatnonzero(found.paths.kinds == kind)
        spreads = samples.band.resolution / np.sqrt(np.maximum(found.strengths[own], 1))
        first.append(int(own[line_of_sight_costs(samples, found, own, spreads).argmin()]))
    return found.paths.take(first + [path for path in range(len(found.gains)) if path not in first])


def measured_gains(model: LinkModel, found: LinkFit, path: int, factors: Factors) -> tuple[Array, Array]:
    """(G,) a path's gains without the oscillators' part, and the weights that put them in units of their noise."""
    samples = model.samples
    weights = np.sqrt(samples.pilots.power.sum(1) * energy(model.noise.whiten(found.space[path][None])))
    drift = factors.transmissions[samples.bs_index, samples.ue_index]
    return found.time[path] / drift, weights * abs(drift)
