"""The rows of a study that is still running, or was stopped: `chunks/plan.json` says which chunks are its own."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from ..io.files import check_version, reading, writing
from .sources import Recorded
from .store import Store
from .sweeps import points_of

_FORMAT_VERSION = 1


def plan_file(out: Path) -> Path:
    return out / "chunks" / "plan.json"


def write_plan(
    out: Path, description: dict[str, Any], keys: Mapping[tuple[int, str], str], files: Sequence[str]
) -> None:
    """`keys` name the chunks' folder for each point and pipeline."""
    cells = [[*cell, key] for cell, key in keys.items()]
    plan = {"format_version": _FORMAT_VERSION, "description": description, "cells": cells, "files": files}
    with writing(plan_file(out)) as temporary:
        temporary.write_text(json.dumps(plan), "utf-8")


def read_unfinished(out: Path) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The stored rows, and the description with `partial` set unless they are all there."""
    with reading(plan_file(out)) as file:
        try:
            plan = json.loads(file.read_bytes())
        except ValueError:
            raise InputError("the file is damaged; run the comparison again to resume it") from None
        check_version(plan["format_version"], _FORMAT_VERSION)
    description, files = plan["description"], plan["files"]
    points, stamp = points_of(description["sweep"]), Recorded(files, {}).stamp if files else lambda start, stop: ""
    parts = [
        pd.DataFrame({"pipeline": name} | points[point].labels | columns)
        for point, name, key in plan["cells"]
        for columns in Store(out, key, stamp).chunks(description["trials"])
    ]
    if not parts:
        raise InputError(f"{out}: the study has not finished a trial yet; wait, or run the comparison again")
    rows = pd.concat(parts, ignore_index=True)
    if files:
        rows["file"] = [files[trial] for trial in rows["trial"]]
    return rows, description | {"partial": len(rows) < len(plan["cells"]) * description["trials"]}
