"""Capture files: formats 1 to 3 in `.npz`, `.mat` or HDF5, and workspaces of the paper's MATLAB code."""

import warnings
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ..errors import InputError, JrcupWarning
from ..model.capture import Capture
from ..model.effect import DEVICES
from ..model.ris import IN_SETUP
from ..model.scene import Scene
from ..model.setup import SURVEYED, Setup
from ..options import from_si, in_file_terms, to_si
from . import antennas, corrections, declared, packets, subcarriers, workspaces
from .axes import Fields
from .files import PathLike, check_size, check_version, reading, writing
from .riss import read_riss, ris_variables
from .samples import read_combiners, read_samples
from .truth import variables as true_variables
from .units import Suspicion, suspect_units, unread_keys
from .variables import read_variables

FORMAT_VERSION = 3
"""The newest that is read."""
_KEY_OF = {
    "samples": "y",
    "pilots": "pilots",
    "combiners": "combiner",
    "ris_profiles": "ris_profiles",
    "carrier": "carrier_hz",
    "subcarrier_spacing": "subcarrier_spacing_hz",
    "bs_positions": "bs_position_m",
    "bs_orientations": "bs_orientation_deg",
    "bs_array": "bs_shape",
    "ris_array": "ris_shape",
    "ris_tilt": "ris_tilt_deg",
    "known_ris_yaw": "known_ris_yaw_deg",
    "known_clock_biases": "known_clock_bias_s",
    "room": "room_m",
    "ris_scattering": "ris_scattering",
}
_FORMAT_1 = [*_KEY_OF.values(), "bs_spacing_wavelengths", "ris_spacing_wavelengths", "format_version"]
_KEY_OF |= {
    "known_ris_position": "known_ris_position_m",
    "known_ue_positions": "known_ue_position_m",
    "bs_position_std": "bs_position_std_m",
    "bs_orientation_std": "bs_orientation_std_deg",
    "ris_tilt_std": "ris_tilt_std_deg",
    "known_ris_yaw_std": "known_ris_yaw_std_deg",
    "known_ris_position_std": "known_ris_position_std_m",
    "known_ue_position_std": "known_ue_position_std_m",
    "known_clock_bias_std": "known_clock_bias_std_s",
}
_FORMAT_3 = {"transmission_times": "transmission_times_s", "known_correlation": "known_correlation", "time": "time_s"}
_FORMAT_3 |= {
    "precoders": "precoder",
    "known_ue_orientations": "known_ue_orientation_deg",
    "known_ue_orientation_std": "known_ue_orientation_std_deg",
}
_KEY_OF |= _FORMAT_3
_KEYS = [*_FORMAT_1, *_KEY_OF.values(), *declared.KEYS, subcarriers.KEY, packets.KEY, *corrections.KEYS.values()]
_KEYS = list(dict.fromkeys(_KEYS + antennas.KEYS))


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
        if "y" not in names:
            raise InputError(
                f"y is missing among its variables ({', '.join(names[:8]) or 'none'}); save each key as a variable of "
                "its own, as save -struct or numpy.savez(file, **keys) does"
            )
        try:
            capture = _capture(fields)
        except InputError as error:
            raise InputError(
                " ".join([in_file_terms(error, _keys_in(fields)), *(f"({slip})" for slip in slips)])
            ) from None
        # A fix would else be off without a trace, as the tilt is 0 unless it is given.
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
    keys = _KEY_OF | {"ue_array": "ue_shape"} | ({"combiners": antennas.SWEPT} if antennas.SWEPT in fields else {})
    return keys | {f"{own}_array": key for own in DEVICES if (key := f"{own}_element_positions_m") in fields}


def _is_tilted(file: Path, name: str) -> bool:
    try:
        angles = Fields(read_variables(file, [name]).values)
        return bool(angles.array(name, {"R": None, "angles": 3}, {"R": None, "angles": 2}, finite=False)[:, :2].any())
    except InputError:
        return False


