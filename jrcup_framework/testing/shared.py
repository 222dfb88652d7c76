"""What the checks of all kinds share."""

from collections.abc import Callable
from typing import Any, TypeVar

import cloudpickle
import numpy as np

from ..model.fields import Array
from ..studies.fingerprint import fingerprint
from ..studies.payload import pickled

T = TypeVar("T")


def require(holds: Any, problem: str) -> None:
    if not holds:
        raise AssertionError(problem)


def well_behaved(component: Any, method: str, arguments: Callable[[], tuple]) -> Any:
    """The output of `method`, once the checks that all kinds share have passed."""

    def call(instance: Any) -> Any:
        given = arguments()
        inputs = [value for value in given if not isinstance(value, np.random.Generator)]
        before = fingerprint(inputs)
        output = getattr(instance, method)(*given)
        require(fingerprint(inputs) == before, f"{method} changes its input")
        return output

    state = fingerprint(component)
    first = call(component)
    require(fingerprint(component) == state, f"{method} keeps state between calls")
    require(fingerprint(call(component)) == fingerprint(first), f"{method} is not repeatable")
    try:
        copy = cloudpickle.loads(pickled(component))
    except Exception as error:
        raise AssertionError(f"it is not picklable, so it cannot go to workers: {error}") from None
    require(fingerprint(call(copy)) == fingerprint(first), "a pickled copy gives another output")
    return first


def typed(output: Any, kind: type[T]) -> T:
    require(isinstance(output, kind), f"it must return {kind.__name__}, not {output!r:.60}")
    return output


def check_matrix(matrix: Array | None, name: str) -> None:
    if matrix is not None and np.isfinite(matrix).all():
        size = np.sqrt(abs(matrix.diagonal())) + 1e-150
        unit = matrix / size / size[:, None]
        sound = np.allclose(unit, unit.T, atol=1e-6) and np.linalg.eigvalsh(unit)[0] > -1e-6
        require(sound, f"its {name} is not symmetric and positive semi-definite")
