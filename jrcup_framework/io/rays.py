"""Ray lists as CSV, one ray a row."""

import csv
import math
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import InputError, JrcupWarning, unknown_name
from ..model.propagation import Rays
from .files import PathLike, check_version, read_text, reading

FORMAT_VERSION = 2
"""Format 2 adds the optional column `doppler_hz`."""
MAX_DEVICES = 1000
_NUMBERS = (
    "gain_db",
    "phase_deg",
    "delay_s",
    "departure_azimuth_deg",
    "departure_elevation_deg",
    "arrival_azimuth_deg",
    "arrival_elevation_deg",
)
_COLUMNS = ("hop", *_NUMBERS, "bs", "ue", "doppler_hz", "format_version")
_HOPS = ("ue_to_bs", "ue_to_ris", "ris_to_bs")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def load_rays(path: PathLike) -> dict[str, Any]:
    """Reads a ray list as the options of the channel `rays`: `ue_to_bs` (by BS, then UE) and the other two hops."""
    hops: dict[tuple[str, int, int], list[list[float]]] = defaultdict(list)
    with reading(path) as file:
        marks: set[str] = set()
        for line, row in _rows(read_text(file)):
            try:
                hop = _word(row["hop"])
                if hop not in _HOPS:
                    raise unknown_name("hop", row["hop"], _HOPS)
                if row.get("format_version"):
                    check_version(_number(row, "format_version", marks), FORMAT_VERSION)
                bs, ue = (_index(row, device, marks) if device in hop.split("_") else 0 for device in ("bs", "ue"))
                hops[hop, bs, ue].append(_ray(row, marks))
            except InputError as error:
                raise InputError(f"line {line}: {error}") from None
        if not hops:
            raise InputError("there are no rays below the header; add a row for each")
    for hop in sorted(set(_HOPS) - {hop for hop, _, _ in hops}):
        warnings.warn(f"{path}: no row has the hop {hop}, so it is taken as blocked", JrcupWarning, stacklevel=2)

    def rays(hop: str, bs: int, ue: int) -> Rays:
        table = np.reshape(hops.get((hop, bs, ue), []), (-1, len(_NUMBERS) + 1))
        gains = 10 ** (table[:, 0] / 20) * np.exp(1j * np.radians(table[:, 1]))
        return Rays.from_angles(gains, table[:, 2], np.radians(table[:, 3:5]), np.radians(table[:, 5:7]), table[:, 7])

    bss, ues = (range(1 + max(indices)) for indices in list(zip(*hops, strict=True))[1:])
    return {
        "ue_to_bs": [[rays("ue_to_bs", bs, ue) for ue in ues] for bs in bss],
        "ue_to_ris": [rays("ue_to_ris", 0, ue) for ue in ues],
        "ris_to_bs": [rays("ris_to_bs", bs, 0) for bs in bss],
    }


def _word(text: str) -> str:
    return re.sub(r"[^a-z0-9]+", "_", text.lower()).strip("_")


def _rows(text: str) -> Iterator[tuple[int, dict[str, str]]]:
    """Line numbers and rows below the header, which is the first line that names three columns."""
    lines = text.split("\n")
    for start in range(min(len(lines), 100)):
        options = [(mark, [_word(cell) for cell in lines[start].split(mark)]) for mark in ",;\t|"]
        delimiter, header = max(options, key=lambda option: len(set(option[1]) & set(_COLUMNS)))
        if len(set(header) & set(_COLUMNS)) >= 3:
            break
    else:
        raise InputError(f"no header was found; the columns are {', '.join(_COLUMNS[:8])}")
    for name in filter(None, header):
        if name not in _COLUMNS:
            raise unknown_name("column", name, _COLUMNS)
        if header.count(name) > 1:
            raise InputError(f"the column {name} is there twice; keep one")
    if missing := [name for name in _COLUMNS[:8] if name not in header]:
        raise InputError(f"the header lacks {', '.join(missing)}; add each as a column")
    reader = csv.reader(lines[start + 1 :], delimiter=delimiter, skipinitialspace=True)
    try:
        for raw in reader:
            cells, number = [cell.strip() for cell in raw], start + 1 + reader.line_num
            if not any(cells) or cells[0].startswith("#") or [_word(cell) for cell in cells] == header:
                continue
            if any(cells[len(header) :]):
                raise InputError(f"line {number} has more cells than the header; with decimal commas, use semicolons")
            yield number, dict(zip(header, cells + [""] * len(header), strict=False))
    except csv.Error as error:
        raise InputError(f"line {start + 1 + reader.line_num} is not CSV ({error}); check its quotes") from None


def _number(row: dict[str, str], column: str, marks: set[str]) -> float:
    """`marks` collects the file's decimal marks: with both, one of them may group thousands."""
    cell = row[column].replace("\N{MINUS SIGN}", "-")
    text = cell.replace(",", ".")
    if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
        raise InputError(f"{column} is {row[column]!r}; give a plain finite number")
    marks.update(mark for mark in ".," if mark in cell and not re.search(r"[eE]|^[+-]?0[.,]|[.,](\d\d?|\d{4,})$", cell))
    if len(marks) > 1:
        raise InputError(f"{column} is {cell!r}, but other numbers use another decimal mark; use one throughout")
    return float(text)


def _index(row: dict[str, str], column: str, marks: set[str]) -> int:
    index = _number(row, column, marks) if column in row else 0
    if index % 1 or not 0 <= index < MAX_DEVICES:
        raise InputError(f"{column} is {index:g}; count the devices from 0, up to {MAX_DEVICES - 1}")
    return int(index)


def _ray(row: dict[str, str], marks: set[str]) -> list[float]:
    values = {column: _number(row, column, marks) for column in _NUMBERS}
    if not 0 <= values["delay_s"] < 0.1:
        raise InputError(f"delay_s is {values['delay_s']:g}; give the time of flight in seconds, such as 35e-9")
    if values["gain_db"] > 20:
        raise InputError(f"gain_db is {values['gain_db']:g}, which looks like a path loss; give its negative")
    for column in ("departure_elevation_deg", "arrival_elevation_deg"):
        if abs(values[column]) > 90:
            raise InputError(f"{column} is {values[column]:g}; for an angle from the zenith, give 90 minus it")
    return [*values.values(), _number(row, "doppler_hz", marks) if row.get("doppler_hz") else 0.0]
