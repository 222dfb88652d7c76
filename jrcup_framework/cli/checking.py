"""`jrcup check`."""

from typing import Any

import typer

from ..errors import InputError
from ..io.checking import OtherReading, check_capture
from ..model.fix import Fix
from .output import print_json, tell, working_on


def run(files: list[str], as_json: bool) -> int:
    code = 0
    for file in files:
        try:
            with working_on(f"Checking {file}"):
                check = check_capture(file)
        except InputError as error:
            tell(f"error: {error}")
            code = 2
            continue
        if as_json:
            readings = {name: list(map(_reading, getattr(check, name))) for name in ("slips", "equal_readings")}
            print_json(
                {
                    "file": file,
                    "read": check.read,
                    "warnings": check.warnings,
                    **_fix(check.fix, check.error),
                    **readings,
                }
            )
        else:
            typer.echo(f"{check}\n")
    return code


def _fix(fix: Fix, error: float | None) -> dict[str, Any]:
    return {
        "status": fix.status.value,
        "reason": fix.reason or None,
        "ue_positions_m": fix.ue_positions,
        "error_m": error,
    }


def _reading(reading: OtherReading) -> dict[str, Any]:
    return {"slip": reading.slip, "remedy": reading.remedy, **_fix(reading.fix, reading.error)}
