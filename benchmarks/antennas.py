"""Real antennas at both ends, in random rooms: swept beams, the downlink, a UE's array, a cylinder and patterns."""

import numpy as np
from scipy.spatial.transform import Rotation

import jrcup_framework as jf
from jrcup_framework.studies.threads import on_one_thread
from measure import FIRST_SEED, SHARE, draws, main
from scenes import EXACT_WAVES, random_room, with_echoes

AUTO = jf.pipeline("auto")
WAVELENGTH = jf.model.SPEED_OF_LIGHT / 28e9
UNDECLARED_WAVES = [{"name": name, "receiver": "unaware"} for name in EXACT_WAVES]
OFFSET = {"name": "frequency-offset", "std_deg": 30, "receiver": "unaware"}


def cylinder(around=12, rings=4):
    """(elements, 3) in m, half a wavelength apart."""
    angles, heights = np.meshgrid(np.arange(around) * 2 * np.pi / around, np.arange(rings) - (rings - 1) / 2)
    radius = around / (2 * np.pi)
    return WAVELENGTH / 2 * np.stack([radius * np.cos(angles), radius * np.sin(angles), heights], -1).reshape(-1, 3)


def patterns(rng, elements=16, receiver="aware"):
    """Each element's phase differs by 15° and its gain by 1 dB, smoothly over the directions."""
    azimuths, elevations = np.radians(np.arange(-180, 180, 5)), np.radians(np.arange(-90, 91, 5))
    level = np.cos(elevations)
    vectors = np.stack(
        np.broadcast_arrays(*(level * own(azimuths)[:, None] for own in (np.cos, np.sin)), np.sin(elevations))
    )
    weights = rng.standard_normal((elements, 3, 2)) @ [np.log(10) / 20, 1j * np.radians(15)]
    grid = {"azimuths": azimuths, "elevations": elevations}
    table = np.exp(np.tensordot(weights, vectors, 1))
    return {"name": "pattern-table", "device": "bs", "table": table, "receiver": receiver, **grid}


def turned(rng):
    return {"ue_shape": (4, 4), "ue_orientations": Rotation.random(random_state=rng).as_euler("xyz")}


SWEPT = {"bs_shape": (8, 8), "fully_digital": False, "rf_shape": (1, 1)}
SETUPS = {
    "a swept BS with one RF chain": lambda rng: SWEPT | {"swept_combiner": True},
    "a downlink to one antenna": lambda rng: SWEPT | {"downlink": True},
    "a downlink to a 4 x 4 UE": lambda rng: SWEPT | {"downlink": True} | turned(rng),
    "an uplink with beams at the UE": turned,
    "a cylinder": lambda rng: {"bs_element_positions": cylinder()},
    "declared element patterns": lambda rng: {"effects": [patterns(rng)]},
    "one chain at both ends": lambda rng: SWEPT | {"bs_shape": (4, 4), "swept_combiner": True} | turned(rng),
}


def seeds(count):
    return map(np.random.default_rng, range(FIRST_SEED, FIRST_SEED + round(count * SHARE)))


def room(rng, name, active=False):
    """With one solution, and 64 random beams and profiles. With an `active` RIS the SNR is 15 dB."""
    while True:
        scenario = random_room(rng, attempts=1, beams="random-unstructured", transmissions=64, **SETUPS[name](rng))
        if scenario and scenario.bounds().solutions_in_room == 1:
            return scenario.replace(passive_ris=False, channel="line-of-sight", snr_db=15) if active else scenario


def rms(values):
    return np.sqrt(np.mean(np.square(values), 0))


