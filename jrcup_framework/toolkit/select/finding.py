"""The search of a link's samples for its lines of sight, in any deployment."""

import math
from collections.abc import Iterator, Sequence
from itertools import product

import attrs
import numpy as np

from ...errors import EstimationError
from ...model.capture import Link
from ...model.effect import Effect
from ...model.estimates import ChannelEstimate
from ...model.layout import Ray
from ...model.path import NO_RIS
from ...model.reasons import NO_PATH
from ...model.setup import Setup
from ...model.spherical_waves import SphericalWaves
from ..chance import MARGIN
from ..likelihood.path_model import NO_STEP, ROUGH, LinkRays, ModelFit, PathModel
from ..search.curvature import curved_starts
from ..search.first_paths import aligned_link, still_acting, undetected_paths
from ..search.found_path import FoundPath, leaves_much
from ..search.path_search import PathSearch
from ..signal.effect_traits import factors_under, labelled, traits_of
from ..signal.rays import NO_RAY, RayKind, RayTable
from ..signal.samples import whitened
from .candidates import paths_of
from .lines_of_sight import aliases_of
from .refining import without_undetected

_MAX_CANDIDATES = 32
"""Each will cost a fit of its own."""
_FEW_PARAMETERS, _OTHER_STARTS = 2, (-1.0, 1.0, -0.5, 0.5, -2.0, 2.0, -1.5, 1.5)
"""An effect with so few parameters is also searched under, this many standard deviations from its prior's mean."""
OF_THE_RIS = frozenset({"profiles", "elements", "scattering"})
"""The factors that change a RIS's gains."""


def find_paths(link: Link, max_candidates: int = _MAX_CANDIDATES) -> list[ChannelEstimate]:
    """The direct path and each RIS's strongest, as far as they are heard, with their aliases. Best first.

    It searches under the effects that the capture declares, and takes out what would hide the paths: a drift of the
    oscillators, each packet's own timing and gain, and gross outliers. It also looks for a UE so near a RIS that plane
    waves miss it, and for one that moves.
    """
    aligned = aligned_link(link).link
    effects, search = _likeliest_values(aligned)
    model = PathModel([LinkRays.in_white_noise(search.samples, RayTable.empty())], labelled(effects, ()))
    delay = (search.loud_delays(RayKind.STATIC, 1) or [0.0])[0]
    search.rays = search.best_paths(RayKind.STATIC, NO_RIS, [delay])[0].added_to(search.rays)
    fit = None
    if link.setup.antennas.sweep:
        # The direct path varies over the transmissions as a RIS's does, so it must be taken out first.
        fit = _refitted(model.with_rays(search.rays))
        model, search = fit.model, PathSearch.of(fit)
    while paths := undetected_paths(search):
        # Under swept beams, what the direct path leaves may follow the profiles a little by chance.
        if link.setup.antennas.sweep and paths[0].odds < (MARGIN if leaves_much(paths[0]) else 0):
            break
        fit = _refitted(with_first_path(model, search, paths[0]))
        model, search = fit.model, PathSearch.of(fit)
    fit = without_undetected(_with_direct_path_anew(fit or _refitted(model.with_rays(search.rays))))
    if fit is None:
        raise EstimationError(NO_PATH)
    is_searched = any(
        effect.values and traits_of(effect.with_values(None), link.setup).changes & OF_THE_RIS for effect in effects
    )
    stated = effects if is_searched and len(effects) == len(link.setup.effects) else []
    return _with_aliases(fit, stated)[: min(max_candidates, _MAX_CANDIDATES)]


def _likeliest_values(link: Link) -> tuple[list[Effect], PathSearch]:
    """The declared effects at their priors' means, or at values under which a RIS's path explains more of its gains."""
    best: tuple[float, list[Effect], PathSearch] | None = None
    trials = list(_held_effects(link.setup))
    for effects in trials:
        search = PathSearch.of_samples(whitened(link), factors_under(labelled(effects, ()), {}, link.setup))
        paths = undetected_paths(search) if len(trials) > 1 else []
        if best is None or (paths and paths[0].odds > best[0]):
            best = paths[0].odds if paths else -math.inf, effects, search
        if not paths or paths[0].left < len(paths[0].gains) + MARGIN + 1e-3 * paths[0].nats:
            break
    assert best is not None
    return best[1:]


