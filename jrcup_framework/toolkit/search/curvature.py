"""Where to start the fit of curved waves and squint, for rays that were found as plane ones.

A RIS's straight path then depends on how `ϑ` splits into the UE's and the BS's direction, on both distances, and on
which copy of `ϑ` is the real one. The link's own geometry gives those, roughly.
"""

from collections.abc import Iterator

import numpy as np

from ...model.effect import Factors
from ...model.fields import Array
from ...model.geometry import SPEED_OF_LIGHT, rotation_matrix, unit_vector, wrap
from ...model.headings import with_ue_turned
from ...model.layout import OF_DIRECT_PATH, Channel, Facing, LinkScene, Ray
from ...model.links import LinkMap, link_entries
from ...model.motion import doppler_phases
from ...model.path import NO_RIS
from ...model.setup import Setup
from ...model.triangle import JUST_BEHIND, closed_form_scenes, grating_copies
from ...model.waves import Accuracy, Surface, Waves
from ..algebra import unit
from ..signal.rays import NO_RAY, RayKind, RayTable
from ..signal.samples import WhitenedSamples

_CURVATURES = np.geomspace(0.02, 2, 64)
"""In 1/m: the UE's inverse distances from a surveyed RIS that are tried."""
_USUAL = 0.2
"""In 1/m: the curvature to start from where the link alone gives no scene."""
_HOP_CURVATURES = slice(Channel.DIRECT_CURVATURE, Channel.ROLL)


def curved_starts(
    samples: WhitenedSamples, factors: Factors, rays: RayTable, ris: int, gains: Array, ue_range: float | None = None
) -> list[RayTable]:
    """The rays with one RIS's straight path in each geometry that could give it, best first.

    `gains` (G,) are that path's as they were measured, weighted by the transmissions' amplitudes.
    """
    setup, channels = samples.setup.by_ris[ris], rays.channels(samples.setup)
    measured = channels[ris].copy()
    of_direct = OF_DIRECT_PATH[: len(measured)]
    measured[of_direct] = channels[0, of_direct]
    options = _geometries(samples, setup, measured, rays.lead(RayKind.STATIC, NO_RIS) != NO_RAY, ue_range)
    periods, two_paths = setup.periods[samples.ue_index], options[:, Channel.TWO_PATHS]
    # What was measured stays, in the copy that the geometry asks for.
    two_paths += wrap(measured[Channel.TWO_PATHS] - two_paths, periods)
    two_paths[:, Channel.DELAYS], options[:, Channel.UE_COSINES] = (
        measured[Channel.DELAYS],
        measured[Channel.UE_COSINES],
    )

    waves = Waves(setup, factors._replace(frequencies=None), Accuracy(1.0, 1.0))
    arrivals, surface = options[:, Channel.ARRIVAL_COSINES], Surface(samples.setup, factors, ris)
    incident = waves.response(surface.array, arrivals, options[:, Channel.INCOMING_CURVATURE])[0, :, 0]
    departures = options[:, Channel.RIS_COSINES] - arrivals
    leaving = waves.response(surface.array, departures, options[:, Channel.OUTGOING_CURVATURE])[0, :, 0]
    amplitudes = unit(np.sqrt(samples.pilots.power.sum(1)))
    patterns = surface.transfer(incident, leaving[..., None])[..., 0] * amplitudes
    patterns *= doppler_phases(rays.places[rays.lead(RayKind.INBOUND, ris), Ray.DOPPLER], setup.burst_times)
    scores = abs(unit(patterns - np.outer(patterns @ amplitudes, amplitudes)).conj() @ gains)
    starts, options = [], options[np.argsort(-scores)[: 1 if setup.departure_is_known else None]]
    for option in [*options, *_other_copies(setup, options)]:
        channels[ris] = option
        channels[0, of_direct] = option[of_direct]
        starts.append(with_echoes_curved(samples, rays.at_channels(channels)))
    return starts


def direct_starts(samples: WhitenedSamples, rays: RayTable) -> list[RayTable]:
    """For a link without a geometry: the rays with a usual curvature of the direct path.

    Between two arrays the wave also depends on their roll against each other, so there is a start every quarter turn.
    """
    row, antennas, starts = rays.lead(RayKind.STATIC, NO_RIS), samples.setup.antennas, []
    if row == NO_RAY:
        return [rays]
    for roll in np.arange(4 if antennas.at_ue.any() and antennas.at_bs.any() else 1) * np.pi / 2:
        places = rays.places.copy()
        places[row, [Ray.BS_CURVATURE, Ray.ROLL]] = _USUAL, roll
        starts.append(with_echoes_curved(samples, rays._replace(places=places)))
    return starts


