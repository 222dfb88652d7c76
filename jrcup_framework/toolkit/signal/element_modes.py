"""Errors of hundreds of RIS elements, reduced to the few combinations that the samples can see.

With G transmissions and plane waves, a link shows only G complex sums of them. The rest keep their prior, and so are
marginalised at no cost.
"""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from ...model.effect import Effect, Factors, declared_parameters
from ...model.fields import Array
from ...model.parameters import Parameter
from ...model.setup import Setup
from .effect_traits import NUDGE


@attrs.frozen(eq=False)
class ElementModes(Effect):
    """An `effect` whose parameters are `mean + std · (basis @ modes)`, where each mode has a prior of unit variance."""

    effect: Effect
    declared: dict[str, Parameter]
    basis: Array
    """(parameters, N_R, modes), with orthonormal columns."""

    @classmethod
    def slopes(cls, effect: Effect, setup: Setup) -> Array | None:
        """(parameters, N_R) each element's relative change for one std of its own parameters.

        None unless that is all that the effect does.
        """
        declared, nominal = declared_parameters(effect, setup), Factors.of(setup)
        is_per_element = all(
            p.value.shape == nominal.elements.shape and np.isfinite(p.std).all() for p in declared.values()
        )
        if not (declared and is_per_element and any(np.any(p.std) for p in declared.values())):
            return None

        def nudged(steps: Array) -> Factors:
            values = {
                name: p.value + NUDGE * step * p.std for (name, p), step in zip(declared.items(), steps, strict=True)
            }
            return effect.apply(nominal, values, setup)

        count, probe = (
            len(declared),
            np.cos(np.arange(len(declared) * len(nominal.elements)) ** 2).reshape(len(declared), -1),
        )
        base, probed = nudged(np.zeros(count)), nudged(probe)
        if probed.changed_from(base) != {"elements"} or not base.elements.all():
            return None
        slopes = np.array([nudged(step).elements / base.elements - 1 for step in np.eye(count)]) / NUDGE
        miss = (probed.elements / base.elements - 1) / NUDGE - (slopes * probe).sum(0)
        return slopes if abs(miss).max() < 1e-3 * abs(slopes).max() else None

    @classmethod
    def of(cls, effect: Effect, setup: Setup, slopes: Array, seen: Sequence[Array]) -> "ElementModes | None":
        """For the complex sums (rows, N_R) over the elements that each link sees. None if that saves nothing."""
        rows = (np.concatenate(seen)[:, None] * slopes).reshape(-1, slopes.size)
        if 2 * len(rows) >= np.count_nonzero(slopes):
            return None
        basis = np.linalg.qr(np.concatenate([rows.real, rows.imag]).T)[0]
        return cls(effect, declared_parameters(effect, setup), basis.reshape(*slopes.shape, -1))

    def parameters(self, setup: Setup) -> Mapping[str, Parameter]:
        return {"modes": Parameter(np.zeros(self.basis.shape[-1]), 1.0)}

    def apply(self, factors: Factors, values: Mapping[str, Array], setup: Setup) -> Factors:
        return self.effect.apply(factors, self.expanded(values["modes"]), setup)

    def expanded(self, modes: Array) -> dict[str, Array]:
        offsets = self.basis @ modes
        return {
            name: p.value + p.std * offset for (name, p), offset in zip(self.declared.items(), offsets, strict=True)
        }

    def projected(self, values: Mapping[str, Array], label: str = "") -> Array:
        """The modes nearest to the effect's parameters, which `values` may hold as `"label.name"`."""
        offsets = [
            (values.get(f"{label}.{name}" if label else name, p.value) - p.value) / np.where(p.std, p.std, np.inf)
            for name, p in self.declared.items()
        ]
        return np.tensordot(offsets, self.basis)
