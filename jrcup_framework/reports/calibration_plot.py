"""The response that a calibration has learnt, and its errors at the places that it left out."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..calibration.record import Calibration, HeldOut, array_of
from ..io.files import PathLike
from ..model.atoms import PlanarArray
from ..model.fields import Array
from ..model.geometry import rotation_matrix
from .charts import Chart, panels, style

_FLOOR_DB = -30


def plot_calibration(calibration: Calibration, path: PathLike | None = None) -> Chart:
    """A panel for each part that was learnt. The chart's numbers are the held-out places. `path` also saves it."""
    hardware, checked, drawers = calibration.hardware, calibration.held_out, [_places]
    drawers += [_errors] * (checked is not None)
    drawers += [_chains] * (hardware.chain_gains is not None) + [_states] * (hardware.states is not None)
    drawers += [_elements] * (hardware.element_gains is not None)
    if hardware.profile_terms is not None:
        drawers += [partial(_patterns, real=False), partial(_patterns, real=True)]
    figure, axes = panels(len(drawers), (5, 3.6))
    for draw, panel in zip(drawers, axes, strict=True):
        draw(panel, calibration)
    chart = Chart(figure, pd.DataFrame() if checked is None else _table(checked))
    if path is not None:
        chart.save(path)
    return chart


def _table(checked: HeldOut) -> pd.DataFrame:
    columns: dict[str, Any] = {"capture": checked.names, "status": checked.statuses}
    for name, places in (("surveyed", checked.surveyed), ("found", checked.found)):
        columns |= {f"{name}_{axis}_m": values for axis, values in zip("xyz", places.T, strict=True)}
    return pd.DataFrame(columns | {"error_m": checked.errors, "std_m": checked.stds})


def _places(panel: Any, calibration: Calibration) -> None:
    places = (
        calibration.corrections.places @ rotation_matrix(np.nan_to_num(calibration.ris_orientation)).T
        + calibration.ris_position
    )
    panel.plot(*places.T[:2], "o", mfc="none", color="grey", label="captures")
    if calibration.held_out is not None:
        panel.plot(*calibration.held_out.found.T[:2], ".", color=style(0)["color"], label="found when left out")
    panel.plot(*calibration.bs_poses[0].T[:2], "k^", label="BS")
    panel.plot(*calibration.ris_position[:2], "ks", label="RIS")
    panel.set(title="Places", xlabel="x (m)", ylabel="y (m)")
    panel.set_aspect("equal", "datalim")
    panel.legend(fontsize="small")


def _errors(panel: Any, calibration: Calibration) -> None:
    assert calibration.held_out is not None
    errors, ok = calibration.held_out.errors, np.array(calibration.held_out.statuses) == "ok"
    panel.semilogy(calibration.held_out.stds, "_", color="k", label="stated std")
    for index, (name, chosen) in enumerate({"error, ok": ok, "error, not ok": ~ok}.items()):
        if chosen.any():
            panel.plot(np.flatnonzero(chosen), errors[chosen], linestyle="", markersize=4, label=name, **style(index))
    failed = f" ({count} failed)" if (count := np.isinf(errors).sum()) else ""
    panel.set(title=f"At places that were left out{failed}", xlabel="place", ylabel="m")
    panel.legend(fontsize="small")


def _chains(panel: Any, calibration: Calibration) -> None:
    assert calibration.chain_gains is not None
    phases = np.angle(calibration.chain_gains / calibration.chain_gains.mean(1, keepdims=True), deg=True).ravel()
    panel.errorbar(range(len(phases)), phases, np.degrees(calibration.chain_std), linestyle="", **style(0))
    panel.set(title="RF chains", xlabel="chain", ylabel="phase error (deg)")


def _states(panel: Any, calibration: Calibration) -> None:
    assert calibration.hardware.states is not None
    states = calibration.hardware.states
    panel.plot(states.real, states.imag, color="grey", linewidth=0.8)
    for index, (name, values) in enumerate(zip(("nominal", "learnt"), states, strict=True)):
        panel.plot(values.real, values.imag, linestyle="", label=name, **style(index))
    panel.set(title="Cell states, up to a common gain", xlabel="real part", ylabel="imaginary part")
    panel.set_aspect("equal", "datalim")
    panel.legend(fontsize="small")


def _elements(panel: Any, calibration: Calibration) -> None:
    assert calibration.element_gains is not None
    phases = np.angle(calibration.element_gains / calibration.element_gains.mean(), deg=True)
    array = array_of(calibration.belongs_to, "ris")
    colours = {"cmap": "RdBu_r", "vmin": -abs(phases).max(), "vmax": abs(phases).max()}
    if isinstance(array, PlanarArray):
        image, unit = panel.imshow(phases.reshape(array.shape).T, origin="lower", **colours), "cells"
    else:
        image, unit = panel.scatter(*array.positions.T[1:], c=phases, marker="s", **colours), "wavelengths"
    panel.figure.colorbar(image, label="phase error (deg)")
    panel.set(title="RIS elements", xlabel=f"along y ({unit})", ylabel=f"along z ({unit})")
    panel.grid(False)


def _patterns(panel: Any, calibration: Calibration, *, real: bool) -> None:
    """Over the calibrated places' cosines along y, at their median along z."""
    told = calibration.belongs_to
    array, profiles = array_of(told, "ris"), told["ris_profiles"]
    profiles = calibration.hardware.reflections(profiles)[0] if real else profiles
    to_bs = (calibration.bs_poses[0, 0] - calibration.ris_position) @ rotation_matrix(calibration.ris_orientation)
    seen, departure = (_cosines(place) for place in (calibration.corrections.places, to_bs))
    along_y = np.linspace(seen[:, 0].min(), seen[:, 0].max(), 300)
    steering = array.steering(np.column_stack(np.broadcast_arrays(along_y, np.median(seen[:, 1]))) + departure)
    gains = abs((profiles - profiles.mean(0) * calibration.hardware.without_static) @ steering.T) + 1e-100
    image = panel.pcolormesh(
        along_y, range(len(gains)), 20 * np.log10(gains / gains.max()), vmin=_FLOOR_DB, rasterized=True
    )
    panel.figure.colorbar(image, label="gain (dB)")
    panel.set(title=f"{'Learnt' if real else 'Nominal'} response", xlabel="the UE's cosine along y", ylabel="profile")
    panel.grid(False)


def _cosines(places: Any) -> Array:
    return (places / np.linalg.norm(places, axis=-1, keepdims=True))[..., 1:]
