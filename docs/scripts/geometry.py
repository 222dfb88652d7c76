"""Draws docs/figures/geometry.png: the three hops from above, and an array's own axes."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

BLUE, ORANGE = "#0072B2", "#D55E00"


def towards(degrees):
    return np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])


def bearing(start, end):
    return np.degrees(np.arctan2(*(end - start)[::-1])) % 360


def arrow(panel, start, end, colour="k"):
    panel.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0})


def label(panel, place, text, colour="k"):
    panel.text(*place, text, color=colour, ha="center", va="center")


def angle(panel, centre, start, end, radius, text, colour="k"):
    panel.plot(*(centre[:, None] + radius * towards(np.linspace(start, end))), color=colour, lw=1)
    label(panel, centre + (radius + 0.55) * towards((start + end) / 2), text, colour)


def from_above(panel):
    bs, ris, ue, facing_bs, yaw = np.array([0.5, 5]), np.array([-5, -1.5]), np.array([4.5, -2.5]), 270, 22
    for place, facing, name in [(bs, facing_bs, "BS (known pose)"), (ris, yaw, "RIS")]:
        panel.plot(*(place[:, None] + 0.8 * towards(facing + np.array([90, -90]))), "k", lw=5)
        panel.plot(*np.transpose([place, place + 4.2 * towards(facing)]), "k:", lw=1)
        label(panel, place - 0.7 * towards(facing), name)
    for start, end, colour in [(ue, bs, BLUE), (ue, ris, ORANGE), (ris, bs, ORANGE)]:
        arrow(panel, start, end, colour)
    panel.plot(*ue, "ko")
    panel.plot(*np.transpose([ris, ris + 4.2 * towards(0)]), color="grey", lw=0.8)
    label(panel, ue - [0, 0.6], "UE")
    label(panel, (3.9, 1.6), r"direct, $\tau_L$", BLUE)
    label(panel, (-4, 2.5), r"reflected, $\tau_R$", ORANGE)
    angle(panel, bs, facing_bs, bearing(bs, ue), 2, r"$\theta_L$", BLUE)
    angle(panel, bs, bearing(bs, ris), facing_bs, 1.6, r"$\theta_R$", ORANGE)
    angle(panel, ris, 0, yaw, 3, "yaw")
    label(panel, (0, -3.6), r"$\vartheta$ = cosines to the UE + cosines to the BS, at the RIS", ORANGE)
    for direction, name in [(0, "x"), (90, "y")]:
        arrow(panel, corner := np.array([-6, 4.3]), corner + towards(direction))
        label(panel, corner + 1.3 * towards(direction), name)
    panel.set(title="The room from above", xlim=(-6.5, 5.5), ylim=(-4.2, 6.2))


def own_axes(panel):
    x, y, z, origin = np.array([-0.6, -0.5]), np.array([1.0, 0]), np.array([0, 1.0]), np.zeros(2)
    for index, (iy, iz) in enumerate(np.ndindex(4, 3)):
        panel.plot(*(place := (iy - 1.5) * 1.5 * y + (iz - 1) * 1.5 * z), "s", color="0.75", ms=7)
        label(panel, place + np.array([0.3, 0.3]), index, "0.45")
    for end, name in [(5.5 * x, "x, the normal"), (4.5 * y, "y"), (4 * z, "z")]:
        arrow(panel, origin, end)
        label(panel, end * 1.1, name)
    flat = 4 * x + 6 * y
    ray = flat + 4.6 * z
    arrow(panel, origin, ray, BLUE)
    panel.plot(*np.transpose([origin, flat, ray]), ":", color=BLUE)
    label(panel, ray + np.array([0, 0.4]), "$t$, to the source", BLUE)
    angle(panel, origin, bearing(origin, x), bearing(origin, flat), 2.2, "azimuth", BLUE)
    angle(panel, origin, bearing(origin, flat) - 360, bearing(origin, ray), 3, "", BLUE)
    label(panel, (4.5, -0.8), "elevation", BLUE)
    label(panel, (0.5, -4), r"cosines: $t_y = \sin(az) \cos(el)$,  $t_z = \sin(el)$", BLUE)
    panel.set(title="An array's own axes, and its elements' order", xlim=(-5, 6), ylim=(-4.6, 5))


if __name__ == "__main__":
    figure = Figure((10.5, 4.8), layout="constrained")
    for draw, panel in zip((from_above, own_axes), figure.subplots(1, 2), strict=True):
        draw(panel)
        panel.set_aspect("equal")
        panel.set_axis_off()
    figure.savefig(Path(__file__).parents[1] / "figures/geometry.png", dpi=100, bbox_inches="tight")
