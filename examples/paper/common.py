"""What the scripts share: their flags, the paper's published values and its floor."""

import argparse
import json
import os
import warnings
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import jrcup_framework as jf

PUBLISHED = json.loads(Path(__file__).with_name("published.json").read_text("utf-8"))
FLOOR = [[-5, -5], [5, 5]]
BOUND_LIMITS = (1e-3, 10)


class Run:
    """One run's flags. Trials are stored under `out/studies`, so a killed run resumes."""

    def __init__(self, description):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--out", type=Path, required=True, help="the folder for the figures")
        parser.add_argument("--quick", action="store_true", help="a smoke run: few trials and coarse maps")
        parser.add_argument("--trials", type=int, default=500, help="for each point of a curve")
        parser.add_argument("--workers", type=int, default=min(os.cpu_count() or 1, 8))
        flags = parser.parse_args()
        self.out, self.quick, self.workers = flags.out, flags.quick, flags.workers
        self.trials = 3 if self.quick else flags.trials
        self.out.mkdir(parents=True, exist_ok=True)

    def compare(self, name, pipelines, scenario, **options):
        out = self.out / "studies" / name
        options |= {"trials": self.trials, "workers": self.workers, "out": out, "report": False, "progress": True}
        with warnings.catch_warnings():
            # The paper holds the SNR across beams and powers, and so must its figures.
            warnings.filterwarnings("ignore", "snr_db scales the noise", jf.JrcupWarning)
            return jf.compare(pipelines, scenario, **options)

    def floor_map(self, scenario):
        return jf.floor_map(scenario, points=16 if self.quick else 100, area=FLOOR)

    def save(self, name, figure, numbers):
        figure.savefig(self.out / f"{name}.png", dpi=110, bbox_inches="tight")
        numbers.to_csv(self.out / f"{name}.csv", index=False, na_rep="nan")
        print(f"Wrote {self.out / name}.png and .csv")


def save_maps(run, name, scenarios, limits=BOUND_LIMITS):
    """The bound over the floor for each scenario, by its title, on one colour scale."""
    figure = Figure(figsize=(4.7 * len(scenarios), 3.9), layout="constrained")
    numbers = []
    for panel, (title, scenario) in zip(figure.subplots(1, len(scenarios)), scenarios.items(), strict=True):
        floor = run.floor_map(scenario)
        floor.draw_bound(panel, limits)
        panel.set_title(title, fontsize="medium")
        numbers.append(floor.table().assign(case=title))
    run.save(name, figure, pd.concat(numbers))
