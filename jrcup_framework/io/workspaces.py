"""Workspaces of the paper's MATLAB code: the samples `y` and the parameter struct `sp`.

They hold amplitudes in √mW, Euler angles in the order z, y, x, and conjugated RIS profiles.
"""

import cmath
import math

import numpy as np

from ..errors import InputError
from ..model.atoms import PlanarArray
from ..model.capture import Capture
from ..model.propagation import free_space_gain
from ..model.setup import Setup
from ..options import in_file_terms
from ..registry import create
from ..simulation.scenario import Scenario
from .axes import Fields

_KNOWN = "s W Gamma fc df Pb Ob_Euler Or_Euler BS_dim RIS_dim BS_spacing RIS_spacing"
_TRUTH = "Pu Pr rho gL gR gR2 sigma sigma_r"
CAPTURE_FIELDS = ["y", *(f"sp.{name}" for name in _KNOWN.split())]
SCENARIO_FIELDS = [f"sp.{name}" for name in f"{_KNOWN} {_TRUTH} RFC_dim".split()]
_KEY_OF = {
    "carrier": "sp.fc",
    "subcarrier_spacing": "sp.df",
    "pilots": "sp.s",
    "combiners": "sp.W",
    "ris_profiles": "sp.Gamma",
    "ue_positions": "sp.Pu",
    "ris_position": "sp.Pr",
    "bs_positions": "sp.Pb",
    "bs_orientations": "sp.Ob_Euler",
    "ris_orientation": "sp.Or_Euler",
    "noise_power": "sp.sigma",
}
_TO_SI = math.sqrt(1e-3)


def planar_array(fields: Fields, shape_key: str, spacing_key: str) -> PlanarArray:
    shape, spacing = fields.vector(shape_key, 2), fields.array(spacing_key, {}, {"yz": 2})
    try:
        return PlanarArray(tuple(shape), spacing)
    except InputError as error:
        raise InputError(in_file_terms(error, {"shape": shape_key, "spacing": spacing_key})) from None


def _setup(fields: Fields) -> Setup:
    bs_array, ris_array = (planar_array(fields, f"sp.{side}_dim", f"sp.{side}_spacing") for side in ("BS", "RIS"))
    profiles = fields.array("sp.Gamma", {"N_R": ris_array.size, "G": None}, dtype=complex).conj().T
    try:
        return Setup(
            carrier=fields.number("sp.fc"),
            subcarrier_spacing=fields.number("sp.df"),
            pilots=fields.array("sp.s", {"K": None, "G": len(profiles)}, dtype=complex).T,
            combiners=fields.array("sp.W", {"N_B": bs_array.size, "N": None}, dtype=complex),
            ris_profiles=profiles,
            bs_positions=fields.vector("sp.Pb", 3),
            bs_orientations=np.radians(fields.vector("sp.Ob_Euler", 3)[::-1]),
            bs_array=bs_array,
            ris_array=ris_array,
            # The first angle is the true yaw, which a capture must not hold.
            ris_tilt=np.radians(fields.vector("sp.Or_Euler", 3, finite=False)[:0:-1])
            if "sp.Or_Euler" in fields
            else np.zeros(2),
        )
    except InputError as error:
        raise InputError(in_file_terms(error, _KEY_OF)) from None


def capture(fields: Fields) -> Capture:
    setup = _setup(fields)
    _, transmissions, subcarriers = setup.pilots.shape
    samples = fields.array("y", {"N": setup.chain_count, "K": subcarriers, "G": transmissions}, dtype=complex)
    return Capture(setup, samples.T)


def scenario(fields: Fields) -> Scenario:
    """A scenario whose power model gives back the workspace's amplification, and its gains as they are."""
    if missing := [f"sp.{name}" for name in _TRUTH.split() if f"sp.{name}" not in fields]:
        raise InputError(f"a scenario needs the truth, but {', '.join(missing)} is missing; save the whole of sp")
    setup = _setup(fields)
    ue, ris, bs = fields.vector("sp.Pu", 3), fields.vector("sp.Pr", 3), setup.bs_positions[0]
    direct, cascaded, outgoing = (
        complex(fields.array(f"sp.{name}", {}, dtype=complex)) for name in ("gL", "gR", "gR2")
    )
    if not outgoing:
        raise InputError("sp.gR2 is zero; give the gain from the RIS to the BS")
    incoming = abs(cascaded / outgoing)
    noise, ris_noise = ((fields.number(name) * _TO_SI) ** 2 for name in ("sp.sigma", "sp.sigma_r"))
    pilots = setup.pilots * _TO_SI
    tx_power = float((abs(pilots) ** 2).mean())
    amplification = max(float(abs(setup.ris_profiles).max()), 1.0)
    chains = setup.chain_count
    rf_shape = fields.vector("sp.RFC_dim", 2) if "sp.RFC_dim" in fields else np.array([chains, 1])

    def scale(gain: complex, start: np.ndarray, end: np.ndarray) -> float:
        return abs(gain) / free_space_gain(max(math.dist(start, end), 1e-9), setup.carrier)

    try:
        return Scenario(
            bs_positions=bs,
            bs_orientations=setup.bs_orientations,
            ue_positions=ue,
            ris_position=ris,
            ris_orientation=np.radians(fields.vector("sp.Or_Euler", 3)[::-1]),
            clock_biases=fields.vector("sp.rho", 1),
            direct_phase=cmath.phase(direct),
            reflected_phase=cmath.phase(cascaded),
            bs_shape=setup.bs_array.shape,
            bs_spacing=setup.bs_array.spacing,
            rf_shape=tuple(rf_shape) if rf_shape.prod() == chains else (chains, 1),
            ris_shape=setup.ris_array.shape,
            ris_spacing=setup.ris_array.spacing,
            carrier=setup.carrier,
            subcarriers=setup.pilots.shape[2],
            subcarrier_spacing=setup.subcarrier_spacing,
            transmissions=setup.pilots.shape[1],
            pilots=pilots / math.sqrt(tx_power),
            tx_power=tx_power,
            ris_power=(amplification**2 - 1) * setup.ris_array.size * (tx_power * incoming**2 + ris_noise),
            noise_power=noise,
            ris_noise_power=ris_noise,
            beams=create("beams", "fixed", combiner=setup.combiners, ris_profiles=setup.ris_profiles / amplification),
            channel=create(
                "channel",
                "line-of-sight",
                ue_to_bs_scale=scale(direct, ue, bs),
                ue_to_ris_scale=scale(incoming, ue, ris),
                ris_to_bs_scale=scale(outgoing, ris, bs),
            ),
        )
    except InputError as error:
        raise InputError(in_file_terms(error, _KEY_OF)) from None