def _other_copies(setup: Setup, options: Array) -> Iterator[Array]:
    """The grating copies of `ϑ` that no option has. Rough measurements may have left the true one without a scene."""
    known, periods = options[:, Channel.RIS_COSINES], setup.ris_array.periods
    for copy in () if setup.departure_is_known else grating_copies(known[0], periods, 2):
        if (abs(known - copy) / periods).max(1).min() > 0.5:
            option = options[0].copy()
            option[Channel.RIS_COSINES] = copy
            yield _without_scene(option, None)


def _without_scene(measured: Array, ue_range: float | None) -> Array:
    usual = measured.copy()
    usual[Channel.ARRIVAL_COSINES], usual[_HOP_CURVATURES] = measured[Channel.RIS_COSINES] / 2, _USUAL
    usual[Channel.INCOMING_CURVATURE] = 1 / ue_range if ue_range else _USUAL
    # Two upright arrays that face each other are half a turn apart about the ray between them.
    usual[Channel.ROLL] = np.pi
    return usual


def _geometries(
    samples: WhitenedSamples, setup: Setup, measured: Array, has_direct: bool, ue_range: float | None
) -> Array:
    """(n, 14) the channel parameters of the scenes that fit one link's `measured` ones."""
    pair = samples.bs_index, samples.ue_index
    links, told, scenes = LinkMap(setup, [pair]), setup.parameters, np.zeros((0, LinkScene.SIZE))
    if np.isnan(setup.bs_positions[pair[0]]).any():
        return _without_scene(measured, ue_range)[None]
    if setup.departure_is_known:
        as_told = told.vector[link_entries(told, pair[1])]
        rotation, position = rotation_matrix(as_told[LinkScene.ORIENTATION]), as_told[LinkScene.RIS]
        departure = (unit(setup.bs_positions[pair[0]] - position) @ rotation)[1:]
        arrival = wrap(measured[Channel.RIS_COSINES] - departure, setup.ris_array.periods)
        ranges = np.array([ue_range]) if ue_range else 1 / _CURVATURES
        scenes = np.tile(as_told, (len(ranges), 1))
        scenes[:, LinkScene.UE] = position + np.outer(ranges, rotation @ unit_vector(arrival))
    elif has_direct and setup.measurable.all() and np.isfinite(setup.bs_orientations[pair[0]]).all():
        scenes = np.reshape(closed_form_scenes(setup, *pair, measured, wrapped=False), (-1, LinkScene.SIZE))
    vectors = np.tile(told.vector, (len(scenes), 1))
    vectors[:, link_entries(told, pair[1])] = scenes
    if len(scenes):
        oriented = with_ue_turned(setup, told.at(vectors), pair, measured, has_direct)
        channels, _, facing = links.geometry(oriented, curved=True)
        if (in_front := (facing[:, 0, Facing.AT_RIS] > JUST_BEHIND).all(1)).any():
            return channels[in_front, 0]
    return _without_scene(measured, ue_range)[None]


def with_echoes_curved(samples: WhitenedSamples, rays: RayTable) -> RayTable:
    """With each echo in front of its RIS, and from a mirror image: as far away as its hop is long."""
    places, leads = rays.places.copy(), rays.lead_rows
    for ris in rays.detected_riss:
        is_echo = ~rays.is_line_of_sight & (rays.riss == ris)
        places[is_echo, Ray.RIS_COSINES] = wrap(
            places[is_echo, Ray.RIS_COSINES], samples.setup.by_ris[ris].ris_array.periods
        )
    excess = wrap(places[:, Ray.DELAY] - places[leads, Ray.DELAY], samples.band.delay_period).clip(0) * SPEED_OF_LIGHT
    straight = np.where(
        rays.kinds == RayKind.INBOUND, places[leads, Ray.RIS_CURVATURE], places[leads, Ray.BS_CURVATURE]
    )
    curvatures, is_new = (
        abs(straight) / (1 + abs(straight) * excess),
        ~rays.is_line_of_sight & ~places[:, Ray.CURVED].any(1),
    )
    places[:, Ray.BS_CURVATURE] += curvatures * (is_new & (rays.kinds != RayKind.INBOUND))
    places[:, Ray.RIS_CURVATURE] += curvatures * (is_new & (rays.kinds != RayKind.STATIC))
    return rays._replace(places=places)
