"""Traces a street at 28 GHz with Sionna RT, and locates UEs in it: python examples/sionna_street.py

It needs the extra `sionna`, and without a GPU a recent LLVM library, such as Debian's libllvm19. Sionna RT has no RIS,
so the three hops are traced apart, between single antennas. The arrays and the RIS's profiles are applied here.
"""

import argparse

import numpy as np

import jrcup_framework as jf

CARRIER = 28e9
BS, RIS = np.array([-10.0, -7.5, 12.0]), np.array([2.0, 9.3, 6.0])


def trace(scene, starts, ends, bounces=2):
    """`jf.Rays` from each start to each end, by start and then by end."""
    import sionna.rt as rt

    scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    for name in [*scene.transmitters, *scene.receivers]:
        scene.remove(name)
    for kind, places in ((rt.Transmitter, starts), (rt.Receiver, ends)):
        for index, place in enumerate(places):
            scene.add(kind(f"{kind.__name__}{index}", position=np.asarray(place, float).tolist()))
    paths = rt.PathSolver()(scene, max_depth=bounces, refraction=False, samples_per_src=100_000)
    return [
        [jf.Rays.from_sionna(paths, transmitter=start, receiver=end) for end in range(len(ends))]
        for start in range(len(starts))
    ]


def scenarios(count, seed=0):
    """One for each of `count` UEs at random places in the street."""
    import sionna.rt as rt

    scene, rng = rt.load_scene(rt.scene.simple_street_canyon), np.random.default_rng(seed)
    scene.frequency = CARRIER
    ((outgoing,),) = trace(scene, [RIS], [BS])
    for _ in range(count):
        ue = rng.uniform([-4, -7, 1], [12, 5, 2])
        ((direct, incoming),) = trace(scene, [ue], [BS, RIS])
        yield jf.Scenario(
            bs_positions=BS,
            bs_orientations=np.radians([0, 15, 50]),
            ue_positions=ue,
            ris_position=RIS,
            ris_orientation=np.radians([0, 0, -90]),
            clock_biases=rng.uniform(0, 300e-9),
            bs_shape=(8, 8),
            fully_digital=True,
            ris_shape=(16, 16),
            ris_spacing=0.25,
            carrier=CARRIER,
            subcarriers=128,
            subcarrier_spacing=1.92e6,
            transmissions=36,
            tx_power=0.1,
            noise_power=1.29e-13,
            room=[[-20, -9, 0], [20, 10, 15]],
            channel={"name": "rays", "ue_to_bs": direct, "ue_to_ris": incoming, "ris_to_bs": outgoing},
            seed=seed,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=10, help="how many UEs")
    parser.add_argument("--seed", type=int, default=0)
    arguments, pipeline = parser.parse_args(), jf.pipeline("auto")
    for index, scenario in enumerate(scenarios(arguments.count, arguments.seed)):
        fix, place = pipeline.run(scenario.simulate(seed=[arguments.seed, index])), scenario.ue_positions[0]
        outcome = fix.reason
        if fix.solution is not None:
            error = np.linalg.norm(fix.ue_positions[0] - place)
            outcome = f"{100 * error:.2f} cm off, std {100 * fix.ue_position_std[0]:.2f} cm"
        print(f"UE at {place.round(1)} m: {fix.status.value}, {outcome}")


if __name__ == "__main__":
    main()
