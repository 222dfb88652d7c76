"""Names for the entries of the flat vectors."""

import math
from typing import Final

import numpy as np


class Channel:
    """Names for the entries of a link's channel parameters, as in `vector[Channel.RIS_COSINES]`.

    They index `ChannelEstimate.vector` and `LinkGeometry.parameters`. Delays are in s.
    """

    DIRECT_COSINES: Final = slice(0, 2)
    DIRECT_DELAY: Final = 2
    REFLECTED_COSINES: Final = slice(3, 5)
    REFLECTED_DELAY: Final = 5
    RIS_COSINES: Final = slice(6, 8)
    ARRIVAL_COSINES: Final = slice(8, 10)
    DIRECT_CURVATURE, OUTGOING_CURVATURE, INCOMING_CURVATURE, ROLL = range(10, 14)
    """What curved waves add: the inverse lengths from UE to BS, RIS to BS and UE to RIS, and `Ray.ROLL`."""
    CURVED_SIZE: Final = 14
    DIRECT_UE_COSINES: Final = slice(14, 16)
    REFLECTED_UE_COSINES: Final = slice(16, 18)
    DIRECT_ROLL, INCOMING_ROLL = range(18, 20)
    """What an array at the UE adds: its directions to the BS and to the RIS, and its roll against each of them."""
    WITH_UE_SIZE: Final = 20

    DIRECT: Final = slice(0, 3)
    REFLECTED: Final = slice(3, 8)
    DELAYS: Final = slice(2, 6, 3)
    AT_BS: Final = slice(0, 6)
    """The cosines at the BS and the delay, of the direct and then of the reflected path."""
    TWO_PATHS: Final = slice(0, 8)
    """All that plane waves on an uncoupled RIS show."""
    UE_COSINES: Final = slice(14, 18)


_ENTRIES = np.arange(Channel.WITH_UE_SIZE)
OF_DIRECT_PATH: Final = np.isin(
    _ENTRIES, np.r_[Channel.DIRECT, Channel.DIRECT_CURVATURE, Channel.DIRECT_UE_COSINES, Channel.DIRECT_ROLL]
)
IS_ROLL: Final = np.isin(_ENTRIES, [Channel.ROLL, Channel.DIRECT_ROLL, Channel.INCOMING_ROLL])
"""Masks over all channel parameters."""
CURVED_PERIODS: Final = np.where(IS_ROLL, math.tau, 1e6)
"""What each channel parameter is known modulo, unless the set-up says otherwise. No curvature in 1/m comes near it."""


class Ray:
    """Entries of a *place*: one ray's row in `RayTable.places`. A path's place is the sum over its rays."""

    BS_COSINES: Final = slice(0, 2)
    DELAY: Final = 2
    RIS_COSINES: Final = slice(3, 5)
    """The ray's own direction at the RIS. A path's `ϑ` is the sum over its two rays."""
    BS_CURVATURE: Final = 5
    RIS_CURVATURE: Final = 6
    """The inverse distance, in 1/m, to where the wave seems to start or end, from the BS and from the RIS."""
    ROLL: Final = 7
    """How far the RIS is turned against the BS, about the straight ray between them, in rad.

    For a straight ray from a UE's array, it is that array's turn against the far one.
    """
    DOPPLER: Final = 8
    """The ray's shift, as `Path.doppler`. With exactly 0 the ray stands still, and its shift is no unknown."""
    UE_COSINES: Final = slice(9, 11)
    """The direction of a static or an inbound ray at the UE's array."""
    SIZE: Final = 11
    GAIN: Final = 11
    """The log of the ray's gain, where it follows the place as one more unknown."""

    AT_BS: Final = slice(0, 3)
    PLANE: Final = slice(0, 5)
    """All that plane waves show."""
    CURVED: Final = slice(5, 8)
    """What curved waves add."""


class Seen:
    """What a path shows of its route: the columns of `Shown.values`.

    Those that `Ray` has too stand in the same place.
    """

    BS_COSINES: Final = slice(0, 2)
    DELAY: Final = 2
    RIS_COSINES: Final = slice(3, 5)
    """The sum `ϑ` of the two directions at the RIS."""
    BS_CURVATURE, RIS_CURVATURE, ROLL, INCOMING_ROLL = range(5, 9)
    """The inverse lengths of the last leg and of the leg to the RIS, and the rolls of the same two."""
    UE_COSINES: Final = slice(9, 11)
    ARRIVAL_COSINES: Final = slice(11, 13)
    """The direction at the RIS from which the path arrives."""
    SIZE: Final = 13
    AT_BS: Final = slice(0, 3)
    PLANE: Final = slice(0, 5)


SEEN_OF_CHANNEL: Final = np.array([0, 1, 2, 0, 1, 2, 3, 4, 11, 12, 5, 5, 6, 7, 9, 10, 9, 10, 7, 8])
"""For each entry of `Channel`, that of `Seen` in the direct path or in the RIS's."""
OF_PLANE_WAVES: Final = np.r_[Seen.PLANE, Seen.UE_COSINES]
"""The entries of `Seen`, and of `Ray`, that plane waves show."""


class RouteEnd:
    """The four ends of a route's two legs."""

    BS, LEAVING, REACHING, UE = range(4)
    """At the BS; at the RIS towards the BS, and towards the UE; and at the UE."""


class LinkScene:
    """Entries of `Scene.vector` for one UE and one RIS, which are the columns of `LinkGeometry.jacobian`."""

    UE: Final = slice(0, 3)
    RIS: Final = slice(3, 6)
    ORIENTATION: Final = slice(6, 9)
    YAW: Final = 8
    BIAS: Final = 9
    SIZE: Final = 10

    POSITIONS: Final = slice(0, 6)
    POSE: Final = slice(3, 9)


class Facing:
    """Names for the entries of `LinkGeometry.facing`: the cosines between an array's normal and another device."""

    UE_AT_BS: Final = 0
    RIS_AT_BS: Final = 1
    UE_AT_RIS: Final = 2
    BS_AT_RIS: Final = 3

    AT_BS: Final = slice(0, 2)
    AT_RIS: Final = slice(2, 4)
    REFLECTED: Final = slice(1, 4)
