"""Motion within a burst: a UE from standing to 15 m/s behind an undeclared frequency offset, and still captures."""

import numpy as np

import jrcup_framework as jf
from jrcup_framework.studies.threads import on_one_thread
from measure import FIRST_SEED, SHARE, draws, main
from scenes import ONE_ANTENNA, SURVEYED, random_room, random_scenario, with_echoes

AUTO = jf.pipeline("auto")
DEPLOYMENTS = {"array": {}, "one antenna": ONE_ANTENNA | SURVEYED, "two RISs": {"ris_count": 2}}
FASTEST = 15.0
OFFSET = {"name": "frequency-offset", "std_deg": 30, "receiver": "unaware"}


def seeds(count):
    return map(np.random.default_rng, range(FIRST_SEED, FIRST_SEED + round(count * SHARE)))


def room(rng, deployment):
    """With one solution."""
    while True:
        scenario = random_room(rng, beams="random-unstructured", **DEPLOYMENTS[deployment])
        if scenario.bounds().solutions_in_room in (1, None):
            return scenario


def moving(scenario, rng):
    """At 15 m/s a shift is up to a quarter of the rate of transmissions. Half of the UEs are slower than 1.5 m/s."""
    heading, speed = rng.standard_normal(3) * [1, 1, 0.1], rng.uniform(0, rng.choice([FASTEST / 10, FASTEST]))
    interval = jf.model.SPEED_OF_LIGHT / scenario.carrier / FASTEST / 4
    velocity = speed * heading / np.linalg.norm(heading)
    return scenario.replace(ue_velocities=velocity, transmission_interval=interval, effects=[OFFSET])


def scored(name, scenarios):
    rows, costs = [], []
    for scenario, rng in scenarios:
        capture, fixes = scenario.realization.capture(scenario.snr_db, rng), []
        costs.append(draws([lambda: fixes.append(AUTO.run(capture))]))  # noqa: B023
        if fixes[0].status == "ok":
            error = np.linalg.norm(fixes[0].ue_positions - scenario.ue_positions)
            rows.append([error, error / scenario.bounds().ue_positions[0], error / fixes[0].ue_position_std[0]])
    errors, over_bound, over_std = np.transpose(rows)
    print(
        f"{name}: {len(rows)} of {len(costs)} ok, median {100 * np.median(errors):.1f} cm, "
        f"{np.sqrt(np.mean(over_bound**2)):.2f} x the bound, {np.sqrt(np.mean(over_std**2)):.2f} x the std, "
        f"{(over_std > 5).sum()} past 5 std, {np.median(costs):.0f} draws",
        flush=True,
    )


def bursts():
    for deployment in DEPLOYMENTS:
        scored(deployment, ((moving(room(rng, deployment), rng), rng) for rng in seeds(200)))


def echoes():
    for deployment in ("array", "one antenna"):
        rooms = [(with_echoes(room(rng, deployment), 2), rng) for rng in seeds(50)]
        scored(f"{deployment}, two scatterers a hop, all still", rooms)
        scored(f"{deployment}, the UE moves", ((moving(own, rng), rng) for own, rng in rooms))
        people = {"transmission_interval": 5e-4, "channel.velocities": [[1.2, 0.5, 0], [-0.4, 1.0, 0]]}
        scored(f"{deployment}, the scatterers move", ((own.replace(**people), rng) for own, rng in rooms))


def still():
    found = 0
    for count, rng in enumerate(seeds(1000), 1):
        scenario = room(rng, rng.choice(list(DEPLOYMENTS))) if count % 2 else random_scenario(rng)
        scenario = scenario.replace(transmission_interval=1e-4, effects=[OFFSET] * (count % 4 < 2))
        found += "motion" in AUTO.run(scenario.realization.capture(scenario.snr_db, rng)).model
    print(f"motion was found in {found} of {count} still captures, of which half have a frequency offset")


if __name__ == "__main__":
    with on_one_thread():
        main(__doc__, [bursts, echoes, still])
