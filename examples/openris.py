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

RANGE, PITCH, CELLS = 8.3, 0.03, 16
BAND = 3.45e9, 3.70e9
"""Where the cells' two states differ most."""
ANGLES = range(15, 166, 15)
"""At which the profiles are aimed, in degrees from the RIS's plane. Places beyond them are not used."""


def place(angle, distance=RANGE):
    return distance * np.array([np.sin(np.radians(angle)), np.cos(np.radians(angle)), 0])


def states(source, target):
    """The author's rule: each cell in turn takes the sign that makes the running sum larger."""
    cells = PITCH * np.array([(0, y - 6.5, z - 6.5) for y in range(CELLS) for z in range(CELLS)])
    lengths = sum(np.linalg.norm(cells - place(angle, 100), axis=1) for angle in (source, target))
    total, signs = 0, []
    for wave in np.exp(-2j * np.pi * lengths * 3.58 / 0.3):
        signs.append(1 if abs(total + wave) >= abs(total - wave) else -1)
        total += signs[-1] * wave
    return signs


def sweep(file):
    """The frequencies in the band, and S43 there."""
    lines = file.read_text().splitlines()
    header = next(line for line in lines if line.startswith("Freq")).split(",")
    table = np.loadtxt([line for line in lines if line[:1].isdigit()], delimiter=",")
    table = table[(table[:, 0] >= BAND[0]) & (table[:, 0] <= BAND[1])]
    level, phase = (table[:, header.index(f"S43({unit})")] for unit in ("DB", "DEG"))
    return table[:, 0], 10 ** (level / 20) * np.exp(1j * np.radians(phase))


def captures(folder):
    """Surveyed captures by their angle, for the places that have all their files."""
    source, found = int(folder.name.split("_")[1]), {}
    profiles = [states(source, target) for target in ANGLES]
    for angle in range(ANGLES[0], ANGLES[-1] + 1):
        files = [folder / f"rx_{angle}" / f"{number}.csv" for number in range(1, len(ANGLES) + 1)]
        if all(file.is_file() for file in files):
            (frequencies, *_), samples = zip(*map(sweep, files), strict=True)
            setup = jf.Setup(
                carrier=frequencies.mean(),
                subcarrier_spacing=frequencies[1] - frequencies[0],
                pilots=np.ones(np.shape(samples)),
                combiners=np.ones((1, 1)),
                bs_array=jf.model.PlanarArray((1, 1), 0.5),
                bs_positions=place(source),
                bs_orientations=[0, 0, 0],
                ris_array=jf.model.PlanarArray((CELLS, CELLS), PITCH * frequencies.mean() / jf.model.SPEED_OF_LIGHT),
                ris_profiles=profiles,
                known_ris_position=[0, 0, 0],
                known_ris_yaw=0,
                known_clock_biases=[0],
                known_ue_positions=place(angle),
            )
            found[angle] = jf.Capture(setup, np.array(samples)[..., None])
    return found


def locate(folder, learn=None):
    """The calibration, and a fix for each angle between those that it used."""
    surveyed = captures(folder)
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
