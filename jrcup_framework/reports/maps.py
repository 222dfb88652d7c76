"""The bound and the number of solutions over the floor."""

from typing import Any

import attrs
import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.patches import Patch

from ..errors import InputError
from ..interfaces import BoundCalculator
from ..io.files import PathLike
from ..model.fields import Array, checked_array
from ..model.geometry import rotation_matrix
from ..registry import create
from ..simulation.scenario import Scenario
from .charts import Chart, panels
from .scene_plot import draw_device

_KINDS = {"one solution": "#E8E8E8", "several, one in the room": "#56B4E9", "several": "#D55E00"}


@attrs.frozen(kw_only=True, eq=False, repr=False)
class FloorMap:
    """Values (y, x) with the first UE at each place. NaN where it cannot stand, or nothing was counted."""

    scenario: Scenario
    x: Array
    y: Array
    height: float
    ue_bound: Array
    ris_bound: Array
    """In m; infinite where the geometry is singular."""
    solutions: Array
    solutions_in_room: Array

    def draw_bound(self, panel: Any, limits: tuple[float, float] | None = None) -> None:
        """Draws the UE's bound on matplotlib axes, with a colour scale between `limits` in m."""
        finite = self.ue_bound[np.isfinite(self.ue_bound)]
        usual = np.quantile(finite, [0.005, 0.995]) * [0.99, 1.01] if finite.size else (0.01, 100)
        low, high = limits or usual
        shown = np.minimum(self.ue_bound, 10 * high)
        mesh = panel.pcolormesh(self.x, self.y, shown, norm=LogNorm(low, high), rasterized=True)
        panel.figure.colorbar(mesh, label="Bound on the UE's position (m)", extend="both")
        panel.set_title(f"UE at a height of {self.height:g} m", fontsize="medium")
        self._draw_devices(panel)

    def plot(self) -> Chart:
        """The UE's bound, and the places with several solutions."""
        counted = not np.isnan(self.solutions).all()
        figure, axes = panels(1 + counted, (5.2, 4.2))
        self.draw_bound(axes[0])
        if counted:
            kinds = np.where(self.solutions > 0, (self.solutions > 1) * 1.0 + (self.solutions_in_room > 1), np.nan)
            colours = ListedColormap(list(_KINDS.values()))
            axes[1].pcolormesh(self.x, self.y, kinds, cmap=colours, vmin=0, vmax=2, rasterized=True)
            axes[1].set_title("Scenes that give the same data", fontsize="medium")
            handles = [Patch(color=colour, label=name) for name, colour in _KINDS.items()]
            if np.isnan(self.ue_bound).any():
                handles.append(Patch(facecolor="white", edgecolor="0.6", label="behind an array"))
            figure.legend(handles=handles, loc="outside lower right", ncols=4, frameon=False, fontsize="small")
            self._draw_devices(axes[1])
        return Chart(figure, self.table())

    def table(self) -> pd.DataFrame:
        """One row for each place."""
        x, y = np.meshgrid(self.x, self.y)
        columns = {"x_m": x, "y_m": y, "ue_position_m": self.ue_bound, "ris_position_m": self.ris_bound}
        columns |= {"solutions": self.solutions, "solutions_in_room": self.solutions_in_room}
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()})

    def _draw_devices(self, panel: Any) -> None:
        scenario = self.scenario
        devices = [("BS", "^", *pose) for pose in zip(scenario.bs_positions, scenario.bs_orientations, strict=True)]
        several = len(scenario.by_ris) > 1
        for index, own in enumerate(scenario.by_ris):
            devices.append((f"RIS {index}" if several else "RIS", "s", own.ris_position, own.ris_orientation))
        for name, marker, position, angles in devices:
            normal = rotation_matrix(angles)[:2, 0]
            arrow = None if name == "BS" and scenario.bs_shape == (1, 1) else normal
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
