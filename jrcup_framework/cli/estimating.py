"""`jrcup estimate`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import typer

from ..errors import InputError
from ..io.captures import load_capture
from ..io.files import reading
from ..model.capture import Capture
from ..model.fix import Fix, Status
from ..model.scene import Solution
from ..model.setup import Setup
from ..options import from_si
from ..pipeline import pipeline
from ..toolkit.deadline import checked_time_limit
from .output import print_json, print_table, tell, working_on

_ALTERNATIVES = 5


def run(
    files: list[str],
    names: list[str],
    as_json: bool,
    plot: str | None,
    calibration_file: str | None,
    time_limit: float | None,
) -> int:
    """Returns the exit code: 2 if a file was bad or refused, else 1 if a component crashed on one."""
    pipelines, time_limit = {name: pipeline(name) for name in names}, checked_time_limit(time_limit)
    if plot is not None:
        from ..reports.charts import check_picture_name

        check_picture_name(plot)
    load, code = loader(calibration_file), 0
    for index, file in enumerate(files, 1):
        try:
            capture = load(file)
        except InputError as error:
            tell(f"error: {error}")
            code = 2
            continue
        for name, chosen in pipelines.items():
            try:
                with working_on(f"{file}: {name}"):
                    fix = chosen.run(capture, time_limit=time_limit)
            except Exception as error:  # The other files still deserve their answers.
                refused = isinstance(error, InputError)
                fix = Fix.failed(str(error) if refused else f"pipeline {name} raised {type(error).__name__}: {error}")
                tell(f"error: {file}: {fix.reason}")
                code = max(code, 2 if refused else 1)
                if not as_json:
                    continue
            if as_json:
                print_json({"file": file, "pipeline": name, **fix_record(fix)})
                if fix.status in (Status.UNRELIABLE, Status.FAILED):
                    tell(f"{file}: {fix.status.value}; jrcup check tries the known slips")
            else:
                _print_fix(file, name, fix, capture.setup)
            if plot is not None:
                from ..reports.scene_plot import plot_fix

                marks = f"-{index}" * (len(files) > 1) + f"-{name}" * (len(pipelines) > 1)
                plot_fix(
                    fix, capture.setup, target := Path(plot).with_stem(Path(plot).stem + marks), title=Path(file).name
                )
                tell(f"Drew {target}")
    return code


def loader(calibration_file: str | None) -> Callable[[str], Capture]:
    if calibration_file is None:
        return load_capture
    from ..calibration.record import load_calibration

    calibration = load_calibration(calibration_file)

    def load(file: str) -> Capture:
        capture = load_capture(file)
        with reading(file):
            return calibration.apply(capture)

    return load


def _position_keys(solution: Solution | None) -> dict[str, Any]:
    attributes = {
        "ue_positions_m": "ue_positions",
        "ris_position_m": "ris_position",
        "ris_orientation_deg": "ris_orientation",
        "ris_positions_m": "ris_positions",
        "ris_orientations_deg": "ris_orientations",
        "clock_biases_s": "clock_biases",
        "ue_position_std_m": "ue_position_std",
        "ue_velocities_m_s": "ue_velocities",
        "ue_velocity_std_m_s": "ue_velocity_std",
        "ue_orientations_deg": "ue_orientations",
        "ue_orientation_std_deg": "ue_orientation_std",
        "ris_position_std_m": "ris_position_std",
        "ris_position_stds_m": "ris_position_stds",
        "bs_positions_m": "bs_positions",
        "bs_position_std_m": "bs_position_std",
    }
    walls, points, blocked = (getattr(solution, name, ()) for name in ("walls", "scatterers", "blocked"))
    return {key: from_si(key, getattr(solution, name, None)) for key, name in attributes.items()} | {
        "walls": [{"normal": wall.normal, "offset_m": wall.offset, "std_m": wall.std} for wall in walls],
        "scatterers": [{"position_m": point.position, "std_m": point.std} for point in points],
        "blocked": blocked,
    }


def _other_paths(fix: Fix) -> list[dict[str, Any]]:
    return [
        {
            "bs": link.bs_index,
            "ue": link.ue_index,
            "bs_cosines": path.bs_cosines,
            "ue_cosines": path.ue_cosines,
            "delay_s": path.delay,
            "ris_cosines": path.ris_cosines,
            "doppler": path.doppler,
            "gain_db": 20 * np.log10(abs(path.gain) + 1e-300),
        }
        for link in fix.estimates
        for candidate in link.candidates[:1]
        for path in candidate.other_paths
    ]


def fix_record(fix: Fix) -> dict[str, Any]:
    return {
        "status": fix.status.value,
        "reason": fix.reason or None,
        "seconds": fix.seconds,
        "model": fix.model,
        "effect_values": dict(fix.effect_values),
        **_position_keys(fix.solution),
        "alternatives": [_position_keys(solution) for solution in fix.alternatives],
        "other_paths": _other_paths(fix),
    }


def _print_fix(file: str, name: str, fix: Fix, setup: Setup) -> None:
    paths = len(_other_paths(fix))
    details = f"{name}, {fix.seconds * 1e3:.0f} ms" + (f", {paths} other paths" if paths else "")
    typer.echo(f"{file}: {fix.status.value} ({details})" + (f"\n{fix.reason}" if fix.reason else ""))
    if fix.model:
        typer.echo(f"Model: {', '.join(fix.model)}")
    if fix.solution is not None:
        rows = _rows(fix.solution, setup, "")
        for index, solution in enumerate(fix.alternatives[:_ALTERNATIVES], 1):
            rows += _rows(solution, setup, f"alternative {index}: ")
        print_table(["", "x (m)", "y (m)", "z (m)", "std (m)", "clock bias (ns)", "tilt, yaw (deg)"], rows)
        for wall in fix.walls:
            normal = ", ".join(f"{part:z.3f}" for part in wall.normal)
            typer.echo(f"Wall: ({normal}) · x = {wall.offset:z.3f} ± {wall.std:.2g} m")
        if fix.blocked:
            typer.echo(f"No line of sight from {', or from '.join(fix.blocked)}.")
        for ue, velocity in enumerate(() if fix.ue_velocities is None else fix.ue_velocities):
            std = "" if fix.ue_velocity_std is None else f" ± {fix.ue_velocity_std[ue]:.2g}"
            typer.echo(f"UE {ue} moves at ({', '.join(f'{speed:z.3f}' for speed in velocity)}){std} m/s")
        for ue, std in enumerate(() if fix.ue_orientation_std is None else np.degrees(fix.ue_orientation_std)):
            found = f"is known to {std:.2g}°" if np.isfinite(std) else "is left open by its paths"
            typer.echo(f"The orientation of UE {ue} {found}.")
        if len(fix.alternatives) > _ALTERNATIVES:
            typer.echo(f"--json gives all {len(fix.alternatives)} alternatives.")
        if setup.ris_count and not (np.isnan(setup.ris_tilt).any() or setup.ris_tilt_std.any() or setup.corrections):
            typer.echo("The RIS's tilt is taken as exact. Give ris_tilt_std_deg to allow for an error in it.")
    if fix.status in (Status.UNRELIABLE, Status.FAILED) and (setup.pilots == 1).all() and not setup.paths_only:
        typer.echo("The pilots were taken as ones; if they were not, save them as pilots.")
    if fix.status in (Status.UNRELIABLE, Status.FAILED):
        typer.echo(f"jrcup check {file} says what was read, and tries the known slips.")
    typer.echo()


def _rows(solution: Solution, setup: Setup, prefix: str) -> list[list[str]]:
    def cells(position: Any, std: float | None) -> list[str]:
        return [*(f"{value:z.4f}" for value in position), "?" if std is None else f"{std:.2g}"]

    def degrees(angles: Any) -> str:
        return ", ".join(f"{angle:z.2f}" for angle in np.degrees(angles))

    stds, several = solution.ue_position_std, len(solution.ue_positions) > 1
    rows = [
        [
            f"{prefix}UE {ue}" if several else f"{prefix}UE",
            *cells(position, None if stds is None else stds[ue]),
            f"{bias * 1e9:z.3f}",
            "" if solution.ue_orientations is None else degrees(solution.ue_orientations[ue]),
        ]
        for ue, (position, bias) in enumerate(zip(solution.ue_positions, solution.clock_biases, strict=True))
    ]
    stds, several = solution.ris_position_stds, len(solution.ris_positions) > 1
    for ris in range(setup.ris_count):
        name, text = f"RIS {ris}" if several else "RIS", degrees(solution.ris_orientations[ris])
        rows.append([prefix + name, *cells(solution.ris_positions[ris], None if stds is None else stds[ris]), "", text])
    stds = solution.bs_position_std
    for bs, position in enumerate(() if solution.bs_positions is None else solution.bs_positions):
        rows.append([f"{prefix}BS {bs}", *cells(position, None if stds is None else stds[bs]), "", ""])
    return rows + [[f"{prefix}scatterer", *cells(point.position, point.std), "", ""] for point in solution.scatterers]
