"""Panels of curves on a log scale, with our values beside the published ones."""

import pandas as pd
from matplotlib.figure import Figure


class Curves:
    """One colour is one method, and published values are crosses. Failed trials get a strip under each panel."""

    def __init__(self, x, x_label, titles, columns=3, x_scale="linear"):
        self.x, self.x_label, self.titles, self.columns, self.x_scale = x, x_label, titles, columns, x_scale
        self.parts = []

    def add(self, panel, name, xs, values, failure_rates=float("nan"), *, published=False):
        source = "published" if published else "ours"
        columns = {"panel": panel, "curve": name, "source": source, self.x: xs, "value": values}
        self.parts.append(pd.DataFrame(columns).assign(failure_rate=failure_rates))

    def add_rows(self, panel, name, summary, pipeline, quantity, column="rmse"):
        """A curve from a comparison's summary: its RMSE with the failure rate, or its bound."""
        rows = summary[(summary["pipeline"] == pipeline) & (summary["quantity"] == quantity)]
        self.add(panel, name, rows[self.x], rows[column], rows["failure_rate"] if column == "rmse" else float("nan"))

    def save(self, run, name):
        numbers = pd.concat(self.parts, ignore_index=True)
        methods = [curve for curve in numbers["curve"].unique() if curve != "bound"]
        colours = {"bound": "black"} | {curve: f"C{index}" for index, curve in enumerate(methods)}
        heights = [3.1, 0.8] if (numbers["failure_rate"] > 0).any() else [3.1]
        rows = -(-len(self.titles) // self.columns)
        figure = Figure(figsize=(4.2 * self.columns, sum(heights) * rows + 1.2), layout="constrained")
        cells, lines = figure.add_gridspec(rows * len(heights), self.columns, height_ratios=heights * rows), {}
        for index, (key, title) in enumerate(self.titles.items()):
            row, column = index // self.columns * len(heights), index % self.columns
            panel = strip = figure.add_subplot(cells[row, column], xscale=self.x_scale, yscale="log")
            panel.set_title(title, fontsize="medium")
            if len(heights) > 1:
                strip = figure.add_subplot(cells[row + 1, column], sharex=panel, ylabel="Failed (%)")
                strip.set_ylim(-1, max(110 * numbers["failure_rate"].max(), 5))
                panel.tick_params(labelbottom=False)
            strip.set_xlabel(self.x_label)
            if len(ticks := numbers[self.x].unique()) <= 6:
                strip.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            for (curve, source), part in numbers[numbers["panel"] == key].groupby(["curve", "source"], sort=False):
                line = ":x" if source == "published" else "--" if curve.startswith("bound") else "-o"
                style = {"color": colours[curve], "markersize": 7 if source == "published" else 3.5}
                label = f"{curve}, published" if source == "published" else curve
                (lines[label],) = panel.plot(part[self.x], part["value"], line, **style)
                if strip is not panel:
                    strip.plot(part[self.x], 100 * part["failure_rate"], line, **style)
        for axes in figure.axes:
            axes.grid(alpha=0.3)
        across = int(figure.get_figwidth() / 2.1) if len(lines) <= 4 else int(figure.get_figwidth() / 2.7)
        figure.legend(lines.values(), lines, loc="outside lower center", ncols=across, fontsize=9, frameon=False)
        run.save(name, figure, numbers)
