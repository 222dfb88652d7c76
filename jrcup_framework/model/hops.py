"""The roll of two arrays against each other, about the straight ray between them."""

from typing import NamedTuple

import numpy as np

from .atoms import AnyArray
from .fields import Array


class Sight(NamedTuple):
    """One end of a straight hop."""

    array: AnyArray
    rotation: Array
    direction: Array
    """(..., 2) of the other end."""


def roll_between(first: Sight, second: Sight) -> Array:
    """(...) the angle in rad between the `frame`s of a hop's two arrays, about the ray."""
    one, other = (end.rotation @ end.array.frame(end.direction)[..., None] for end in (first, second))
    return np.angle((one * other).sum((-2, -1)))
