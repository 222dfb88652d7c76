"""The outcome of a comparison."""

import html
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs
import pandas as pd

from ..errors import JrcupWarning
from ..io.files import PathLike
from ..pipeline import Pipeline
from ..studies import folder, summaries, walks
from ..studies.replay import Replay, replay
from ..studies.study import Study, column_of
from .tables import cautions, headline_table, remarks

if TYPE_CHECKING:
    from .charts import Chart, Width


@attrs.frozen(eq=False, repr=False)
class Results:
    """What `compare` and `load_results` return: every trial's row, with statistics and plots."""

    trials: pd.DataFrame
    """One row for each trial and pipeline."""
    description: dict[str, Any]
    """The scenario, pipelines, sweep, seed and versions, as plain data."""
    _study: Study | None = None

    @property
    def swept(self) -> list[str]:
        """The columns of the swept parameters."""
        return [column_of(key) for key in self.description["sweep"]]

    @property
    def is_partial(self) -> bool:
        """Whether the study is still running or was stopped, so that these are only its rows so far."""
        return bool(self.description["partial"])

    @cached_property
    def _summary(self) -> pd.DataFrame:
        summary = summaries.summarise(self.trials, self.swept, None, list(self.description["bounds"]))
        if not self.description["captures"]:
            return summary
        # Where the files give no truth, there is no error, and that is no failure.
        names = summary["quantity"].unique()
        known = [name for name in names if name == "ue_position_m" or self.trials[f"error_{name}"].notna().any()]
        return summary[summary["quantity"].isin(known)].reset_index(drop=True)

    def summary(self, stage: int | None = None) -> pd.DataFrame:
        """One row for each pipeline, point and quantity.

        `rmse` and its 95% bootstrap interval cover the answered trials. In `rmse_all` a trial without an answer counts
        as a guess at the room's centre, and in `median` and `p90` as infinite. With `stage` (0 is the estimator), the
        channel parameters' errors after that stage.
        """
        return (
            self._summary.copy()
            if stage is None
            else summaries.summarise(self.trials, self.swept, stage, list(self.description["bounds"]))
        )

    def paired(self, first: str, second: str, quantity: str = "ue_position_m") -> pd.DataFrame:
        """Two pipelines trial by trial, at each point, with 95% bootstrap intervals.

        The RMSEs cover the trials that both answered. `win_rate` is how often `first` was closer, over all
        trials: a failure loses, and a tie counts half.
        """
        return summaries.pair(self.trials, self.swept, (first, second), quantity)

    def replay(self, row: int | Mapping[str, Any] | pd.Series, pipeline: Pipeline | None = None) -> Replay:
        """The `scenario`, `capture` and `fix` of a row of `trials`, or of its index. A plugin's error is raised.

        `pipeline` runs in place of the row's own.
        """
        found = row if isinstance(row, Mapping | pd.Series) else self.trials.loc[row]
        return replay(self.description, self._study, found, pipeline)

    def outage(self, sizes: float | Sequence[float] = (0.1, 1.0), quantity: str = "ue_position_m") -> pd.DataFrame:
        """The `probability` of an error over each size, in the quantity's unit, with its exact 95% interval.

        A trial without an answer counts as over every size.
        """
        return summaries.outage(self.trials, self.swept, sizes, quantity)

    def over_time(self) -> pd.DataFrame:
        """For walks: the UE's `rmse`, stated `std` and `bound` in m at each time, and the share `answered`."""
        return walks.over_time(self.trials, self.swept)

    def plot_over_time(self, *, width: "Width" = None) -> "Chart":
        """A chart of the RMSE over the time of a walk, with each rival's own bound."""
        from .track_plot import plot_over_time

        return plot_over_time(self, width)

    def plot_rmse(
        self,
        quantity: str = "ue_position_m",
        against: str | None = None,
        *,
        over: str | None = None,
        width: "Width" = None,
    ) -> "Chart":
        """RMSE with its interval and the bound, against a swept parameter; a panel for each other value.

        Args:
            over: "all" plots `rmse_all`, and "answered" plots `rmse`. By default failed trials count.
            width: "column" or "page" for a journal. Every plot takes it.
        """
        from . import sweep_plots

        return sweep_plots.rmse(self, quantity, against, over, width)

    def plot_outage(
        self, size: float = 1.0, quantity: str = "ue_position_m", against: str | None = None, *, width: "Width" = None
    ) -> "Chart":
        """A chart of the probability of an error over this size, against a swept parameter."""
        from . import sweep_plots

        return sweep_plots.outage(self, size, quantity, against, width)

    def plot_cdf(self, quantity: str = "ue_position_m", *, width: "Width" = None) -> "Chart":
        """A chart of the distribution of the error at each point. Failures keep a curve from reaching 1."""
        from . import facets, plots

        return plots.cdf(self.trials, facets.summary_of(self, quantity), self.swept, width)

    def plot_time(self, quantity: str = "ue_position_m", *, over: str | None = None, width: "Width" = None) -> "Chart":
        """A chart of the RMSE against the median time for a fix, at each point."""
        from . import plots

        return plots.time(self, quantity, over, width)

    def plot_std(self, *, width: "Width" = None) -> "Chart":
        """A chart of the UE's real error against the std that each pipeline stated."""
        from .std_plot import stated_std

        return stated_std(self, width)

    def to_latex(self, quantity: str = "ue_position_m") -> str:
        """The main figures of one quantity as a `tabular` that needs no package, and fits a page."""
        from .latex import summary_table

        summaries.check_quantity(quantity)
        return summary_table(self, quantity)

    def save(self, out: PathLike, *, report: bool = True) -> None:
        """Writes the rows, and the report with its summary and figures. Other results there are moved aside."""
        folder.write_rows(self.trials, self.description, out)
        if report:
            from .report import write_report

            write_report(self, out)

    def __repr__(self) -> str:
        header, rows = headline_table(self)
        return "\n".join([pd.DataFrame(rows, columns=header).to_string(index=False), *remarks(self)])

    def _repr_html_(self) -> str:
        header, rows = headline_table(self)
        table = pd.DataFrame(rows, columns=header).to_html(index=False)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in remarks(self))
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{notes}</div>'


def load_results(path: PathLike) -> Results:
    """Opens a comparison's folder, or its `trials.parquet`. An unfinished study gives its rows so far, and warns."""
    if (results := Results(*folder.read_rows(path))).is_partial:
        warnings.warn(f"{path}: {cautions(results)[0]}", JrcupWarning, stacklevel=2)
    return results
