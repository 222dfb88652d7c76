"""Random mixes of deployment, channel, blockage, undeclared effects and SNR, in search of a wrong `ok`."""

from functools import partial

import attrs
import numpy as np

import jrcup_framework as jf
from scenes import ONE_ANTENNA, SURVEYED, random_room, with_echoes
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


def _with_subcarriers(kept):
    def changed(scenario, rng):
        capture, columns = scenario.simulate(seed=rng), kept(rng)
        setup = attrs.evolve(capture.setup, pilots=capture.setup.pilots[..., columns])
        return jf.Capture(setup, capture.samples[..., columns, :])

    return changed


def _with_a_lost_packet(scenario, rng):
    """Of ten packets one is lost, and the last profile is cut to fit."""
    capture = scenario.replace(transmissions=10).simulate(seed=rng)
    kept = {"pilots": capture.setup.pilots[:, :-1], "ris_profiles": capture.setup.ris_profiles[:-1]}
    return jf.Capture(attrs.evolve(capture.setup, **kept), np.delete(capture.samples, rng.integers(9), 2))


def _under(effect, **changes):
    def changed(scenario, rng):
        return scenario.replace(effects=[effect(rng) | {"receiver": "unaware"}], **changes).simulate(seed=rng)

    return changed


def _with_few_profiles(scenario, rng):
    return with_echoes(scenario.replace(transmissions=9, known_line_of_sight=True), 4).simulate(seed=rng)


ALL = np.arange(64)
MISHAPS = {
    "subcarriers reversed": _with_subcarriers(lambda _: ALL[::-1]),
    "up to 3 removed at DC": _with_subcarriers(lambda rng: np.delete(ALL, np.arange(32, 33 + rng.integers(3)))),
    "4 removed anywhere": _with_subcarriers(lambda rng: np.delete(ALL, rng.choice(64, 4, replace=False))),
    "one packet of 10 lost": _with_a_lost_packet,
    "clipping at 1.5 to 3 times the RMS": _under(
        lambda rng: {"name": "clipping", "level": rng.uniform(1.5, 3)},
        pilots=np.exp(2j * np.pi * np.random.default_rng(0).random((32, len(ALL)))),
    ),
    "crosstalk of −50 to −20 dB": _under(lambda rng: {"name": "crosstalk", "level_db": rng.uniform(-50, -20)}),
    "swept beams, and a phase for each packet": _under(lambda _: {"name": "packet-phases"}, downlink=True),
    "4 scatterers a hop, and 9 profiles": _with_few_profiles,
}


def after_a_mishap(seed, name):
    """Whether the fix is `ok`; and also past 5 std. Half of the captures are not told the room."""
    rng = np.random.default_rng([seed, 351])
    deployments = list(DEPLOYMENTS.values())[: 2 if "cross" in name or "swept" in name else 3]
    scenario = random_room(rng, **any_of(rng, deployments), subcarriers=len(ALL))
    scenario = scenario.replace(noise_power=scenario.noise_power * 10 ** rng.uniform(0, 2.5))
    fix = jf.pipeline("auto").run(MISHAPS[name](scenario if seed % 2 else scenario.replace(room=None), rng))
    is_ok = fix.status == "ok"
    return is_ok, is_ok and np.linalg.norm(fix.ue_positions - scenario.ue_positions) > 5 * fix.ue_position_std[0]


def mishaps():
    for name in MISHAPS:
        outcomes = run(partial(after_a_mishap, name=name), 20)
        ok, wrong = np.sum(outcomes, 0).tolist()
        yield {"mishap": name, "fixes": len(outcomes), "ok": ok, "ok past 5 std": wrong}
