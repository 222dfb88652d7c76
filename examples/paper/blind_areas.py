"""The UE's bound over the floor, and the grid search's cost at a blind and at a good point."""

import pandas as pd
from matplotlib.figure import Figure

import jrcup_framework as jf
from common import BOUND_LIMITS, Run

BLIND, GOOD = [-2, -3, 1], [3, 2, 1]


def main(run):
    scenario = jf.Scenario.paper()
    figure = Figure(figsize=(14, 3.6), layout="constrained")
    floor_panel, *cost_panels = figure.subplots(1, 3)
    floor = run.floor_map(scenario)
    floor.draw_bound(floor_panel, BOUND_LIMITS)
    numbers = [floor.table().assign(case="floor")]
    for panel, name, place, mark in zip(cost_panels, ["blind", "good"], [BLIND, GOOD], ["rx", "ro"], strict=True):
        floor_panel.plot(*place[:2], mark)
        surface = jf.cost_surface(scenario.replace(ue_positions=place), panel, yaw_points=121, bias_points=121)
        panel.set_title(f"The {name} point, ({place[0]}, {place[1]}) m", fontsize="medium")
        numbers.append(surface.numbers.assign(case=name))
    run.save("6_blind_areas", figure, pd.concat(numbers))


if __name__ == "__main__":
    main(Run(__doc__))
