"""What the samples say of the Doppler shifts of fitted rays, those that stand still included."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.fields import Array
from ..signal.rays import Ray
from .path_model import NO_STEP, ModelFit


class MeasuredShifts(NamedTuple):
    """Of n rays, in main lobes, with all else unknown."""

    links: Array
    rows: Array
    """(n,) each ray's link in the model, and its row there."""
    values: Array
    covariance: Array


def measured_shifts(fit: ModelFit, chosen: Sequence[Array]) -> MeasuredShifts:
    """From one evaluation, in which the rays in each link's mask move, beside those that do already."""
    tables = [link.rays.moving(own, link.samples) for link, own in zip(fit.model.links, chosen, strict=True)]
    moving, width = fit.model.with_rays(tables).fit(NO_STEP), fit.model.setup.doppler_resolution
    links, rows = np.transpose([(link, row) for link, own in enumerate(tables) for row in np.flatnonzero(own.moves)])
    parameters, layouts = moving.fit.parameters, moving.unknowns.layouts
    entries = parameters.index("rays")[
        [layouts[link].rows[row] for link, row in zip(links, rows, strict=True)], Ray.DOPPLER
    ]
    values = parameters.vector[entries] + moving.covariance[entries][:, parameters.free] @ moving.fit.ascent
    return MeasuredShifts(links, rows, values / width, moving.covariance[np.ix_(entries, entries)] / width**2)
