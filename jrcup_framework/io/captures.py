"""Capture files: formats 1 to 4 in `.npz`, `.mat` or HDF5, and workspaces of the paper's MATLAB code."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ..errors import InputError, JrcupWarning, unknown_name
from ..model.antennas import ONE_ANTENNA
from ..model.arrays import NO_PERIOD
from ..model.bare import ALL_AROUND, bare_setup
from ..model.capture import Capture
from ..model.effect import DEVICES
from ..model.estimates import LinkEstimate
from ..model.fix import Fix
from ..model.layout import Seen
from ..model.ris import IN_SETUP
from ..model.scene import Scene
from ..model.setup import SURVEYED, Setup
from ..options import from_si, in_file_terms
from ..toolkit.localizing import without_their_outliers
from ..toolkit.scene.checking import link_evidence
from . import antennas, corrections, declared, packets, path_lists, subcarriers, workspaces
from .axes import Fields
from .files import PathLike, check_size, check_version, reading, writing
from .riss import THROUGH, pose_variables, read_poses, read_riss, ris_variables
from .samples import read_combiners, read_samples
from .told import TOLD_KEYS, read_bs_positions, read_told, told_variables
from .truth import variables as true_variables
from .units import Suspicion, suspect_units, unread_keys
from .variables import read_variables

FORMAT_VERSION = 4
"""The newest that is read."""
_KEY_OF = {
    "samples": "y",
    "pilots": "pilots",
    "combiners": "combiner",
    "carrier": "carrier_hz",
    "subcarrier_spacing": "subcarrier_spacing_hz",
    "transmission_times": "transmission_times_s",
    "time": "time_s",
    "precoders": "precoder",
}
_OF_RIS = {
    "ris_profiles": "ris_profiles",
    "ris_tilt": "ris_tilt_deg",
    "known_ris_yaw": "known_ris_yaw_deg",
    "ris_scattering": "ris_scattering",
    "known_ris_position": "known_ris_position_m",
    "ris_tilt_std": "ris_tilt_std_deg",
    "known_ris_yaw_std": "known_ris_yaw_std_deg",
    "known_ris_position_std": "known_ris_position_std_m",
    "ris_transmission_profiles": THROUGH,
}
_FORMAT_1 = {"y", "pilots", "combiner", "carrier_hz", "subcarrier_spacing_hz", "known_clock_bias_s", "room_m"}
_FORMAT_1 |= {"bs_position_m", "bs_orientation_deg", "bs_shape", "bs_spacing_wavelengths", "format_version"}
_FORMAT_1 |= {
    "ris_profiles",
    "ris_shape",
    "ris_spacing_wavelengths",
    "ris_tilt_deg",
    "known_ris_yaw_deg",
    "ris_scattering",
}
_FORMAT_3 = {"transmission_times_s", "known_correlation", "time_s", *antennas.KEYS}
_FORMAT_4 = {"monostatic", "known_line_of_sight", THROUGH, *path_lists.KEYS, *corrections.MAP_KEYS}
_KEYS = [*_KEY_OF.values(), *_OF_RIS.values(), *TOLD_KEYS.values(), *declared.KEYS, subcarriers.KEY, packets.KEY]
_KEYS = list(dict.fromkeys([*_KEYS, *sorted(_FORMAT_1), *corrections.KEYS.values(), *antennas.KEYS, *path_lists.KEYS]))


def load_capture(path: PathLike) -> Capture:
    """Reads a capture file, whatever its name. The truth in a workspace is not read."""
    with reading(path) as file:
        values, names = read_variables(file, [*_KEYS, *workspaces.CAPTURE_FIELDS])
        fields = Fields(values)
        if "format_version" in fields:
            check_version(fields.number("format_version"), FORMAT_VERSION)
        if "sp" in names and "ris_profiles" not in names:
            return workspaces.capture(fields)
        # Other variables are welcome, but a misspelt optional one would change the result in silence.
        unread = unread_keys(names, _KEYS)
        slips = [f"{name!r} is not read; did you mean {key!r}?" for name, key in unread.items()]
        if "y" not in names and not any(key in names for key in path_lists.KEYS):
            raise InputError(
                f"y is missing among its variables ({', '.join(names[:8]) or 'none'}); save each key as a variable of "
                "its own, as save -struct or numpy.savez(file, **keys) does"
            )
        try:
            capture = _capture(fields) if "y" in names else capture_of_paths(fields)
        except InputError as error:
            raise InputError(
                " ".join([in_file_terms(error, _keys_in(fields)), *(f"({slip})" for slip in slips)])
            ) from None
        # A fix would else be off without a trace, as the tilt is near 0 unless it is given.
        suspicions = [
            Suspicion(slip, key == "ris_tilt_deg" and _is_tilted(file, name))
            for slip, (name, key) in zip(slips, unread.items(), strict=True)
        ]
    suspicions += suspect_units(capture.setup)
    for suspicion in suspicions:
        warnings.warn(f"{path}: {suspicion.text}", JrcupWarning, stacklevel=2)
    doubts = [suspicion.text for suspicion in suspicions if suspicion.grave]
    return attrs.evolve(capture, doubts=doubts) if doubts else capture


def _keys_in(fields: Fields) -> dict[str, str]:
    """For messages: the key by which this file gives each field."""
    keys = (
        _KEY_OF
        | _OF_RIS
        | TOLD_KEYS
        | {f"{device}_array": f"{device}_shape" for device in DEVICES}
        | ({"combiners": antennas.SWEPT} if antennas.SWEPT in fields else {})
    )
    return keys | {f"{device}_array": key for device in DEVICES if (key := f"{device}_element_positions_m") in fields}


def _is_tilted(file: Path, name: str) -> bool:
    try:
        angles = Fields(read_variables(file, [name]).values)
        return bool(angles.array(name, {"R": None, "angles": 3}, {"R": None, "angles": 2}, finite=False)[:, :2].any())
    except InputError:
        return False


def _capture(fields: Fields) -> Capture:
    if path_lists.DELAY in fields:
        raise InputError(f"y and {path_lists.DELAY} are both given; keep the samples, or the paths")
    bs_array, ue_array, riss = antennas.read_array(fields, "bs"), antennas.read_array(fields, "ue"), read_riss(fields)
    bs_count, downlink = len(read_bs_positions(fields)), fields.flag("downlink")
    transmissions = len(riss[0].profiles) if riss else None
    elements, sender = (ue_array.size, bs_array) if downlink else (bs_array.size, ue_array)
    combiners = read_combiners(fields, None if downlink else bs_count, elements, transmissions)
    chains = elements if combiners is None else combiners.shape[-1]
    samples = read_samples(fields, bs_count, transmissions, chains)
    _, ue_count, transmissions, columns, _ = samples.shape
    receivers, senders = (ue_count, bs_count) if downlink else (bs_count, ue_count)
    check_size("combiner", (receivers, elements, chains))
    combiners = np.eye(elements)[None] if combiners is None else combiners
    pilots = np.ones(1)
    if "pilots" in fields:
        layouts = [{"U": count, "G": transmissions, "K": columns} for count in (1, ue_count)]
        pilots = fields.array("pilots", *layouts, dtype=complex, finite=False)
    pilots = np.broadcast_to(np.where(np.isnan(pilots), 0, pilots), samples.shape[1:4])
    samples, pilots, first_subcarrier = subcarriers.on_grid(fields, samples, pilots)

    optional = read_told(fields, ue_count, bs_turns=bs_array.size > 1, ue_turns=ue_array.size > 1)
    optional |= {key: getattr(riss[0], name) for name, key in IN_SETUP.items() if riss}
    sizes = {"bs": bs_array.size, "ris": sum(ris.array.size for ris in riss), "ue": ue_array.size}
    if "transmission_times_s" in fields:
        optional["transmission_times"] = fields.array("transmission_times_s", {"G": transmissions})
    setup = Setup(
        effects=[*declared.effects(fields), *antennas.read_patterns(fields, sizes)],
        carrier=fields.number("carrier_hz"),
        subcarrier_spacing=fields.number("subcarrier_spacing_hz"),
        pilots=pilots,
        first_subcarrier=first_subcarrier,
        combiners=combiners.repeat(receivers if len(combiners) == 1 else 1, 0),
        precoders=antennas.read_precoders(fields, senders, transmissions, sender.size),
        downlink=downlink,
        ue_array=ue_array,
        bs_array=bs_array,
        other_riss=riss[1:],
        **optional,
    )
    return Capture(setup, samples, time=fields.number("time_s") if "time_s" in fields else None)


def capture_of_paths(fields: Fields) -> Capture:
    """Without any elevation or RIS, and with the BSs at one height, the problem is planar."""
    paths = path_lists.read_paths(fields)
    at_bs, at_ue, ue_count = (
        paths.measures(Seen.BS_COSINES),
        paths.measures(Seen.UE_COSINES),
        int(paths.owners[:, 1].max()) + 1,
    )
    told = read_told(fields, ue_count, bs_turns=at_bs, ue_turns=at_ue)
    heights, elevations = told["bs_positions"][:, 2], [Seen.BS_COSINES.stop - 1, Seen.UE_COSINES.stop - 1]
    ris_count = max(
        int(paths.owners[:, 2].max()) + 1,
        math.prod(fields.shape("known_ris_position_m")) // 3 * ("known_ris_position_m" in fields),
    )
    if not (paths.measures(elevations) or ris_count) and (heights == heights[0]).all():
        for name, level in {
            "known_ue_positions": [np.nan, np.nan, heights[0]],
            "known_ue_orientations": [0, 0, np.nan],
        }.items():
            given = told.get(name, np.full((ue_count, 3), np.nan))
            told[name] = np.where(np.isnan(given), level, given)
        told |= {"planar": True} | ({} if at_ue else {"known_ue_orientations": None})
    if "subcarrier_spacing_hz" in fields:
        told["subcarrier_spacing"] = fields.number("subcarrier_spacing_hz")
    spacing = fields.array("ris_spacing_wavelengths", {}, {"yz": 2}) if "ris_spacing_wavelengths" in fields else None
    bs_array, ue_array = (ALL_AROUND if has_angles else ONE_ANTENNA for has_angles in (at_bs, at_ue))
    setup = bare_setup(
        len(heights), ue_count, read_poses(fields, ris_count), bs_array, ue_array, ris_spacing=spacing, **told
    )
    return Capture(
        setup,
        np.ones((setup.bs_count, *setup.pilots.shape, setup.chain_count)),
        time=fields.number("time_s") if "time_s" in fields else None,
        paths=path_lists.estimates_of(paths, setup),
    )


def path_list(capture: Capture | None = None, fix: Fix | None = None, /, **keys: Any) -> Capture:
    """A capture that holds paths in place of samples: those behind a `fix`, or those given by the `keys` of a file."""
    if capture is None or fix is None:
        if unknown := sorted(keys.keys() - set(_KEYS)):
            raise unknown_name("key", unknown[0], _KEYS)
        return capture_of_paths(Fields(keys))
    return capture_of_paths(Fields(_of_paths(capture, fix.stages[-2].estimates if len(fix.stages) > 1 else ()) | keys))


def _of_paths(capture: Capture, estimates: Sequence[LinkEstimate]) -> dict[str, Any]:
    capture, _ = without_their_outliers(capture, estimates)
    setup, links = capture.setup, [link for estimate in estimates if (link := link_evidence(capture, estimate))]
    if not links or setup.face_count > setup.pose_count or 0 in setup.face_sides:
        raise InputError("a list needs some paths, and has no place for those that pass through a RIS")
    variables = path_lists.path_variables(setup, links) | told_variables(setup) | {"format_version": FORMAT_VERSION}
    variables |= {"subcarrier_spacing_hz": 1 / setup.bands[0].delay_period} | (
        {} if capture.time is None else {"time_s": capture.time}
    )
    if setup.ris_count:
        variables |= pose_variables(setup.riss)
        # Of several RISs, the finest period holds for all only if it divides theirs.
        if len({tuple(ris.array.periods) for ris in setup.riss}) == 1 and setup.ris_array.periods.max() < NO_PERIOD:
            variables["ris_spacing_wavelengths"] = 1 / setup.ris_array.periods
    return variables


def save_capture(capture: Capture, path: PathLike, *, truth: Scene | None = None) -> None:
    """Writes `.npz` or `.mat` by the name's ending: in the oldest format that holds it all.

    `truth`, such as `scenario.scene`, goes into the `true_*` keys, which only `compare` and `check_capture` read.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".npz", ".mat"):
        raise InputError(f"{path}: a capture's name must end in .npz or .mat")
    variables = capture_variables(capture, truth)
    with writing(path) as temporary, temporary.open("wb") as file:
        if suffix == ".npz":
            np.savez(file, **variables)
        else:
            import scipy.io

            if capture.samples.nbytes >= 2**31:
                raise InputError(f"{path}: a .mat file holds arrays up to 2 GiB; use .npz")
            scipy.io.savemat(file, variables)