def scored(name, scenarios):
    rows, costs = [], []
    for scenario, rng in scenarios:
        drawn, fixes = scenario.drawn(rng), []
        capture, bounds = drawn.simulate(seed=rng), drawn.bounds()
        costs.append(draws([lambda: fixes.append(AUTO.run(capture))]))  # noqa: B023
        if (fix := fixes[0]).status != "ok":
            continue
        error = np.linalg.norm(fix.ue_positions - scenario.ue_positions)
        rows.append([error / bounds.ue_positions[0], error / fix.ue_position_std[0]])
        if fix.ue_orientations is not None:
            found, true = (Rotation.from_euler("xyz", np.array(own.ue_orientations)) for own in (fix, scenario))
            angle = (found * true.inv()).magnitude()[0]
            rows[-1] += [angle / bounds.ue_orientations[0], angle / fix.ue_orientation_std[0]]
    parts = zip(("position", "orientation"), rms(rows).reshape(-1, 2), strict=False)
    print(
        f"{name}: {len(rows)} of {len(costs)} ok; "
        + "".join(f"{what} {bound:.2f} x the bound, {std:.2f} x the std; " for what, (bound, std) in parts)
        + f"{(np.array(rows)[:, 1] > 5).sum()} past 5 std; {np.median(costs):.0f} draws",
        flush=True,
    )


def rooms():
    for name in SETUPS:
        scored(name, ((room(rng, name), rng) for rng in seeds(200)))


def active():
    for name in SETUPS:
        scored(f"{name}, active RIS", ((room(rng, name, active=True), rng) for rng in seeds(50)))


def pairs():
    """A swept downlink with what was built before it."""
    for name in list(SETUPS)[1:3]:
        for what, changed in {
            "two scatterers a hop": lambda own: with_echoes(own, 2),
            "an undeclared frequency offset": lambda own: own.replace(effects=[OFFSET]),
            "declared exact waves": lambda own: own.replace(effects=EXACT_WAVES),
            "undeclared exact waves": lambda own: own.replace(effects=UNDECLARED_WAVES),
            "those waves and scatterers": lambda own: with_echoes(own.replace(effects=UNDECLARED_WAVES), 2),
        }.items():
            scored(f"{name}, {what}", ((changed(room(rng, name)), rng) for rng in seeds(40)))


def tracks():
    walk = {"ue_velocities": [-0.3, -0.4, 0], "trajectory": {"captures": 30, "process_noise": [0.05, 0.05, 0.001]}}
    for name, place in {"swept-downlink": [3, 2, 1], "ue-array": [-2, -3, 1]}.items():
        scenario = jf.Scenario.named(name, ue_positions=place, snr_db=10, **walk)
        results = jf.compare(
            ["auto"], scenario, trackers=["filter", "smoother"], trials=round(10 * SHARE), seed=FIRST_SEED
        )
        print(
            name, results.summary().query("quantity == 'ue_position_m'")[["pipeline", "ok", "rmse", "ratio"]], sep="\n"
        )


def undeclared():
    def told(rng):
        scenario = room(rng, "declared element patterns")
        return scenario.replace(**{"effects.0.receiver": "unaware"}), rng

    fixes = [(own, AUTO.run(own.simulate(seed=rng))) for own, rng in map(told, seeds(50))]
    errors = [
        (fix.status == "ok", np.linalg.norm(fix.ue_positions - own.ue_positions) / own.bounds().ue_positions[0])
        for own, fix in fixes
        if fix.solution
    ]
    is_ok, ratios = np.transpose(errors)
    print(f"{int(is_ok.sum())} of {len(fixes)} ok, {len(errors)} placed, at {np.median(ratios):.1f} x the bound")


def speed():
    both = jf.Scenario.named("ue-array")
    for name, scenario in {
        "4 x 4 at both ends, digital BS": both,
        "4 x 4 at both ends, one chain": both.replace(fully_digital=False, rf_shape=(1, 1), swept_combiner=True),
        "swept downlink": jf.Scenario.named("swept-downlink"),
        "paper": jf.Scenario.paper(),
    }.items():
        captures = [scenario.simulate(seed=seed) for seed in range(FIRST_SEED, FIRST_SEED + 15)]
        costs = (
            draws([lambda own=own: AUTO.run(own) for own in captures], *size)
            for size in ([], [2 * captures[0].samples.size])
        )
        print("{}: {:.0f} draws, or {:.0f} of the size of its own capture".format(name, *costs))


if __name__ == "__main__":
    with on_one_thread():
        main(__doc__, [rooms, active, pairs, tracks, undeclared, speed])
