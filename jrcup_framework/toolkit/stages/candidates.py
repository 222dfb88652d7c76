"""Between the candidates that the stages exchange and the tables of rays that are fitted."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import attrs
import numpy as np

from ...model.effect import Effect
from ...model.estimates import ChannelEstimate, Path
from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import OF_DIRECT_PATH, Channel
from ...model.links import channel_lobes, channel_periods
from ...model.setup import Setup
from ...model.waves import centre_phase
from ..algebra import pick
from ..geometry.evidence import entries_within
from ..inference.likelihood import Evaluation
from ..inference.lines_of_sight import SUM_OF_ENTRY, LineOfSight, PathSums, covariance_of
from ..inference.path_model import PathModel
from ..moves.measured_gains import EXACTLY, MEASURED, Target, values_following
from ..signal.effect_traits import factors_under, labelled, traits_of
from ..signal.rays import NO_RAY, NO_RIS, Pairs, Ray, RayKind, RayTable

_CURVATURES = slice(Ray.BS_CURVATURE, Ray.ROLL)


def rays_of(candidate: ChannelEstimate, *, with_echoes: bool = True) -> RayTable:
    """Its paths as rays. An echo that does not say which rays it is made of has an outbound ray of its own."""
    rays, known = RayTable.empty(), set[tuple[int, int, int]]()
    straight = candidate.paths[: len(candidate.paths) - len(candidate.other_paths)]
    for number, path in enumerate(candidate.paths if with_echoes else straight):
        is_echo, ris = number >= len(straight), NO_RIS if path.ris_cosines is None else path.ris_index
        place = np.r_[
            (0, 0) if path.bs_cosines is None else path.bs_cosines,
            path.delay,
            path.ris_cosines if ris != NO_RIS else (0, 0),
        ]
        curvatures = np.zeros(3) if path.curvatures is None else path.curvatures
        inbound, outbound = path.rays if is_echo and path.rays and ris != NO_RIS else (0, -1 - number)
        if ris != NO_RIS and not is_echo:
            arrival = (0, 0) if path.arrival_cosines is None else path.arrival_cosines
            rays = rays.with_ray(RayKind.INBOUND, ris, np.r_[0, 0, 0, arrival], 1).with_path(ris, place)
        elif ris != NO_RIS and ris not in rays.heard_riss:
            continue
        elif not inbound and (ris, RayKind.OUTBOUND, outbound) not in known:
            rays = rays.with_path(ris, place)
            rays.leads[-1] &= not is_echo
            rays.places[-1, _CURVATURES] = curvatures[:2]
            known.add((ris, RayKind.OUTBOUND, outbound))
        elif not outbound and (ris, RayKind.INBOUND, inbound) not in known:
            place -= rays.places[rays.lead(RayKind.OUTBOUND, ris), Ray.PLANE]
            place[Ray.BS_COSINES] = 0
            rays = rays.with_ray(RayKind.INBOUND, ris, place)
            rays.places[-1, Ray.RIS_CURVATURE] = curvatures[2]
            known.add((ris, RayKind.INBOUND, inbound))
        else:
            continue
        rays = rays.with_newest_shift(path.doppler or 0.0).with_newest_at_ue(path.ue_cosines)
    return rays


def effects_of(candidates: Sequence[ChannelEstimate], setup: Setup) -> tuple[dict[str, Effect], dict[str, Array]]:
    """The declared effects and those that any of the candidates was fitted under; and their values by `"label.name"`.

    The candidates are those of different links. Where their values differ, the one furthest from the prior counts.
    """
    tried, first = dict[frozenset[str], Effect](), len(setup.effects)
    freed = [[own.with_values(None) for own in candidate.effects[first:]] for candidate in candidates]
    for free in chain(*freed):
        traits = traits_of(free, setup)
        if traits.changes not in tried or traits.unknowns > traits_of(tried[traits.changes], setup).unknowns:
            tried[traits.changes] = free
    effects, values = labelled([*setup.effects, *tried.values()], ()), dict[str, Array]()
    labels = dict(zip(tried, list(effects)[first:], strict=True))
    for candidate, its_freed in zip(candidates, freed, strict=True):
        fitted = labelled(candidate.effects[:first], ())
        for effect, free in zip(candidate.effects[first:], its_freed, strict=True):
            rival = tried[changes := traits_of(free, setup).changes]
            fitted[labels[changes]] = effect if repr(free) == repr(rival) else _as_rival(effect, rival, setup)
        for label, effect in fitted.items():
            means = traits_of(effects[label], setup).means if label in effects else {}
            for name in means.keys() & (effect.values or {}).keys():
                held, new = values.get(key := f"{label}.{name}", means[name]), (effect.values or {})[name]
                values[key] = np.where(abs(new - means[name]) > abs(held - means[name]), new, held)
    return effects, values


def _as_rival(effect: Effect, rival: Effect, setup: Setup) -> Effect:
    """A richer `rival` with the values that give the same factor, where it can follow one."""
    traits = traits_of(rival, setup)
    if len(traits.changes) != 1 or not traits.changes <= MEASURED or not traits.unknowns:
        return rival
    factor = getattr(factors_under({"": effect}, {}, setup), min(traits.changes))
    return rival.with_values(values_following(rival, setup, Target(factor, np.full(factor.shape, EXACTLY)))[0])


def fitted_effects(model: PathModel) -> list[Effect]:
    """Each with its fitted values."""
    return [
        effect.with_values({name: model.values[f"{label}.{name}"] for name in traits_of(effect, model.setup).means})
        for label, effect in model.effects.items()
    ]


def described(point: Evaluation, pairs: Pairs, rays: RayTable | None = None, **fields: Any) -> list[Path]:
    """These paths, with their cosines nearest to broadside, and the rays numbered from those that lead `rays`."""
    rays, samples, paths = point.rays if rays is None else rays, point.signal.samples, []
    numbers = np.where(rays.leads, 0, 1 + np.arange(len(rays.kinds))).tolist()
    columns = (
        rays.path_places(pairs),
        rays.path_gains(pairs),
        rays.path_shifts(pairs),
        rays.directions_at_ue(pairs),
        *pairs,
    )
    for place, gain, shift, at_ue, arriving, inbound in zip(*columns, strict=True):
        ris = int(rays.riss[arriving])
        own = samples.setup.by_ris[max(ris, 0)]
        # The gain is that at the first subcarrier and at the arrays' first elements.
        gain *= samples.gain_scale * np.exp(place[Ray.DELAY] * samples.delay_slopes[0])
        gain /= centre_phase(own.bs_array, place[Ray.BS_COSINES]) * centre_phase(own.ris_array, place[Ray.RIS_COSINES])
        place = wrap(place, own.periods[samples.ue_index, Channel.REFLECTED])
        more: dict[str, Any] = {"doppler": shift or None}
        if own.antennas.at_ue.any():
            gain, more["ue_cosines"] = gain / centre_phase(own.ue_array, at_ue), wrap(at_ue, own.antennas.ue_periods)
        if point.signal.curved and not fields.get("line_of_sight"):
            reaching = 0 if inbound == NO_RAY else rays.places[inbound, Ray.RIS_CURVATURE]
            more["curvatures"] = [*rays.places[arriving, _CURVATURES], reaching]
        if inbound != NO_RAY:
            more |= {
                "ris_cosines": place[Ray.RIS_COSINES],
                "ris_index": ris,
                "rays": (numbers[inbound], numbers[arriving]),
            }
        delay = place[Ray.DELAY] % samples.band.delay_period
        paths.append(Path(bs_cosines=place[Ray.BS_COSINES], delay=delay, gain=gain, **more, **fields))
    return paths


def echoes_of(point: Evaluation, rays: RayTable) -> list[Path]:
    """All paths but those of the leading rays, strongest first."""
    order = np.argsort(-point.path_nats)
    return described(point, point.pairs.take(order[~rays.is_straight(point.pairs)[order]]), rays)


def candidate_of(choices: Sequence[LineOfSight], echoes: Sequence[Path], **fields: Any) -> ChannelEstimate:
    """From one choice for each line of sight, in the order of the RISs and behind the direct path."""
    covariance, paths = covariance_of(choices), []
    for index, choice in enumerate(choices):
        point, (arriving,), (inbound,) = choice.fit.points[0], *choice.pair
        signal, ris = point.signal, int(point.rays.riss[arriving])
        own: dict[str, Any] = {}
        if ris != NO_RIS and signal.surfaces[ris].coupled:
            own["arrival_cosines"] = point.rays.places[inbound, Ray.RIS_COSINES]
        curvature, variance = (
            point.rays.places[inbound, Ray.RIS_CURVATURE],
            covariance.diagonal()[PathSums.SIZE * index + PathSums.CURVATURE],
        )
        # Without a survey, the BS's distance and the UE's bend the wave alike.
        if (
            ris != NO_RIS
            and signal.curved
            and signal.samples.setup.by_ris[ris].ris_is_surveyed
            and curvature > variance**0.5
        ):
            own["ue_range"] = 1 / curvature
        paths += described(point, choice.pair, line_of_sight=True, **own)
    has_directions = bool(choices[0].fit.model.setup.measurable[Channel.DIRECT_COSINES].any())
    candidate = ChannelEstimate.from_paths(paths, other_paths=echoes, has_directions=has_directions, **fields)
    hops = [NO_RIS if path.ris_cosines is None else path.ris_index for path in paths]
    return with_covariance(candidate, pick(covariance, rows_among_sums(candidate, hops)[found_entries(candidate)]))


def rows_among_sums(candidate: ChannelEstimate, hops: Sequence[int]) -> Array:
    """Where each entry of its `vector` stands among the `PathSums` of paths by way of these RISs, or `NO_RIS`."""
    riss, entries = candidate.entries
    own = np.where(OF_DIRECT_PATH[entries], NO_RIS, riss)
    return np.array([PathSums.SIZE * hops.index(hop) if hop in hops else 0 for hop in own]) + SUM_OF_ENTRY[entries]


def periods_and_lobes(setup: Setup, ue: int, candidate: ChannelEstimate) -> tuple[Array, Array]:
    """For each entry of its `vector`: what it is known modulo, and the width of its main lobe."""
    riss, entries = entries_within(setup, candidate)
    periods, lobes = (
        np.array([table(setup, ue, ris) for ris in range(setup.ris_count)])
        for table in (channel_periods, channel_lobes)
    )
    return periods[riss, entries], lobes[riss, entries]


def found_entries(candidate: ChannelEstimate) -> Array:
    """Marks the entries of its `vector` that belong to a path which was found."""
    riss, entries = candidate.entries
    return np.where(OF_DIRECT_PATH[entries], candidate.direct_found, (riss > 0) | candidate.reflected_found)


def with_covariance(candidate: ChannelEstimate, covariance: Array) -> ChannelEstimate:
    """With the information for this covariance of its `found_entries`. A variance of 0 marks what is not measured."""
    shown, information = covariance.diagonal() > 0, np.zeros((len(candidate.vector),) * 2)
    scale, entries = np.sqrt(covariance.diagonal()[shown]), np.flatnonzero(found_entries(candidate))[shown]
    inverse = np.linalg.pinv(covariance[np.ix_(shown, shown)] / scale / scale[:, None], rtol=1e-14, hermitian=True)
    information[np.ix_(entries, entries)] = inverse / scale / scale[:, None]
    return attrs.evolve(candidate, information=information)
