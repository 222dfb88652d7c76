"""The bound and the number of solutions over the floor."""

from typing import Any

import attrs
import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.patches import Patch

from ..errors import InputError
from ..interfaces import BoundCalculator
from ..io.files import PathLike
from ..model.fields import Array, checked_array
from ..model.geometry import rotation_matrix
from ..registry import create
from ..simulation.scenario import Scenario
from .charts import Chart, Width, add_legend, drawing, panels, plain_log_ticks
from .scene_plot import draw_device, has_front

_KINDS = {"one solution": "#DADADA", "several, one in the room": "#56B4E9", "several": "#9A3F00"}
"""From light to dark, for grey print."""
_WIDEST_SCALE = 1000
"""Of the least bound. Near a blind line the bound grows without limit, and would leave no colours for the rest."""


@attrs.frozen(kw_only=True, eq=False, repr=False)
class FloorMap:
    """Bounds with the first UE at each place of a grid. NaN marks where it cannot stand, or nothing was counted."""

    scenario: Scenario
    """The scenario that was mapped."""
    x: Array
    """(X,) the places along x, in m."""
    y: Array
    """(Y,) the places along y, in m."""
    height: float
    """The UE's height in m."""
    ue_bound: Array
    """(Y, X) the bound on the UE's position in m. It is infinite where the geometry is singular."""
    ris_bound: Array
    """(Y, X) the bound on the RIS's position in m."""
    solutions: Array
    """(Y, X) how many scenes give the same channel parameters."""
    solutions_in_room: Array
    """(Y, X) how many of those scenes lie within the room."""

    def share_under(self, bound: float) -> float:
        """The share of the whole floor on which the UE's bound is under so many m. A place behind an array is not."""
        if not (limit := float(checked_array(bound, "bound", ()))) > 0:
            raise InputError(f"bound must be above 0 m, not {limit:g}")
        return float((self.ue_bound < limit).mean())

    def draw_bound(self, panel: Any, limits: tuple[float, float] | None = None, *, under: float | None = None) -> None:
        """Draws the UE's bound on matplotlib axes, with a colour scale between `limits` in m.

        What lies beyond the scale has a colour of its own, at the bar's end. `under` draws that bound's contour.
        """
        finite = self.ue_bound[np.isfinite(self.ue_bound) & (self.ue_bound > 0)]
        least, most = (finite.min(), finite.max()) if finite.size else (0.01, 100)
        low, high = limits or (0.99 * least, 1.01 * min(most, _WIDEST_SCALE * least))
        shown, colours = np.clip(self.ue_bound, low / 10, 10 * high), colormaps["viridis"]
        colours = colours.with_extremes(under="black", over="#D01C8B", bad="white")
        mesh = panel.pcolormesh(self.x, self.y, shown, norm=LogNorm(low, high), cmap=colours, rasterized=True)
        extend = [["neither", "max"], ["min", "both"]][bool((shown < low).any())][bool((shown > high).any())]
        bar = panel.figure.colorbar(mesh, ax=panel, label="Bound on UE position (m)", extend=extend)
        plain_log_ticks(bar.ax.yaxis, low, high)
        title = f"UE at a height of {self.height:g} m"
        if under is not None:
            title += f"\n{self.share_under(under):.0%} of the floor is under {under:g} m"
            if least < under < most:
                panel.contour(self.x, self.y, self.ue_bound, [under], colors="white", linewidths=0.8)
        panel.set_title(title, fontsize="medium")
        self._draw_devices(panel)

    def plot(self, *, under: float | None = None, width: Width = None) -> Chart:
        """A chart of the UE's bound, and of the places with several solutions. `width` is "column" or "page"."""
        counted = not np.isnan(self.solutions).all()
        with drawing(width):
            figure, axes = panels(1 + counted, (5.2, 4.6), width)
            self.draw_bound(axes[0], under=under)
            entries = {}
            if counted:
                kinds = np.where(self.solutions > 0, (self.solutions > 1) * 1.0 + (self.solutions_in_room > 1), np.nan)
                colours = ListedColormap(list(_KINDS.values()))
                axes[1].pcolormesh(self.x, self.y, kinds, cmap=colours, vmin=0, vmax=2, rasterized=True)
                axes[1].set_title("Scenes that give the same data")
                self._draw_devices(axes[1])
                entries = {name: Patch(color=colour) for name, colour in _KINDS.items()}
            if np.isnan(self.ue_bound).any():
                entries["behind an array"] = Patch(facecolor="white", edgecolor="0.6")
            add_legend(figure, list(entries.items()), "lower")
        return Chart(figure, self.table())

    def table(self) -> pd.DataFrame:
        """A table with one row for each place."""
        x, y = np.meshgrid(self.x, self.y)
        columns = {"x_m": x, "y_m": y, "ue_position_m": self.ue_bound, "ris_position_m": self.ris_bound}
        columns |= {"solutions": self.solutions, "solutions_in_room": self.solutions_in_room}
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()})

    def _draw_devices(self, panel: Any) -> None:
        scenario = self.scenario
        devices = [("BS", "^", *pose) for pose in zip(scenario.bs_positions, scenario.bs_orientations, strict=True)]
        devices = [] if scenario.monostatic else devices
        several = len(scenario.by_ris) > 1
        for index, alone in enumerate(scenario.by_ris if scenario.has_ris else ()):
            devices.append((f"RIS {index}" if several else "RIS", "s", alone.ris_position, alone.ris_orientation))
        for name, marker, position, angles in devices:
            normal = rotation_matrix(angles)[:2, 0]
            arrow = None if name == "BS" and not has_front(scenario.beam_request.bs_array) else normal
            draw_device(panel, position[:2], arrow, color="black", marker=marker, markerfacecolor="white")
            box = {"facecolor": "white", "alpha": 0.7, "edgecolor": "none", "pad": 1}
            place = {"textcoords": "offset points", "ha": "center", "va": "center"}
            panel.annotate(name, position[:2], 38 * normal, size=8, bbox=box, **place)
        panel.grid(False)
        panel.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")

    def _repr_png_(self) -> bytes:
        return self.plot()._repr_png_()

    def save(self, path: PathLike) -> None:
        """Writes `path.png`, `path.pdf` and `path.csv`."""
        self.plot().save(path)


