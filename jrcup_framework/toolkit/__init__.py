"""The building blocks of the built-in components, for those who write their own. See the manual's page on them."""

from .algebra import energy, unit
from .bounds import bounds_from, noise_scale, noiseless_links, turns_freely
from .chance import MARGIN, noise_ceiling
from .dictionary.axes import Axis
from .dictionary.path_dictionary import Atom, PathDictionary
from .fitting import Fit, Linearisation, fit
from .geometry.evidence import Evidence, usable_links
from .geometry.geometry_fit import GeometryFit
from .geometry.hypotheses import Hypothesis, inconsistent, ranked, weigh
from .geometry.observability import unobservable
from .geometry.scene_search import scene_hypotheses
from .geometry.triangle import Triangle, closed_form_scenes, triangles
from .inference.choice import Move
from .inference.diffuse import DiffusePower
from .inference.first_arrival import line_of_sight_costs, surely_there, unresolved_factor
from .inference.verdict import verdict
from .information import CHANNEL_UNITS, covariance_from_root, square_root, without_nuisance
from .kronecker import kronecker_beams, profile_shape
from .objections import no_paths, too_few_measurements, too_many_lobes, unknown_tilt
from .packets.alignment import align_packets
from .released.echoes import Residual
from .released.free_gains import FreeGains, free_gain_paths
from .released.hop_rays import HopRays
from .released.link_model import LinkModel
from .released.noise import Noise
from .released.path_signals import PathSignals
from .released.paths import LinkFit, PathKind, Paths, lobes_apart
from .released.ray_model import RayFit, RayModel, Weighting
from .released.ris_scans import RisScan
from .released.rough_paths import LinkPaths, link_paths
from .released.scene_model import LinkTerm, SceneFit, SceneModel
from .released.split_samples import SplitSamples
from .search.delays import delay_peaks, delay_spectrum
from .search.diagnosis import detection_threshold, presence
from .search.directions import DirectionScan, direction_scan
from .search.following import following
from .search.peaks import Peak
from .search.phase_reference import phase_reference, phase_reference_among, phases_among_echoes
from .search.two_path_products import two_path_least_squares
from .search.two_path_search import global_maxima, search_two_paths
from .search.two_paths import maximise_two_paths
from .signal.effect_traits import changed_factors, labelled, prior_of
from .signal.rays import Pairs, RayKind
from .signal.samples import WhitenedSamples, whitened, whitening
from .slips.screening import implausible_echoes, slip_doubt
from .stages.checking import gather_evidence
from .stages.conclusion import assess_scene, conclude
from .stages.finding import find_paths
from .stages.localizing import locate
from .stages.refining import refine_paths
from .tracking.filtering import filter_track
from .tracking.smoothing import smooth_track

__all__ = [
    "CHANNEL_UNITS",
    "MARGIN",
    "Atom",
    "Axis",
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
    "Move",
    "Noise",
    "Pairs",
    "PathDictionary",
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
    "align_packets",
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
    "filter_track",
    "find_paths",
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
    "locate",
    "maximise_two_paths",
    "no_paths",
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
    "refine_paths",
    "scene_hypotheses",
    "search_two_paths",
    "slip_doubt",
    "smooth_track",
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
    "verdict",
    "weigh",
    "whitened",
    "whitening",
    "without_nuisance",
]
