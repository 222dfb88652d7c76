"""Whether the data could have shown that a path which was taken for a line of sight is an echo.

An echo off a wall is a straight ray from the image of its far end. So that end is let move, for this one leg alone. If
the other paths then hold it where it was, the leg is confirmed. If they do not, the image fits as well as the device.
"""

import math

import numpy as np

from ...model.fields import Array
from ...model.path import NO_RIS
from ...model.routes import Leg, legs_of
from ..chance import LENIENT_ALARM, noise_ceiling
from ..information import covariance_from_root
from .hypotheses import Hypothesis
from .solving import if_released

_OFF_A_WALL, _OFF_THE_FLOOR = math.log(200), math.log(20)
"""The nats by which a straight ray must beat an image that may be as far off as the leg is long.

Hardly any device is just above a floor.
"""
_HARMLESS = 2.0
"""A leg does not matter if the UEs' variances grow by less than this factor, once it is in doubt."""


def unconfirmed_legs(hypothesis: Hypothesis) -> list[Leg]:
    """The straight legs, on links with echoes, that nothing confirms although the fix rests on them."""
    stated = hypothesis.scene.part("ue_positions", hypothesis.covariance.diagonal()).sum(1)
    hypothesis = hypothesis.with_lone_rays or hypothesis
    problem, scene, setup = hypothesis.problem, hypothesis.scene, hypothesis.problem.setup
    if setup.known_line_of_sight or not any(link.among_echoes for link in problem.links):
        return []
    paths, whole = problem.paths, scene.all_free()
    shown, choices = paths.routes_in(whole).measure(whole, rolls=True), hypothesis.fit.detail[1]
    suspects: dict[Leg, list[int]] = {}
    for link, first in zip(paths.links, paths.firsts, strict=False):
        for path, route in enumerate(link.routes if link.among_echoes else (), first):
            for leg in (leg for leg, stops in legs_of(setup, route).items() if not stops):
                suspects.setdefault(leg, []).append(path)
    found = []
    for leg, members in suspects.items():
        name, device = ("bs", leg.bs) if leg.ue < 0 else ("ue", leg.ue)
        position = scene.index("ue_positions" if setup.monostatic else f"{name}_positions")[device]
        other = scene["bs_positions"][leg.bs] if leg.ris == NO_RIS else scene["ris_positions"][leg.ris]
        slopes = np.zeros((*shown.values.shape, 6))
        slopes[members, :, :3] = shown.jacobian[members][..., position] * math.dist(scene.vector[position], other)
        if f"{name}_orientations" in scene:
            slopes[members, :, 3:] = shown.jacobian[members][..., scene.index(f"{name}_orientations")[device]]
        columns = np.vstack(
            [
                link.roots[choice] @ slopes[first + link.paths, link.entries]
                for link, first, choice in zip(paths.links, paths.firsts, choices, strict=False)
            ]
        )
        # An upright wall keeps an image's height and a floor its place, so neither can confirm the other.
        mirrors = [([0, 1, 5], _OFF_A_WALL), ([2, 3, 4], _OFF_THE_FLOOR)][: 2 - setup.planar]
        if not all(_is_ruled_out(hypothesis, columns[:, moved], needed, stated) for moved, needed in mirrors):
            found.append(leg)
    return found


def _is_ruled_out(hypothesis: Hypothesis, columns: Array, needed: float, stated: Array) -> bool:
    """Whether the image is so many nats less likely, or would leave the UEs within their `stated` variances (U,)."""
    found, scene = hypothesis.fit, hypothesis.scene
    squares, told, gain = if_released(found, columns)
    # An image within the noise of the device itself would be no echo, so only a misfit beyond chance speaks for one.
    if gain - max(squares / 2 - noise_ceiling(max(round(float(told)), 1) / 2, 1, LENIENT_ALARM), 0) > needed:
        return True
    count, rows = columns.shape[1], len(found.residual)
    jacobian = np.block(
        [
            [found.jacobian, np.pad(columns, [(0, rows - len(columns)), (0, 0)])],
            [np.zeros((count, scene.free.sum())), np.eye(count)],
        ]
    )
    variances = np.zeros(len(scene.free))
    variances[scene.free] = covariance_from_root(
        jacobian, np.append(scene.scale[scene.free], np.ones(count))
    ).diagonal()[:-count]
    return bool((scene.part("ue_positions", variances).sum(1) <= _HARMLESS * stated).all())
