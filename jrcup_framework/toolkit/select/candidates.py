"""Between the candidates that the stages exchange and the tables of rays that are fitted."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from ...errors import InputError
from ...model.estimates import ChannelEstimate
from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import OF_DIRECT_PATH, OF_PLANE_WAVES, Channel, Ray
from ...model.links import channel_lobes, channel_periods
from ...model.path import NO_RIS, Path
from ...model.setup import Setup
from ..algebra import pick
from ..likelihood.evaluation import Evaluation
from ..search.found_path import centre_phases
from ..signal.rays import NO_RAY, Pairs, RayKind, RayTable
from .lines_of_sight import led_by_paths, sureness
from .path_errors import FittedPath, channel_covariance, error_roots

_CURVATURES = slice(Ray.BS_CURVATURE, Ray.ROLL)


def place_of(path: Path) -> Array:
    """(11,) with the columns of `Ray`, and 0 for what the path does not state."""
    place = np.zeros(Ray.SIZE)
    place[OF_PLANE_WAVES], place[Ray.DOPPLER] = path.seen[OF_PLANE_WAVES], path.doppler or 0
    return place


def rays_of(candidate: ChannelEstimate, *, with_echoes: bool = True) -> RayTable:
    """Its paths as rays. An echo that does not say which rays it is made of has an outbound ray of its own."""
    rays = RayTable.empty()
    for ris, path in candidate.straight_paths.items():
        rays = rays.with_path(ris, place_of(path))
        if path.arrival_cosines is not None:
            rays = rays.with_arrival(ris, path.arrival_cosines)
    for path in candidate.other_paths if with_echoes else ():
        inbound, outbound = path.rays or (0, 1)
        # A path that pairs two echoes brings no ray of its own.
        if path.ris != NO_RIS and ((inbound and outbound) or path.ris not in rays.detected_riss):
            continue
        rays = rays.with_path(path.ris, place_of(path), kind=RayKind.INBOUND if inbound else RayKind.OUTBOUND)
        rays.is_line_of_sight[-1] = False
        if path.curvatures is not None:
            rays.places[-1, _CURVATURES] = (0, path.curvatures[2]) if inbound else path.curvatures[:2]
    return rays


def paths_of(
    point: Evaluation, pairs: Pairs, rays: RayTable | None = None, *, line_of_sight: bool = False
) -> list[Path]:
    """These paths, with their cosines nearest to broadside, and the rays numbered from those that lead `rays`."""
    rays, samples = point.rays if rays is None else rays, point.signal.samples
    setup, riss, places = samples.setup, rays.riss[pairs.arriving], rays.path_places(pairs)
    numbers = np.where(rays.is_line_of_sight, 0, 1 + np.arange(len(rays.kinds))).tolist()
    # The gain is that at the first subcarrier and at the arrays' first elements.
    gains = rays.path_gains(pairs) * samples.gain_scale * np.exp(places[:, Ray.DELAY] * samples.delay_slopes[0])
    stated = wrap(places, samples.lobes.periods[riss])
    stated[:, Ray.DELAY] %= samples.band.delay_period
    has_directions, at_ue = setup.antennas.at_bs.any(), setup.antennas.at_ue.any()
    paths = []
    for path, (ris, arriving, inbound) in enumerate(zip(riss.tolist(), *pairs, strict=True)):
        fields: dict[str, Any] = {}
        if point.signal.curved and not line_of_sight:
            reaching = 0 if inbound == NO_RAY else rays.places[inbound, Ray.RIS_CURVATURE]
            fields["curvatures"] = [*rays.places[arriving, _CURVATURES], reaching]
        if ris != NO_RIS:
            fields |= {"ris_cosines": stated[path, Ray.RIS_COSINES], "ris_index": ris}
            fields["rays"] = numbers[inbound], numbers[arriving]
            if line_of_sight and point.signal.surfaces[ris].coupled:
                fields["arrival_cosines"] = rays.places[inbound, Ray.RIS_COSINES]
        paths.append(
            Path(
                bs_cosines=stated[path, Ray.BS_COSINES] if has_directions else None,
                delay=stated[path, Ray.DELAY],
                gain=gains[path] / centre_phases(setup, ris, places[path]),
                doppler=places[path, Ray.DOPPLER] or None,
                ue_cosines=stated[path, Ray.UE_COSINES] if at_ue else None,
                line_of_sight=line_of_sight,
                **fields,
            )
        )
    return paths


def echoes_of(point: Evaluation, rays: RayTable) -> list[Path]:
    """All paths but those of the leading rays, strongest first."""
    return paths_of(point, point.pairs.take(_echo_order(point, rays)), rays)


def _echo_order(point: Evaluation, rays: RayTable) -> Array:
    order = np.argsort(-point.path_nats)
    return order[~rays.is_straight(point.pairs)[order]]


def candidate_of(choices: Sequence[FittedPath], echoes: Sequence[Path], **fields: Any) -> ChannelEstimate:
    """From one choice for each line of sight, with the information on them."""
    covariance, paths = channel_covariance(choices), []
    variances = covariance.diagonal().reshape(len(choices), -1)
    for choice, variance in zip(choices, variances[:, Channel.INCOMING_CURVATURE], strict=True):
        point, (path,) = choice.fit.point, paths_of(choice.fit.point, choice.pair, line_of_sight=True)
        curvature = point.rays.places[choice.pair.inbound[0], Ray.RIS_CURVATURE]
        # Without a survey, the BS's distance and the UE's bend the wave alike.
        has_range = (
            path.ris != NO_RIS and point.signal.curved and choice.fit.model.setup.by_ris[path.ris].departure_is_known
        )
        paths.append(attrs.evolve(path, ue_range=1 / curvature) if has_range and curvature > variance**0.5 else path)
    candidate = ChannelEstimate(paths=[*paths, *echoes], **fields)
    return candidate.replace(information=information_on(candidate, [path.ris for path in paths], covariance))


def with_errors(candidate: ChannelEstimate, choices: Sequence[FittedPath]) -> ChannelEstimate:
    """With the echoes of the first choice's fit, and the joint `error_root` of all paths with a ray of their own."""
    fit = choices[0].fit
    point, rays = fit.point, led_by_paths(fit.point.rays, [choice.pair for choice in choices])
    order, nats = _echo_order(point, rays), sureness(point)
    is_main = (
        rays.is_line_of_sight[point.pairs.arriving]
        | rays.is_line_of_sight[point.pairs.inbound]
        | (point.pairs.inbound == NO_RAY)
    )
    chosen = [*choices, *(FittedPath(0.0, fit, path, None) for path in order[is_main[order]])]
    echoes = (attrs.evolve(path, nats=sure) for path, sure in zip(echoes_of(point, rays), nats[order], strict=True))
    paths = [*candidate.straight_paths.values(), *echoes]
    mains = np.flatnonzero([*[True] * len(choices), *is_main[order]])
    for index, root in zip(mains, error_roots(chosen, [paths[index] for index in mains]), strict=True):
        paths[index] = attrs.evolve(paths[index], error_root=root)
    return candidate.replace(paths=paths)


