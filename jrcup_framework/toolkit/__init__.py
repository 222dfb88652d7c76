"""The building blocks of the built-in components, for those who write their own. See the manual's page on them."""

from .algebra import energy, unit
from .bounds import bounds_from, noise_scale, noiseless_links, turns_freely
from .delays import delay_peaks, delay_spectrum
from .diagnosis import detection_threshold, noise_ceiling, presence, unresolved_factor
from .diffuse import DiffusePower
from .directions import DirectionScan, direction_scan
from .echoes import Residual
from .effect_traits import changed_factors, following, labelled, prior_of
from .evidence import Evidence, gather_evidence, usable_links
from .first_arrival import line_of_sight_costs, surely_there
from .fitting import Fit, Linearisation, fit
from .free_gains import FreeGains, free_gain_paths
from .geometry_fit import GeometryFit
from .hop_rays import HopRays, Pairs, RayKind
from .hypotheses import Hypothesis, inconsistent, ranked, weigh
from .information import CHANNEL_UNITS, covariance_from_root, square_root, without_nuisance
from .kronecker import kronecker_beams, profile_shape
from .link_model import LinkModel
from .noise import Noise
from .objections import too_few_measurements, too_many_lobes, unknown_tilt
from .observability import unobservable
from .path_signals import PathSignals
from .paths import LinkFit, PathKind, Paths, lobes_apart
from .peaks import MARGIN, Peak
from .phase_reference import phase_reference, phase_reference_among, phases_among_echoes
from .ray_model import RayFit, RayModel
from .ray_products import Weighting
from .ris_scans import RisScan
from .rough_paths import LinkPaths, link_paths
from .samples import WhitenedSamples, whitened, whitening
from .scene_model import LinkTerm, SceneFit, SceneModel
from .scene_search import scene_hypotheses
from .slips import implausible_echoes, slip_doubt
from .split_samples import SplitSamples
from .status import assess_scene, conclude
from .triangle import Triangle, closed_form_scenes, triangles
from .two_path_products import two_path_least_squares
from .two_path_search import global_maxima, search_two_paths
from .two_paths import maximise_two_paths

__all__ = [
    "CHANNEL_UNITS",
    "MARGIN",
    "DiffusePower",
    "DirectionScan",
    "Evidence",
    "Fit",
    "FreeGains",
    "GeometryFit",
    "HopRays",
    "Hypothesis",
    "Linearisation",
    "LinkFit",
    "LinkModel",
    "LinkPaths",
    "LinkTerm",
    "Noise",
    "Pairs",
    "PathKind",
    "PathSignals",
    "Paths",
    "Peak",
    "RayFit",
    "RayKind",
    "RayModel",
    "Residual",
    "RisScan",
    "SceneFit",
    "SceneModel",
    "SplitSamples",
    "Triangle",
    "Weighting",
    "WhitenedSamples",
    "assess_scene",
    "bounds_from",
    "changed_factors",
    "closed_form_scenes",
    "conclude",
    "covariance_from_root",
    "delay_peaks",
    "delay_spectrum",
    "detection_threshold",
    "direction_scan",
    "energy",
    "fit",
    "following",
    "free_gain_paths",
    "gather_evidence",
    "global_maxima",
    "implausible_echoes",
    "inconsistent",
    "kronecker_beams",
    "labelled",
    "line_of_sight_costs",
    "link_paths",
    "lobes_apart",
    "maximise_two_paths",
    "noise_ceiling",
    "noise_scale",
    "noiseless_links",
    "phase_reference",
    "phase_reference_among",
    "phases_among_echoes",
    "presence",
    "prior_of",
    "profile_shape",
    "ranked",
    "scene_hypotheses",
    "search_two_paths",
    "slip_doubt",
    "square_root",
    "surely_there",
    "too_few_measurements",
    "too_many_lobes",
    "triangles",
    "turns_freely",
    "two_path_least_squares",
    "unit",
    "unknown_tilt",
    "unobservable",
    "unresolved_factor",
    "usable_links",
    "weigh",
    "whitened",
    "whitening",
    "without_nuisance",
]
