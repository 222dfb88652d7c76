"""The effects' parameters that belong to one packet each, as the columns of `PacketParameters`."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ...model.effect import Effect, Factors
from ...model.fields import Array
from ...model.parameters import Parameter
from ...model.receiver import delay_slopes
from ...model.setup import Setup
from ..signal.effect_traits import NO_OWNER, steps_of, traits_of
from ..signal.layer import difference
from .packets import PLAIN_GAIN, PacketParameters


class _Owned(NamedTuple):
    prior: Parameter
    factor: str
    owners: Array
    """(B, U, G, 1 or N) the parameter's entry for each entry of the factor."""

    def each(self, values: Array | float, missing: float) -> Array:
        """A value for each of the parameter's entries, laid out as the `owners`."""
        laid_out = np.broadcast_to(values, self.prior.value.shape).ravel()[self.owners]
        return np.where(self.owners == NO_OWNER, missing, laid_out)


class PacketUnknowns:
    """`owned` names them as `"label.name"`."""

    def __init__(self, effects: Mapping[str, Effect], setup: Setup) -> None:
        self.owned: dict[str, _Owned] = {}
        chains, flat = setup.chain_count, np.ones(len(setup.subcarrier_offsets))
        patterns, self._over_band, self._over_chains = list[int](), [flat], [np.ones(chains)]
        for label, effect in effects.items():
            traits, first = traits_of(effect, setup), len(self._over_band)
            for name, owners in traits.owners.items():
                (factor,) = traits.changes
                owners = owners.reshape(*owners.shape[:3], -1)
                self.owned[f"{label}.{name}"] = _Owned(traits.parameters[name], factor, owners)
                is_plain = factor in ("transmissions", "packet_gains")
                patterns += [PLAIN_GAIN] if is_plain else range(first, first + owners.shape[-1])
            if traits.owners and traits.changes == {"packet_delays"}:
                self._over_band.append(delay_slopes(setup.subcarrier_offsets))
                self._over_chains.append(np.ones(chains))
            elif traits.owners and traits.changes == {"packet_chains"}:
                self._over_band += [flat] * chains
                self._over_chains += list(np.eye(chains))
        self._patterns = np.array(patterns)
        self.count = len(patterns)
        """Of the parameters of one packet."""

    def start(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Those among the `values`, and else the priors' means."""
        return {name: np.array(values.get(name, parameter.prior.value)) for name, parameter in self.owned.items()}

    def linearised(
        self, values: Mapping[str, Array], factors: Factors, factors_at: Callable[[Mapping[str, Array]], Factors]
    ) -> Callable[[tuple[int, int]], PacketParameters | None]:
        """Gives each link's parameters around these `values`, at which the effects give these `factors`."""
        columns = []
        for name, parameter in self.owned.items():
            steps = steps_of(parameter.prior)
            nudged = factors_at({**values, name: values[name] + steps})
            change = difference(parameter.factor, getattr(nudged, parameter.factor), getattr(factors, parameter.factor))
            slopes = change.reshape(parameter.owners.shape) / parameter.each(steps, np.inf)
            precisions, stiffness = (
                parameter.each(size, np.inf) ** -2.0 for size in (parameter.prior.std, parameter.prior.scale)
            )
            columns.append((slopes, precisions, parameter.each(values[name] - parameter.prior.value, 0), stiffness))
        tables = [np.concatenate(side, -1) for side in zip(*columns, strict=True)]
        patterns = self._patterns, np.array(self._over_band), np.array(self._over_chains)
        return lambda pair: PacketParameters._make([*(table[pair] for table in tables), *patterns]) if tables else None

    def move(self, values: dict[str, Array], pair: tuple[int, int], step: Array) -> None:
        """Adds one link's `step` (G m,) to the `values`, but no more than each parameter's scale."""
        steps = step.reshape(-1, len(self._patterns))
        for name, parameter in self.owned.items():
            owners, reach = parameter.owners[pair], parameter.each(parameter.prior.scale, 0)[pair]
            change, steps = np.split(steps, [owners.shape[1]], 1)
            values[name].reshape(-1)[owners[owners != NO_OWNER]] += change.clip(-reach, reach)[owners != NO_OWNER]
