"""The search of a link's samples for its lines of sight, in any deployment."""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import attrs
import numpy as np

from ...errors import EstimationError
from ...model.capture import Link
from ...model.effect import Effect
from ...model.estimates import ChannelEstimate
from ...model.fields import Array
from ...model.layout import Channel
from ...model.reasons import NO_PATH
from ...model.spherical_waves import SphericalWaves
from ..chance import MARGIN
from ..inference.lines_of_sight import alias_places
from ..inference.path_model import ROUGH, LinkRays, ModelFit, PathModel
from ..moves.straight_paths import unheard_paths, with_peak
from ..objections import has_element_patterns, shows_two_paths
from ..search.curvature import curved_starts
from ..search.phase_reference import phase_reference
from ..search.ris_scans import RisPeak, can_defocus
from ..search.two_path_search import follows_profiles, search_two_paths
from ..signal.effect_traits import labelled, traits_of
from ..signal.rays import NO_RIS, SAME_WAY, Ray, RayKind, RayTable, lobes_apart, lobes_at_ue
from ..signal.samples import WhitenedSamples, whitened
from ..slips import slip_doubt
from .candidates import described
from .refining import without_unheard
from .starts import search_of_samples
from .steadying import as_declared, steadied, steadied_link

_MAX_ARRIVALS, _MAX_CANDIDATES = 6, 32
"""Where a fit costs more than that of two plane paths: the aliases at the BS, and the candidates, that are followed."""
_FEW_PARAMETERS, _OTHER_STARTS = 2, (-1.0, 1.0, -0.5, 0.5, -2.0, 2.0, -1.5, 1.5)
"""An effect with so few parameters is also searched under, this many standard deviations from its prior's mean."""
_AT_RIS = {"profiles", "elements", "scattering"}


def find_paths(link: Link, max_candidates: int = 256) -> list[ChannelEstimate]:
    """The direct path and each RIS's strongest, as far as they are heard, with their aliases. Best first.

    It searches under the effects that the capture declares, and takes out what would hide the paths: a drift of the
    oscillators, each packet's own timing and gain, and gross outliers.
    It also looks for a UE so near a RIS that plane waves miss it, and for one that moves. A Doppler shift is then
    counted from the direct path's.
    """
    setup = link.setup
    if not shows_two_paths(setup) or has_element_patterns(setup):
        link = steadied_link(link)
        steady = phase_reference(link, None)
        try:
            return _one_by_one(whitened(steady.link if steady else link))[:max_candidates]
        except EstimationError as error:
            raise EstimationError("; ".join(filter(None, [str(error), slip_doubt(link)]))) from None
    given, link = link, as_declared(link)
    candidates = search_two_paths(whitened(link), max_candidates)
    if not follows_profiles(whitened(link), candidates[0]) and (aligned := steadied(given)):
        link, candidates = aligned.link, search_two_paths(whitened(aligned.link), max_candidates)
    if steady := phase_reference(link, candidates[0], rough=True):
        link, candidates = steady.link, search_two_paths(whitened(steady.link), max_candidates)
    is_plain = setup.coupled_surface is None and not any(
        traits_of(own, setup).changes & _AT_RIS for own in setup.effects
    )
    if is_plain and not can_defocus(setup) and follows_profiles(whitened(link), candidates[0]):
        return candidates
    return _with_other_ris_peaks(whitened(link), candidates, is_plain)[:max_candidates]


def _held_effects(samples: WhitenedSamples, values: Mapping[int, Mapping[str, Array]] | None = None) -> list[Effect]:
    """The declared effects with their parameters at the priors' means, or else at `values` by their place."""
    setup = samples.setup
    return [
        own.with_values((values or {}).get(index, traits_of(own, setup).means))
        for index, own in enumerate(setup.effects)
    ]


def _other_values(samples: WhitenedSamples) -> Iterator[dict[int, dict[str, Array]]]:
    """A declared effect that bends the RIS's response may need a better start than its prior's mean."""
    yield {}
    for index, effect in enumerate(samples.setup.effects):
        traits = traits_of(effect, samples.setup)
        if traits.changes & _AT_RIS and 0 < traits.unknowns <= _FEW_PARAMETERS:
            for distance, (name, own) in product(_OTHER_STARTS, traits.parameters.items()):
                yield {
                    index: traits.means | {name: own.value + distance * np.where(np.isinf(own.std), own.scale, own.std)}
                }


def _with_other_ris_peaks(
    samples: WhitenedSamples, plane: list[ChannelEstimate], is_plain: bool
) -> list[ChannelEstimate]:
    """Coupling, cells, curvature and motion change only the RIS's gains. So the `plane` candidates stand at the BS."""
    arrivals = list({own.vector[Channel.AT_BS].tobytes(): own.vector[Channel.AT_BS] for own in plane}.values())
    found: list[tuple[float, RisPeak, list[Effect], Array]] = []
    for values in _other_values(samples):
        effects = _held_effects(samples, values)
        search = search_of_samples(
            PathModel([LinkRays.in_white_noise(samples, RayTable.empty())], labelled(effects, ()))
        )
        for rank, at_bs in enumerate(arrivals[: 1 if values else _MAX_ARRIVALS]):
            scan = search.gain_scan(0, search.residual.at_delay(at_bs[Channel.REFLECTED_DELAY]), at_bs)
            peaks = scan.peaks(curved=True, may_move=True)
            if is_plain and not (peaks[0].focused or peaks[0].doppler):
                return plane
            found += [(scan.energy - peak.score + rank, peak, effects if values else [], scan.gains) for peak in peaks]
        if min(left for left, *_ in found) < len(scan.gains) + MARGIN + 1e-3 * scan.energy:
            break
    found.sort(key=lambda option: option[0])
    candidates = []
    for left, peak, effects, gains in found[:_MAX_CANDIDATES]:
        ue_range = None
        if peak.focused:
            rays = with_peak(search.rays.with_path(NO_RIS, peak.vector[Channel.DIRECT]), 0, peak)
            factors = SphericalWaves().apply(search.signal.factors, {}, samples.setup)
            ue_range = (
                1
                / curved_starts(samples, factors, rays, 0, gains)[0].channels(samples.setup)[
                    0, Channel.INCOMING_CURVATURE
                ]
            )
        candidates.append(
            ChannelEstimate.from_vector(
                peak.vector,
                ue_range=ue_range,
                reflected_doppler=peak.doppler or None,
                effects=effects,
                log_likelihood=found[0][0] - left,
            )
        )
    return candidates