def _capture(fields: Fields) -> Capture:
    positions = fields.array("bs_position_m", {"B": None, "xyz": 3})
    bs_array, ue_array, riss = antennas.read_array(fields, "bs"), antennas.read_array(fields, "ue"), read_riss(fields)
    if bs_array.size == 1:
        fields = fields.with_defaults(bs_orientation_deg=np.zeros(positions.shape))
    bs_count, downlink, transmissions = len(positions), antennas.is_downlink(fields), len(riss[0].profiles)
    elements, sender = (ue_array.size, bs_array) if downlink else (bs_array.size, ue_array)
    combiners = read_combiners(fields, None if downlink else bs_count, elements, transmissions)
    chains = elements if combiners is None else combiners.shape[-1]
    samples = read_samples(fields, bs_count, transmissions, chains)
    _, ue_count, _, columns, _ = samples.shape
    receivers, senders = (ue_count, bs_count) if downlink else (bs_count, ue_count)
    check_size("combiner", (receivers, elements, chains))
    combiners = np.eye(elements)[None] if combiners is None else combiners
    pilots = np.ones(1)
    if "pilots" in fields:
        layouts = [{"U": count, "G": transmissions, "K": columns} for count in (1, ue_count)]
        pilots = fields.array("pilots", *layouts, dtype=complex, finite=False)
    pilots = np.broadcast_to(np.where(np.isnan(pilots), 0, pilots), samples.shape[1:4])
    samples, pilots, first_subcarrier = subcarriers.on_grid(fields, samples, pilots)

    optional: dict[str, Any] = {own: getattr(riss[0], name) for name, own in IN_SETUP.items()}
    if "room_m" in fields:
        optional["room"] = fields.array("room_m", {"corners": 2, "xyz": 3})
    for name, shape in {"known_clock_biases": {"U": ue_count}, "known_ue_positions": {"U": ue_count, "xyz": 3}}.items():
        if _KEY_OF[name] in fields:
            known = fields.array(_KEY_OF[name], shape, shape | {"U": 1}, finite=False)
            optional[name] = np.broadcast_to(known, tuple(shape.values()))
    for name, shape in {
        "bs_position_std": {"B": bs_count, "xyz": 3},
        "bs_orientation_std": {"B": bs_count, "xyz": 3},
        "known_ue_position_std": {"U": ue_count, "xyz": 3},
        "known_clock_bias_std": {"U": ue_count},
    }.items():
        if (key := _KEY_OF[name]) in fields:
            optional[name] = to_si(key, fields.stds(key, shape))
    if ue_array.size > 1 and (key := _KEY_OF["known_ue_orientations"]) in fields:
        known = fields.array(key, {"U": ue_count, "xyz": 3}, {"xyz": 3}, finite=False)
        optional["known_ue_orientations"] = np.broadcast_to(np.radians(known), (ue_count, 3))
    if ue_array.size > 1 and (key := _KEY_OF["known_ue_orientation_std"]) in fields:
        optional["known_ue_orientation_std"] = np.radians(fields.stds(key, {"U": ue_count, "xyz": 3}))
    sizes = {"bs": bs_array.size, "ris": sum(ris.array.size for ris in riss), "ue": ue_array.size}
    if "transmission_times_s" in fields:
        optional["transmission_times"] = fields.array("transmission_times_s", {"G": transmissions})
    if "known_correlation" in fields:
        optional["known_correlation"] = fields.array("known_correlation", {"rows": None, "columns": None})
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
        bs_positions=positions,
        bs_orientations=np.radians(fields.array("bs_orientation_deg", {"B": bs_count, "xyz": 3})),
        bs_array=bs_array,
        other_riss=riss[1:],
        corrections=corrections.read(fields),
        **optional,
    )
    return Capture(setup, samples, time=fields.number("time_s") if "time_s" in fields else None)


def save_capture(capture: Capture, path: PathLike, *, truth: Scene | None = None) -> None:
    """Writes `.npz` or `.mat` by the name's ending: in the oldest format that holds it all.

    `truth`, such as `scenario.scene`, goes into the `true_*` keys, which only `compare` and `check_capture` read.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".npz", ".mat"):
        raise InputError(f"{path}: a capture's name must end in .npz or .mat")
    variables = _variables(capture)
    if truth is not None:
        variables |= true_variables(truth, capture.setup)
        is_newer = truth.ue_velocities is not None or truth.ue_orientations is not None
        variables["format_version"] = max(variables["format_version"], 3 if is_newer else 2)
    with writing(path) as temporary, temporary.open("wb") as file:
        if suffix == ".npz":
            np.savez(file, **variables)
        else:
            import scipy.io

            if capture.samples.nbytes >= 2**31:
                raise InputError(f"{path}: a .mat file holds arrays up to 2 GiB; use .npz")
            scipy.io.savemat(file, variables)


def _variables(capture: Capture) -> dict[str, Any]:
    setup = capture.setup
    variables, effects = antennas.pattern_variables(setup.effects)
    variables |= declared.variables(effects) | corrections.variables(setup.corrections) | antennas.variables(setup)
    for name, key in _KEY_OF.items():
        value = getattr(capture if name in ("samples", "time") else setup, name)
        is_saved = name in ("combiners", "bs_array", "ris_array")
        if not is_saved and value is not None and (name not in SURVEYED or np.any(value)):
            variables[key] = from_si(key, value)
    if setup.gaps is not None:
        variables["y"] = np.where(setup.gaps[:, :, :, None] > 0, np.nan, capture.samples)
    if setup.first_subcarrier is not None:
        variables[subcarriers.KEY] = setup.first_subcarrier + np.arange(setup.pilots.shape[2])
    if setup.other_riss:
        variables |= ris_variables(setup.riss, setup.carrier)
    else:
        variables |= antennas.array_variables("ris", setup.ris_array, setup.carrier)
    spacings = (variables.get(f"{side}_spacing_wavelengths", 0) for side in ("bs", "ris"))
    plain = not (setup.other_riss or any(map(np.ndim, spacings)))
    variables["format_version"] = 1 if plain and variables.keys() <= set(_FORMAT_1) else 2
    if variables.keys() & {*_FORMAT_3.values(), *antennas.KEYS}:
        variables["format_version"] = 3
    if setup.bs_count == setup.ue_count == 1:
        variables["y"] = variables["y"][0, 0]
        stacked = {"pilots", "combiner", antennas.SWEPT, "precoder", "bs_position_m", "bs_orientation_deg"}
        variables |= {key: variables[key][0] for key in stacked & variables.keys()}
    return variables
