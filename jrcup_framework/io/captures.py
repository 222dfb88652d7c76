"""Capture files: formats 1 to 3 in `.npz`, `.mat` or HDF5, and workspaces of the paper's MATLAB code."""

import warnings
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ..errors import InputError, JrcupWarning
from ..model.atoms import PlanarArray
from ..model.capture import Capture
from ..model.ris import IN_SETUP
from ..model.scene import Scene
from ..model.setup import SURVEYED, Setup
from ..options import from_si, in_file_terms, to_si
from . import corrections, declared, packets, subcarriers, unsupported, workspaces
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
_KEY_OF |= _FORMAT_3
_KEYS = list(
    dict.fromkeys(
        [*_FORMAT_1, *_KEY_OF.values(), *declared.KEYS, subcarriers.KEY, packets.KEY, *corrections.KEYS.values()]
    )
)


def load_capture(path: PathLike) -> Capture:
    """Reads a capture file, whatever its name. The truth in a workspace is not read."""
    with reading(path) as file:
        values, names = read_variables(file, [*_KEYS, *workspaces.CAPTURE_FIELDS])
        fields = Fields(values)
        if "format_version" in fields:
            check_version(fields.number("format_version"), FORMAT_VERSION)
        if "sp" in names and "ris_profiles" not in names:
            return workspaces.capture(fields)
        if present := [name for name in names if name in unsupported.REFUSED]:
            unsupported.refuse(Fields(read_variables(file, present).values))
        # Other variables are welcome, but a misspelt optional one would change the result in silence.
        unread = unread_keys([name for name in names if name not in unsupported.REFUSED + unsupported.IGNORED], _KEYS)
        slips = [f"{name!r} is not read; did you mean {key!r}?" for name, key in unread.items()]
        if "y" not in names:
            raise InputError(
                f"y is missing among its variables ({', '.join(names[:8]) or 'none'}); save each key as a variable of "
                "its own, as save -struct or numpy.savez(file, **keys) does"
            )
        try:
            capture = _capture(fields)
        except InputError as error:
            raise InputError(" ".join([in_file_terms(error, _KEY_OF), *(f"({slip})" for slip in slips)])) from None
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


def _is_tilted(file: Path, name: str) -> bool:
    try:
        angles = Fields(read_variables(file, [name]).values)
        return bool(angles.array(name, {"R": None, "angles": 3}, {"R": None, "angles": 2}, finite=False)[:, :2].any())
    except InputError:
        return False


def _capture(fields: Fields) -> Capture:
    positions = fields.array("bs_position_m", {"B": None, "xyz": 3})
    if (fields.vector("bs_shape", 2) == 1).all():
        fields = fields.with_defaults(bs_spacing_wavelengths=0.5, bs_orientation_deg=np.zeros(positions.shape))
    bs_array, riss = workspaces.planar_array(fields, "bs_shape", "bs_spacing_wavelengths"), read_riss(fields)
    bs_count, elements = len(positions), bs_array.size
    combiners = read_combiners(fields, bs_count, elements)
    chains = elements if combiners is None else combiners.shape[2]
    samples = read_samples(fields, bs_count, len(riss[0].profiles), chains)
    _, ue_count, transmissions, columns, _ = samples.shape
    check_size("combiner", (bs_count, elements, chains))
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
    if "transmission_times_s" in fields:
        optional["transmission_times"] = fields.array("transmission_times_s", {"G": transmissions})
    if "known_correlation" in fields:
        optional["known_correlation"] = fields.array("known_correlation", {"rows": None, "columns": None})
    setup = Setup(
        effects=declared.effects(fields),
        carrier=fields.number("carrier_hz"),
        subcarrier_spacing=fields.number("subcarrier_spacing_hz"),
        pilots=pilots,
        first_subcarrier=first_subcarrier,
        combiners=np.broadcast_to(np.eye(elements) if combiners is None else combiners, (bs_count, elements, chains)),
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
        variables["format_version"] = max(variables["format_version"], 2 if truth.ue_velocities is None else 3)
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
    variables: dict[str, Any] = declared.variables(setup.effects) | corrections.variables(setup.corrections)
    for name, key in _KEY_OF.items():
        value = getattr(capture if name in ("samples", "time") else setup, name)
        if isinstance(value, PlanarArray):
            variables[key.replace("shape", "spacing_wavelengths")] = value.spacing
            value = value.shape
        if value is not None and (name not in SURVEYED or np.any(value)):
            variables[key] = from_si(key, value)
    if setup.gaps is not None:
        variables["y"] = np.where(setup.gaps[:, :, :, None] > 0, np.nan, capture.samples)
    if setup.first_subcarrier is not None:
        variables[subcarriers.KEY] = setup.first_subcarrier + np.arange(setup.pilots.shape[2])
    variables |= ris_variables(setup.riss) if setup.other_riss else {}
    plain = not (setup.other_riss or np.ndim(setup.bs_array.spacing) or np.ndim(setup.ris_array.spacing))
    variables["format_version"] = 1 if plain and variables.keys() <= set(_FORMAT_1) else 2
    if variables.keys() & _FORMAT_3.values():
        variables["format_version"] = 3
    if setup.bs_count == setup.ue_count == 1:
        variables["y"] = variables["y"][0, 0]
        variables |= {key: variables[key][0] for key in ("pilots", "combiner", "bs_position_m", "bs_orientation_deg")}
    return variables
