"""The stated uncertainty against the real error."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..studies.summaries import groups
from .charts import Chart, panels, plain, style

if TYPE_CHECKING:
    from .results import Results

_MAX_POINTS = 2000
_STATUSES = ("ok", "ambiguous", "unreliable")


def stated_std(results: "Results") -> Chart:
    """A panel for each pipeline, with an even choice of its trials. The figures in its title cover them all."""
    columns = ["pipeline", "status", "ue_position_std_m", "error_ue_position_m"]
    every, shown = list(groups(results.trials[columns], ["pipeline"])), []
    figure, axes = panels(len(every))
    for panel, (labels, rows) in zip(axes, every, strict=True):
        ok = rows[rows["status"] == "ok"]
        scores = (ok["error_ue_position_m"] / ok["ue_position_std_m"]).dropna()
        verdict = f"ok: error over std {np.sqrt((scores**2).mean()):.2f} RMS, {(scores > 4).sum()} of {len(ok)} past 4"
        panel.set_title(
            f"{plain(labels['pipeline'])}\n{verdict if len(scores) else 'no ok fix with a std'}", fontsize="medium"
        )
        values = rows[columns[2:]]
        rows = rows[((values > 0) & np.isfinite(values)).all(axis=1)]
        shown.append(rows := rows.iloc[:: -(-len(rows) // _MAX_POINTS) or 1])
        panel.set(xlabel="Stated std of the UE's position (m)", ylabel="Error (m)")
        if rows.empty:
            continue
        for index, status in enumerate(_STATUSES):
            if len(own := rows[rows["status"] == status]):
                panel.loglog(
                    *own[columns[2:]].to_numpy().T, linestyle="", markersize=2, alpha=0.6, label=status, **style(index)
                )
        ends = rows["ue_position_std_m"].agg(["min", "max"]).to_numpy() * [0.5, 2]
        panel.plot(ends, ends, "k", linewidth=0.8, label="1 std")
        panel.plot(ends, 4 * ends, "k--", linewidth=0.8, label="4 std")
        panel.tick_params(which="minor", labelbottom=False, labelleft=False)
        panel.legend(fontsize="x-small")
    return Chart(figure, pd.concat(shown, ignore_index=True))
