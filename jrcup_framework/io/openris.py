"""The OpenRIS measurements of a 16 × 16 one-bit RIS, by James Rains (2022, doi:10.5281/zenodo.7415741)."""

import re
import tarfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..model.atoms import PlanarArray
from ..model.capture import Capture
from ..model.fields import Array
from ..model.geometry import SPEED_OF_LIGHT
from ..model.setup import Setup
from .files import PathLike, local_path, read_text, reading

_RANGE, _PITCH, _CELLS = 8.3, 0.03, 16
"""In m: from the RIS to both horns, and between its cells."""
_BAND = 3.45e9, 3.70e9
"""Where the cells' two states differ most."""
_AIMS = range(15, 166, 15)
"""Of the profiles, in degrees from the RIS's plane. Places beyond them are not used."""
SET_NAME = re.compile(r"tx_(\d+)_([VH]{2})(\.tar(\.\w+)?)?")


def load_openris(path: PathLike) -> dict[int, Capture]:
    """Surveyed captures by their angle in degrees, for the places that have all their files.

    `path` is a folder such as `tx_120_VH` of `measurements/ff_singletile` in github.com/jimrains/OpenRIS, or its tar
    archive. A network analyser swept 11 profiles between two horns at the RIS's height. The fixed horn is our BS, and
    the moving one the UE.
    """
    if not (name := SET_NAME.fullmatch(local_path(path).resolve().name)):
        raise InputError(f"{path}: the name must be like tx_90_VV, as it gives the fixed horn's angle")
    sweeps, source = {key: _sweep(text, key) for key, text in _texts(local_path(path))}, int(name[1])
    profiles, found = [_states(source, aim) for aim in _AIMS], {}
    for angle in range(_AIMS[0], _AIMS[-1] + 1):
        keys = [f"rx_{angle}/{number}.csv" for number in range(1, len(_AIMS) + 1)]
        if all(key in sweeps for key in keys):
            (frequencies, *_), samples = zip(*map(sweeps.__getitem__, keys), strict=True)
            setup = Setup(
                carrier=frequencies.mean(),
                subcarrier_spacing=frequencies[1] - frequencies[0],
                pilots=np.ones(np.shape(samples)),
                combiners=np.ones((1, 1)),
                bs_array=PlanarArray((1, 1), 0.5),
                bs_positions=_place(source),
                bs_orientations=np.zeros(3),
                ris_array=PlanarArray((_CELLS, _CELLS), _PITCH * frequencies.mean() / SPEED_OF_LIGHT),
                ris_profiles=np.array(profiles),
                known_ris_position=np.zeros(3),
                # The places are given in the RIS's own axes.
                ris_tilt=np.zeros(2),
                known_ris_yaw=0,
                known_clock_biases=np.zeros(1),
                known_ue_positions=_place(angle),
            )
            found[angle] = Capture(setup, np.array(samples)[..., None])
    if not found:
        raise InputError(f"{path} holds no folder rx_<angle> with the files 1.csv to 11.csv")
    return found


def _texts(path: Path) -> Iterator[tuple[str, str]]:
    """Each sweep's file, under its folder's name and its own."""
    if path.is_dir():
        yield from ((f"{file.parent.name}/{file.name}", read_text(file)) for file in path.glob("rx_*/[0-9]*.csv"))
        return
    with reading(path):
        try:
            with tarfile.open(path) as archive:
                for member in archive:
                    if (key := re.search(r"rx_\d+/\d+\.csv$", member.name)) and (file := archive.extractfile(member)):
                        yield key[0], file.read().decode(errors="replace")
        except (tarfile.TarError, EOFError) as error:
            raise InputError(f"this is not a whole tar archive ({error})") from None


def _sweep(text: str, name: str) -> tuple[Array, Array]:
    """The frequencies in the band, and S43 there."""
    lines = text.splitlines()
    try:
        header = next(line for line in lines if line.startswith("Freq")).split(",")
        columns = [0, *(header.index(f"S43({unit})") for unit in ("DB", "DEG"))]
        table = np.loadtxt([line for line in lines if line[:1].isdigit()], delimiter=",", usecols=columns)
    except (StopIteration, ValueError):
        raise InputError(f"{name} is no sweep with the columns Freq, S43(DB) and S43(DEG)") from None
    frequencies, levels, phases = table[(table[:, 0] >= _BAND[0]) & (table[:, 0] <= _BAND[1])].T
    return frequencies, 10 ** (levels / 20) * np.exp(1j * np.radians(phases))


def _place(angle: float, distance: float = _RANGE) -> Array:
    return distance * np.array([np.sin(np.radians(angle)), np.cos(np.radians(angle)), 0])


def _states(source: int, aim: int) -> list[int]:
    """They were not stored. By the author's rule each cell in turn takes the sign that makes the running sum larger."""
    cells = _PITCH * np.array([(0, y - 6.5, z - 6.5) for y in range(_CELLS) for z in range(_CELLS)])
    lengths = sum(np.linalg.norm(cells - _place(angle, 100), axis=1) for angle in (source, aim))
    total, signs = 0, []
    for wave in np.exp(-2j * np.pi * lengths * 3.58 / 0.3):
        signs.append(1 if abs(total + wave) >= abs(total - wave) else -1)
        total += signs[-1] * wave
    return signs
