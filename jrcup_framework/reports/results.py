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
from ..studies.study import Study
from ..studies.sweeps import SCENARIO, column_of
from .tables import cautions, headline_table, remarks

if TYPE_CHECKING:
    from .charts import Chart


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
        summary = summaries.summarise(self.trials, self.swept, None, *self._named)
        if not self.description["captures"]:
            return summary
        # Where the files give no truth, there is no error, and that is no failure.
        names = summary["quantity"].unique()
        known = [name for name in names if name == "ue_position_m" or self.trials[f"error_{name}"].notna().any()]
        return summary[summary["quantity"].isin(known)].reset_index(drop=True)

    @property
    def _named(self) -> tuple[list[str], list[str]]:
        return list(self.description["bounds"]), self.description["metrics"]

    @cached_property
    def _curves(self) -> "Results":
        from .facets import by_curve

        return by_curve(self)

    def _drawn(self, against: str | None) -> "Results":
        return self if against == SCENARIO else self._curves

    def summary(self, stage: int | None = None) -> pd.DataFrame:
        """One row for each pipeline, point and quantity, with each metric's mean under its name.

        `rmse` and its 95% bootstrap interval cover the answered trials. In `rmse_all` a trial without an answer counts
        as a random place in the room, and an answer outside as the room's nearest point. In `median` and `p90` no
        answer counts as infinite. With `stage` (0 is the estimator), the channel parameters' errors after that stage.
        """
        if stage is None:
            return self._summary.copy()
        return summaries.summarise(self.trials, self.swept, stage, *self._named)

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

    def plot_over_time(self, **look: Any) -> "Chart":
        """A chart of the RMSE over the time of a walk, with each rival's own bound."""
        from .track_plot import plot_over_time

        return plot_over_time(self._curves, _look(look))

    def plot_rmse(
        self, quantity: str = "ue_position_m", against: str | None = None, *, over: str | None = None, **look: Any
    ) -> "Chart":
        """RMSE with its interval and the bound, against a swept parameter or a metric; a panel for each other value.

        Args:
            over: "all" plots `rmse_all`, "answered" plots `rmse`, and "median" the median. The default is "all", or
                "median" where a failed trial has no guess.
            look: Every plot takes these. `width` is "column" or "page" for a journal. `title`, `xlabel`, `ylabel`,
                `xlim`, `ylim`, `xscale` and `yscale` set the axes. `labels` maps the legend's names to others, and
                `legend` is False, or a place within the plot such as "lower left".
        """
        from . import sweep_plots

        return sweep_plots.rmse(self._drawn(against), quantity, against, over, _look(look))

    def plot_metric(self, name: str, against: str | None = None, **look: Any) -> "Chart":
        """A chart of a metric's mean with its interval, against a swept parameter or another metric."""
        from . import sweep_plots

        return sweep_plots.metric(self._drawn(against), name, against, _look(look))

    def plot_outage(
        self, size: float = 1.0, quantity: str = "ue_position_m", against: str | None = None, **look: Any
    ) -> "Chart":
        """A chart of the probability of an error over this size, against a swept parameter."""
        from . import sweep_plots

        return sweep_plots.outage(self._drawn(against), size, quantity, against, _look(look))

    def plot_cdf(self, quantity: str = "ue_position_m", **look: Any) -> "Chart":
        """A chart of the distribution of the error at each point. Failures keep a curve from reaching 1."""
        from . import facets, plots

        curves = self._curves
        return plots.cdf(curves.trials, facets.summary_of(curves, quantity), curves.swept, _look(look))

    def plot_time(
        self, quantity: str = "ue_position_m", *, over: str | None = None, of: str = "fix", **look: Any
    ) -> "Chart":
        """A chart of the RMSE against the median CPU time `of` the whole "fix", or of the "estimator" alone."""
        from . import plots

        return plots.time(self._curves, quantity, over, of, _look(look))

    def plot_std(self, **look: Any) -> "Chart":
        """A chart of the UE's real error against the std that each pipeline stated."""
        from .std_plot import stated_std

        return stated_std(self._curves, _look(look))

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


def _look(given: Mapping[str, Any]) -> Any:
    """Matplotlib is loaded only for a plot."""
    from .look import Look

    return Look.of(given)


def load_results(path: PathLike) -> Results:
    """Opens a comparison's folder, or its `trials.parquet`. An unfinished study gives its rows so far, and warns."""
    if (results := Results(*folder.read_rows(path))).is_partial:
        warnings.warn(f"{path}: {cautions(results)[0]}", JrcupWarning, stacklevel=2)
    return results
