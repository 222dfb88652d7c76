"""What can be found from what, by the rank of the information matrix in a scene without any special symmetry."""

import math
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from ...model.antennas import ONE_ANTENNA
from ...model.atoms import AnyArray
from ...model.bare import ALL_AROUND, bare_setup
from ...model.features import with_features
from ...model.fields import Array
from ...model.geometry import SPEED_OF_LIGHT
from ...model.layout import Channel, Seen
from ...model.parameters import Parameters
from ...model.path import NO_RIS
from ...model.routes import SCATTERERS, WALLS, Route, Routes, Stop
from ...model.setup import Setup
from ..algebra import unit
from ..information import covariance_from_root

_NEAREST, _NOTICEABLE_PHASE = 1.0, 0.1
"""An array shows curvature if a source this near, in m, bends the phase at its corner by this many rad."""
_NAMES = {
    "ue_positions": "the position of UE {}",
    "clock_biases": "the clock bias of UE {}",
    "ris_positions": "the position of RIS {}",
    "ris_orientations": "the orientation of RIS {}",
    "bs_positions": "the position of BS {}",
}
"""The orientation of a UE's or a BS's array is not among them, as a fix can do without it."""
_ECHOES = 6
"""So many single bounces show all that any number of them can."""
_KNOWN: dict[Hashable, tuple[tuple[str, int], ...]] = {}

Measurable = dict[Route, Array]
"""For each route, a mask (13,) of the `Seen` values that are measured."""


def left_open(
    setup: Setup,
    routes: Sequence[Route],
    measured: Array,
    scene: Parameters | None = None,
    unknown: Array | None = None,
) -> tuple[tuple[str, int], ...]:
    """The names and rows of the `unknown` parameters that these paths reach, but cannot determine in any scene."""
    scene = setup.parameters if scene is None else scene
    unknown = np.isinf(scene.std) if unknown is None else unknown
    shapes = tuple((name, parameter.value.shape) for name, parameter in scene.declared.items())
    key = tuple(routes), measured.tobytes(), unknown.tobytes(), shapes, setup.face_owners, setup.monostatic
    if key in _KNOWN and not setup.constraints:
        return _KNOWN[key]
    generic = scene.all_free()
    generic = generic.at(
        np.random.default_rng(0).normal(size=len(unknown)) * np.where(scene.period < 1, scene.scale, 1)
    )
    unknown = unknown & Routes(setup, generic, routes).reached(measured)
    generic, variances = generic.holding(~unknown), np.zeros(len(unknown))
    if unknown.any():
        slopes = Routes(setup, generic, routes).measure(generic, rolls=True).jacobian
        slopes[:, Seen.DELAY] *= SPEED_OF_LIGHT
        rows = np.vstack([slopes[measured], *(factor.linearise(generic).jacobian for factor in setup.constraints)])
        variances[unknown] = covariance_from_root(unit(rows * scene.scale[unknown]), np.ones(unknown.sum())).diagonal()
    found = tuple(
        (name, row)
        for name in _NAMES
        for row, of_device in enumerate(scene.part(name, variances))
        if np.isinf(of_device).any()
    )
    if len(_KNOWN) > 256:
        _KNOWN.clear()
    if not setup.constraints:
        _KNOWN[key] = found
    return found


def shown_values(setup: Setup, ris: int, *, curved: bool) -> Array:
    """(13,) the `Seen` values on which the samples of the direct path, or of a RIS's straight one, depend."""
    alone, shown = setup.by_ris[max(ris, 0)], np.zeros(Seen.SIZE, bool)
    curved = curved and not setup.paths_only
    shown[Seen.PLANE], shown[Seen.UE_COSINES] = alone.measurable[Channel.REFLECTED], setup.antennas.at_ue
    if setup.planar:
        shown[[Seen.BS_COSINES.stop - 1, Seen.UE_COSINES.stop - 1]] = False

    def shows_curvature(array: AnyArray, cosines: slice) -> bool:
        phase = math.pi * array.radius**2 * SPEED_OF_LIGHT / setup.carrier / _NEAREST
        return curved and phase > _NOTICEABLE_PHASE and bool(shown[cosines].any())

    at_bs = shown[Seen.BS_CURVATURE] = shows_curvature(alone.bs_array, Seen.BS_COSINES)
    if ris == NO_RIS:
        shown[Seen.RIS_COSINES] = False
        return shown
    at_ris, is_planar = shows_curvature(alone.ris_array, Seen.RIS_COSINES), shown[Seen.RIS_COSINES].all()
    shown[Seen.ARRIVAL_COSINES] = is_planar and (at_ris or bool(np.any(alone.ris_scattering)))
    shown[Seen.RIS_CURVATURE], shown[Seen.ROLL] = at_ris, at_bs and at_ris
    # One quadratic phase over the RIS holds both hops' curvatures, which only a planar one can tell apart.
    shown[Seen.BS_CURVATURE] |= at_ris and is_planar
    return shown


