"""What may compete in a comparison: a pipeline, its name, a localizer of the samples, or a plain function."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, TypeAlias

import attrs
import numpy as np

from ..component import Component
from ..errors import InputError
from ..interfaces import Localizer
from ..model.capture import Capture
from ..model.estimates import LinkEstimate
from ..model.fields import checked_array
from ..model.fix import Fix
from ..model.scene import Solution
from ..pipeline import Pipeline, pipeline
from ..toolkit.scene.verdict import verdict

Rival: TypeAlias = Pipeline | Localizer | str | Callable[[Capture], Any]
Rivals: TypeAlias = Mapping[str, Rival] | Sequence[Rival]


@attrs.frozen
class Function(Localizer):
    """A function of a capture, which returns the UEs' positions in m, a `Solution`, a `Fix`, or None for no answer."""

    handles_several_links: ClassVar[bool] = True
    handles_several_riss: ClassVar[bool] = True
    needs_candidates: ClassVar[bool] = False
    function: Callable[[Capture], Any]
    label: str
    """Keeps apart the stored rows of functions that share their source, as two closures do."""

    def localize(self, capture: Capture, estimates: Sequence[LinkEstimate]) -> Fix:
        answer = self.function(capture)
        if answer is None or isinstance(answer, Fix):
            return answer or Fix.failed("the function gave no answer")
        if isinstance(answer, Solution):
            return verdict(answer)
        places = checked_array(answer, "the function's position", ("U", 3), stacked=True, finite=False)
        if not np.isfinite(places).all(1).any():
            return Fix.failed("the function's position holds NaN or infinity")
        return verdict(Solution(ue_positions=places))


def named_pipelines(given: Any) -> dict[str, Pipeline]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        given = [given]
    pairs = (
        given.items() if isinstance(given, Mapping) else [(getattr(rival, "__name__", rival), rival) for rival in given]
    )
    pipelines = {}
    for name, rival in pairs:
        if not isinstance(name, str) or not name.strip():
            raise InputError('each pipeline needs a name, as in {"mine": pipeline, "ml": "ml"}')
        if name in pipelines:
            raise InputError(f"the pipeline {name!r} is given twice; keep one")
        pipelines[name] = _as_pipeline(name, rival)
    return pipelines


def _as_pipeline(name: str, rival: Any) -> Pipeline:
    if isinstance(rival, str | Pipeline):
        return pipeline(rival) if isinstance(rival, str) else rival
    if isinstance(rival, Localizer):
        return Pipeline(None, (), rival)
    if callable(rival) and not isinstance(rival, type | Component):
        return Pipeline(None, (), Function(rival, name))
    raise InputError(
        f"{name!r} must be a pipeline's name, a built Pipeline or a function of a capture, not {rival!r:.60}; "
        "PipelineBuilder puts an estimator before a localizer"
    )
