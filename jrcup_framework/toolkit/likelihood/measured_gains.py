"""Where to start an effect that multiplies all paths alike: its factor is measured against the fitted signal."""

from collections.abc import Mapping
from functools import cached_property
from itertools import chain
from typing import NamedTuple
from weakref import WeakKeyDictionary

import attrs
import numpy as np

from ...model.effect import Effect
from ...model.fields import Array
from ...model.layout import Ray
from ...model.receiver import OF_BSS, RECEIVER_GAINS, delay_slopes
from ...model.setup import Setup
from ..algebra import TINY
from ..chance import LENIENT_ALARM, noise_ceiling
from ..signal.alignment import Packets, usual_gains
from ..signal.effect_traits import NO_OWNER, factors_under, traits_of
from ..signal.layer import DELAYS, OF_PACKETS, difference
from ..signal.rays import RayKind
from .evaluation import Evaluation
from .following import following
from .path_model import ModelFit, PathModel
from .weighting import Weighting

MEASURED = frozenset({"transmissions", "subcarriers", *RECEIVER_GAINS})
"""The factors that are measured here."""
_COMPLEX = {"subcarriers", "packet_chains"}
EXACTLY = 1e30
"""A target's weight against which no prior counts."""
_SUMMED: dict[str, tuple[int, ...]] = {
    "subcarriers": (1, 2),
    "transmissions": (0, 2),
    "packet_gains": (0, 2),
    "packet_delays": (0, 2),
    "chain_delays": (0, 1),
    "packet_chains": (0,),
}
"""The axes of the samples (K, G, N) over which one entry of each acts."""


class Target(NamedTuple):
    """What a factor should be, and the nats that each entry costs for a miss of 1 s, or of its own size."""

    values: Array
    weights: Array


