"""`jrcup bound`, `jrcup simulate` and `jrcup map`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import typer

from ..errors import InputError
from ..io.captures import save_capture
from ..io.files import local_path
from ..io.scenarios import load_scenario
from ..simulation.named import NAMED
from ..simulation.recording import record
from ..simulation.scenario import Scenario
from .output import print_json, print_table, tell


def chosen_scenario(path: str | None, snr_db: float | None = None) -> Scenario:
    named = path is None or (path in NAMED and not Path(path).is_file())
    scenario = Scenario.named(path or "paper") if named else load_scenario(str(path))
    return scenario if snr_db is None else scenario.replace(snr_db=snr_db)


def numbers(text: str, option: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{option} takes numbers between commas, not {text!r}") from None


def bound(paths: list[str], snr_db: float | None, as_json: bool, name: str) -> int:
    code = 0
    for path in paths or [None]:  # type: ignore[list-item]
        try:
            scenario = chosen_scenario(path, snr_db)
            bounds = scenario.bounds(calculator=name)
        except InputError as error:
            tell(f"error: {error}")
            code = 2
            continue
        level = scenario.realization.snr_db if scenario.snr_db is None else scenario.snr_db
        parts = {key: part.to_dict() for key, part in [("bias", bounds.bias), ("spread", bounds.spread)] if part}
        if as_json:
            counts = {"solutions": bounds.solutions, "solutions_in_room": bounds.solutions_in_room, **parts}
            print_json(
                {
                    "file": path,
                    "snr_db": level,
                    **bounds.to_dict(),
                    "each_ue_position_m": bounds.ue_positions,
                    "each_ris_position_m": bounds.ris_positions,
                    "each_ue_velocity_m_s": bounds.ue_velocities,
                    "each_bs_position_m": bounds.bs_positions,
                    "each_wall_m": [wall.std for wall in bounds.walls],
                    "each_scatterer_m": [point.std for point in bounds.scatterers],
                    **counts,
                }
            )
            continue
        typer.echo(f"{path or 'The scenario of the paper'}, at an SNR of {level:.2f} dB")
        columns = [bounds.to_dict(), *parts.values()]
        rows = [
            [key, *(f"{column[key]:.5g}" for column in columns)] for key in columns[0] if not np.isnan(columns[0][key])
        ]
        for bs, value in enumerate(() if bounds.bs_positions is None else bounds.bs_positions):
            rows.append([f"bs_position_m of BS {bs}", f"{value:.5g}"])
        rows += [[f"offset_m of wall {index}", f"{wall.std:.5g}"] for index, wall in enumerate(bounds.walls)]
        rows += [[f"position_m of scatterer {n}", f"{point.std:.5g}"] for n, point in enumerate(bounds.scatterers)]
        if len(bounds.ue_positions) > 1:
            rows += [[f"ue_position_m of UE {ue}", f"{value:.5g}"] for ue, value in enumerate(bounds.ue_positions)]
        if len(bounds.ris_positions) > 1:
            rows += [[f"ris_position_m of RIS {ris}", f"{value:.5g}"] for ris, value in enumerate(bounds.ris_positions)]
        for ue, value in enumerate(() if bounds.ue_velocities is None else bounds.ue_velocities):
            rows.append([f"ue_velocity_m_s of UE {ue}", f"{value:.5g}"])
        print_table(["quantity", "bound on the RMSE", *parts], rows)
        if (bounds.solutions or 1) > 1:
            typer.echo(
                f"{bounds.solutions} scenes give the same data; {bounds.solutions_in_room} of them fit the room."
            )
        typer.echo()
    return code


def simulate(path: str | None, out: str, snr_db: float | None, seed: int) -> None:
    if (scenario := chosen_scenario(path, snr_db)).trajectory is not None:
        if Path(out).suffix.lower() in (".npz", ".mat"):
            raise InputError("the scenario has a trajectory, which gives many captures; name a folder with --out")
        _write_all(record(scenario, seed), scenario.trajectory.captures, out)
        return
    save_capture(scenario.simulate(seed=seed), out)
    tell(f"Wrote {out}")


def write_dataset(path: str | None, out: str, snr_db: float | None, count: int, **options: Any) -> None:
    from ..studies.datasets import dataset

    _write_all(dataset(chosen_scenario(path, snr_db), count, **options), count, out)


def _write_all(examples: Iterable[Any], count: int, out: str) -> None:
    from rich.console import Console
    from rich.progress import track

    if any(local_path(out).glob("*.npz")) or any(local_path(out).glob("*.mat")):
        raise InputError(f"{out} already holds captures, which would mix with the new ones; choose an empty folder")
    for index, example in enumerate(track(examples, "Captures", count, console=Console(stderr=True), transient=True)):
        save_capture(example.capture, Path(out) / f"{index:06}.npz", truth=example.truth)
    tell(f"Wrote {count} captures to {out}")


def floor_map(
    path: str | None,
    out: str,
    points: int,
    height: float | None,
    cost_at: str | None,
    snr_db: float | None,
    under: float,
) -> None:
    from ..reports import cost_plot, maps

    scenario = chosen_scenario(path, snr_db)
    if cost_at is not None:
        place = numbers(cost_at, "--cost-at-m")
        if len(place) != 2:
            raise InputError(f"--cost-at-m takes x and y, as --cost-at-m=-2,-3, not {cost_at!r}")
        level = scenario.ue_positions[0, 2] if height is None else height
        try:
            moved = scenario.replace(ue_positions=[[*place, level], *scenario.ue_positions[1:]])
        except InputError:
            raise InputError("--cost-at-m must lie in front of both the BS and the RIS") from None
        cost_plot.cost_surface(moved).save(Path(out) / "cost")
    floor = maps.floor_map(scenario, points=points, height=height)
    floor.plot(under=under).save(Path(out) / "map")
    bounds = floor.ue_bound[~np.isnan(floor.ue_bound)]
    rows = [
        ["points in front of the arrays", f"{bounds.size} of {floor.ue_bound.size}"],
        ["median UE bound (m)", f"{np.median(bounds):.3g}"],
        [f"whole floor under {under:g} m", f"{floor.share_under(under):.1%}"],
        ["bound over 1 m", f"{(bounds > 1).mean():.1%}"],
    ]
    if not np.isnan(floor.solutions).all():
        rows.append(["two or more solutions", f"{(floor.solutions > 1).sum() / bounds.size:.1%}"])
        if scenario.room is not None:
            rows.append(["two or more in the room", f"{(floor.solutions_in_room > 1).sum() / bounds.size:.1%}"])
    print_table([f"floor at {floor.height:g} m", ""], rows)
    tell(f"Wrote the pictures and their numbers to {out}")
