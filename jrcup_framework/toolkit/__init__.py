"""The building blocks of the built-in components, for those who write their own. See the manual's page on them."""

from .algebra import TINY, energy, pick, triangle_of, unit
from .bounds import bounds_from, noise_scale, noiseless_links, turns_freely
from .chance import (
    AMBIGUITY_MARGIN,
    FALSE_ALARM,
    FEW,
    LENIENT_ALARM,
    MARGIN,
    SURE_NATS,
    best_of_places,
    few_standing_out,
    noise_ceiling,
)
from .deadline import is_out_of_time
from .fitting import Fit, Linearisation, fit
from .information import CHANNEL_UNITS, covariance_from_root, square_root, without_nuisance
from .kronecker import kronecker_beams, profile_shape
from .likelihood.close_echoes import CloseEchoes
from .likelihood.evaluation import Evaluation
from .likelihood.following import following
from .likelihood.likelihood import Likelihood
from .likelihood.measured_gains import MEASURED, MeasuredGains
from .likelihood.path_model import FINE, NO_STEP, ROUGH, Effort, LinkRays, ModelFit, PathModel
from .likelihood.pruning import LINEAR
from .likelihood.velocity import measured_shifts, ue_velocities
from .localizing import locate
from .mapping.findings import moved_walls, scatter_factor
from .mapping.growing import grown
from .mapping.merging import Glimpse, glimpses_of, recurring
from .mapping.sources import Sources
from .mapping.table import PathTable
from .objections import (
    has_element_patterns,
    no_paths,
    not_the_triangle,
    shows_two_paths,
    too_few_measurements,
    too_many_lobes,
    unknown_tilt,
)
from .scene.checking import link_evidence
from .scene.conclusion import assess_scene, conclude, doubt_at
from .scene.evidence import Evidence, channel_evidence, heard_paths
from .scene.factors import Believed, PathFactor
from .scene.hypotheses import Hypothesis, distinct, outside_nats, ranked, weigh
from .scene.multistart import roughened
from .scene.observability import undetermined, unobservable, why_unplaceable
from .scene.placing import Placement
from .scene.problem import SceneProblem
from .scene.scene_search import scene_hypotheses
from .scene.solutions import stated_features
from .scene.solving import linearised, solve
from .scene.verdict import link_note, verdict
from .search.axes import Axis, DopplerAxis
from .search.curvature import curved_starts, direct_starts, with_echoes_curved
from .search.dictionary import Atom, PathDictionary
from .search.directions import direction_scan
from .search.first_paths import (
    AlignedLink,
    aligned_link,
    as_declared,
    blindly_aligned,
    trimmed,
    undetected_paths,
    undone,
)
from .search.found_path import FoundPath, centre_phases, leaves_much
from .search.path_search import PathSearch
from .search.surfaces import can_defocus
from .select.candidates import echoes_of, paths_of, periods_and_lobes, place_of, rays_of
from .select.doubts import link_doubt
from .select.effects import effects_of, fitted_effects
from .select.finding import OF_THE_RIS, find_paths, with_first_path
from .select.lines_of_sight import led_by_first_arrivals
from .select.path_errors import measured_among_echoes
from .select.penalty import PENALTY_OF_A_SHIFT, penalty_of_unknowns, ray_penalties
from .select.refining import candidates_of, first_fit, is_two_plane_paths, refine_paths
from .select.score import Move, Moves, leaves_only_noise, signal_of
from .select.select import Selection, select
from .select.starts import Families, in_own_noise, start_of
from .signal.alignment import Packets, align_packets
from .signal.delays import delay_peaks, delay_spectrum
from .signal.effect_traits import changed_factors, factors_under, labelled, prior_of, traits_of
from .signal.layer import OF_PACKETS, can_fit_jumps
from .signal.peaks import Peak
from .signal.ray_signal import RaySignal
from .signal.rays import AT_THE_PATH, NO_RAY, RAY_KINDS, SAME_ARRIVAL, SAME_WAY, RayKind, RayTable
from .signal.samples import WhitenedSamples, whitened, whitening
from .signal.terms import Terms
from .tracking.chain import Chain, covariance_of, mean_of
from .tracking.state import EXACT, StateSpace
from .tracking.walk import Step, Walk, accelerations, cost_of, fit_walk, flat_entries, transitions_of, without_bias
from .true_map import TrueMap
from .two_paths.fit import maximise_two_paths
from .two_paths.products import two_path_least_squares
from .two_paths.search import follows_profiles, global_maxima, search_two_paths

