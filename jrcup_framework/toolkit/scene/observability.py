"""What can be found from what, by the rank of the information matrix in a scene without any special symmetry."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...model.atoms import AnyArray, PlanarArray
from ...model.fields import Array
from ...model.geometry import SPEED_OF_LIGHT
from ...model.layout import Channel
from ...model.links import LinkMap
from ...model.ris import Ris
from ...model.setup import Setup
from ..information import covariance_from_root

_NEAREST, _NOTICEABLE_PHASE = 1.0, 0.1
"""An array shows curvature if a source this near, in m, bends the phase at its corner by this many rad."""
_NAMES = {
    "ue_positions": "the position of UE {}",
    "clock_biases": "the clock bias of UE {}",
    "ris_positions": "the position of RIS {}",
    "ris_orientations": "the orientation of RIS {}",
    "ue_orientations": "the orientation of UE {}",
}


class _Problem(NamedTuple):
    """All that the rank depends on. It is hashable, so that the answer is worked out once."""

    shown: tuple[tuple[tuple[int, int, int], tuple[bool, ...]], ...]
    """For each (BS, UE, RIS), the channel parameters that are measured."""
    unknown: tuple[tuple[str, tuple[tuple[bool, ...], ...]], ...]
    """For each name, a row for each device."""


def shown_parameters(setup: Setup, ris: int, direct: bool, reflected: bool, *, curved: bool) -> Array:
    """(14 or 20,) the channel parameters that a link's samples depend on."""
    own, shown = setup.by_ris[ris], np.zeros(setup.channel_size, bool)
    shown[Channel.TWO_PATHS] = own.measurable

    def shows_curvature(array: AnyArray, cosines: slice) -> bool:
        phase = math.pi * array.radius**2 * SPEED_OF_LIGHT / setup.carrier / _NEAREST
        return curved and phase > _NOTICEABLE_PHASE and bool(shown[cosines].any())

    at_bs = shows_curvature(own.bs_array, Channel.DIRECT_COSINES)
    at_ris = shows_curvature(own.ris_array, Channel.RIS_COSINES)
    planar, coupled = own.measurable[Channel.RIS_COSINES].all(), own.coupled_surface and np.any(own.ris_scattering)
    shown[Channel.ARRIVAL_COSINES] = planar and (at_ris or bool(coupled))
    shown[Channel.INCOMING_CURVATURE], shown[Channel.ROLL] = at_ris, at_bs and at_ris
    # One quadratic phase over the RIS holds both hops' curvatures, which only a planar one can tell apart.
    shown[Channel.OUTGOING_CURVATURE] = at_bs or (at_ris and planar)
    shown *= reflected
    shown[Channel.DIRECT] = own.measurable[Channel.DIRECT] & direct
    shown[Channel.DIRECT_CURVATURE] = at_bs and direct
    if setup.antennas.at_ue.any():
        shown[Channel.UE_COSINES] = np.outer([direct, reflected], setup.antennas.at_ue).ravel()
    return shown


def unobservable(setup: Setup, heard: Array | None = None, *, curved: bool = False) -> str | None:
    """What the samples cannot determine, and what would cure that; None if they determine the whole scene.

    Args:
        heard: (B, U, 1 + R) whether each link has its direct path and each RIS's. By default all are there.
            A device that no path reaches is left out.
        curved: Whether the receiver allows for spherical waves.
    """
    paths = np.ones((setup.bs_count, setup.ue_count, 1 + setup.ris_count), bool) if heard is None else heard
    if not (missing := _missing(problem := _problem(setup, paths, curved))):
        return None
    cures = [cure for cure, cured in _cures(setup, paths, curved, problem) if not _missing(cured)]
    listed = ", ".join(missing)
    for device, count in (("UE", setup.ue_count), ("RIS", setup.ris_count)):
        listed = listed.replace(f"{device} 0", f"the {device}") if count == 1 else listed
    remedy = ", or ".join(cures) or "no one addition is enough, so survey more of the scene and add BSs or antennas"
    return f"the samples cannot determine {listed}; {remedy}"


def _problem(setup: Setup, heard: Array, curved: bool) -> _Problem:
    shown = {
        (bs, ue, ris): shown_parameters(
            setup, ris, bool(heard[bs, ue, 0]) and not ris, heard[bs, ue, 1 + ris], curved=curved
        )
        for bs, ue, ris in np.ndindex(setup.bs_count, setup.ue_count, setup.ris_count)
    }
    scene = setup.parameters
    names = [name for name in _NAMES if name in scene]
    unknown = {name: np.isinf(scene.part(name, scene.std)).reshape(len(scene[name]), -1) for name in names}
    return _Problem(
        tuple((link, tuple(rows.tolist())) for link, rows in shown.items()),
        tuple((name, tuple(map(tuple, rows.tolist()))) for name, rows in unknown.items()),
    )