def floor_map(
    scenario: Scenario,
    *,
    points: int = 100,
    height: float | None = None,
    area: Any = None,
    calculator: str | BoundCalculator = "crlb",
) -> FloorMap:
    """Moves the first UE over the centres of `points` × `points` cells, at `height` m or at its own.

    `area` is `[[x_low, y_low], [x_high, y_high]]` in m: the room by default, or else what the devices span.
    Each place is the scenario with the UE there, so an `snr_db` holds at every one; without it the noise
    power does.
    """
    if not isinstance(points, int | np.integer) or not 2 <= points <= 2000:
        raise InputError(f"points must be a whole number from 2 to 2000, not {points!r}")
    if area is None and scenario.room is None:
        devices = np.vstack([scenario.bs_positions, scenario.ue_positions, scenario.ris_positions])[:, :2]
        margin = 0.2 * max(np.ptp(devices, axis=0).max(), 1.0)
        area = [devices.min(0) - margin, devices.max(0) + margin]
    elif area is None and scenario.room is not None:
        area = scenario.room[:, :2]
    low, high = checked_array(area, "area", (2, 2))
    if (low >= high).any():
        raise InputError("area must be the low corner, then the high corner, of a rectangle")
    level = float(scenario.ue_positions[0, 2] if height is None else checked_array(height, "height", ()))
    x, y = (low + (high - low) * (np.arange(points)[:, None] + 0.5) / points).T
    places = np.stack(np.broadcast_arrays(x, y[:, None], level), -1).reshape(-1, 3)
    bound, values = create(BoundCalculator, calculator), np.full((len(places), 4), np.nan)
    for start in range(0, len(places), 4096):
        for index, found in enumerate(bound.bounds_at(scenario, places[start : start + 4096]), start):
            if found is not None:
                values[index] = (found.ue_positions[0], found.ris_position, found.solutions, found.solutions_in_room)
    if np.isnan(values).all():
        raise InputError("no place of the map is in front of both a BS and the RIS; check the room or the area")
    ue, ris, solutions, indoors = values.T.reshape(4, points, points)
    return FloorMap(
        scenario=scenario,
        x=x,
        y=y,
        height=level,
        ue_bound=ue,
        ris_bound=ris,
        solutions=solutions,
        solutions_in_room=indoors,
    )