def capture_variables(capture: Capture, truth: Scene | None = None) -> dict[str, Any]:
    """What its file holds, by key."""
    variables = _variables(capture) if capture.paths is None else _of_paths(capture, capture.paths)
    if truth is not None:
        variables |= true_variables(truth, capture.setup)
        is_newer = truth.ue_velocities is not None or truth.ue_orientations is not None
        variables["format_version"] = max(variables["format_version"], 3 if is_newer else 2)
    return variables


def _variables(capture: Capture) -> dict[str, Any]:
    setup = capture.setup
    variables, effects = antennas.pattern_variables(setup.effects)
    variables |= declared.variables(effects) | told_variables(setup) | antennas.variables(setup)
    for name, key in (_KEY_OF | (_OF_RIS if setup.ris_count else {})).items():
        value, is_saved = getattr(capture if name in ("samples", "time") else setup, name), name == "combiners"
        if not is_saved and value is not None and (name not in SURVEYED or np.any(value)):
            variables[key] = from_si(key, value)
    if setup.gaps is not None:
        variables["y"] = np.where(setup.gaps[:, :, :, None] > 0, np.nan, capture.samples)
    if setup.first_subcarrier is not None:
        variables[subcarriers.KEY] = setup.first_subcarrier + np.arange(setup.pilots.shape[2])
    if setup.other_riss:
        variables |= ris_variables(setup.riss, setup.carrier)
    elif setup.ris_count:
        variables |= antennas.array_variables("ris", setup.ris_array, setup.carrier)
    spacings = (variables.get(f"{side}_spacing_wavelengths", 0) for side in ("bs", "ris"))
    plain = not (setup.other_riss or any(map(np.ndim, spacings)))
    variables["format_version"] = 1 if plain and variables.keys() <= _FORMAT_1 else 2
    if variables.keys() & _FORMAT_3:
        variables["format_version"] = 3
    if (
        variables.keys() & _FORMAT_4
        or not setup.ris_count
        or np.isnan([setup.bs_positions, setup.bs_orientations]).any()
    ):
        variables["format_version"] = 4
    if setup.bs_count == setup.ue_count == 1:
        variables["y"] = variables["y"][0, 0]
        stacked = {"pilots", "combiner", antennas.SWEPT, "precoder", "bs_position_m", "bs_orientation_deg"}
        variables |= {key: variables[key][0] for key in stacked & variables.keys()}
    return variables
