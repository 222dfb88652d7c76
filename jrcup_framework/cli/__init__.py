"""The `jrcup` command. Each command imports what it needs, so that help is quick."""

import sys
import warnings
from typing import Annotated, Any

import typer

from .. import __version__
from ..errors import InputError

app = typer.Typer(
    help="Joint RIS calibration and user positioning. Exit 2 means bad input.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_SCENARIO_HELP = (
    "A TOML file, a workspace of the paper's MATLAB code, or a name: paper (the default), keykhosravi, zheng, "
    "blocked-near-field, two-riss."
)
Scenario = Annotated[str | None, typer.Argument(metavar="[SCENARIO]", help=_SCENARIO_HELP, show_default=False)]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object a line.")]
Snr = Annotated[float | None, typer.Option(metavar="DB", help="Scale the noise to this SNR in dB.")]
Redraw = Annotated[
    list[str] | None, typer.Option(metavar="WHAT", help="Draw anew each time: beams, ue, ris, clock, phases, scene.")
]
Workers = Annotated[int | None, typer.Option(min=1, help="Local processes. Default: one a core, up to 4.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
Fresh = Annotated[bool, typer.Option("--fresh", help="Reuse no stored row.")]
TimeLimit = Annotated[float | None, typer.Option(metavar="SECONDS", help="For each fix.")]
Trackers = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="Or FILE.py:NAME. Repeats. For walks. Default: filter and smoother."),
]
Seed = Annotated[int, typer.Option(min=0, help="Seeds all randomness.")]


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"jrcup-framework {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    pass


@app.command()
def estimate(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Captures: .npz, .mat or HDF5.")],
    pipeline: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Repeat to run several. Default: auto.")
    ] = None,
    as_json: Json = False,
    plot: Annotated[
        str | None, typer.Option(metavar="FILE", help="Draw the scene to a .png, .pdf or .svg, numbered if several.")
    ] = None,
    calibration: Annotated[str | None, typer.Option(metavar="FILE", help="From `jrcup calibrate`.")] = None,
    time_limit: TimeLimit = None,
) -> None:
    """Find the UEs and the RIS in each capture."""
    from . import estimating

    raise typer.Exit(estimating.run(files, pipeline or ["auto"], as_json, plot, calibration, time_limit))


@app.command()
def track(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Captures with time_s, or folders of them.")],
    tracker: Annotated[str, typer.Option(metavar="NAME", help="filter, smoother, or FILE.py:NAME.")] = "filter",
    process_noise: Annotated[
        str | None,
        typer.Option(metavar="X,Y,Z", help="The density of a white acceleration in m²/s³. Default: estimated."),
    ] = None,
    clock_noise: Annotated[
        float | None, typer.Option(metavar="DENSITY", help="The same for the clock bias in s²/s³, if it drifts.")
    ] = None,
    pipeline: Annotated[str, typer.Option(metavar="NAME", help="Finds each capture's paths.")] = "auto",
    as_json: Json = False,
    out: Annotated[
        str | None, typer.Option(metavar="FILE", help="A .parquet for the track, or a .csv for its table.")
    ] = None,
    plot: Annotated[str | None, typer.Option(metavar="FILE", help="Draw the track to a .png, .pdf or .svg.")] = None,
    calibration: Annotated[str | None, typer.Option(metavar="FILE", help="From `jrcup calibrate`.")] = None,
    time_limit: TimeLimit = None,
) -> None:
    """Follow moving UEs through a recording, and learn the RIS's pose on the way."""
    from . import tracking

    options = {"process_noise": process_noise, "clock_noise": clock_noise}
    others = {"out": out, "plot": plot, "calibration": calibration, "time_limit": time_limit}
    raise typer.Exit(tracking.run(files, tracker, options, pipeline, as_json, **others))


@app.command()
def check(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Captures: .npz, .mat or HDF5.")],
    as_json: Json = False,
) -> None:
    """Say what was read, and which slip would explain a bad fit."""
    from . import checking

    raise typer.Exit(checking.run(files, as_json))


@app.command()
def calibrate(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Captures of one set-up, surveyed or not.")],
    out: Annotated[str, typer.Option(metavar="FILE", help="Gets the calibration.")],
    learn: Annotated[
        list[str] | None,
        typer.Option(
            metavar="WHAT",
            help="Any of: pose, delay, chains, states, elements, profiles, band, clutter. Default: what helps.",
        ),
    ] = None,
    plot: Annotated[
        str | None, typer.Option(metavar="FILE", help="Draw the response and the errors to a .png, .pdf or .svg.")
    ] = None,
) -> None:
    """Learn what stays fixed over many captures."""
    from . import calibrating

    calibrating.run(files, out, learn, plot)


