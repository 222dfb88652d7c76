"""What each effect costs a receiver that ignores it, against `mcrb`, and one that allows for it, against its bound."""

import warnings
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from matplotlib.figure import Figure

import jrcup_framework as jf
from measure import FIRST_SEED, SHARE, main
from scenes import LOW_BAND, random_room

EFFECTS = {
    "spherical-waves": {},
    "beam-squint": {},
    "frequency-offset": {"std_deg": 1},
    "phase-noise": {"std_deg": 3},
    "packet-phases": {},
    "few-bit-phases": {"bits": 2},
    "cell-amplitude": {},
    "cell-states": {"measured": [0.9, 0.2 + 0.6j, -0.7 - 0.1j, -0.2 - 0.8j]},
    "dead-cells": {"share": 0.05},
    "element-errors": {"phase_std_deg": 12, "gain_std_db": 1},
    "chain-errors": {"phase_std_deg": 2, "gain_std_db": 0.2},
    "mutual-coupling": {"spacing": 0.15},
    "coupling-strength": {"std": 0.3},
    "pose-error": {"ris_rotation_deg": [0, 0.1, 0]},
}
SNRS = (0, 10, 20, 30, 40)
PLOTTED = jf.Scenario.paper(
    bs_shape=(4, 4),
    fully_digital=True,
    ris_shape=(12, 12),
    ris_spacing=0.25,
    transmissions=24,
    carrier=3.5e9,
    beams="random-unstructured",
    ris_power_dbm=-15,
    **{"channel.ue_to_bs_scale": 0.02},
)


def with_effect(scenario, name, receiver):
    if name == "pose-error" and receiver == "aware":
        return scenario.replace(ris_tilt_std_deg=[0, 0.1], effects=())
    before = [{"name": "mutual-coupling", **EFFECTS["mutual-coupling"]}] * (name == "coupling-strength")
    return scenario.replace(effects=[*before, {"name": name, "receiver": receiver, **EFFECTS[name]}])


def error_and_bound(scenario, name, receiver, rng):
    """NaN where there is no fix, or no bound."""
    warnings.simplefilter("ignore", jf.JrcupWarning)
    drawn = with_effect(scenario, name, receiver).drawn(rng)
    pipeline = "auto" if receiver == "aware" else "coupling-aware" if name == "coupling-strength" else "ml"
    fix = jf.pipeline(pipeline).run(drawn.simulate(seed=rng))
    errors = [np.linalg.norm(own.ue_positions - drawn.ue_positions) for own in (fix.solution, *fix.alternatives) if own]
    try:
        bound = drawn.bounds(calculator="crlb" if receiver == "aware" else "mcrb").ue_positions[0]
    except jf.InputError:
        bound = np.nan
    return min(errors, default=np.nan), bound


def _in_a_room(name, seed):
    rng = np.random.default_rng(seed)
    scenario = random_room(rng, **LOW_BAND | {"ris_spacing": 0.25}).replace(room=None)
    # With a direct path as strong as the RIS's, so that what an effect does to it does not drown the other.
    direct, reflected = abs(scenario.realization.line_of_sight_gains[0, 0]) * [1, 16]
    scale = scenario.channel.ue_to_bs_scale * reflected / direct
    return error_and_bound(scenario.replace(**{"channel.ue_to_bs_scale": scale}), name, "unaware", rng)


def rooms():
    """At 15 dB a sample, over the rooms in which the bias leaves the bound under 0.5 m."""
    for name in [name for name in EFFECTS if "coupling" not in name and name != "packet-phases"]:
        seeds = range(FIRST_SEED, FIRST_SEED + max(round(300 * SHARE), 2))
        errors, bounds = np.array(Parallel(2)(delayed(_in_a_room)(name, seed) for seed in seeds)).T
        ratios = (errors / bounds)[bounds < 0.5]
        spread = f"RMS {np.sqrt(np.nanmean(ratios**2)):.2f}, median {np.nanmedian(ratios):.2f}"
        print(f"{name}: ml over mcrb {spread}, in {len(ratios)} rooms, {np.isnan(ratios).sum()} failed", flush=True)


def _curve(name, receiver):
    trials = range(FIRST_SEED, FIRST_SEED + max(round(40 * SHARE), 2))
    rows = [
        [error_and_bound(PLOTTED.replace(snr_db=snr), name, receiver, np.random.default_rng(seed)) for seed in trials]
        for snr in SNRS
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.sqrt(np.nanmean(np.square(rows), 1)).T, np.isnan(rows)[..., 0].mean()


def plots():
    """Writes docs/figures/effects.png."""
    figure = Figure((12, 11.5), layout="constrained")
    curves = iter(Parallel(2)(delayed(_curve)(name, receiver) for name in EFFECTS for receiver in ("unaware", "aware")))
    for index, name in enumerate(EFFECTS, 1):
        panel, failed = figure.add_subplot(4, 4, index), ""
        for receiver, bound, colour in [("unaware", "mcrb", "#D55E00"), ("aware", "crlb", "#0072B2")]:
            (errors, bounds), share = next(curves)
            panel.semilogy(SNRS, errors, "o", color=colour, label=f"{receiver} receiver")
            panel.semilogy(SNRS, bounds, color=colour, label=bound)
            failed += f"\n{share:.0%} of the {receiver} failed" * bool(share)
        panel.set_title(name + failed, fontsize="medium")
        panel.set(xlabel="SNR (dB)", ylabel="UE RMSE (m)" * (index % 4 == 1))
        panel.grid(alpha=0.3)
    figure.legend(*panel.get_legend_handles_labels(), loc="center", bbox_to_anchor=(0.75, 0.13), frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs/figures/effects.png", dpi=100)


if __name__ == "__main__":
    main(__doc__, [rooms, plots])
