"""Calibrates a real RIS on every second place, and locates those between: python examples/openris.py FOLDER

FOLDER is one of tx_<angle>_VV in measurements/ff_singletile of github.com/jimrains/OpenRIS (James Rains, 2022,
doi:10.5281/zenodo.7415741), or holds several. A network analyser swept 11 profiles of a 16 × 16 one-bit RIS between
two horns, which stood 8.3 m from it and at its height. The fixed horn is our BS, and the moving one the UE.
"""

import argparse
from pathlib import Path

import attrs
import numpy as np
from matplotlib.figure import Figure

import jrcup_framework as jf


def place(angle):
    return 8.3 * np.array([np.sin(np.radians(angle)), np.cos(np.radians(angle)), 0])


def locate(folder, learn=None):
    """The calibration, and a fix for each angle between those that it used."""
    surveyed = jf.load_openris(folder)
    calibration, fixes = jf.calibrate(list(surveyed.values())[::2], learn=learn), {}
    for angle, capture in list(surveyed.items())[1::2]:
        # The profiles hardly vary along z, so the height must be given.
        setup = attrs.evolve(capture.setup, known_ue_positions=[np.nan, np.nan, 0])
        fixes[angle] = jf.pipeline("auto").run(calibration.apply(jf.Capture(setup, capture.samples)))
    return calibration, fixes


def scores(fixes):
    """Each fix's position, its errors in m and in degrees of azimuth, and its stated std. NaN where it failed."""
    found = np.array([np.full(3, np.nan) if fix.solution is None else fix.ue_positions[0] for fix in fixes.values()])
    errors = np.linalg.norm(found - [place(angle) for angle in fixes], axis=1)
    azimuths = abs(np.degrees(np.arctan2(found[:, 0], found[:, 1])) - list(fixes))
    return (
        found,
        errors,
        azimuths,
        np.array([np.nan if fix.solution is None else fix.ue_position_std[0] for fix in fixes.values()]),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--plot", default="openris.png")
    arguments = parser.parse_args()
    folders = sorted(
        path for path in [arguments.folder.resolve(), *arguments.folder.glob("tx_*")] if any(path.glob("rx_*"))
    )
    if not folders:
        parser.error(f"{arguments.folder} holds no rx_<angle> folders; unpack the measurements there")
    figure, rows = Figure((4.6 * len(folders), 5.4), layout="constrained"), []
    for folder, (above, below) in zip(folders, figure.subplots(2, len(folders), squeeze=False).T, strict=True):
        calibration, fixes = locate(folder)
        print(f"{folder.name}\n{calibration}\n")
        (found, errors, azimuths, stds), ok = scores(fixes), np.array([fix.status == "ok" for fix in fixes.values()])
        (median, worst_tenth), (azimuth, _) = (
            np.quantile(np.nan_to_num(own, nan=np.inf), [0.5, 0.9], method="higher") for own in (100 * errors, azimuths)
        )
        past = (errors > 4 * stds)[ok].sum()
        rows.append(
            f"{folder.name:10} {len(ok):6} {median:9.1f} {worst_tenth:6.1f} {azimuth:11.2f} {ok.sum():3} {past:10}"
        )
        truths = np.array([place(angle) for angle in fixes])
        above.plot(truths[:, 1], truths[:, 0], "o", mfc="none", color="grey", label="true")
        above.plot(found[:, 1], found[:, 0], ".", label="found")
        above.plot(*place(int(folder.name.split("_")[1]))[1::-1], "k^", label="fixed horn")
        above.plot(0, 0, "ks", label="RIS")
        above.set(title=folder.name, xlabel="y (m)", ylabel="x (m)", aspect="equal")
        below.plot(list(fixes), 100 * errors, "o", label="error")
        below.plot(list(fixes), 100 * stds, label="stated std")
        below.set(xlabel="angle from the RIS's plane (deg)", ylabel="cm", ylim=0)
    above.legend(loc="center", fontsize="small")
    below.legend(fontsize="small")
    figure.savefig(arguments.plot, dpi=130)
    print("set        places median_cm p90_cm azimuth_deg  ok past_4_std", *rows, f"Drew {arguments.plot}", sep="\n")


if __name__ == "__main__":
    main()
