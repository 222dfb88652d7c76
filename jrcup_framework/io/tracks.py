"""A track in a Parquet file: a row for each solution, with the rest as JSON in the file's metadata."""

import json
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..errors import InputError
from ..model.features import Scatterer, Wall
from ..model.fields import Array
from ..model.fix import Fix, Stage
from ..model.scene import Scene, Solution
from .files import PathLike, check_version, reading, writing
from .truth import PartlyKnown

FORMAT_VERSION = 2
_NUMBERS = pa.list_(pa.float64())
_SHAPES = {"ue_velocities": (-1, 3), "ue_velocity_covariances": (-1, 3, 3)}
_SHAPES |= {"ue_orientations": (-1, 3), "ue_orientation_covariances": (-1, 3, 3)}
_SHAPES |= {"bs_positions": (-1, 3), "bs_orientations": (-1, 3), "bs_position_covariances": (-1, 3, 3)}
_OF_TRUTH = ("bs_positions", "bs_orientations", "ue_velocities", "ue_orientations")
_SCHEMA = pa.schema(
    {"capture": pa.int64(), "time": pa.float64(), "status": pa.string(), "reason": pa.string()}
    | dict.fromkeys(["model", "stage_names", "blocked"], pa.list_(pa.string()))
    | dict.fromkeys(["stage_seconds", "process_noise", "true_vector", *(f"true_{key}" for key in _OF_TRUTH)], _NUMBERS)
    | dict.fromkeys(["vector", "covariance", *_SHAPES, "walls", "scatterers"], _NUMBERS)
)
Stored = tuple[Array, tuple[Fix, ...], tuple[Scene | None, ...], dict[str, Any]]


def write_track(
    path: PathLike, times: Array, fixes: Sequence[Fix], truths: Sequence[Scene | None], description: Mapping[str, Any]
) -> None:
    rows = [row for index, moment in enumerate(zip(times, fixes, truths, strict=True)) for row in _rows(index, *moment)]
    schema = _SCHEMA.with_metadata({"jrcup_track": json.dumps({"format_version": FORMAT_VERSION, **description})})
    with writing(path) as temporary:
        pq.write_table(pa.Table.from_pylist(rows, schema), temporary, write_page_checksum=True)


def _rows(index: int, time: float, fix: Fix, truth: Scene | None) -> Iterator[dict[str, Any]]:
    """The best solution, and then its alternatives."""
    shared: dict[str, Any] = {"capture": index, "time": time, "status": fix.status.value, "model": fix.model}
    shared |= {"reason": fix.reason.encode(errors="replace").decode()}
    shared |= {
        "stage_names": [stage.name for stage in fix.stages],
        "stage_seconds": [stage.seconds for stage in fix.stages],
    }
    arrays = {f"true_{name}": getattr(truth, name, None) for name in ("vector", *_OF_TRUTH)}
    arrays["process_noise"] = fix.process_noise
    for solution in (fix.solution, *fix.alternatives):
        arrays |= {name: getattr(solution, name, None) for name in ("vector", "covariance", *_SHAPES)}
        if solution is not None:
            arrays["walls"] = [[*wall.plane, wall.std] for wall in solution.walls]
            arrays["scatterers"] = [[*point.position, point.std] for point in solution.scatterers]
            shared["blocked"] = solution.blocked
        yield shared | {name: np.ravel(value).tolist() for name, value in arrays.items() if value is not None}


def read_track(path: PathLike) -> Stored:
    """The times, the fixes, the truths and the description."""
    with reading(path) as file:
        data = file.read_bytes()
        try:
            parquet = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
            description = dict(json.loads(parquet.schema_arrow.metadata[b"jrcup_track"]))
            rows = parquet.read().to_pylist()
        except (OSError, ValueError, KeyError, TypeError, pa.ArrowException):
            raise InputError("this is not a whole track; it must come from Track.save or jrcup track --out") from None
        check_version(description.pop("format_version", None), FORMAT_VERSION)
        captures = [list(of_capture) for _, of_capture in groupby(rows, lambda row: row["capture"])]
        fixes, truths = zip(
            *(_capture(of_capture, max(description["ris_count"], 1)) for of_capture in captures), strict=True
        )
    return np.array([of_capture[0]["time"] for of_capture in captures]), fixes, truths, description


def _capture(rows: Sequence[Mapping[str, Any]], ris_count: int) -> tuple[Fix, Scene | None]:
    def array(row: Mapping[str, Any], name: str, shape: Any = (-1, 3)) -> Array | None:
        return None if row.get(name) is None else np.reshape(row[name], shape)

    def solution(row: Mapping[str, Any]) -> Solution:
        shapes = _SHAPES | {"covariance": (len(row["vector"]), -1)}
        fields: dict[str, Any] = {name: array(row, name, shape) for name, shape in shapes.items()}
        fields["walls"] = [Wall(numbers[:3], *numbers[3:]) for numbers in np.reshape(row.get("walls") or [], (-1, 5))]
        fields["scatterers"] = [
            Scatterer(numbers[:3], numbers[3]) for numbers in np.reshape(row.get("scatterers") or [], (-1, 4))
        ]
        fields["blocked"] = row.get("blocked") or ()
        return Solution.from_vector(np.array(row["vector"]), ris_count=ris_count, **fields)

    first, truth = rows[0], None
    if first["true_vector"] is not None:
        optional = {name: array(first, f"true_{name}") for name in _OF_TRUTH}
        truth = PartlyKnown.from_vector(np.array(first["true_vector"]), ris_count=ris_count, **optional)
    return Fix(
        first["status"],
        None if first["vector"] is None else solution(first),
        first["reason"],
        [solution(row) for row in rows[1:]],
        list(map(Stage, first["stage_names"], first["stage_seconds"])),
        model=first["model"],
        process_noise=array(first, "process_noise"),
    ), truth
