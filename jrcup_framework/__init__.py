"""Joint RIS calibration and user positioning: records, components, pipelines and comparisons."""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that the command line starts without NumPy.
_EXPORTS = {
    ".errors": "EstimationError InputError JrcupWarning UnsupportedSetupError",
    ".experiments.comparison": "compare",
    ".experiments.cost_plot": "cost_surface",
    ".experiments.maps": "FloorMap floor_map",
    ".experiments.results": "Results load_results",
    ".experiments.scene_plot": "plot_fix",
    ".interfaces": "BeamDesign BoundCalculator ChannelEstimator ChannelModel Localizer Refiner",
    ".io.captures": "load_capture save_capture",
    ".io.rays": "load_rays",
    ".io.scenarios": "load_scenario",
    ".io.touchstone": "load_touchstone",
    ".model.beams": "BeamRequest Beams",
    ".model.bounds": "Bounds",
    ".model.capture": "Capture Link",
    ".model.estimates": "ChannelEstimate LinkEstimate Path",
    ".model.fix": "Fix Status",
    ".model.propagation": "Propagation Rays",
    ".model.scenario": "Scenario",
    ".model.scene": "Scene Solution",
    ".model.setup": "Setup",
    ".pipeline": "Pipeline PipelineBuilder pipeline",
    ".registry": "component_field create hookimpl register registered",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from .errors import EstimationError as EstimationError
    from .errors import InputError as InputError
    from .errors import JrcupWarning as JrcupWarning
    from .errors import UnsupportedSetupError as UnsupportedSetupError
    from .experiments.comparison import compare as compare
    from .experiments.cost_plot import cost_surface as cost_surface
    from .experiments.maps import FloorMap as FloorMap
    from .experiments.maps import floor_map as floor_map
    from .experiments.results import Results as Results
    from .experiments.results import load_results as load_results
    from .experiments.scene_plot import plot_fix as plot_fix
    from .interfaces import BeamDesign as BeamDesign
    from .interfaces import BoundCalculator as BoundCalculator
    from .interfaces import ChannelEstimator as ChannelEstimator
    from .interfaces import ChannelModel as ChannelModel
    from .interfaces import Localizer as Localizer
    from .interfaces import Refiner as Refiner
    from .io.captures import load_capture as load_capture
    from .io.captures import save_capture as save_capture
    from .io.rays import load_rays as load_rays
    from .io.scenarios import load_scenario as load_scenario
    from .io.touchstone import load_touchstone as load_touchstone
    from .model.beams import BeamRequest as BeamRequest
    from .model.beams import Beams as Beams
    from .model.bounds import Bounds as Bounds
    from .model.capture import Capture as Capture
    from .model.capture import Link as Link
    from .model.estimates import ChannelEstimate as ChannelEstimate
    from .model.estimates import LinkEstimate as LinkEstimate
    from .model.estimates import Path as Path
    from .model.fix import Fix as Fix
    from .model.fix import Status as Status
    from .model.propagation import Propagation as Propagation
    from .model.propagation import Rays as Rays
    from .model.scenario import Scenario as Scenario
    from .model.scene import Scene as Scene
    from .model.scene import Solution as Solution
    from .model.setup import Setup as Setup
    from .pipeline import Pipeline as Pipeline
    from .pipeline import PipelineBuilder as PipelineBuilder
    from .pipeline import pipeline as pipeline
    from .registry import component_field as component_field
    from .registry import create as create
    from .registry import hookimpl as hookimpl
    from .registry import register as register
    from .registry import registered as registered


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name in ("model", "testing"):
            return import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = getattr(import_module(_HOMES[name], __name__), name)
        setattr(self, name, value)
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the module `pipeline` must not hide the function `pipeline`.
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        # A script's components refer to this module, and are pickled for workers.
        return import_module, (__name__,)

    def __dir__(self) -> list[str]:
        return [*__all__, "model", "testing"]


sys.modules[__name__].__class__ = _Package
