"""From the scene's named parameters to the channel parameters of several links, with the derivatives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .fields import Array
from .layout import CURVED_PERIODS, OF_DIRECT_PATH, SEEN_OF_CHANNEL, Channel, RouteEnd, Seen
from .parameters import Parameters
from .path import NO_RIS
from .routes import Route, Routes
from .setup import Setup


class LinkGeometry(NamedTuple):
    """What a scene implies for the lines of sight of some links."""

    parameters: Array
    """(..., m) in the order of `Channel`."""
    jacobian: Array
    """(..., m, n) by the scene's free entries."""
    facing: Array
    """(..., 4) local x cosines: UE and RIS at the BS, UE and BS at the RIS. Positive is in front."""


class LinkMap:
    """The straight routes of L links, each (BS, UE) or (BS, UE, RIS), in the paper's layout of channel parameters."""

    def __init__(self, setup: Setup, links: Sequence[tuple[int, ...]]) -> None:
        self._setup, self._size = setup, setup.channel_size
        self._routes = [
            Route(bs, ue, ris) for bs, ue, face in ((*link, 0)[:3] for link in links) for ris in (NO_RIS, face)
        ]
        self._known: dict[bytes, Routes] = {}

    def _routes_in(self, scene: Parameters) -> Routes:
        if (key := scene.free.tobytes()) not in self._known:
            self._known[key] = Routes(self._setup, scene, self._routes)
        return self._known[key]

    def reached(self, direct: Any, reflected: Any) -> Array:
        """A mask of the scene's entries that the paths depend on, given which of them each link (L,) hears."""
        measured = np.ravel([direct, reflected], "F")[:, None] & np.ones(Seen.SIZE, bool)
        return self._routes_in(self._setup.parameters).reached(measured)

    def geometry(self, scene: Parameters, *, curved: bool = False, by_rotation: bool = False) -> LinkGeometry:
        """The channel parameters (..., L, 10) and their `jacobian` (..., L, 10, free entries), for one or many scenes.

        `curved` adds the further entries of `Channel`. With `by_rotation` the RIS's orientation changes by a small
        global rotation, not by its Euler angles.
        """
        values, jacobian, facing = self._routes_in(scene).measure(scene, rolls=curved, by_rotation=by_rotation)
        size = self._size if curved else Channel.ARRIVAL_COSINES.stop
        paths, entries = np.arange(0, len(self._routes), 2)[:, None] + ~OF_DIRECT_PATH[:size], SEEN_OF_CHANNEL[:size]
        direct, reflected = facing[..., ::2, :], facing[..., 1::2, :]
        sides = direct.min(-1), reflected[..., RouteEnd.BS], reflected[..., RouteEnd.REACHING :].min(-1)
        facing = np.stack([*sides, reflected[..., RouteEnd.LEAVING]], -1)
        return LinkGeometry(values[..., paths, entries], jacobian[..., paths, entries, :], facing)


def link_entries(scene: Parameters, ue: int, ris: int = 0) -> Array:
    """(10,) where one link's `LinkScene` stands in the scene's vector."""
    parts = [("ue_positions", ue), ("ris_positions", ris), ("ris_orientations", ris), ("clock_biases", ue)]
    return np.hstack([scene.index(name)[row] for name, row in parts])


def geometric_part(setup: Setup, bs: int, parameters: Array) -> Array:
    """Measured channel parameters (8 or more), less the offsets that a calibration has found."""
    if setup.corrections is None:
        return parameters
    return parameters - np.pad(offsets := setup.corrections.offsets[bs], (0, len(parameters) - len(offsets)))


def channel_periods(setup: Setup, ue: int, ris: int) -> Array:
    """(14 or 20,) what each channel parameter of a link is known modulo."""
    return _for_all_entries(CURVED_PERIODS, setup.by_ris[ris].periods[ue], setup.ue_array.periods)[: setup.channel_size]


def channel_lobes(setup: Setup, ue: int, ris: int) -> Array:
    """(14 or 20,) the main lobe's width in each. A curvature of 1/m, or a roll of a radian, is as large as any."""
    return _for_all_entries(1.0, setup.by_ris[ris].main_lobes[ue], setup.ue_array.beamwidths)[: setup.channel_size]


def _for_all_entries(others: Any, two_paths: Array, at_ue: Array) -> Array:
    values = np.full(Channel.WITH_UE_SIZE, others)
    values[Channel.TWO_PATHS], values[Channel.ARRIVAL_COSINES] = two_paths, two_paths[Channel.RIS_COSINES]
    values[Channel.DIRECT_UE_COSINES] = values[Channel.REFLECTED_UE_COSINES] = at_ue
    return values


def seen_periods(setup: Setup, ue: int, ris: int) -> Array:
    """(13,) what each `Seen` value of a path is known modulo."""
    periods = np.empty(Seen.SIZE)
    periods[SEEN_OF_CHANNEL] = _for_all_entries(CURVED_PERIODS, setup.by_ris[ris].periods[ue], setup.ue_array.periods)
    return periods


def seen_lobes(setup: Setup, ue: int, ris: int) -> Array:
    """(13,) the main lobe's width in each `Seen` value of a path."""
    lobes = np.empty(Seen.SIZE)
    lobes[SEEN_OF_CHANNEL] = _for_all_entries(1.0, setup.by_ris[ris].main_lobes[ue], setup.ue_array.beamwidths)
    return lobes