@app.command()
def compare(
    scenario: Scenario = None,
    pipeline: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Or FILE.py:NAME. Repeats. Default: all that suit the scenario."),
    ] = None,
    snr: Annotated[
        str | None, typer.Option(metavar="DB,DB", help="As --snr=-10,0,10. Default: the scenario's snr_db, or 0,10,20.")
    ] = None,
    sweep: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B", help="As ris_power_dbm=-10,0 or somp.dictionary_size=256,4096."),
    ] = None,
    beams: Annotated[
        list[str] | None, typer.Option(metavar="PIPELINE=DESIGN", help="Give a pipeline its own beams and bound.")
    ] = None,
    redraw: Redraw = None,
    trials: Annotated[
        int | None, typer.Option(min=1, help="For each point. Default: 100, or 30 with no argument.")
    ] = None,
    seed: Seed = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: Annotated[str, typer.Option(metavar="DIR", help="A run into the same folder resumes.")] = "jrcup-results",
    bound: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Repeat for each. Default: crlb.")] = None,
    captures: Annotated[
        list[str] | None, typer.Option(metavar="FILE_OR_FOLDER", help="Recorded captures with true_* keys. Repeats.")
    ] = None,
    fresh: Fresh = False,
    time_limit: TimeLimit = None,
    tracker: Trackers = None,
) -> None:
    """Compare pipelines head to head, and write a report. Alone, it shows the paper's scene among echoes."""
    from . import comparing

    options: dict[str, Any] = {
        "trials": trials,
        "seed": seed,
        "workers": workers,
        "scheduler": scheduler,
        "redraw": redraw or (),
    }
    options |= {"bounds": bound, "captures": captures, "fresh": fresh, "time_limit": time_limit, "trackers": tracker}
    comparing.run(scenario, pipeline or [], snr, sweep or [], beams or [], out, options)


@app.command()
def benchmark(
    out: Annotated[str, typer.Option(metavar="DIR", help="A run into the same folder resumes.")] = "jrcup-benchmark",
    pipeline: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Or FILE.py:NAME. Repeats. Your own join the standard ones, unless you name built-in ones too.",
        ),
    ] = None,
    task: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Repeat for each. Default: all.")] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Only a few trials of each task.")] = False,
    max_trials: Annotated[int | None, typer.Option(min=1, help="Only the first so many of each task.")] = None,
    data: Annotated[
        list[str] | None,
        typer.Option(metavar="FOLDER", help="With the ray-traced factory or the OpenRIS sets. Repeats."),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    time_limit: TimeLimit = None,
    fresh: Fresh = False,
    tracker: Trackers = None,
) -> None:
    """Run the standard tasks, and write their league table."""
    from . import benchmarking

    options = {"tasks": task, "quick": quick, "data": data or (), "scheduler": scheduler, "time_limit": time_limit}
    benchmarking.run(pipeline or [], out, workers, options | {"fresh": fresh, "max_trials": max_trials}, tracker or [])


@app.command()
def bound(
    scenarios: Annotated[list[str] | None, typer.Argument(metavar="[SCENARIO]...", help=_SCENARIO_HELP)] = None,
    snr: Snr = None,
    as_json: Json = False,
    name: Annotated[str, typer.Option("--bound", metavar="NAME", help="crlb, mcrb, or a plugin's.")] = "crlb",
) -> None:
    """Print lower bounds on the errors."""
    from . import scenarios as commands

    raise typer.Exit(commands.bound(scenarios or [], snr, as_json, name))


@app.command()
def simulate(
    out: Annotated[
        str, typer.Option(metavar="FILE", help="Ends in .npz or .mat. With --count or a trajectory, a folder.")
    ],
    scenario: Scenario = None,
    snr: Snr = None,
    seed: Seed = 0,
    count: Annotated[int | None, typer.Option(min=1, help="Write so many captures, each with its truth.")] = None,
    redraw: Redraw = None,
    workers: Annotated[int, typer.Option(min=1, help="Local processes.")] = 1,
) -> None:
    """Write a simulated capture, a labelled data set, or the recording along a scenario's trajectory."""
    from . import scenarios

    if count is not None:
        scenarios.write_dataset(scenario, out, snr, count, redraw=redraw or (), seed=seed, workers=workers)
    elif redraw:
        raise InputError("--redraw is for a data set; give --count too")
    else:
        scenarios.simulate(scenario, out, snr, seed)


@app.command("map")
def floor_map(
    out: Annotated[str, typer.Option(metavar="DIR", help="Gets the pictures and their numbers.")],
    scenario: Scenario = None,
    points: Annotated[int, typer.Option(min=2, max=2000, help="Along each side.")] = 100,
    height: Annotated[float | None, typer.Option("--height-m", help="Default: the first UE's.")] = None,
    cost_at: Annotated[
        str | None,
        typer.Option("--cost-at-m", metavar="X,Y", help="Also draw the grid search's cost with the UE here."),
    ] = None,
    snr: Snr = None,
    under: Annotated[float, typer.Option("--under-m", help="Give the share of the floor under this bound.")] = 0.1,
) -> None:
    """Map the bound, and the places with two solutions, over the floor."""
    from . import scenarios

    scenarios.floor_map(scenario, out, points, height, cost_at, snr, under)


@app.command()
def plugins(as_json: Json = False) -> None:
    """List every component and pipeline, with its options and origin."""
    from . import listing

    listing.run(as_json)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    typer.echo(f"warning: {message}", err=True)


def main() -> None:
    warnings.showwarning = _show_warning
    try:
        app(prog_name="jrcup")
    except InputError as error:
        typer.echo(f"error: {error}", err=True)
        sys.exit(2)
