"""Locates every UE of a ray-traced factory hall at 60 GHz: python examples/factory.py FOLDER

FOLDER holds the files of github.com/WiSeCom-Lab/RIS-ray-tracing (Bayraktar, González-Prelcic, Alexandropoulos
and Chen, 2024): Info_BM.txt, Info_BR.txt and Info_RM.txt, with AP_pos.txt, RIS_pos.txt and UE_pos.txt.
"""

import argparse
from pathlib import Path

import numpy as np

import jrcup_framework as jf


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--every", type=int, default=1, help="use every n-th UE")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--ris-power-dbm", type=float, default=7.0)
    arguments = parser.parse_args()
    if not (arguments.folder / "Info_BM.txt").is_file():
        parser.error(f"{arguments.folder} holds no Info_BM.txt")
    chosen = jf.load_factory(arguments.folder, arguments.seed)[:: arguments.every]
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
