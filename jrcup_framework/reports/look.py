"""What the user may say about a plot of a comparison: its size, words, limits and legend."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from ..errors import InputError, unknown_name
from ..model.fields import Array, array_field
from ..options import python_options
from .charts import Width, add_legend, plain_log_ticks, wrapped
from .lettering import plain


@attrs.frozen(kw_only=True, eq=False)
class Look:
    """The keyword arguments that every plot of `Results` takes."""

    width: Width = None
    title: str | None = None
    xlabel: str | None = None
    ylabel: str | None = None
    xlim: Array | None = array_field((2,), None)
    ylim: Array | None = array_field((2,), None)
    xscale: str | None = None
    yscale: str | None = None
    labels: Mapping[str, str] = attrs.field(factory=dict)
    """Other names for the legend's entries."""
    legend: bool | str = True
    """True is above the panels, and False is none. A place such as "lower left" is within the first panel."""

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Look":
        look = cls(**python_options(cls, given, "plot argument"))
        if not isinstance(look.legend, bool) and look.legend not in Legend.codes:
            raise unknown_name("place for the legend", look.legend, Legend.codes)
        for scale in {look.xscale, look.yscale} - {None, "linear", "log"}:
            raise unknown_name("scale", scale, ["linear", "log"])
        return look

    def finish(
        self, figure: Figure, x: str, y: str, entries: Sequence[tuple[str, Any]], notes: Mapping[str, str] | None = None
    ) -> None:
        """Sets the axes and the legend. `notes` follow the names of some `entries`, whatever those are renamed to."""
        for name in self.labels.keys() - dict(entries).keys():
            raise unknown_name("legend entry in labels", name, dict(entries))
        for panel in figure.axes:
            _scale(panel, "x", self.xscale, self.xlim)
            _scale(panel, "y", self.yscale, self.ylim)
        # Once for all panels, so that no label is longer than its room.
        x = wrapped(x if self.xlabel is None else self.xlabel, figure.get_figwidth() - 0.7)
        y = wrapped(y if self.ylabel is None else self.ylabel, figure.get_figheight() - 0.4)
        if len(figure.axes) == 1:
            figure.axes[0].set(xlabel=x, ylabel=y)
        else:
            figure.supxlabel(x, fontsize="medium")
            figure.supylabel(y, fontsize="medium", ma="center")
        named = [(self.labels.get(name, name) + (notes or {}).get(name, ""), handle) for name, handle in entries]
        if self.title:
            figure.suptitle(wrapped(self.title, figure.get_figwidth()))
        if isinstance(self.legend, str):
            first: Any = figure.axes[0]
            legend = first.legend([handle for _, handle in named], ["-"] * len(named), loc=self.legend)
            for shown, (text, _) in zip(legend.get_texts(), named, strict=True):
                shown.set_text(plain(text))
        elif self.legend:
            add_legend(figure, named, "lower" if self.title else "upper")


def _scale(panel: Any, axis: str, scale: str | None, limits: Array | None) -> None:
    if scale is None and limits is None:
        return
    is_log = (scale or getattr(panel, f"get_{axis}scale")()) == "log"
    if is_log and limits is not None and limits.min() <= 0:
        raise InputError(f'{axis}lim must be above 0 on a logarithmic axis; or give {axis}scale="linear"')
    if scale is not None:
        getattr(panel, f"set_{axis}scale")(scale)
    if limits is not None:
        getattr(panel, f"set_{axis}lim")(*limits)
    if is_log:
        plain_log_ticks(getattr(panel, f"{axis}axis"), *sorted(getattr(panel, f"get_{axis}lim")()))
