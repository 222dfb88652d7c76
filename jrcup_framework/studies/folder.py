"""`trials.parquet`: the rows, with the study's description as JSON in the file's metadata."""

import json
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ..errors import InputError, JrcupWarning
from ..io.files import PathLike, check_version, local_path, reading, writing
from ..io.outputs import edited, set_aside
from ..model.bounds import QUANTITIES
from .unfinished import plan_file, read_unfinished

FORMAT_VERSION = 3
_ROWS = "trials.parquet"
_GROUP = 8192
"""Rows are written this many at a time, so that no second copy of them all is made."""
_CHARTS = ("cdf", "time", "std", "outage", "over_time", "metric_*", *(f"rmse_{quantity}" for quantity in QUANTITIES))
_REPORT = (
    "summary.csv",
    "summary.tex",
    "report.html",
    *(f"{c}.{end}" for c in _CHARTS for end in ("png", "pdf", "csv")),
)


def _opened(file: Path) -> tuple[pq.ParquetFile, dict[str, Any]]:
    file.stat()
    try:
        parquet = pq.ParquetFile(pa.BufferReader(file.read_bytes()), page_checksum_verification=True)
        description = dict(json.loads(parquet.schema_arrow.metadata[b"jrcup"]))
    except (OSError, ValueError, KeyError, TypeError, pa.ArrowException):
        raise InputError("this is not a whole trials.parquet of a comparison; run the comparison again") from None
    check_version(description.pop("format_version", None), FORMAT_VERSION)
    return parquet, description


def _up_to_date(description: dict[str, Any]) -> dict[str, Any]:
    # What format 2 added. In format 1 each point had seeds of its own, which its rows still give.
    added = {"captures": 0, "bounds": {}, "cancelled_gains": [], "scenario_keys": list(description.get("sweep", ()))}
    # What format 2 may lack, and what format 3 added. Older rows keep their guess at the room's centre.
    added |= {"time_limit": None, "has_echoes": False, "partial": False, "trackers": {}}
    return added | {"scenarios": {}, "sweep_functions": {}, "metrics": []} | description


def read_rows(path: PathLike) -> tuple[pd.DataFrame, dict[str, Any]]:
    """From a study's folder, its `trials.parquet`, or its `chunks`. Without that file, the rows so far."""
    rows, description = _stored_rows(path)
    return rows, _up_to_date(description)


def _stored_rows(path: PathLike) -> tuple[pd.DataFrame, dict[str, Any]]:
    folder = local_path(path)
    if folder.name == "chunks" and plan_file(folder.parent).is_file():
        return read_unfinished(folder.parent)
    if plan_file(folder).is_file():
        if not (folder / _ROWS).is_file():
            return read_unfinished(folder)
        message = f"a later study in {path} is unfinished; these are the earlier results, and its own are in chunks"
        warnings.warn(message, JrcupWarning, stacklevel=4)
    with reading(Path(path) / _ROWS if folder.is_dir() else path) as file:
        parquet, description = _opened(file)
        try:
            return parquet.read().to_pandas(), description
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"the file is damaged ({error}); run the comparison again") from None


def write_rows(trials: pd.DataFrame, description: dict[str, Any], out: PathLike) -> None:
    trials = trials if all(isinstance(name, str) for name in trials) else trials.rename(columns=str)
    stored = json.dumps({"format_version": FORMAT_VERSION, **description})
    schema = pa.Schema.from_pandas(trials, preserve_index=False).with_metadata({"jrcup": stored})
    _keep_others(local_path(out), description)
    with writing(Path(out) / _ROWS) as temporary, pq.ParquetWriter(temporary, schema, write_page_checksum=True) as file:
        for start in range(0, len(trials), _GROUP):
            file.write_table(pa.Table.from_pandas(trials.iloc[start : start + _GROUP], schema, nthreads=1))


def _keep_others(out: Path, description: dict[str, Any]) -> None:
    """Moves earlier rows aside with their report, unless the new rows include them all. Nothing is deleted."""
    report = [file for pattern in _REPORT for file in out.glob(pattern)]
    if not (out / _ROWS).is_file():
        set_aside(out, report, "a report of other results")
        return
    try:
        _, old = _opened(out / _ROWS)
        is_kept = old["trials"] <= description["trials"] and not description["partial"]
        is_kept &= set(old["fingerprints"]) <= set(description["fingerprints"])
        is_same = old["trials"] == description["trials"] and old["fingerprints"] == description["fingerprints"]
    except (OSError, InputError, KeyError):
        is_kept = is_same = False
    if not is_kept:
        set_aside(out, [*report, out / _ROWS], "results of another scenario, other options or other code")
    elif not is_same:
        # A report of fewer rows must not stay beside the new ones. It only needs a word if the user has worked on it.
        set_aside(out, report, "edited files of an earlier report" if edited(out, report) else "")