__all__ = [
    "AMBIGUITY_MARGIN",
    "AT_THE_PATH",
    "CHANNEL_UNITS",
    "EXACT",
    "FALSE_ALARM",
    "FEW",
    "FINE",
    "LENIENT_ALARM",
    "LINEAR",
    "MARGIN",
    "MEASURED",
    "NO_RAY",
    "NO_STEP",
    "OF_PACKETS",
    "OF_THE_RIS",
    "PENALTY_OF_A_SHIFT",
    "RAY_KINDS",
    "ROUGH",
    "SAME_ARRIVAL",
    "SAME_WAY",
    "SURE_NATS",
    "TINY",
    "AlignedLink",
    "Atom",
    "Axis",
    "Believed",
    "Chain",
    "CloseEchoes",
    "DopplerAxis",
    "Effort",
    "Evaluation",
    "Evidence",
    "Families",
    "Fit",
    "FoundPath",
    "Glimpse",
    "Hypothesis",
    "Likelihood",
    "Linearisation",
    "LinkRays",
    "MeasuredGains",
    "ModelFit",
    "Move",
    "Moves",
    "Packets",
    "PathDictionary",
    "PathFactor",
    "PathModel",
    "PathSearch",
    "PathTable",
    "Peak",
    "Placement",
    "RayKind",
    "RaySignal",
    "RayTable",
    "SceneProblem",
    "Selection",
    "Sources",
    "StateSpace",
    "Step",
    "Terms",
    "TrueMap",
    "Walk",
    "WhitenedSamples",
    "accelerations",
    "align_packets",
    "aligned_link",
    "as_declared",
    "assess_scene",
    "best_of_places",
    "blindly_aligned",
    "bounds_from",
    "can_defocus",
    "can_fit_jumps",
    "candidates_of",
    "centre_phases",
    "changed_factors",
    "channel_evidence",
    "conclude",
    "cost_of",
    "covariance_from_root",
    "covariance_of",
    "curved_starts",
    "delay_peaks",
    "delay_spectrum",
    "direct_starts",
    "direction_scan",
    "distinct",
    "doubt_at",
    "echoes_of",
    "effects_of",
    "energy",
    "factors_under",
    "few_standing_out",
    "find_paths",
    "first_fit",
    "fit",
    "fit_walk",
    "fitted_effects",
    "flat_entries",
    "following",
    "follows_profiles",
    "glimpses_of",
    "global_maxima",
    "grown",
    "has_element_patterns",
    "heard_paths",
    "in_own_noise",
    "is_out_of_time",
    "is_two_plane_paths",
    "kronecker_beams",
    "labelled",
    "leaves_much",
    "leaves_only_noise",
    "led_by_first_arrivals",
    "linearised",
    "link_doubt",
    "link_evidence",
    "link_note",
    "locate",
    "maximise_two_paths",
    "mean_of",
    "measured_among_echoes",
    "measured_shifts",
    "moved_walls",
    "no_paths",
    "noise_ceiling",
    "noise_scale",
    "noiseless_links",
    "not_the_triangle",
    "outside_nats",
    "paths_of",
    "penalty_of_unknowns",
    "periods_and_lobes",
    "pick",
    "place_of",
    "prior_of",
    "profile_shape",
    "ranked",
    "ray_penalties",
    "rays_of",
    "recurring",
    "refine_paths",
    "roughened",
    "scatter_factor",
    "scene_hypotheses",
    "search_two_paths",
    "select",
    "shows_two_paths",
    "signal_of",
    "solve",
    "square_root",
    "start_of",
    "stated_features",
    "too_few_measurements",
    "too_many_lobes",
    "traits_of",
    "transitions_of",
    "triangle_of",
    "trimmed",
    "turns_freely",
    "two_path_least_squares",
    "ue_velocities",
    "undetected_paths",
    "undetermined",
    "undone",
    "unit",
    "unknown_tilt",
    "unobservable",
    "verdict",
    "weigh",
    "whitened",
    "whitening",
    "why_unplaceable",
    "with_echoes_curved",
    "with_first_path",
    "without_bias",
    "without_nuisance",
]