def _all_heard(setup: Setup) -> Array:
    heard = np.ones((setup.bs_count, setup.ue_count, 1 + setup.face_count), bool)
    heard[..., 0], heard[..., 1:] = not setup.monostatic, bool(setup.ris_count)
    return heard


def _measurable(setup: Setup, heard: Array, curved: bool) -> Measurable:
    shown = {ris: shown_values(setup, ris, curved=curved) for ris in range(NO_RIS, setup.face_count)}
    return {Route(bs, ue, ris - 1): shown[ris - 1] for bs, ue, ris in np.argwhere(heard).tolist()}


def _missing(setup: Setup, shown: Measurable, scene: Parameters | None = None, unknown: Array | None = None) -> tuple:
    return left_open(setup, list(shown), np.array(list(shown.values())), scene, unknown) if shown else ()


def _matters(setup: Setup, missing: Sequence[tuple[str, int]]) -> bool:
    """Whether a UE is missing. If every UE's place is known, the rest is what is asked for."""
    has_unknown_ue = np.isinf(setup.parameters.part("ue_positions", setup.parameters.std)).any()
    return any(name == "ue_positions" or not has_unknown_ue for name, _ in missing)


def undetermined(setup: Setup, heard: Array | None = None, *, curved: bool = False) -> list[int]:
    """The UEs that the lines of sight reach, but do not place. The arguments are those of `unobservable`."""
    missing = _missing(setup, _measurable(setup, _all_heard(setup) if heard is None else heard, curved))
    return [ue for name, ue in missing if name == "ue_positions"]


def why_unplaceable(setup: Setup, *, curved: bool = False, with_echoes: bool = False) -> str | None:
    """As `unobservable`, but None if the UEs can be placed; `with_echoes`, by single bounces or by a stored map too."""
    shown = _measurable(setup, _all_heard(setup), curved)
    if shown and not _matters(setup, _missing(setup, shown)):
        return None
    if with_echoes and shown:
        told = setup.parameters
        scene = with_features(told, scatterers=np.zeros((_ECHOES, 3)), planar=setup.planar)
        stops = [Stop(kind, row) for kind in (WALLS, SCATTERERS) for row in range(len(told[kind]))][:_ECHOES]
        plane, first = _measurable(setup, _all_heard(setup), False), len(told[SCATTERERS])
        echoes = {route._replace(arriving=(stop,)): plane[route] for route in plane for stop in stops}
        # The search starts only from bounces that check themselves, so each hop is tried alone.
        for route in plane if plane and len(plane) <= 2 else ():
            lone = {route._replace(arriving=(Stop(SCATTERERS, first + n),)): plane[route] for n in range(_ECHOES)}
            if not _matters(setup, _missing(setup, shown | echoes | lone, scene)):
                return None
        if echoes and not _matters(setup, _missing(setup, shown | echoes)):
            return None
    return unobservable(setup, curved=curved)


def unobservable(setup: Setup, heard: Array | None = None, *, curved: bool = False) -> str | None:
    """What the lines of sight cannot determine, and what would cure that; None if they determine the whole scene.

    Args:
        heard: (B, U, 1 + R) whether each link has its direct path and each RIS's. By default all are there.
            A device that no path reaches is left out.
        curved: Whether the receiver allows for spherical waves.
    """
    heard = _all_heard(setup) if heard is None else heard
    if not heard.any():
        return "a device that hears only itself has no path to be placed by; add a RIS"
    if not (missing := _missing(setup, _measurable(setup, heard, curved))):
        return None
    listed = ", ".join(_NAMES[name].format(row) for name, row in missing)
    for device, count in (("UE", setup.ue_count), ("RIS", setup.ris_count), ("BS", setup.bs_count)):
        listed = listed.replace(f"{device} 0", f"the {device}") if count == 1 else listed
    remedy = ", or ".join(_cures(setup, heard, curved))
    remedy = remedy or "no one addition is enough, so survey more of the scene and add BSs or antennas"
    return f"the samples cannot determine {listed}; {remedy}"


