"""How many scenes give the same channel parameters, which no bound shows."""

import math

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, link_geometry, rotation_matrix, wrap

from ..shared.fisher import CHANNEL_UNITS
from .triangle import solutions


def count_solutions(
    setup: jf.Setup, parameters: Array, heard: Array, *, coupled: bool
) -> list[tuple[int | None, int | None]]:
    """The closed-form solutions that reproduce what every link and prior says: anywhere, and in the room.

    For P places of one UE, with `parameters` (P, B, 10) and whether each path is `heard` (P, B, 2).
    """
    count = len(parameters)
    if setup.ue_count > 1 or np.isnan(setup.ris_tilt).any():
        return [(None, None)] * count
    complete = np.asarray(heard.all(2))
    scenes, owners = [], []
    for index in np.flatnonzero(complete.any(1)):
        bs = int(complete[index].argmax())
        found = solutions(setup, bs, 0, parameters[index, bs], use_priors=False)
        scenes += found
        owners += [index] * len(found)
    scene, owner = np.reshape(scenes, (-1, 10)), np.array(owners, int)
    implied = link_geometry(
        setup.bs_positions,
        setup.bs_rotations,
        scene[:, None, :3].repeat(setup.bs_count, axis=1),
        scene[:, None, 3:6],
        rotation_matrix(scene[:, 6:9])[:, None],
        scene[:, 9:],
    )
    size = 10 if coupled else 8
    periods = np.append(setup.periods[0], setup.periods[0, 6:])[:size]
    offsets = wrap((implied.parameters - parameters[owner])[..., :size], periods) / CHANNEL_UNITS[:size]
    fits = ((abs(offsets) < 1e-6) | ~heard[owner][..., [0] * 3 + [1] * (size - 3)]).all((1, 2))
    fits &= ((implied.facing[..., 2:] > 0) | ~heard[owner][..., 1:]).all((1, 2))
    priors = wrap(scene[:, 8:] - setup.priors[8:], [math.tau, periods[2]]) / CHANNEL_UNITS[1:3]
    fits &= ~(abs(priors) > 1e-6).any(1)
    room = np.array([[-np.inf] * 3, [np.inf] * 3]) if setup.room is None else setup.room
    devices = scene[:, :6].reshape(-1, 2, 3)
    inside = ((devices >= room[0] - 1e-6) & (devices <= room[1] + 1e-6)).all((1, 2))
    everywhere, indoors = (np.bincount(owner[mask], minlength=count).tolist() for mask in (fits, fits & inside))
    # The truth is a solution, so finding none means that the geometry is degenerate.
    return [(all_, some) if all_ else (None, None) for all_, some in zip(everywhere, indoors, strict=True)]
