"""How many scenes give the same channel parameters, which no bound shows."""

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, Channel, Facing, LinkMap, LinkScene, closed_form_scenes, wrap
from jrcup_framework.toolkit import CHANNEL_UNITS, not_the_triangle

_EQUAL = 1e-6
"""In m, rad or a cosine."""
_WITHIN_PRIOR = 4
"""Standard deviations."""


def count_solutions(
    setup: jf.Setup, parameters: Array, heard: Array, *, shows_arrival: bool
) -> list[tuple[int | None, int | None]]:
    """The closed-form solutions that reproduce what every link and prior says: anywhere, and in the room.

    For P places of one UE, with `parameters` (P, B, m) and whether each path is `heard` (P, B, 2). Coupling and curved
    waves also show the UE's direction at the RIS.
    """
    count = len(parameters)
    if (
        setup.ue_count > 1
        or not_the_triangle(setup)
        or setup.constraints
        or not setup.measurable.all()
        or np.isnan(setup.ris_tilt).any()
    ):
        return [(None, None)] * count
    complete = np.asarray(heard.all(2))
    if setup.antennas.at_ue.all():
        # All three angles of the triangle are then measured, which leaves only one.
        return [(1, 1) if is_complete.any() else (None, None) for is_complete in complete]
    found, owners = list[Array](), list[int]()
    for index in np.flatnonzero(complete.any(1)).tolist():
        bs = int(complete[index].argmax())
        found += closed_form_scenes(setup, bs, 0, parameters[index, bs], use_priors=False)
        owners += [index] * (len(found) - len(owners))
    if not found:
        return [(None, None)] * count
    told, owner = setup.parameters, np.array(owners, int)
    scene = told.at(np.tile(told.vector, (len(found), 1)))
    scene.vector[:, : LinkScene.SIZE] = found
    implied = LinkMap(setup, [(bs, 0) for bs in range(setup.bs_count)]).geometry(scene)
    shown = np.empty(implied.parameters.shape, bool)
    shown[..., Channel.DIRECT], shown[..., Channel.REFLECTED] = heard[owner][..., :1], heard[owner][..., 1:]
    shown[..., Channel.ARRIVAL_COSINES] = heard[owner][..., 1:] & shows_arrival
    periods = np.append(setup.periods[0], setup.periods[0, Channel.RIS_COSINES])
    offsets = wrap(implied.parameters - parameters[owner][..., : len(periods)], periods) / CHANNEL_UNITS
    fits = ((abs(offsets) < _EQUAL) | ~shown).all((1, 2))
    fits &= ((implied.facing[..., Facing.AT_RIS] > 0) | ~heard[owner][..., 1:]).all((1, 2))
    fits &= (abs(scene.offset(told.mean)) <= _WITHIN_PRIOR * told.std + _EQUAL * told.scale).all(1)
    low, high = np.array([[-np.inf] * 3, [np.inf] * 3]) if setup.room is None else setup.room
    devices = np.concatenate([scene["ue_positions"], scene["ris_positions"]], 1)
    inside = ((devices >= low - _EQUAL) & (devices <= high + _EQUAL)).all((1, 2))
    everywhere, indoors = (np.bincount(owner[mask], minlength=count).tolist() for mask in (fits, fits & inside))
    # The truth is a solution, so finding none means that the geometry is degenerate.
    return [(all_, some) if all_ else (None, None) for all_, some in zip(everywhere, indoors, strict=True)]