def _held_effects(setup: Setup) -> Iterator[list[Effect]]:
    """A declared effect that bends the RIS's response may need a better start than its prior's mean."""
    declared = still_acting(setup)
    at_means = [effect.with_values(traits_of(effect, setup).means) for effect in declared]
    yield at_means
    for index, effect in enumerate(declared):
        traits = traits_of(effect, setup)
        if traits.changes & OF_THE_RIS and 0 < traits.unknowns <= _FEW_PARAMETERS:
            for distance, (name, prior) in product(_OTHER_STARTS, traits.parameters.items()):
                value = prior.value + distance * np.where(np.isinf(prior.std), prior.scale, prior.std)
                yield [*at_means[:index], effect.with_values(traits.means | {name: value}), *at_means[index + 1 :]]


def with_first_path(model: PathModel, search: PathSearch, path: FoundPath) -> PathModel:
    """The model of the search's rays and a RIS's first path. Curved waves start from that path's rough geometry."""
    samples, old = search.samples, search.rays
    if path.is_near and not search.signal.curved:
        model = attrs.evolve(model, effects=labelled([*model.effects.values(), SphericalWaves()], ()))
    rays, factors = path.added_to(old), model.factors
    for ris in filter(model.links[0].likelihood.signal(factors).needs_geometry, rays.detected_riss):
        if ris == path.ris or not search.signal.curved:
            gains = path.gains if ris == path.ris else search.straight_gains(rays, ris)
            rays = curved_starts(samples, factors, rays, ris, gains)[0]
    # A direct path whose curvature is fitted already is known far better than that geometry gives it.
    is_fitted = (old.kinds == RayKind.STATIC) & (old.places[:, Ray.BS_CURVATURE] != 0)
    rays.places[np.flatnonzero(is_fitted)] = old.places[is_fitted]
    return model.with_rays(rays)


def _refitted(model: PathModel) -> ModelFit:
    return model.fit(NO_STEP).reestimate_noise(ROUGH).reestimate_noise()


def _with_direct_path_anew(fit: ModelFit) -> ModelFit:
    """The first guess at it may have been a RIS's mean. Those are fitted by now, so the static part holds no more."""
    search, rays = PathSearch.of(fit), fit.point.rays
    row = rays.lead(RayKind.STATIC, NO_RIS)
    for path in search.best_paths(RayKind.STATIC, NO_RIS, search.loud_delays(RayKind.STATIC, 1)):
        if path.nats / fit.noise.levels[RayKind.STATIC] > fit.point.ray_nats[row]:
            return _refitted(fit.model.with_rays(rays.with_path_at(rays.main_pairs().take([row]), path.place)))
    return fit


def _with_aliases(fit: ModelFit, effects: Sequence[Effect]) -> list[ChannelEstimate]:
    """The fitted paths, and then with one of them at each of its aliases."""
    point, options = fit.point, [(0.0, fit.point.rays)]
    for path, inbound in enumerate(point.pairs.inbound):
        if inbound == NO_RAY or not point.signal.curved:
            options += [(loss + 1e-3, rays) for loss, rays in aliases_of(fit, path)]
    found = []
    for loss, rays in sorted(options, key=lambda option: option[0])[:_MAX_CANDIDATES]:
        paths = paths_of(point, point.pairs, rays, line_of_sight=True)
        curvatures = (
            rays.places[point.pairs.inbound, Ray.RIS_CURVATURE] * (point.pairs.inbound != NO_RAY) * point.signal.curved
        )
        paths = [
            attrs.evolve(path, ue_range=1 / bend) if bend > 0 else path
            for path, bend in zip(paths, curvatures, strict=True)
        ]
        found.append(ChannelEstimate(paths=paths, log_likelihood=-loss, effects=effects))
    return found