def values_following(effect: Effect, setup: Setup, target: Target) -> tuple[dict[str, Array], Array]:
    """The values with which an effect's one factor comes nearest to a target, by least squares on its log.

    What all of a link's entries have in common is left to the paths. For a response over the band that includes a
    delay, which is returned too: (B, U) in s, to add to every path.
    """
    traits = traits_of(effect, setup)
    (name,), delays = traits.changes, np.zeros((setup.bs_count, setup.ue_count))
    if name == "transmissions":
        named = following({"": effect}, setup, target.values * (target.weights > 0))[0]
        return {key.removeprefix("."): value for key, value in named.items()}, delays
    start = getattr(traits.at_means, name)
    wanted, weights = difference(name, np.where(target.weights > 0, target.values, start), start), target.weights
    values = dict(traits.means)
    for key, owners in traits.owners.items():
        # The packets without a parameter, if any, are the reference.
        is_held, slopes = owners == NO_OWNER, traits.packet_slopes[key]
        reference = (wanted * is_held).sum(2, keepdims=True) / np.maximum(is_held.sum(2, keepdims=True), 1)
        values[key] = values[key].copy()
        values[key].reshape(-1)[owners[~is_held]] += ((wanted - reference)[~is_held] / slopes[~is_held]).real
    if traits.owners:
        return values, delays
    if name == "subcarriers":
        wanted = wanted.real + 1j * _unwrapped(wanted.imag, weights > 0)
    shapes = [np.ones(wanted.shape[-1]), 1j * np.ones(wanted.shape[-1]), delay_slopes(setup.subcarrier_offsets)]
    shapes = shapes[: 3 if name == "subcarriers" else 1]
    links = np.eye(wanted.size // wanted.shape[-1])
    common = np.concatenate([np.kron(links, shape) for shape in shapes])
    rows = np.vstack([traits.slopes.reshape(len(traits.slopes), -1), common])
    prior = traits.prior
    precisions = np.append(prior.std[prior.free] ** -2.0, np.zeros(len(common)))
    normal = 2 * ((rows.conj() * weights.ravel()) @ rows.T).real + np.diag(precisions)
    scale = np.sqrt(normal.diagonal()) + TINY**0.25
    pull = 2 * (rows.conj() @ (weights * wanted).ravel()).real
    step = np.linalg.solve(normal / scale / scale[:, None] + 1e-12 * np.eye(len(scale)), pull / scale) / scale
    if name == "subcarriers":
        delays = step[-len(links) :].reshape(delays.shape)
    return dict(prior.moved(step[: len(traits.slopes)])), delays


def values_of_all(
    effects: Mapping[str, Effect], setup: Setup, name: str, target: Target
) -> tuple[dict[str, Array], Array]:
    """`values_following` for those of the effects that change one factor, by the names `"label.name"`."""
    values, delays = dict[str, Array](), np.zeros((setup.bs_count, setup.ue_count))
    if name == "transmissions":
        # Oscillators add up, so several effects may share this factor.
        return following(effects, setup, target.values * (target.weights > 0))[0], delays
    for label, effect in effects.items():
        if (traits := traits_of(effect, setup)).changes == {name} and traits.unknowns:
            found, delays = values_following(effect, setup, target)
            values |= {f"{label}.{key}": value for key, value in found.items()}
    return values, delays


def _unwrapped(phases: Array, is_used: Array) -> Array:
    unwrapped = phases.copy()
    for link in np.ndindex(phases.shape[:-1]):
        unwrapped[link][is_used[link]] = np.unwrap(phases[link][is_used[link]])
    return unwrapped


class _Products:
    """Of a link's fitted signal at the RF chains, sample by sample (K, G, N): with the residual, and with itself."""

    def __init__(self, point: Evaluation, weighting: Weighting) -> None:
        samples, parts = point.signal.samples, [part._replace(modes=None) for part in weighting.parts]
        self._weighting = Weighting(samples, parts, weighting.drift)
        self._whitening = samples.of_chains(np.eye(samples.setup.chain_count))
        signal = weighting.sent(point.paths.signal(point.path_weights))
        left = self._weighting.solve(samples.values - signal)
        self._signal, self._with_itself = samples.at_chains(signal), dict[tuple[bool, bool], Array]()
        self.with_residual = self._signal.conj() * (
            left if samples.transform is None else left @ self._whitening.conj().T
        )

    def with_itself(self, name: str) -> Array:
        """For a change of this factor, which may differ between packets, or between chains."""
        kind = name in OF_PACKETS, "chain" in name
        if kind not in self._with_itself:
            self._with_itself[kind] = self._energies(*kind)
        return self._with_itself[kind]

    def _energies(self, by_packet: bool, by_chain: bool) -> Array:
        weighting, parts = self._weighting.by_transmission() if by_packet else self._weighting, []
        for part in weighting.parts:
            precision = self._whitening @ part.precision @ self._whitening.conj().T
            parts.append(part._replace(precision=np.diag(precision.diagonal()) if by_chain else precision))
        return (self._signal.conj() * Weighting(weighting.samples, parts, weighting.drift).solve(self._signal)).real


class MeasuredGains:
    """What the factors that multiply all paths alike should be, by a fit's residual. Each is measured on first use."""

    def __init__(self, fit: ModelFit) -> None:
        self._model, self._points, self._factors = fit.model, fit.points, fit.detail.factors
        self._targets: dict[str, Target] = {}

    @classmethod
    def of(cls, fit: ModelFit) -> "MeasuredGains":
        """Those who ask about the latest fit share what is measured. Earlier fits need not keep theirs."""
        if (gains := _MEASURED.get(fit)) is None:
            _MEASURED.clear()
            gains = _MEASURED[fit] = cls(fit)
        return gains

    @cached_property
    def _products(self) -> dict[tuple[int, int], _Products]:
        pairs = zip(self._model.links, self._points, strict=True)
        return {link.pair: _Products(point, link.likelihood.weighting) for link, point in pairs}

    def _target(self, name: str) -> Target:
        if name not in self._targets:
            self._targets[name] = self._measured(name)
        return self._targets[name]

    def _measured(self, name: str) -> Target:
        held = getattr(self._factors, name)
        pulls, weights = np.zeros(held.shape, complex), np.zeros(held.shape)
        slopes = delay_slopes(offsets := self._model.setup.subcarrier_offsets)[:, None, None]
        for pair, products in self._products.items():
            left, with_itself = products.with_residual, products.with_itself(name)
            index = pair[0] if name in OF_BSS else pair
            if name in DELAYS:
                # By a search, as one may lie beyond the main lobe.
                spectra = (with_itself + left).sum(_SUMMED[name][1])[..., None]
                band, with_itself = self._model.setup.bands[pair[1]], with_itself * abs(slopes) ** 2
                delays = Packets(spectra, np.ones(spectra.shape[:2]), band, offsets).delays(np.ones(1))
                left = with_itself * np.expand_dims(delays, _SUMMED[name])
            pulls[index] += left.sum(_SUMMED[name])
            weights[index] += with_itself.sum(_SUMMED[name])
        weights = np.maximum(weights, 0)
        steps = pulls / np.where(weights > 0, weights, np.inf)
        if name in DELAYS:
            return Target(held + steps.real, weights)
        gains = held * (abs(1 + steps) if name == "packet_gains" else 1 + steps) + TINY**0.25
        for pair in self._products if name == "packet_chains" else ():
            # What a chain has in most packets is no jump, and nor is what most chains have in a packet.
            gains[pair] /= usual_gains(gains[pair][weights[pair].any(1)])
            gains[pair] /= (
                usual_gains(gains[pair][:, weights[pair].any(0)].T)[:, None] / usual_gains(held[pair].T)[:, None]
            )
        return Target(gains, weights)

    def shows(self, name: str, needed: float = 0.0) -> bool:
        """Whether this factor's entries differ from the fitted ones by more than noise, and than the `needed` nats."""
        held, target = getattr(self._factors, name), self._target(name)
        entries = np.count_nonzero(target.weights) / (1 if name in _COMPLEX else 2)
        level = max(link.noise.levels.max() for link in self._model.links if link.noise)
        least = max(noise_ceiling(max(entries, 1), 1, LENIENT_ALARM) / level, noise_ceiling(1 / 2, 1))
        return _missed(name, target, held, held) > max(least, needed)

    def started(self, name: str, effects: Mapping[str, Effect]) -> PathModel:
        """The model with these effects, of which those that change this factor follow what was measured."""
        values, delays = values_of_all(effects, self._model.setup, name, self._target(name))
        return (_delayed(self._model, delays) if delays.any() else self._model).with_effects(effects, values)

    def gain(self, other: PathModel) -> float | None:
        """The nats that a model from `started` gains. None if it differs from the fitted one in anything else."""
        model, setup = self._model, self._model.setup
        models = model.effects.values(), other.effects.values()
        differing = [
            effect
            for effect in chain(*models)
            if not all(any(effect is held for held in effects) for effects in models)
        ]
        names = {name for effect in differing for name in traits_of(effect, setup).changes}
        if len(names) != 1 or not names <= MEASURED or len(other.rays.kinds) != len(model.rays.kinds):
            return None
        (name,) = names
        acting = {label: effect for label, effect in other.effects.items() if name in traits_of(effect, setup).changes}
        if not all(any(key.startswith(f"{label}.") for key in other.values) for label in acting):
            return None
        factor, held = getattr(factors_under(acting, other.values, setup), name), getattr(self._factors, name)
        if name == "subcarriers":
            later = (other.rays.places - model.rays.places)[model.rays.kinds != RayKind.INBOUND, Ray.DELAY].mean()
            factor = factor * np.exp(later * delay_slopes(setup.subcarrier_offsets))
        before, after = (_missed(name, self._target(name), gains, held) for gains in (held, factor))
        return before - after + _prior_nats(model, name) - _prior_nats(other, name)


_MEASURED: WeakKeyDictionary[ModelFit, MeasuredGains] = WeakKeyDictionary()


def _prior_nats(model: PathModel, name: str) -> float:
    """What the priors of the effects on one factor cost at the model's values."""
    total = 0.0
    for label, effect in model.effects.items():
        if name in (traits := traits_of(effect, model.setup)).changes:
            prior = traits.prior.replace({key: model.values[f"{label}.{key}"] for key in traits.means})
            total += float(np.sum((prior.offset(prior.mean)[prior.free] / prior.std[prior.free]) ** 2)) / 2
    return total


def _missed(name: str, target: Target, factor: Array, held: Array) -> float:
    """The nats by which a factor misses its target, once the paths have taken up what its entries have in common."""
    weights, axis = target.weights, 2 if name in OF_PACKETS else -1
    wanted, given = (target.values, factor) if name in DELAYS else (target.values / held, factor / held)
    if name in DELAYS:
        left = wanted - given
        left = left - (weights * left).sum(axis, keepdims=True) / (weights.sum(axis, keepdims=True) + TINY)
    else:
        gain = (weights * given.conj() * wanted).sum(axis, keepdims=True)
        left = wanted - given * gain / ((weights * abs(given) ** 2).sum(axis, keepdims=True) + TINY)
    return float(np.sum(weights * abs(left) ** 2))


def _delayed(model: PathModel, delays: Array) -> PathModel:
    """With all paths of each link later by its entry of `delays` (B, U)."""
    tables = []
    for link in model.links:
        places = link.rays.places.copy()
        places[link.rays.kinds != RayKind.INBOUND, Ray.DELAY] += delays[link.pair]
        tables.append(link.rays._replace(places=places))
    if model.scene is None:
        return model.with_rays(*tables)
    vector, entries = model.scene.vector.copy(), model.scene.index("clock_biases")
    vector[entries] += delays.mean(0) * model.scene.free[entries]
    return attrs.evolve(model.with_rays(*tables), scene=model.scene.at(vector))
