"""The summary, the figures and the HTML report of a comparison."""

import base64
import json
from collections.abc import Mapping
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np

from ..io.files import PathLike, local_path, writing
from ..model.bounds import QUANTITIES, UE_ORIENTATION
from ..options import from_si, option_keys
from ..simulation.scenario import Scenario
from . import tables
from .lettering import TITLES

if TYPE_CHECKING:
    from .charts import Chart
    from .results import Results


def write_report(results: "Results", out: PathLike) -> None:
    description, folder = results.description, local_path(out)
    tables.write_csv(results.summary(), folder / "summary.csv")
    with writing(folder / "summary.tex") as temporary:
        temporary.write_text(results.to_latex(), "utf-8")
    known = [name for name in QUANTITIES if name in set(results.summary()["quantity"])]
    turn = "ris_yaw_deg" if (description["scenario"] or {}).get("known_tilt") else "ris_orientation_deg"
    charts = {"rmse_ue_position_m": results.plot_rmse(), "cdf": results.plot_cdf(), "time": results.plot_time()}
    shown = "ris_position_m", turn, "clock_bias_s", UE_ORIENTATION
    charts |= {f"rmse_{name}": results.plot_rmse(name) for name in shown if name in known}
    charts |= {"std": results.plot_std(), "outage": results.plot_outage()}
    charts |= {"over_time": results.plot_over_time()} if "capture0_time_s" in results.trials else {}
    pictures = {name: saved_picture(chart, folder / name) for name, chart in charts.items()}
    names = list(description["rivals"])
    pairs = list(combinations(names, 2)) if len(names) <= 4 else [(names[0], other) for other in names[1:]]
    write_page(
        "report.html.jinja",
        folder / "report.html",
        description=description,
        headline=tables.headline_table(results),
        others={TITLES[quantity]: tables.headline_table(results, quantity) for quantity in known[1:]},
        cautions=tables.cautions(results),
        paired=tables.paired_table(results, pairs),
        outage=tables.outage_table(results, (0.01, 0.1, 1.0)),
        reasons=_reasons(results),
        pictures=pictures,
        pipelines=_pipelines(description),
        scenario=_scenario(description),
        sweep={key: _short(values) for key, values in description["sweep"].items()},
        redraw=[_short(item) for item in description["redraw"]],
    )


def saved_picture(chart: "Chart", stem: Path) -> dict[str, Any]:
    """Saves the chart, and gives what a page needs to hold it."""
    chart.save(stem)
    data = base64.b64encode(Path(f"{stem}.png").read_bytes()).decode()
    return {"data": data, "width": round(96 * chart.figure.get_figwidth())}


def write_page(template: str, path: Path, **content: Any) -> None:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    with writing(path) as temporary:
        temporary.write_text(pages.get_template(template).render(content), "utf-8")


def _reasons(results: "Results") -> tables.Table:
    """The commonest few for each pipeline and status, with the rest counted together."""
    rows = []
    for name, status, counts in tables.reason_counts(results):
        rows += [[name, status, str(count), reason] for reason, count in counts.iloc[:3].items()]
        if len(counts) > 3:
            rows.append([name, status, str(counts.iloc[3:].sum()), f"{len(counts) - 3} other messages"])
    return ["pipeline", "status", "trials", "reason"], rows


def _short(value: Any) -> str:
    """A plain value in a line; the whole of it is in `trials.parquet`."""
    if isinstance(value, Mapping) and "name" in value:
        options = [f"{key}={_short(item)}" for key, item in value.items() if key != "name" and item is not None]
        return f"{value['name']}({', '.join(options)})" if options else str(value["name"])
    if isinstance(value, list) and len(value) <= 24:
        text = f"[{', '.join(map(_short, value))}]"
    else:
        text = tables.label(value) if isinstance(value, str | float) else json.dumps(value)
    return text if len(text) <= 300 else f"{text[:80]}…"


def _pipelines(description: Mapping[str, Any]) -> tables.Table:
    rows = []
    for name, rival in description["rivals"].items():
        own = rival["estimator"], *rival["refiners"], rival["localizer"], description["trackers"].get(name)
        stages = " → ".join(map(_short, filter(None, own)))
        rows.append([name, stages, _short(description["beams"].get(name, "the scenario's"))])
    return ["pipeline", "stages", "beams"], rows


def _scenario(description: Mapping[str, Any]) -> tables.Table:
    keys, rows = option_keys(Scenario), []
    for name, value in (description["scenario"] or {}).items():
        key = keys.get(name, name)
        if name in description["sweep"] or key in description["sweep"]:
            rows.append([key, "swept"])
        elif value is not None:
            rows.append([key, _short(np.asarray(from_si(key, value)).tolist() if key != name else value)])
    return ["key", "value"], rows
