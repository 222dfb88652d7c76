"""Draws docs/figures/floors.png: the paper's floor with one antenna at the UE, and with an array."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jrcup_framework as jf

UES = {"One antenna at the UE": {}, "A 4 × 4 array at the UE": {"ue_shape": (4, 4), "ue_orientation_deg": [0, -90, 0]}}

if __name__ == "__main__":
    figure = Figure((10.5, 4.6), layout="constrained")
    for (title, ue), panel in zip(UES.items(), figure.subplots(1, 2), strict=True):
        floor = jf.floor_map(jf.Scenario.paper(snr_db=20, **ue), points=60)
        floor.draw_bound(panel, (0.003, 10))
        panel.set_title(title)
        counted = np.isfinite(floor.solutions_in_room)
        print(
            f"{title}: a median of {np.nanmedian(floor.ue_bound):.3g} m and at most {np.nanmax(floor.ue_bound):.3g} m; "
            f"two solutions on {(floor.solutions[counted] > 1).mean():.0%}, "
            f"and within the room on {(floor.solutions_in_room[counted] > 1).mean():.0%}"
        )
    figure.savefig(Path(__file__).parents[1] / "figures/floors.png", dpi=100)
