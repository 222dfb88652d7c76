"""Random mixes of deployment, channel, blockage, undeclared effects and SNR, in search of a wrong `ok`."""

from functools import partial

import attrs
import numpy as np

import jrcup_framework as jf
from scenes import ONE_ANTENNA, SURVEYED, random_room
from trials import run, summary, tried

DEPLOYMENTS = {
    "the paper's": {},
    "a surveyed RIS": SURVEYED,
    "one antenna": ONE_ANTENNA | SURVEYED,
    "two RISs": {"ris_count": 2},
    "a hybrid BS": {"bs_shape": (8, 8), "fully_digital": False, "rf_shape": (3, 3)},
    "a swept downlink": SURVEYED | {"downlink": True, "transmissions": 48},
}
CHANNELS = {
    "free space": None,
    "scatterers": {"name": "scatterers", "count": 2, "box": [[0, 0, 0], [12, 12, 4]]},
    "a concrete room": {"name": "room", "bounces": 1},
}
BLOCKAGES = [{}, {}, {}, {"ue_to_bs_scale": 0.1}, {"ue_to_bs_scale": 0}, {"ue_to_ris_scale": 0}]
EFFECTS = [
    [],
    [],
    [{"name": "spherical-waves"}, {"name": "beam-squint"}],
    [{"name": "frequency-offset", "std_deg": 10}],
    [{"name": "packet-phases"}, {"name": "packet-timing", "std_s": 1e-8}, {"name": "packet-gains", "std_db": 1}],
    [{"name": "band-response", "order": 4, "gain_std_db": 0.7, "phase_std_deg": 8}],
    [{"name": "element-errors", "phase_std_deg": 10, "gain_std_db": 0.5}],
]


def any_of(rng, options):
    return options[rng.integers(len(options))]


def random_mix(seed):
    """The scenario, and the name of its channel. The RIS's path is from 10 dB under the noise to 20 dB over it."""
    rng = np.random.default_rng([seed, 350])
    scenario, name = random_room(rng, **any_of(rng, list(DEPLOYMENTS.values()))), any_of(rng, list(CHANNELS))
    base = {"name": "line-of-sight"} | any_of(rng, BLOCKAGES)
    return name, scenario.replace(
        channel=CHANNELS[name] | {"base": base} if CHANNELS[name] else base,
        effects=[effect | {"receiver": "unaware"} for effect in any_of(rng, EFFECTS)],
        noise_power=scenario.noise_power * 10 ** rng.uniform(-0.5, 2.5),
    )


def of_a_mix(seed):
    name, scenario = random_mix(seed)
    return tried(scenario, seed, bound=None, more=lambda *_: {"channel": name})


def random_mixes():
    trials = run(of_a_mix, 1000)
    for name in [*CHANNELS, "all"]:
        found = summary([trial for trial in trials if name in (trial.more["channel"], "all")])
        yield {"channel": name} | {key: value for key, value in found.items() if "bound" not in key}


def misread(seed, slip, has_room):
    """Whether a capture with reversed subcarriers, or without those around DC, is `ok`; and also past 5 std."""
    rng = np.random.default_rng([seed, 351])
    scenario = random_room(rng, **any_of(rng, list(DEPLOYMENTS.values())[:3]), subcarriers=64)
    scenario = scenario.replace(noise_power=scenario.noise_power * 10 ** rng.uniform(0, 2.5))
    capture = (scenario if has_room else scenario.replace(room=None)).simulate(seed=seed)
    kept = np.arange(64)[::-1] if slip == "reversed" else np.delete(np.arange(64), np.arange(32, 33 + rng.integers(3)))
    setup = attrs.evolve(capture.setup, pilots=capture.setup.pilots[..., kept])
    fix = jf.pipeline("auto").run(jf.Capture(setup, capture.samples[..., kept, :]))
    is_ok = fix.status == "ok"
    return is_ok, is_ok and np.linalg.norm(fix.ue_positions - scenario.ue_positions) > 5 * fix.ue_position_std[0]


def subcarrier_slips():
    for slip in ("reversed", "removed"):
        for has_room in (True, False):
            outcomes = run(partial(misread, slip=slip, has_room=has_room), 100)
            ok, wrong = np.sum(outcomes, 0).tolist()
            yield {
                "subcarriers": slip,
                "room_m": "given" if has_room else "none",
                "fixes": len(outcomes),
                "ok": ok,
                "ok past 5 std": wrong,
            }
