"""A fix drawn from above and from the side."""

import math
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.patches import Ellipse, Rectangle

from ..errors import InputError
from ..io.files import PathLike
from ..model.atoms import AnyArray
from ..model.fields import Array
from ..model.fix import Fix
from ..model.geometry import rotation_matrix
from ..model.scene import Solution
from ..model.setup import Setup
from .charts import Chart, Width, add_legend, check_picture_name, drawing, panels, style, wrapped

_NINETY_FIVE = math.sqrt(-2 * math.log(0.05))
"""The radius, in standard deviations, that holds 95% of a normal distribution in a plane."""
_ON_EDGE = 0.98
"""The share of a wall's normal that must lie in the plane of a view."""


def has_front(array: AnyArray) -> bool:
    """Whether a BS's array hears one side only."""
    return array.size > 1 and array.is_flat


def draw_device(panel: Any, position: Array, normal: Array | None, **marks: Any) -> None:
    """A marker at `position` (2,), with an arrow of fixed size along the array's `normal` (2,)."""
    panel.plot(*position, linestyle="", markersize=7, zorder=4, clip_on=False, **marks)
    if normal is not None and np.hypot(*normal) > 0.2:
        arrow = {"arrowstyle": "<-", "color": marks["color"], "shrinkB": 4}
        panel.annotate("", position, 26 * normal, textcoords="offset points", arrowprops=arrow)


def draw_ellipse(panel: Any, position: Array, covariance: Array, **look: Any) -> None:
    """The one that holds 95% of a normal distribution, for a `covariance` (2, 2)."""
    variances, vectors = np.linalg.eigh(covariance)
    width, height = 2 * _NINETY_FIVE * np.sqrt(variances.clip(0))
    angle = math.degrees(math.atan2(vectors[1, 0], vectors[0, 0]))
    # As an artist it leaves the limits alone, which a blind spot's ellipse would blow up.
    panel.add_artist(Ellipse((position[0], position[1]), width, height, angle=angle, zorder=5, **look))


def plot_fix(fix: Fix, setup: Setup, path: PathLike | None = None, *, title: str = "", width: Width = None) -> Chart:
    """A chart of the BSs, RISs and UEs with 95% ellipses, the alternatives, walls and scatterers. `path` saves it."""
    if not isinstance(setup, Setup):
        raise InputError(f"plot_fix takes the fix and capture.setup, not a {type(setup).__name__}")
    if path is not None:
        check_picture_name(path)
    solutions = [] if fix.solution is None else [fix.solution, *fix.alternatives]
    with drawing(width):
        figure, axes = panels(2, (5.2, 4.6), width)
        for panel, plane, name in zip(axes, ([0, 1], [0, 2]), ("From above", "From the side"), strict=True):
            _draw_view(panel, setup, solutions, plane)
            panel.set(title=name, xlabel="x (m)", ylabel=f"{'xyz'[plane[1]]} (m)")
        handles, labels = axes[0].get_legend_handles_labels()
        add_legend(figure, list(dict(zip(labels, handles, strict=True)).items()), "lower")
        heading = ": ".join(filter(None, [title, fix.status.value]))
        figure.suptitle(wrapped("\n".join(filter(None, [heading, fix.reason])), figure.get_figwidth()))
    rows = [
        (rank, device, *position)
        for rank, solution in enumerate(solutions)
        for device, position in [
            *product(["ris"], solution.ris_positions[: setup.ris_count]),
            *product(["ue"], solution.ue_positions),
            *(("scatterer", point.position) for point in solution.scatterers),
        ]
    ]
    chart = Chart(figure, pd.DataFrame(rows, columns=["solution", "device", "x_m", "y_m", "z_m"]))
    if path is not None:
        chart.save(path)
    return chart


def _draw_view(panel: Any, setup: Setup, solutions: list[Solution], plane: list[int]) -> None:
    if setup.room is not None:
        low, high = setup.room[:, plane]
        panel.add_patch(Rectangle(low, *(high - low), fill=False, color="0.6", label="room"))
    stations = setup.bs_positions if not solutions or solutions[0].bs_positions is None else solutions[0].bs_positions
    for position, rotation in zip(stations, setup.bs_rotations, strict=True):
        normal = rotation[plane, 0] if has_front(setup.bs_array) else None
        if np.isfinite(position).all() and not setup.monostatic:
            draw_device(panel, position[plane], normal, color="black", marker="^", label="BS")
    if solutions:
        draw_map(panel, solutions[0], plane)
    for rank, solution in enumerate(solutions):
        _draw_solution(panel, setup, solution, plane, alternative=rank > 0)
    panel.margins(0.12)
    panel.set_aspect("equal", adjustable="datalim")


def draw_map(panel: Any, solution: Solution, plane: list[int]) -> None:
    """The scatterers, and each wall that stands on edge in this view, as far as the other walls let it be seen."""
    for point in solution.scatterers:
        panel.plot(*point.position[plane], "*", color=style(2)["color"], markersize=8, label="scatterer", zorder=4)
    inside = np.nanmean(solution.ue_positions, 0)
    walls = [wall for wall in solution.walls if np.linalg.norm(wall.normal[plane]) > _ON_EDGE]
    normals = np.reshape([wall.normal[plane] for wall in walls], (-1, 2))
    heights = np.array([wall.normal @ inside - wall.offset for wall in walls])
    for normal, height in zip(normals, heights, strict=True):
        foot, along = -height * normal / (normal @ normal), np.array([-normal[1], normal[0]])
        points = foot + np.linspace(-2, 2, 801)[:, None] * heights.max() * along
        points = points[(points @ normals.T + heights > -1e-6).all(1)] + inside[plane]
        panel.plot(*points.T, color=style(3)["color"], linewidth=2.2, label="wall", zorder=3)


def _draw_solution(panel: Any, setup: Setup, solution: Solution, plane: list[int], *, alternative: bool) -> None:
    scene = solution.parameters(setup)
    headings = np.full((setup.ue_count, 3), np.nan) if solution.ue_orientations is None else solution.ue_orientations
    normals = rotation_matrix(np.vstack([headings, solution.ris_orientations]))[:, plane, 0]
    for device, coordinates in enumerate([*scene.index("ue_positions"), *scene.index("ris_positions")]):
        position, normal, is_ris = scene.vector[coordinates], normals[device], device >= setup.ue_count
        if np.isnan(position).any():
            continue
        marks = style(int(is_ris)) | ({"markerfacecolor": "none"} if alternative else {})
        name = ("alternative " if alternative else "") + ("RIS" if is_ris else "UE")
        draw_device(panel, position[plane], normal, label=name, **marks)
        name = f"RIS {device - setup.ue_count}" if is_ris else f"UE {device}"
        ends = {f"BS {bs}": end for bs, end in enumerate(scene["bs_positions"])}
        ends |= {} if is_ris else {f"RIS {ris}": end for ris, end in enumerate(solution.ris_positions)}
        for end in (end for to, end in ends.items() if f"{name} to {to}" not in solution.blocked):
            panel.plot(*np.array([position, end]).T[plane], ":" if alternative else "-", color="0.75", linewidth=0.7)
        entries = coordinates[plane]
        if solution.covariance is None or not np.isfinite(block := solution.covariance[np.ix_(entries, entries)]).all():
            continue
        draw_ellipse(panel, position[plane], block, color=marks["color"], alpha=0.35)
        if not alternative and block.any():
            std = math.sqrt(solution.covariance.diagonal()[coordinates].sum())
            panel.annotate(f"± {std:.2g} m", position[plane], (0, -15), textcoords="offset points", ha="center", size=8)