def _cures(setup: Setup, heard: Array, curved: bool) -> Iterator[str]:
    scene, shown, all_heard = setup.parameters, _measurable(setup, heard, curved), _all_heard(setup)
    with_riss = heard | (all_heard & (np.arange(heard.shape[2]) > 0))
    if not _missing(setup, _measurable(setup, with_riss, curved)):
        # The deployment is sound, so adding devices would be the wrong advice.
        yield "give the RIS's path more power or more transmissions, or check its profiles"
        return
    if helpful := [device for device in ("UE", "BS") if not setup.monostatic and _helps(setup, shown, device)]:
        yield f"add {'a second' if setup.bs_count * setup.ue_count == 1 else 'another'} {' or '.join(helpful)}"
    for cure, entries in {
        "the tilt": scene.index("ris_orientations")[:, :2],
        "the RIS's yaw": scene.index("ris_orientations")[:, 2],
        "the UE's height": scene.index("ue_positions")[:, 2],
        "the clock bias": scene.index("clock_biases"),
        "the RIS's whole pose": np.array([scene.index("ris_positions"), scene.index("ris_orientations")]),
        "the BS's pose": np.array([scene.index("bs_positions"), scene.index("bs_orientations")]),
    }.items():
        if not _missing(setup, shown, unknown=np.isinf(scene.std) & ~np.isin(np.arange(len(scene.std)), entries)):
            yield f"give {cure}"
    if not _missing(setup, _measurable(setup, heard | (all_heard & (np.arange(heard.shape[2]) == 0)), curved)):
        yield "clear the direct path"
    if setup.ris_count and not curved and not _missing(setup, _measurable(setup, heard, True)):
        yield "allow for spherical waves with the localizer joint-fit"
    if _helps(setup, shown, "RIS"):
        yield f"add {'another' if any(alone.ris_is_surveyed for alone in setup.by_ris) else 'a'} surveyed RIS"


def _helps(setup: Setup, shown: Measurable, device: str) -> bool:
    """Whether nothing is left open with one more UE like the first, or with one more BS or RIS of known pose."""
    counts = {"BS": setup.bs_count, "UE": setup.ue_count, "RIS": setup.pose_count}
    shown = {
        route._replace(ris=NO_RIS if route.ris == NO_RIS else setup.face_owners[route.ris]): rows
        for route, rows in shown.items()
    }
    if device == "RIS":
        rows = shown_values(setup, 0, curved=False)
        rows[Seen.RIS_COSINES] |= not setup.ris_count
        added = {Route(bs, ue, counts["RIS"]): rows for bs, ue in np.ndindex(counts["BS"], counts["UE"])}
    elif device == "BS":
        added = {route._replace(bs=counts["BS"]): rows for route, rows in shown.items() if route.bs == 0}
    else:
        added = {route._replace(ue=counts["UE"]): rows for route, rows in shown.items() if route.ue == 0}
    counts[device] += 1
    at_ue = ALL_AROUND if "ue_orientations" in setup.parameters else ONE_ANTENNA
    larger = bare_setup(
        counts["BS"],
        counts["UE"],
        [{}] * counts["RIS"],
        ue_array=at_ue,
        monostatic=setup.monostatic,
        constraints=setup.constraints,
    )
    told, unknown = setup.parameters, np.zeros(len(larger.parameters.std), bool)
    for name in told.keys() & larger.parameters.keys() - {WALLS, SCATTERERS}:
        is_unknown, rows = np.isinf(told.part(name, told.std)), larger.parameters.part(name, unknown)
        rows[:] = is_unknown[0] & (device == "UE")
        rows[: len(is_unknown)] = is_unknown
    return not _missing(larger, shown | added, unknown=unknown)