def _one_by_one(samples: WhitenedSamples) -> list[ChannelEstimate]:
    """Adds the likeliest path of a RIS that has none, and fits all so far, until no RIS is left."""
    model = PathModel([LinkRays.in_white_noise(samples, RayTable.empty())], labelled(_held_effects(samples), ()))
    search = search_of_samples(model)
    delay = (search.loud_delays(RayKind.STATIC, 1) or [0.0])[0]
    rays = search.with_found(RayKind.STATIC, search.best_path(RayKind.STATIC, delay))
    fit, search.rays = None, rays
    if samples.setup.antennas.sweep:
        # The direct path varies over the transmissions as a RIS's does, so it must be taken out first.
        fit = _refitted(model.with_link(0, rays))
        model, search = fit.model, fit.search(0)
    while paths := unheard_paths(search, may_curve=True):
        path, rays = paths[0], search.rays
        if path.peak.focused and model.factors.wavefront is None:
            model = attrs.evolve(model, effects=labelled([*model.effects.values(), SphericalWaves()], ()))
        rays, factors = with_peak(rays, path.ris, path.peak).with_newest_at_ue(path.at_ue), model.factors
        for ris in filter(model.links[0].likelihood.signal(factors).needs_geometry, rays.heard_riss):
            if ris == path.ris or not search.signal.curved:
                gains = path.gains if ris == path.ris else search.straight_gains(ris)
                rays = curved_starts(samples, factors, rays, ris, gains)[0]
        fit = _refitted(model.with_link(0, rays))
        model, search = fit.model, fit.search(0)
    fit = fit or _refitted(model.with_link(0, rays))
    return _candidates(without_unheard(_with_direct_path_anew(fit)))


def _refitted(model: PathModel) -> ModelFit:
    return model.fit(ROUGH._replace(iterations=0)).in_new_noise(ROUGH).in_new_noise()


def _with_direct_path_anew(fit: ModelFit) -> ModelFit:
    """The first guess at it may have been a RIS's mean. Those are fitted by now, so the static part holds no more."""
    search, rays = fit.search(0), fit.points[0].rays
    for delay in search.loud_delays(RayKind.STATIC, 1):
        path, row = search.best_path(RayKind.STATIC, delay), rays.lead(RayKind.STATIC, NO_RIS)
        if path.nats / search.noise.levels[RayKind.STATIC] > fit.points[0].ray_nats[row]:
            rays = rays.with_path_at(row, NO_RIS, np.append(path.place, path.at_ue))
            rays.places[row, Ray.DOPPLER] = path.doppler
            return _refitted(fit.model.with_link(0, rays))
    return fit


def _candidates(fit: ModelFit | None) -> list[ChannelEstimate]:
    """The fitted paths, and then with one of them at each of its aliases."""
    if fit is None:
        raise EstimationError(NO_PATH)
    point, samples, paths = fit.points[0], fit.model.links[0].samples, []
    places, riss = point.rays.path_places(point.pairs), point.rays.riss[point.pairs.arriving]
    for path, inbound, ris in zip(described(point, point.pairs), point.pairs.inbound, riss, strict=True):
        own, has_ris = point.rays.places[inbound], ris != NO_RIS
        arrival = own[Ray.RIS_COSINES] if has_ris and point.signal.surfaces[ris].coupled else None
        ue_range = (
            1 / own[Ray.RIS_CURVATURE] if has_ris and point.signal.curved and own[Ray.RIS_CURVATURE] > 0 else None
        )
        paths.append(attrs.evolve(path, arrival_cosines=arrival, ue_range=ue_range))
    options = [(0.0, paths)]
    for index, (path, ris) in enumerate(zip(paths, riss, strict=True)):
        aliases, level = alias_places(fit, index)
        for score, place in aliases:
            moved: dict[str, Any] = {} if ris == NO_RIS else {"ris_cosines": place[Ray.RIS_COSINES]}
            apart = lobes_apart(samples, ris, np.array(place), places[index]).max()
            if path.ue_cosines is not None:
                moved["ue_cosines"] = np.array(place[Ray.PLANE.stop :])
                apart = max(apart, lobes_at_ue(samples, moved["ue_cosines"], path.ue_cosines))
            if apart > SAME_WAY and not path.ue_range:
                other = attrs.evolve(path, bs_cosines=np.array(place[Ray.BS_COSINES]), **moved)
                options.append(
                    ((aliases[0].score - score) / level + 1e-3, [*paths[:index], other, *paths[index + 1 :]])
                )
    options.sort(key=lambda option: option[0])
    has_directions = bool(samples.setup.measurable[Channel.DIRECT_COSINES].any())
    return [
        ChannelEstimate.from_paths(own, log_likelihood=-cost, has_directions=has_directions)
        for cost, own in options[:_MAX_CANDIDATES]
    ]
