"""A tracker's fixes over a recording."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd

from ..errors import InputError
from ..io.files import PathLike
from ..io.tracks import read_track, write_track
from ..model.fields import Array
from ..model.fix import Fix
from ..model.scene import Scene
from .tables import write_csv

if TYPE_CHECKING:
    from ..simulation.posterior_bound import PosteriorBound
    from .charts import Chart, Width

_COLUMNS = (
    *("time_s", "ue", "status", "x_m", "y_m", "z_m", "std_m", "vx_m_s", "vy_m_s", "vz_m_s", "velocity_std_m_s"),
    *("ris_x_m", "ris_y_m", "ris_z_m", "ris_yaw_deg", "ris_std_m", "error_m", "reason"),
)


@attrs.frozen(eq=False, repr=False)
class Track:
    """What `track` and `load_track` return: a fix for each of T captures. `track[k]` is the fix at `times[k]`."""

    times: Array
    """(T,) the captures' times in s, in their order."""
    fixes: tuple[Fix, ...]
    """The tracker's fix at each of those times."""
    truths: tuple[Scene | None, ...]
    """Each capture's true scene, or None where that is not known."""
    description: dict[str, Any]
    """The tracker, the pipeline, the files and the set-up's BSs and room, as plain data."""

    def __len__(self) -> int:
        return len(self.fixes)

    def __iter__(self) -> Iterator[Fix]:
        return iter(self.fixes)

    def __getitem__(self, index: int) -> Fix:
        return self.fixes[index]

    def _stacked(self, records: Any, name: str, *shape: int) -> Array:
        blank = np.full((self.description["ue_count"], *shape), np.nan)
        return np.array([blank if (value := getattr(record, name, None)) is None else value for record in records])

    @cached_property
    def ue_positions(self) -> Array:
        """(T, U, 3) each UE's position in m, with NaN where there is none."""
        return self._stacked(self.fixes, "ue_positions", 3)

    @cached_property
    def ue_velocities(self) -> Array:
        """(T, U, 3) each UE's velocity in m/s."""
        return self._stacked(self.fixes, "ue_velocities", 3)

    @cached_property
    def ue_position_std(self) -> Array:
        """(T, U) the stated std of each UE's position, in m."""
        return self._stacked(self.fixes, "ue_position_std")

    @cached_property
    def errors(self) -> Array:
        """(T, U) each UE's distance from its true position in m."""
        return np.linalg.norm(self.ue_positions - self._stacked(self.truths, "ue_positions", 3), axis=-1)

    @property
    def process_noise(self) -> Array | None:
        """(U, 3) the process noise in m²/s³, as the tracker last estimated it. None if it was given."""
        return next((fix.process_noise for fix in reversed(self.fixes) if fix.process_noise is not None), None)

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each capture and UE. The columns of the RIS are those of the first one."""
        rows, velocity_stds = [], self._stacked(self.fixes, "ue_velocity_std")
        for index, fix in enumerate(self.fixes):
            ris = [np.nan] * 5
            if fix.solution is not None:
                std = np.nan if fix.ris_position_std is None else fix.ris_position_std
                ris = [*fix.ris_position, np.degrees(fix.ris_orientation[2]), std]
            for ue in range(self.description["ue_count"]):
                entry = index, ue
                place = (
                    *self.ue_positions[entry],
                    self.ue_position_std[entry],
                    *self.ue_velocities[entry],
                    velocity_stds[entry],
                )
                rows.append((self.times[index], ue, fix.status.value, *place, *ris, self.errors[entry], fix.reason))
        return pd.DataFrame(rows, columns=_COLUMNS)

    def plot(self, bound: "PosteriorBound | None" = None, *, width: "Width" = None) -> "Chart":
        """A chart of the floor with 95% ellipses, beside the std over time, and any true error and `bound`."""
        from .track_plot import plot_track

        return plot_track(self, bound, width)

    def save(self, path: PathLike) -> None:
        """A name that ends in `.parquet` gets the whole track, for `load_track`. One in `.csv` gets the `table`."""
        check_track_name(path)
        if Path(path).suffix.lower() == ".csv":
            write_csv(self.table, path)
        else:
            write_track(path, self.times, self.fixes, self.truths, self.description)

    def __repr__(self) -> str:
        counts = pd.Series([fix.status.value for fix in self.fixes]).value_counts()
        statuses = ", ".join(f"{count} {status}" for status, count in counts.items())
        return f"Track({len(self)} captures over {np.ptp(self.times):g} s: {statuses})"


def check_track_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".parquet", ".csv"):
        raise InputError(f"{path}: a track's name must end in .parquet, or in .csv for its table alone")


def load_track(path: PathLike) -> Track:
    """Opens what `Track.save` or `jrcup track --out` wrote to a `.parquet` file."""
    return Track(*read_track(path))
