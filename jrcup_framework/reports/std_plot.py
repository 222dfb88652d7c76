"""The stated uncertainty against the real error."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..studies.summaries import groups, honesty
from .charts import Chart, drawing, panels, style, wrapped
from .facets import log_scale, summary_of
from .look import Look

if TYPE_CHECKING:
    from .results import Results

_MAX_POINTS = 2000
_MARKERS = {"ok": "o", "ambiguous": "^", "unreliable": "x"}


def stated_std(results: "Results", look: Look) -> Chart:
    """A panel for each pipeline, with an even choice of its trials. The figures in its title cover them all."""
    summary_of(results, "ue_position_m")
    columns = ["pipeline", "status", "ue_position_std_m", "error_ue_position_m"]
    every, shown, entries = list(groups(results.trials[columns], ["pipeline"])), [], {}
    with drawing(look.width):
        figure, axes = panels(len(every), width=look.width)
        inches = figure.get_figwidth() / axes[0].get_gridspec().ncols - 0.4
        for panel, (labels, rows) in zip(axes, every, strict=True):
            rms, past, count = honesty(rows)
            verdict = f"ok: {rms:.2f} std RMS, {past} of {count} past 4 std" if count else "no ok fix with a std"
            panel.set_title(wrapped(f"{labels['pipeline']}\n{verdict}", inches))
            values = rows[columns[2:]]
            rows = rows[((values > 0) & np.isfinite(values)).all(axis=1)]
            shown.append(rows := rows.iloc[:: -(-len(rows) // _MAX_POINTS) or 1])
            if rows.empty:
                continue
            for index, (status, marker) in enumerate(_MARKERS.items()):
                if len(with_status := rows[rows["status"] == status]):
                    marks = style(index) | {
                        "marker": marker,
                        "linestyle": "",
                        "markersize": 3,
                        "markerfacecolor": "none",
                    }
                    (entries[status],) = panel.plot(
                        *with_status[columns[2:]].to_numpy().T, markeredgewidth=0.6, **marks
                    )
            ends = rows["ue_position_std_m"].agg(["min", "max"]).to_numpy() * [0.5, 2]
            (entries["1 std"],) = panel.plot(ends, ends, "k", linewidth=0.8)
            (entries["4 std"],) = panel.plot(ends, 4 * ends, "k--", linewidth=0.8)
            log_scale(panel, "x", ends)
            log_scale(panel, "y", ends)
        in_order = sorted(entries.items(), key=lambda entry: entry[0] not in _MARKERS)
        look.finish(figure, "Stated std of UE position (m)", "Error of UE position (m)", in_order)
    return Chart(figure, pd.concat(shown, ignore_index=True))
