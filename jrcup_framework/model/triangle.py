"""The triangle of BS, UE and RIS in closed form.

The BS sees the UE along `t_L` and the RIS along `t_R`, an angle γ apart. With `n` the unit vector in their
plane that is normal to `t_R`, and β the angle at the RIS, the RIS sees the UE along
`t_A = −cos β t_R + sin β n`. The delay difference gives the scale, and `ϑ` gives β and the yaw.
"""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from .fields import Array
from .geometry import SPEED_OF_LIGHT, rotation_matrix, unit_vector
from .layout import Channel
from .links import geometric_part
from .setup import Setup

JUST_BEHIND = -0.1
"""The cosine up to which rough measurements may put a device behind an array."""
_EDGE = 0.03
"""How far noise may push cosines outside the visible region."""
_MAX_WRAPS = 8
"""Of the delay difference. A room that allows more is far too large for its subcarrier spacing."""


def grating_copies(cosines: Array, periods: Array, radius: float) -> list[tuple[float, float]]:
    """All cosines within `radius` that an array of these periods cannot tell from the given ones."""
    reach = radius + _EDGE
    axes = [
        [value + period * n for n in range(math.ceil((-reach - value) / period), int((reach - value) // period) + 1)]
        for value, period in zip(cosines.tolist(), periods.tolist(), strict=True)
    ]
    return [copy for copy in product(*axes) if math.hypot(*copy) <= reach] or [(cosines[0], cosines[1])]


class Triangle:
    """One reading of a link's channel parameters. Directions are global, lengths in m."""

    def __init__(self, bs_position: Array, to_ue: Array, to_ris: Array, excess: float, delay: float) -> None:
        self.bs_position, self.to_ue, self.to_ris = bs_position, to_ue, to_ris
        self.excess = excess
        """How much longer the reflected path is."""
        self.delay = delay
        """Of the direct path, in s, clock bias included."""
        self.cos_gamma = float(to_ue @ to_ris)
        normal = to_ue - self.cos_gamma * to_ris
        self.sin_gamma = math.sqrt(normal @ normal)
        self.normal = normal / max(self.sin_gamma, 1e-300)
        self.gamma = math.atan2(self.sin_gamma, self.cos_gamma)

    def ranges(self, beta: float) -> tuple[float, float] | None:
        """The UE's and the RIS's distance from the BS by the law of sines; None if β closes no triangle."""
        third = math.sin(beta + self.gamma)
        detour = self.sin_gamma + third - math.sin(beta)
        if not (0 < beta < math.pi - self.gamma and detour > 1e-12):
            return None
        return self.excess * math.sin(beta) / detour, self.excess * third / detour

    def ris_range(self, ue_range: Array | float) -> Array:
        """Where the ray to the RIS meets the ellipsoid of the reflected path's length."""
        return np.asarray(
            self.excess * (self.excess + 2 * ue_range) / (2 * (self.excess + ue_range * (1 - self.cos_gamma)) + 1e-300)
        )

    def ue_range(self, ris_range: Array | float) -> Array:
        """The inverse of `ris_range`; not positive where there is no such triangle."""
        denominator = 2 * (self.excess - ris_range * (1 - self.cos_gamma))
        return self.excess * (2 * ris_range - self.excess) / np.where(denominator > 0, denominator, np.inf)

    def beta_at(self, ue_range: float) -> float:
        """The triangle's angle β at the RIS in rad, for a UE at this distance from the BS in m."""
        return math.atan2(ue_range * self.sin_gamma, float(self.ris_range(ue_range)) - ue_range * self.cos_gamma)

    def bisector(self, beta: float) -> Array:
        """`t_A − t_R`: the sum of the unit vectors from the RIS to the UE and to the BS."""
        return math.sin(beta) * self.normal - (1 + math.cos(beta)) * self.to_ris

    def betas(self, ris_cosines: tuple[float, float], tilt: Array) -> list[float]:
        """Every β at which the bisector's height fits `ϑ`, or the nearest miss. `tilt` is `Ry Rx`.

        The height does not depend on the yaw: `A cos β + B sin β − C = lean · x`, where x is the bisector's
        component along the RIS's normal. For an upright RIS `lean` is zero.
        """
        lean, *height = tilt[2].tolist()
        a, b = -self.to_ris[2], self.normal[2]
        c = height[0] * ris_cosines[0] + height[1] * ris_cosines[1] - a
        if abs(lean) < 1e-7:
            middle = math.atan2(b, a)
            spread = math.acos(min(max(c / max(math.hypot(a, b), 1e-300), -1.0), 1.0))
            return list({(middle - spread) % math.tau, (middle + spread) % math.tau})
        # Squared, with x² = 2 + 2 cos β − |ϑ|², this is a quartic in tan(β / 2).
        square = ris_cosines[0] ** 2 + ris_cosines[1] ** 2
        left = np.array([-a - c, 2 * b, a - c])
        roots = np.roots(np.convolve(left, left) - lean**2 * np.convolve([-square, 0, 4 - square], [1, 0, 1]))
        betas = {2 * math.atan(root.real) for root in roots}
        return [beta for beta in betas if (a * math.cos(beta) + b * math.sin(beta) - c) * lean > -1e-7 * abs(lean)]

    def yaw(self, beta: float, ris_cosines: tuple[float, float], tilt: Array) -> float:
        """The yaw that turns the bisector from its local form, in front of the RIS, to its global one."""
        forward = math.sqrt(max(2 + 2 * math.cos(beta) - ris_cosines[0] ** 2 - ris_cosines[1] ** 2, 0))
        unturned, turned = tilt @ (forward, *ris_cosines), self.bisector(beta)
        return math.remainder(math.atan2(turned[1], turned[0]) - math.atan2(unturned[1], unturned[0]), math.tau)

    def scene(self, beta: float, orientation: tuple[float, ...] | Array) -> Array | None:
        """This link's `LinkScene` (10,); None if β closes no triangle."""
        if (ranges := self.ranges(beta)) is None:
            return None
        ue, ris = self.bs_position + ranges[0] * self.to_ue, self.bs_position + ranges[1] * self.to_ris
        return np.array([*ue.tolist(), *ris.tolist(), *orientation, self.delay - ranges[0] / SPEED_OF_LIGHT])


def _in_front(y: float, z: float) -> tuple[float, float]:
    """A fit that started in the array's plane, where noise has pushed the cosines, could end behind it."""
    radius = math.hypot(y, z)
    return (y, z) if radius < 1 else (y / radius * (1 - _EDGE), z / radius * (1 - _EDGE))


def triangles(setup: Setup, bs: int, ue: int, parameters: Array, *, wrapped: bool = True) -> Iterator[Triangle]:
    """Each reading of the parameters: the BS's grating lobes, and if `wrapped` the delay wraps that fit the room."""
    position, array = setup.bs_positions[bs], setup.bs_array
    parameters = geometric_part(setup, bs, parameters)
    period = setup.bands[ue].delay_period * SPEED_OF_LIGHT
    excess = (parameters[Channel.REFLECTED_DELAY] - parameters[Channel.DIRECT_DELAY]) * SPEED_OF_LIGHT % period
    longest = 0.0 if setup.room is None else 2 * math.hypot(*abs(setup.room - position).max(0))
    wraps = min(int(max(longest - excess, 0) // period), _MAX_WRAPS * wrapped) + 1
    at_bs = parameters[Channel.DIRECT_COSINES], parameters[Channel.REFLECTED_COSINES]
    readings = ([_in_front(*copy) for copy in grating_copies(cosines, array.periods, 1)] for cosines in at_bs)
    for directions in product(*readings) if array.is_flat else [at_bs]:
        to_ue, to_ris = array.vectors(directions) @ setup.bs_rotations[bs].T
        for count in range(wraps):
            yield Triangle(position, to_ue, to_ris, excess + count * period, parameters[Channel.DIRECT_DELAY])


def assumed_tilt(setup: Setup) -> tuple[float, float, Array]:
    """The RIS's angles about x and y, with 0 for an unknown one, and `Ry Rx`."""
    roll, pitch = (0.0 if math.isnan(angle) else angle for angle in setup.ris_tilt.tolist())
    return roll, pitch, rotation_matrix([roll, pitch, 0]) if roll or pitch else np.eye(3)


def closed_form_scenes(
    setup: Setup, bs: int, ue: int, parameters: Array, *, use_priors: bool = True, wrapped: bool = True
) -> list[Array]:
    """The `LinkScene` (10,) of every triangle that fits one link's parameters. An unknown tilt counts as 0.

    Near misses and triangles behind the RIS are among them. A known yaw, bias or position adds the triangle that it
    fixes, which exists in blind areas too. So does the angle at a UE's array, if the `parameters` hold its directions.
    """
    roll, pitch, tilt = assumed_tilt(setup)
    found, ris_cosines = [], geometric_part(setup, bs, parameters)[Channel.RIS_COSINES]
    for triangle in triangles(setup, bs, ue, parameters, wrapped=wrapped):
        told = [triangle.beta_at(reach) for reach in _told_ranges(setup, ue, triangle)] if use_priors else []
        told += [math.pi - triangle.gamma - angle for angle in _angles_at_ue(setup, parameters)]
        for cosines in grating_copies(ris_cosines, setup.ris_array.periods, 2):
            betas = triangle.betas(cosines, tilt) + told
            if use_priors and setup.known_ris_yaw is not None:
                rotation = rotation_matrix([roll, pitch, setup.known_ris_yaw])
                arrival = rotation @ unit_vector(cosines + (triangle.to_ris @ rotation)[1:])
                betas.append(math.atan2(arrival @ triangle.normal, -arrival @ triangle.to_ris))
            for beta in betas:
                if triangle.ranges(beta) is not None:
                    found.append(triangle.scene(beta, (roll, pitch, triangle.yaw(beta, cosines, tilt))))
    return [scene for scene in found if scene is not None]


def _angles_at_ue(setup: Setup, parameters: Array) -> list[float]:
    """The angle in rad between the two paths at the UE, if its array measures that."""
    if len(parameters) <= Channel.CURVED_SIZE or not setup.antennas.at_ue.all():
        return []
    to_bs, to_ris = setup.ue_array.vectors(parameters[Channel.UE_COSINES].reshape(2, -1))
    return [math.atan2(np.linalg.norm(np.cross(to_bs, to_ris)), to_bs @ to_ris)]


def _told_ranges(setup: Setup, ue: int, triangle: Triangle) -> Iterator[float]:
    """The UE's distance from the BS, as each prior on the clock or on a position implies it."""

    def along(direction: Array, position: Array) -> float:
        told = ~np.isnan(position)
        return float(
            direction[told] @ (position - triangle.bs_position)[told] / (direction[told] @ direction[told] + 1e-300)
        )

    if setup.known_clock_biases is not None and not math.isnan(bias := setup.known_clock_biases[ue]):
        yield (triangle.delay - bias) % setup.bands[ue].delay_period * SPEED_OF_LIGHT
    if setup.known_ue_positions is not None:
        yield along(triangle.to_ue, setup.known_ue_positions[ue])
    if setup.known_ris_position is not None:
        yield float(triangle.ue_range(along(triangle.to_ris, setup.known_ris_position)))
