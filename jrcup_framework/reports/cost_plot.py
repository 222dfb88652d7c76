"""The grid search's cost at one place, drawn over yaw and clock bias."""

from typing import Any

import attrs
import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm

from ..errors import InputError
from ..interfaces import Localizer
from ..model.estimates import ChannelEstimate
from ..model.geometry import wrap
from ..model.layout import Channel
from ..model.setup import SURVEYED
from ..registry import create
from ..simulation.scenario import Scenario
from .charts import Chart, panels


def cost_surface(scenario: Scenario, panel: Any = None, **options: Any) -> Chart:
    """The cost of `grid-search` over yaw and clock bias, for the first link's noiseless channel parameters.

    It is drawn on the matplotlib axes `panel`, if given. `options` are that localizer's, such as the ranges.
    """
    search = create(Localizer, "grid-search", **options)
    truth = scenario.realization.truth
    parameters = scenario.scene.links(truth).parameters[0, 0, Channel.TWO_PATHS]
    unknown: dict[str, Any] = dict.fromkeys(["known_ris_yaw", "known_clock_biases", "known_ue_positions"])
    unknown |= dict.fromkeys(SURVEYED, 0.0)
    if truth.other_riss or not truth.measurable.all():
        raise InputError("the grid search's cost needs one RIS, and planar arrays at the BS and the RIS")
    setup = attrs.evolve(truth, pilots=truth.pilots[0], ris_tilt=scenario.ris_orientation[:2], **unknown)
    yaws, biases, cost = search.cost_surface(setup, ChannelEstimate.from_vector(parameters))
    if not np.isfinite(cost).any():
        raise InputError("no yaw and clock bias in the search range give a scene in the room")
    yaw = yaws.mean() + wrap(scenario.ris_orientation[2] - yaws.mean(), 2 * np.pi)
    bias = biases.mean() + wrap(scenario.scene.clock_biases[0] - biases.mean(), setup.bands[0].delay_period)
    panel = panels(1, (5.2, 3.8))[1][0] if panel is None else panel
    figure = panel.figure
    shown = np.where(np.isfinite(cost), np.maximum(cost, 1e-12), np.nan)
    mesh = panel.pcolormesh(np.degrees(yaws), biases * 1e9, shown, norm=LogNorm(1e-6, 4), rasterized=True)
    figure.colorbar(mesh, label="Squared miss in ϑ", extend="min")
    panel.plot(np.degrees(yaw), bias * 1e9, "rx", markersize=9, label="truth")
    panel.legend(loc="upper right")
    panel.grid(False)
    place = ", ".join(f"{value:g}" for value in scenario.ue_positions[0])
    panel.set(xlabel="RIS yaw (deg)", ylabel="Clock bias (ns)", title=f"UE at ({place}) m")
    columns = np.broadcast_arrays(np.degrees(yaws), biases[:, None], cost)
    names = ("ris_yaw_deg", "clock_bias_s", "cost")
    return Chart(figure, pd.DataFrame({name: values.ravel() for name, values in zip(names, columns, strict=True)}))
