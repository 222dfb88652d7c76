"""Locates every UE of a ray-traced factory hall at 60 GHz: python examples/factory.py FOLDER

FOLDER holds the files of github.com/WiSeCom-Lab/RIS-ray-tracing (Bayraktar, González-Prelcic, Alexandropoulos
and Chen, 2024): Info_BM.txt, Info_BR.txt and Info_RM.txt, with AP_pos.txt, RIS_pos.txt and UE_pos.txt.
"""

import argparse
from pathlib import Path

import numpy as np

import jrcup_framework as jf


def read_hops(file):
    """Each block of rays, turned from the downlink to the uplink by swapping its ends."""
    hops = []
    for block in file.read_text().split("<ue>"):
        table = np.array(block.split(), float).reshape(-1, 7)
        phases, delays, powers = table[:, :3].T
        gains = 10 ** ((powers - 30) / 20) * np.exp(1j * np.radians(phases))
        hops.append(jf.Rays.from_angles(gains, delays, np.radians(table[:, 3:5]), np.radians(table[:, 5:7])))
    return hops


def scenarios(folder, seed=0):
    """One for each UE, with random profiles and a random clock bias."""
    bs, ris, ues = (np.loadtxt(folder / f"{name}_pos.txt", skiprows=1, ndmin=2) for name in ("AP", "RIS", "UE"))
    direct, (outgoing,), incoming = (read_hops(folder / f"Info_{hop}.txt") for hop in ("BM", "BR", "RM"))
    rng = np.random.default_rng(seed)
    for ue, to_bs, to_ris in zip(ues, direct, incoming, strict=True):
        yield jf.Scenario(
            bs_positions=bs,
            bs_orientations=np.radians([0, 0, 160]),
            ue_positions=ue,
            ris_position=ris[0],
            ris_orientation=np.radians([0, 0, -90]),
            clock_biases=rng.uniform(0, 300e-9),
            bs_shape=(8, 8),
            fully_digital=True,
            ris_shape=(16, 16),
            ris_spacing=0.25,
            carrier=60e9,
            subcarriers=128,
            transmissions=36,
            tx_power=0.1,
            noise_power=1.29e-13,
            channel={"name": "rays", "ue_to_bs": to_bs, "ue_to_ris": to_ris, "ris_to_bs": outgoing},
            seed=seed,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--every", type=int, default=1, help="use every n-th UE")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--ris-power-dbm", type=float, default=7.0)
    arguments = parser.parse_args()
    if not (arguments.folder / "Info_BM.txt").is_file():
        parser.error(f"{arguments.folder} holds no Info_BM.txt")
    chosen = list(scenarios(arguments.folder, arguments.seed))[:: arguments.every]
    chosen = [scenario.replace(ris_power_dbm=arguments.ris_power_dbm) for scenario in chosen]
    for name in ("ml", "multipath", "auto"):
        pipeline, rows = jf.pipeline(name), []
        for index, scenario in enumerate(chosen):
            fix = pipeline.run(scenario.simulate(seed=[arguments.seed, index]))
            error = np.inf if fix.solution is None else np.linalg.norm(fix.ue_positions - scenario.ue_positions)
            is_ok = fix.status == "ok"
            rows.append((error, is_ok, is_ok and error <= 3 * fix.ue_position_std[0], fix.seconds))
        errors, ok, covered, seconds = np.array(rows).T
        median, worst_tenth = 100 * np.quantile(errors, [0.5, 0.9], method="higher")
        print(
            f"{name}: {len(errors)} UEs, {np.isinf(errors).sum()} failed; UE error: median {median:.2f} cm, "
            f"90th percentile {worst_tenth:.2f} cm; {ok.sum():.0f} ok, {covered.sum():.0f} of them within 3 std; "
            f"{np.median(seconds):.2f} s a fix"
        )


if __name__ == "__main__":
    main()
