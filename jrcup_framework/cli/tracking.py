"""`jrcup track`."""

import os
from typing import Any

import numpy as np
import typer

from ..errors import InputError
from ..interfaces import Tracker
from ..registry import create
from ..reports.charts import check_picture_name
from ..reports.following import seen, track_of
from ..reports.track import Track, check_track_name
from ..studies.running import progress_bar
from ..studies.sources import capture_files
from ..tracking import Observer
from .estimating import fix_record, loader
from .output import is_terminal, print_json, print_table, tell, working_on
from .rivals import trackers
from .scenarios import numbers


def run(files: list[str], name: str, options: dict[str, Any], pipeline: str, as_json: bool, **others: Any) -> int:
    """Returns the exit code: 2 if a file was bad or refused, else 1 if a component crashed on one."""
    if text := options["process_noise"]:
        options["process_noise"] = np.squeeze(numbers(text, "--process-noise"))
    (given,) = trackers([name]).values()
    tracker = create(Tracker, given, **{key: value for key, value in options.items() if value is not None})
    for check, path in [(check_track_name, others["out"]), (check_picture_name, others["plot"])]:
        if path is not None:
            check(path)
    observer, load, recording, code = Observer(pipeline, others["time_limit"]), loader(others["calibration"]), [], 0
    files = list(
        dict.fromkeys(path for file in files for path in (capture_files(file) if os.path.isdir(file) else [file]))
    )
    with progress_bar(is_terminal() and "Captures", 0, len(files)) as advance:
        for file in files:
            try:
                recording.append(seen(file, observer, load))
            except Exception as error:  # The other files still make a track.
                refused = isinstance(error, InputError)
                tell(
                    f"error: {error}"
                    if refused
                    else f"error: {file}: {pipeline} raised {type(error).__name__}: {error}"
                )
                code = max(code, 2 if refused else 1)
            advance(1)
    if not recording:
        return code
    with working_on(name):
        track = track_of(recording, tracker, observer.pipeline)
    _print_lines(track, name, pipeline) if as_json else _print_track(track)
    if track.process_noise is not None:
        densities = "; ".join(",".join(f"{number:.2g}" for number in row) for row in track.process_noise)
        tell(f"The process noise was estimated as {densities} m²/s³. Give --process-noise to set it.")
    if others["out"] is not None:
        track.save(others["out"])
        tell(f"Wrote {others['out']}")
    if others["plot"] is not None:
        track.plot().save(others["plot"])
        tell(f"Drew {others['plot']}")
    return code


def _print_lines(track: Track, tracker: str, pipeline: str) -> None:
    for file, time, fix in zip(track.description["files"], track.times, track, strict=True):
        record = {key: value for key, value in fix_record(fix).items() if key not in ("effect_values", "other_paths")}
        heading = {"file": file, "pipeline": pipeline, "tracker": tracker, "time_s": time}
        print_json(heading | record | {"estimated_process_noise_m2_s3": fix.process_noise})


def _print_track(track: Track) -> None:
    formats = {"time_s": ".15g", "ue": "d", "x_m": "z.4f", "y_m": "z.4f", "z_m": "z.4f", "std_m": ".2g"}
    formats |= dict.fromkeys(["vx_m_s", "vy_m_s", "vz_m_s"], "z.2f")
    header = ["time (s)", "UE", "x (m)", "y (m)", "z (m)", "std (m)", "vx (m/s)", "vy (m/s)", "vz (m/s)"]
    records = track.table.to_dict("records")
    print_table(
        ["status", *header],
        [[row["status"], *(format(row[key], style) for key, style in formats.items())] for row in records],
    )
    for reason, count in track.table.loc[track.table["ue"] == 0, "reason"].value_counts().iloc[:6].items():
        if reason:
            typer.echo(f"{count} of {len(track)} captures: {reason}")
    if (last := next((fix.solution for fix in reversed(track.fixes) if fix.solution), None)) is not None:
        for ris, (position, angles) in enumerate(
            zip(last.ris_positions[: track.description["ris_count"]], np.degrees(last.ris_orientations), strict=False)
        ):
            std = "" if last.ris_position_stds is None else f" ± {last.ris_position_stds[ris]:.2g}"
            typer.echo(f"RIS {ris}: ({', '.join(f'{x:z.4f}' for x in position)}){std} m, yaw {angles[2]:z.2f}°")