def _cures(setup: Setup, heard: Array, curved: bool, problem: _Problem) -> Iterator[tuple[str, _Problem]]:
    def told(**entries: Any) -> _Problem:
        unknown = {name: np.array(rows) for name, rows in problem.unknown}
        for name, columns in entries.items():
            unknown[name][:, columns] = False
        return problem._replace(unknown=tuple((name, tuple(map(tuple, own.tolist()))) for name, own in unknown.items()))

    if not heard[..., 1:].any((0, 1)).all():
        with_riss = _problem(setup, heard | (np.arange(heard.shape[2]) > 0), curved)
        if not _missing(with_riss):
            # The deployment is sound, so adding devices would be the wrong advice.
            yield "give the RIS's path more power or more transmissions, or check its profiles", with_riss
            return
    more_bss = problem.shown + tuple(
        ((setup.bs_count, ue, ris), rows) for (bs, ue, ris), rows in problem.shown if not bs
    )
    more_ues = problem.shown + tuple(
        ((bs, setup.ue_count, ris), rows) for (bs, ue, ris), rows in problem.shown if not ue
    )
    with_ue = tuple((name, rows + rows[:1] * ("UE" in _NAMES[name])) for name, rows in problem.unknown)
    additions = {"UE": _Problem(more_ues, with_ue), "BS": problem._replace(shown=more_bss)}
    if helpful := [device for device, cured in additions.items() if not _missing(cured)]:
        count = "a second" if setup.bs_count * setup.ue_count == 1 else "another"
        yield f"add {count} {' or '.join(helpful)}", additions[helpful[0]]
    yield "give the tilt", told(ris_orientations=[0, 1])
    yield "give the RIS's yaw", told(ris_orientations=[2])
    yield "give the UE's height", told(ue_positions=[2])
    yield "give the clock bias", told(clock_biases=[0])
    yield "give the RIS's whole pose", told(ris_positions=slice(None), ris_orientations=slice(None))
    yield "clear the direct path", _problem(setup, heard | (np.arange(heard.shape[2]) == 0), curved)
    yield "allow for spherical waves, as auto does", _problem(setup, heard, True)
    rows = shown_parameters(setup, 0, False, True, curved=False).tolist()
    surveyed = tuple(((bs, ue, setup.ris_count), tuple(rows)) for bs, ue in np.ndindex(heard.shape[:2]))
    with_ris = tuple((name, own + ((False,) * 3,) * ("RIS" in _NAMES[name])) for name, own in problem.unknown)
    has_one = any(own.ris_is_surveyed for own in setup.by_ris)
    yield f"add {'another' if has_one else 'a'} surveyed RIS", _Problem(problem.shown + surveyed, with_ris)


@lru_cache(maxsize=256)
def _missing(problem: _Problem) -> tuple[str, ...]:
    """The unknowns with an infinite variance, among the devices that some path reaches.

    A UE's orientation is not among them, as a fix can do without it.
    """
    links, shown = zip(*problem.shown, strict=True)
    rng, (bss, ues, riss) = np.random.default_rng(0), np.max(links, 0) + 1
    array = PlanarArray((1, 1), 0.5)
    at_ue = PlanarArray((2, 1), 0.5) if len(shown[0]) > Channel.CURVED_SIZE else array
    blank = Ris(profiles=np.ones((2, 1)), array=array, tilt=np.full(2, np.nan))
    setup = Setup(
        carrier=1e9,
        subcarrier_spacing=1e6,
        pilots=np.ones((ues, 2, 1)),
        ue_array=at_ue,
        precoders=np.eye(2, at_ue.size),
        combiners=np.ones((bss, 1, 1)),
        bs_positions=rng.normal(size=(bss, 3)),
        bs_orientations=rng.normal(size=(bss, 3)),
        bs_array=array,
        ris_array=array,
        ris_profiles=blank.profiles,
    ).with_riss([blank] * riss)
    scene, link_map, rows = setup.parameters, LinkMap(setup, links), np.array(shown)
    unknown = np.zeros(len(scene.vector), bool)
    for name, own in problem.unknown:
        unknown[scene.index(name).ravel()] = np.ravel(own)
    unknown &= link_map.reached(rows[:, Channel.DIRECT].any(1), rows[:, Channel.REFLECTED].any(1))
    if not unknown.any():
        return ()
    scene = scene.holding(~unknown).at(np.where(scene.free, rng.normal(size=len(unknown)) * scene.scale, scene.vector))
    jacobian = link_map.geometry(scene, curved=True).jacobian
    jacobian[:, Channel.DELAYS] *= SPEED_OF_LIGHT
    variances = np.zeros(len(unknown))
    variances[unknown] = covariance_from_root(jacobian[rows], scene.scale[unknown]).diagonal()
    return tuple(
        text.format(device)
        for name, text in _NAMES.items()
        if name != "ue_orientations"
        for device, own in enumerate(scene.part(name, variances))
        if np.isinf(own).any()
    )
