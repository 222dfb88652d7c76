"""A track on the floor beside its error over time, and several trackers' errors over time."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.patches import Rectangle

from ..model.geometry import rotation_matrix
from ..simulation.posterior_bound import PosteriorBound
from ..studies.summaries import groups
from .charts import Chart, Width, add_legend, curve_style, drawing, panels, style
from .facets import facets, log_scale, positive, wide
from .look import Look
from .scene_plot import draw_device, draw_ellipse, draw_map

if TYPE_CHECKING:
    from .results import Results
    from .track import Track

_ELLIPSES, _MARKERS = 30, 10
"""The most that are drawn along one track, and along one curve."""
_RIS = 1
"""The RISs' style, which no UE takes."""


def plot_track(track: "Track", bound: PosteriorBound | None, width: Width) -> Chart:
    with drawing(width):
        figure, (floor, errors) = panels(2, (5.2, 4.2), width)
        _draw_standing(floor, track)
        shown = [track.ue_position_std, track.errors]
        for ue in range(count := track.description["ue_count"]):
            colour, name = style(ue + (ue >= _RIS))["color"], f" of UE {ue}" * (count > 1)
            _draw_walk(floor, track, ue, colour, name)
            errors.plot(
                track.times,
                positive(track.ue_position_std[:, ue]),
                color=colour,
                linestyle="--",
                label=f"stated std{name}",
            )
            if np.isfinite(track.errors[:, ue]).any():
                errors.plot(
                    track.times, positive(track.errors[:, ue]), ".", color=colour, markersize=4, label=f"error{name}"
                )
        if bound is not None:
            shown.append((bound.filtered if track.description["is_causal"] else bound.smoothed).ue_positions)
            errors.plot(bound.times, positive(shown[-1]), color="black", linewidth=0.7, label="posterior bound")
        log_scale(errors, "y", np.concatenate(shown, axis=None))
        errors.set(title="Over time", xlabel="Time (s)", ylabel="UE position (m)")
        floor.set(title="From above, with 95% ellipses", xlabel="x (m)", ylabel="y (m)")
        floor.margins(0.08)
        floor.set_aspect("equal", adjustable="datalim")
        entries = {
            label: handle
            for panel in (floor, errors)
            for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
        }
        add_legend(figure, list(entries.items()), "lower")
    return Chart(figure, track.table)


def _draw_standing(panel: Any, track: "Track") -> None:
    described = track.description
    if described["room"] is not None:
        low, high = np.array(described["room"])[:, :2]
        panel.add_patch(Rectangle(low, *(high - low), fill=False, color="0.6", label="room"))
    for position, rotation in zip(
        described["bs_positions"], rotation_matrix(described["bs_orientations"]), strict=True
    ):
        if np.isfinite(position).all():
            draw_device(panel, position[:2], rotation[:2, 0], color="black", marker="^", label="BS")
    if (last := next((fix.solution for fix in reversed(track.fixes) if fix.solution), None)) is not None:
        draw_map(panel, last, [0, 1])
        for position in () if last.bs_positions is None else last.bs_positions:
            draw_device(panel, position[:2], None, color="black", marker="^", label="BS")
        for position, rotation in zip(last.ris_positions, rotation_matrix(last.ris_orientations), strict=True):
            if np.isfinite(position).all():
                draw_device(panel, position[:2], rotation[:2, 0], label="RIS", **style(_RIS))


def _draw_walk(panel: Any, track: "Track", ue: int, colour: str, name: str) -> None:
    places, entries = track.ue_positions[:, ue, :2], slice(3 * ue, 3 * ue + 2)
    if truths := [truth.ue_positions[ue, :2] for truth in track.truths if truth is not None]:
        panel.plot(*np.transpose(truths), color="0.8", linewidth=4, label="true walk", zorder=2)
    panel.plot(*places.T, color=colour, label=f"track{name}", zorder=3)
    if (doubted := places[[fix.status != "ok" for fix in track.fixes]]).size:
        panel.plot(*doubted.T, "x", color=colour, markersize=4, label="not ok", zorder=3)
    if (predicted := places[[fix.reason.startswith("predicted") for fix in track.fixes]]).size:
        panel.plot(*predicted.T, "o", color=colour, markerfacecolor="white", markersize=4, label="predicted", zorder=3)
    for fix in track.fixes[:: -(-len(track) // _ELLIPSES)]:
        if fix.covariance is not None and np.isfinite(block := fix.covariance[entries, entries]).all():
            draw_ellipse(panel, fix.ue_positions[ue], block, color=colour, alpha=0.3, linewidth=0)


def plot_over_time(results: "Results", look: Look) -> Chart:
    table = results.over_time()
    names = list(table["pipeline"].unique())
    with drawing(look.width):
        (figure, shown), entries = facets(table, results.swept, look.width), {}
        for panel, cells in shown:
            for labels, rows in groups(cells, ["pipeline"]):
                marks = curve_style(names.index(name := labels["pipeline"]))
                every = -(-len(rows) // _MARKERS)
                (entries[name],) = panel.plot(rows["time_s"], positive(rows["rmse"]), markevery=every, **marks)
                panel.plot(rows["time_s"], positive(rows["bound"]), color=marks["color"], linewidth=0.6)
            log_scale(panel, "y", cells[["rmse", "bound"]])
        if table["bound"].notna().any():
            (entries["each one's bound"],) = panel.plot([], [], color="0.4", linewidth=0.6)
        look.finish(figure, "Time (s)", "RMSE of UE position (m)\nover the answered captures", list(entries.items()))
    return Chart(figure, wide(table, [*results.swept, "time_s"], ["rmse", "bound", "std", "answered"]))
