"""`jrcup calibrate`."""

import sys
from pathlib import Path

import typer

from ..calibration.procedure import calibrate
from ..errors import InputError
from .output import tell


def run(files: list[str], out: str, learn: list[str] | None, plot: str | None) -> None:
    if Path(out).expanduser().resolve() in {Path(file).expanduser().resolve() for file in files}:
        raise InputError(f"--out would overwrite the capture {out}; choose another name")
    if plot is not None:
        from ..reports.charts import check_picture_name

        check_picture_name(plot)
    named = None if learn is None else [name.strip() for names in learn for name in names.split(",")]
    calibration = calibrate(files, learn=named, progress=sys.stderr.isatty())
    typer.echo(calibration)
    calibration.save(out)
    tell(f"Wrote {out}")
    if plot is not None:
        from ..reports.calibration_plot import plot_calibration

        plot_calibration(calibration, plot)
        tell(f"Drew {plot}")
