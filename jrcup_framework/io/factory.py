"""A ray-traced factory hall at 60 GHz, by Bayraktar, González-Prelcic, Alexandropoulos and Chen (2024)."""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.fields import Array
from ..model.propagation import Rays
from ..simulation.scenario import Scenario
from .files import PathLike, read_text, reading

_RADIO: dict[str, Any] = {
    "bs_orientations": np.radians([0, 0, 160]),
    "ris_orientation": np.radians([0, 0, -90]),
    "bs_shape": (8, 8),
    "fully_digital": True,
    "ris_shape": (16, 16),
    "ris_spacing": 0.25,
    "carrier": 60e9,
    "subcarriers": 128,
    "transmissions": 36,
    "tx_power": 0.1,
    "noise_power": 1.29e-13,
}
"""Ours, as the data has none."""


def load_factory(folder: PathLike, seed: int = 0) -> list[Scenario]:
    """A scenario for each UE, with random profiles and a random clock bias.

    The folder holds the files of github.com/WiSeCom-Lab/RIS-ray-tracing: `Info_BM.txt`, `Info_BR.txt` and
    `Info_RM.txt`, with `AP_pos.txt`, `RIS_pos.txt` and `UE_pos.txt`.
    """
    bs, ris, ues = (_tables(Path(folder) / f"{name}_pos.txt", 3, skip=1)[0] for name in ("AP", "RIS", "UE"))
    direct, outgoing, incoming = (_hops(Path(folder) / f"Info_{hop}.txt") for hop in ("BM", "BR", "RM"))
    if not len(ues) == len(direct) == len(incoming):
        raise InputError(
            f"{folder}: UE_pos.txt has {len(ues)} UEs, but the rays are for {len(direct)} and {len(incoming)}"
        )
    rng = np.random.default_rng(seed)
    scenarios = []
    for ue, to_bs, to_ris in zip(ues, direct, incoming, strict=True):
        channel = {"name": "rays", "ue_to_bs": to_bs, "ue_to_ris": to_ris, "ris_to_bs": outgoing[0]}
        fields = {"ue_positions": ue, "clock_biases": rng.uniform(0, 300e-9), "channel": channel}
        scenarios.append(Scenario(bs_positions=bs, ris_position=ris[0], seed=seed, **_RADIO | fields))
    return scenarios


def _tables(path: Path, columns: int, skip: int = 0) -> list[Array]:
    """One for each UE, after `skip` lines."""
    with reading(path) as file:
        blocks = read_text(file).split("\n", skip)[-1].split("<ue>")
        try:
            return [np.array(block.split(), float).reshape(-1, columns) for block in blocks]
        except ValueError:
            raise InputError(f"it must hold rows of {columns} numbers") from None


def _hops(path: Path) -> list[Rays]:
    """Turned from the downlink to the uplink by swapping the rays' ends."""
    hops = []
    for table in _tables(path, 7):
        (phases, delays, powers_dbm), (arrivals, departures) = table[:, :3].T, np.split(np.radians(table[:, 3:]), 2, 1)
        gains = 10 ** ((powers_dbm - 30) / 20) * np.exp(1j * np.radians(phases))
        hops.append(Rays.from_angles(gains, delays, arrivals, departures))
    return hops
