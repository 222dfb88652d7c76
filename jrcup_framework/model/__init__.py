"""The shared physics, for those who write components. The records are exported by `jrcup_framework`."""

from .arrays import ElementArray
from .atoms import AnyArray, Aperture, Band, PlanarArray
from .bare import link_geometry
from .beams import nearest_phases
from .coupling import CoupledSurface
from .features import entries_in
from .fields import Array, array_field, as_tuple, box_field, counts_field, flag_field, number_field
from .geometry import SPEED_OF_LIGHT, azimuth_elevation, euler_angles, euler_axes, rotation_matrix, unit_vector, wrap
from .headings import turned
from .kinematics import process_noise_field, white_acceleration
from .layout import OF_PLANE_WAVES, Channel, Facing, LinkScene, Ray, Seen
from .links import LinkMap
from .motion import doppler_phases, doppler_shifts
from .outliers import without_outliers
from .path import NO_RIS
from .patterns import PatternTable
from .propagation import amplification, free_space_gain
from .reasons import NO_PATH, missing_paths
from .receiver import OF_BSS, RECEIVER_GAINS, Distortion, has_chain_factors
from .routes import WALLS, Route, Routes, Stop, mirrored, sightline
from .slips import Reading, Slip, heard_links, mended_by
from .spherical_waves import SphericalWaves
from .triangle import Triangle, closed_form_scenes, triangles
from .waves import Accuracy, Waves

__all__ = [
    "NO_PATH",
    "NO_RIS",
    "OF_BSS",
    "OF_PLANE_WAVES",
    "RECEIVER_GAINS",
    "SPEED_OF_LIGHT",
    "WALLS",
    "Accuracy",
    "AnyArray",
    "Aperture",
    "Array",
    "Band",
    "Channel",
    "CoupledSurface",
    "Distortion",
    "ElementArray",
    "Facing",
    "LinkMap",
    "LinkScene",
    "PatternTable",
    "PlanarArray",
    "Ray",
    "Reading",
    "Route",
    "Routes",
    "Seen",
    "Slip",
    "SphericalWaves",
    "Stop",
    "Triangle",
    "Waves",
    "amplification",
    "array_field",
    "as_tuple",
    "azimuth_elevation",
    "box_field",
    "closed_form_scenes",
    "counts_field",
    "doppler_phases",
    "doppler_shifts",
    "entries_in",
    "euler_angles",
    "euler_axes",
    "flag_field",
    "free_space_gain",
    "has_chain_factors",
    "heard_links",
    "link_geometry",
    "mended_by",
    "mirrored",
    "missing_paths",
    "nearest_phases",
    "number_field",
    "process_noise_field",
    "rotation_matrix",
    "sightline",
    "triangles",
    "turned",
    "unit_vector",
    "white_acceleration",
    "without_outliers",
    "wrap",
]
