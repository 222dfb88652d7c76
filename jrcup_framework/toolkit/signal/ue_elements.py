"""A curved wave between a UE's array and a far one, as a sum over the UE's elements, each a source of its own."""

import numpy as np

from ...model.fields import Array
from ...model.geometry import SPEED_OF_LIGHT
from ...model.layout import Ray
from ...model.path import NO_RIS
from ...model.setup import Setup
from ..algebra import unit
from .rays import RayTable
from .terms import Terms


def far_entries(rays: RayTable, row: int) -> tuple[slice, int]:
    """The entries of a static or an inbound ray that hold its direction and its curvature at the far array."""
    return (Ray.BS_COSINES, Ray.BS_CURVATURE) if rays.riss[row] == NO_RIS else (Ray.RIS_COSINES, Ray.RIS_CURVATURE)


def from_each_element(setup: Setup, rays: RayTable, row: int, place: Array) -> Array:
    """(N_U, 11) the straight ray of this `row` and `place`, as the far array sees it from each of the UE's elements."""
    (cosines, curvature), ris = far_entries(rays, row), rays.riss[row]
    far = setup.bs_array if ris == NO_RIS else setup.by_ris[ris].ris_array
    along, across = setup.ue_array.across(place[Ray.UE_COSINES])
    centre, wavelength = far.vectors(place[cosines]), SPEED_OF_LIGHT / setup.carrier
    aside = np.outer(np.exp(-1j * place[Ray.ROLL]) * across, far.frame(place[cosines])).real
    # In units of the ray's length, so that a plane wave is no special case.
    sources = centre + place[curvature] * wavelength * (aside - np.outer(along, centre))
    places = np.tile(place, (len(sources), 1))
    places[:, cosines] += far.directions(unit(sources)) - far.directions(centre)
    places[:, curvature] /= np.linalg.norm(sources, axis=1)
    return places


def summed_by_output(terms: Terms, path: int) -> Terms:
    """The sum of these values of one `path`, as one term for each factor over the band and each output.

    A sum over the UE's elements has thousands of terms, and the cost of a fit grows with the square of their number.
    """
    bands, outputs = len(terms.band), terms.space.shape[1]
    by_band = [terms.take(terms.band_rows == row) for row in range(bands)]
    time = np.vstack([terms.space[terms.space_rows].T @ terms.time[terms.time_rows] for terms in by_band])
    rows = np.arange(bands * outputs)
    paths, by_gain = np.full(len(rows), path), np.full(len(rows), Ray.GAIN)
    return Terms(time, terms.band, np.eye(outputs), rows, *np.divmod(rows, outputs), paths, by_gain, by_gain)