def information_on(candidate: ChannelEstimate, riss: Sequence[int], covariance: Array) -> Array:
    """That on its `vector`, from the `channel_covariance` lines of sight by way of these RISs.

    A variance of 0 is none.
    """
    owners, entries = candidate.entries
    owners = np.where(OF_DIRECT_PATH[entries], NO_RIS, owners)
    rows = np.array([Channel.WITH_UE_SIZE * riss.index(ris) if ris in riss else 0 for ris in owners]) + entries
    shown = found_entries(candidate) & np.isin(owners, riss) & (covariance.diagonal()[rows] > 0)
    if not candidate.has_directions:
        shown &= ~np.isin(entries, np.r_[Channel.DIRECT_COSINES, Channel.REFLECTED_COSINES])
    scale, information = np.sqrt(covariance.diagonal()[rows[shown]]), np.zeros((len(rows),) * 2)
    inverse = np.linalg.pinv(pick(covariance, rows[shown]) / scale / scale[:, None], rtol=1e-14, hermitian=True)
    information[np.ix_(shown, shown)] = inverse / scale / scale[:, None]
    return information


def periods_and_lobes(setup: Setup, ue: int, candidate: ChannelEstimate) -> tuple[Array, Array]:
    """For each entry of its `vector`: what it is known modulo, and the width of its main lobe."""
    riss, entries = entries_within(setup, candidate)
    periods, lobes = (
        np.array([table(setup, ue, ris) for ris in range(setup.face_count)])
        for table in (channel_periods, channel_lobes)
    )
    return periods[riss, entries], lobes[riss, entries]


def entries_within(setup: Setup, candidate: ChannelEstimate) -> tuple[Array, Array]:
    """The candidate's `entries`, unless it states what this set-up cannot measure."""
    riss, entries = candidate.entries
    if riss.max() >= setup.face_count:
        raise InputError(
            f"a path has the ris_index {riss.max()}, but the set-up has {setup.face_count} RIS; count from 0"
        )
    if entries.max() >= setup.channel_size:
        raise InputError("a path has ue_cosines, but the set-up has no array at the UE that could measure them")
    return riss, entries


def found_entries(candidate: ChannelEstimate) -> Array:
    """Marks the entries of its `vector` that belong to a path which was found."""
    riss, entries = candidate.entries
    return np.where(OF_DIRECT_PATH[entries], candidate.direct_found, (riss > 0) | candidate.reflected_found)
