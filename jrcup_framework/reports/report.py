"""The summary, the figures and the HTML report of a comparison."""

import base64
import json
import re
from collections.abc import Iterator, Mapping
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np

from ..io.files import PathLike, local_path, writing
from ..io.outputs import replacing
from ..model.bounds import UE_ORIENTATION
from ..options import from_si, option_keys
from ..simulation.scenario import Scenario
from ..studies.gospa import PARTS_OF_GOSPA
from . import tables
from .lettering import TITLES

if TYPE_CHECKING:
    from .charts import Chart
    from .results import Results


def write_report(results: "Results", out: PathLike) -> None:
    with replacing(local_path(out)) as folder:
        tables.write_csv(results.summary(), folder / "summary.csv")
        (folder / "summary.tex").write_text(results.to_latex(), "utf-8")
        pictures = {name: saved_picture(chart, folder / name) for name, chart in _charts(results)}
        write_page("report.html.jinja", folder / "report.html", pictures=pictures, **_content(results))


def _charts(results: "Results") -> Iterator[tuple[str, "Chart"]]:
    description, known = results.description, tables.open_quantities(results)
    turn = "ris_yaw_deg" if (description["scenario"] or {}).get("known_tilt") else "ris_orientation_deg"
    for name in ("ue_position_m", "ris_position_m", turn, "clock_bias_s", UE_ORIENTATION):
        if name in known:
            yield f"rmse_{name}", results.plot_rmse(name)
    for index, name in enumerate(description["metrics"]):
        if name not in PARTS_OF_GOSPA:
            yield f"metric_{name if re.fullmatch('[a-z][a-z0-9_]{,40}', name) else index}", results.plot_metric(name)
    if "capture0_time_s" in results.trials:
        yield "over_time", results.plot_over_time()
    if not tables.is_of_bounds(results):
        yield from {"cdf": results.plot_cdf(), "outage": results.plot_outage()}.items()
        yield from {"std": results.plot_std(), "time": results.plot_time()}.items()


def _content(results: "Results") -> dict[str, Any]:
    description, others = results.description, tables.open_quantities(results)[1:]
    names, has_errors = list(description["rivals"]), not tables.is_of_bounds(results)
    pairs = list(combinations(names, 2)) if len(names) <= 4 else [(names[0], other) for other in names[1:]]
    return {
        "description": description,
        "has_errors": has_errors,
        "headline": tables.headline_table(results),
        "others": others and tables.quantities_table(results, others, [TITLES[name] for name in others]),
        "cautions": tables.cautions(results),
        "paired": tables.paired_table(results, pairs),
        "outage": has_errors and tables.outage_table(results, (0.01, 0.1, 1.0)),
        "reasons": _reasons(results),
        "pipelines": has_errors and _pipelines(description),
        "scenario": _scenario(description),
        "sweep": {key: _short(values) for key, values in description["sweep"].items()},
        "redraw": [_short(item) for item in description["redraw"]],
    }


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
    """A column for each labelled scenario."""
    scenarios = description["scenarios"] or {"value": description["scenario"] or {}}
    keys, rows = option_keys(Scenario), []
    for name in description["scenario"] or ():
        key, values = keys.get(name, name), [fields[name] for fields in scenarios.values()]
        if name in description["sweep"] or key in description["sweep"]:
            rows.append([key, *["swept"] * len(values)])
        elif any(value is not None for value in values):
            in_units = [np.asarray(from_si(key, value)).tolist() if key != name else value for value in values]
            rows.append([key, *map(_short, in_units)])
    return ["key", *scenarios], rows
