"""The built-in plugins. They load through the entry-point group `jrcup`, as any other package's would.

Reach them by their registered names; the modules here are not part of the public interface.
"""

from collections.abc import Callable

import jrcup_framework as jf
from jrcup_framework.model import PatternTable, SphericalWaves

from . import pipelines
from .auto.coupled import Coupled
from .auto.joint import Joint
from .auto.joint_fit import JointFit
from .auto.matched_search import MatchedSearch
from .auto.maximum_likelihood import MaximumLikelihood
from .auto.model_choice import ModelChoice
from .auto.multipath import Multipath
from .beams.aimed import Aimed
from .beams.dft import Dft
from .beams.directional import Directional
from .beams.fixed import Fixed
from .beams.optimized import Optimized
from .beams.paper import PaperBeams
from .beams.random_structured import RandomStructured
from .beams.random_unstructured import RandomUnstructured
from .bounds.crlb import Crlb, EchoCrlb
from .bounds.crlb.mapped import MapCrlb
from .bounds.mcrb import Mcrb
from .channels.line_of_sight import LineOfSight
from .channels.multi_bs import MultiBs
from .channels.mutual_coupling import MutualCoupling
from .channels.rays import RayList
from .channels.room import Room
from .channels.scatterers import Scatterers
from .effects.band_response import BandResponse
from .effects.beam_squint import BeamSquint
from .effects.cell_amplitude import CellAmplitude
from .effects.cell_dispersion import CellDispersion
from .effects.cell_states import CellStates
from .effects.chain_delays import ChainDelays
from .effects.chain_jumps import ChainJumps
from .effects.clipping import Clipping
from .effects.clock_drift import ClockDrift
from .effects.coupling_strength import CouplingStrength
from .effects.crosstalk import Crosstalk
from .effects.dead_cells import DeadCells
from .effects.element_pattern import ElementPattern
from .effects.few_bit_phases import FewBitPhases
from .effects.frequency_offset import FrequencyOffset
from .effects.iq_imbalance import IqImbalance
from .effects.mutual_coupling import MutualCoupling as CouplingEffect
from .effects.packet_gains import PacketGains
from .effects.packet_phases import PacketPhases
from .effects.packet_timing import PacketTiming
from .effects.phase_noise import PhaseNoise
from .effects.pose_error import PoseError
from .effects.quantisation import Quantisation
from .effects.tolerances import ChainErrors, ElementErrors
from .estimators.best_of import BestOf
from .estimators.fft import Fft
from .estimators.music import Music
from .estimators.nomp import Nomp
from .estimators.omp import Omp
from .estimators.sage import Sage
from .estimators.somp import Somp
from .estimators.tensor_esprit import TensorEsprit
from .localizers.closed_form import ClosedForm
from .localizers.grid_search import GridSearch
from .refiners.trust_region_ls import TrustRegionLs
from .slips import Slips
from .trackers.filter import Filter
from .trackers.smoother import Smoother


@jf.hookimpl
def jrcup_components() -> dict[str, type]:
    return {
        "tensor-esprit": TensorEsprit,
        "somp": Somp,
        "matched-search": MatchedSearch,
        "best-of": BestOf,
        "fft": Fft,
        "omp": Omp,
        "nomp": Nomp,
        "sage": Sage,
        "music": Music,
        "trust-region-ls": TrustRegionLs,
        "maximum-likelihood": MaximumLikelihood,
        "multipath": Multipath,
        "model-choice": ModelChoice,
        "coupled": Coupled,
        "grid-search": GridSearch,
        "closed-form": ClosedForm,
        "joint": Joint,
        "joint-fit": JointFit,
        "slips": Slips,
        "crlb": Crlb,
        "echo-crlb": EchoCrlb,
        "map-crlb": MapCrlb,
        "mcrb": Mcrb,
        "line-of-sight": LineOfSight,
        "scatterers": Scatterers,
        "room": Room,
        "rays": RayList,
        "mutual-coupling": MutualCoupling,
        "multi-bs": MultiBs,
        "paper": PaperBeams,
        "random-structured": RandomStructured,
        "random-unstructured": RandomUnstructured,
        "dft": Dft,
        "directional": Directional,
        "optimized": Optimized,
        "fixed": Fixed,
        "aimed": Aimed,
        "filter": Filter,
        "smoother": Smoother,
    }


@jf.hookimpl(specname="jrcup_components")
def jrcup_more_components() -> dict[str, type]:
    """A table of their own, as a channel has the name mutual-coupling too."""
    return {
        "spherical-waves": SphericalWaves,
        "beam-squint": BeamSquint,
        "frequency-offset": FrequencyOffset,
        "phase-noise": PhaseNoise,
        "packet-phases": PacketPhases,
        "packet-timing": PacketTiming,
        "clock-drift": ClockDrift,
        "packet-gains": PacketGains,
        "band-response": BandResponse,
        "chain-delays": ChainDelays,
        "chain-jumps": ChainJumps,
        "crosstalk": Crosstalk,
        "iq-imbalance": IqImbalance,
        "clipping": Clipping,
        "quantisation": Quantisation,
        "few-bit-phases": FewBitPhases,
        "cell-amplitude": CellAmplitude,
        "cell-states": CellStates,
        "cell-dispersion": CellDispersion,
        "dead-cells": DeadCells,
        "element-errors": ElementErrors,
        "element-pattern": ElementPattern,
        "pattern-table": PatternTable,
        "chain-errors": ChainErrors,
        "coupling-strength": CouplingStrength,
        "mutual-coupling": CouplingEffect,
        "pose-error": PoseError,
    }


@jf.hookimpl
def jrcup_pipelines() -> dict[str, Callable[[], jf.Pipeline]]:
    return {
        "auto": pipelines.auto,
        "paper": pipelines.paper,
        "somp": pipelines.somp,
        "ml": pipelines.ml,
        "multipath": pipelines.multipath,
        "coupling-aware": pipelines.coupling_aware,
        "fft": pipelines.fft,
        "omp": pipelines.omp,
        "nomp": pipelines.nomp,
        "sage": pipelines.sage,
        "music": pipelines.music,
    }
