"""Scores effects that multiply all paths alike without a fit: their factor is measured against the fitted signal."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import attrs
import numpy as np

from ...model.effect import Effect, Factors
from ...model.fields import Array
from ...model.parameters import Parameters
from ...model.receiver import OF_BSS, RECEIVER_GAINS, delay_slopes
from ...model.setup import Setup
from ..algebra import TINY
from ..chance import LENIENT_ALARM, noise_ceiling
from ..inference.likelihood import Evaluation
from ..inference.path_model import ModelFit, PathModel
from ..inference.weighting import Weighting
from ..packets.alignment import Packets, usual_gains
from ..signal.effect_traits import NO_OWNER, traits_of
from ..signal.layer import DELAYS, OF_PACKETS, difference
from ..signal.rays import NO_RAY, Ray, RayKind

MEASURED = frozenset({"subcarriers", *RECEIVER_GAINS})
"""The factors that are measured here."""
_COMPLEX = {"subcarriers", "packet_chains"}
EXACTLY = 1e30
"""A target's weight against which no prior counts."""
_SUMMED: dict[str, tuple[int, ...]] = {
    "subcarriers": (1, 2),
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


class Offer(NamedTuple):
    """A model with other effects."""

    nats: float
    """What it is expected to gain in the present noise."""
    model: PathModel
    lead: float = 0.0
    """The further nats that it would gain if the diffuse power fell with what it explains.

    A filter explains all that an echo mimics a part of. In diffuse power, which caps any gain, only this shows it.
    """


def values_following(effect: Effect, setup: Setup, target: Target) -> tuple[dict[str, Array], Array]:
    """The values with which an effect's one factor comes nearest to a target, by least squares on its log.

    What all of a link's entries have in common is left to the paths. For a response over the band that includes a
    delay, which is returned too: (B, U) in s, to add to every path.
    """
    traits = traits_of(effect, setup)
    (name,) = traits.changes
    start = getattr(traits.at_means, name)
    wanted, weights = difference(name, np.where(target.weights > 0, target.values, start), start), target.weights
    values, delays = dict(traits.means), np.zeros((setup.bs_count, setup.ue_count))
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


def _unwrapped(phases: Array, is_used: Array) -> Array:
    unwrapped = phases.copy()
    for link in np.ndindex(phases.shape[:-1]):
        unwrapped[link][is_used[link]] = np.unwrap(phases[link][is_used[link]])
    return unwrapped


class _Products:
    """Of a link's fitted signal at the RF chains, sample by sample (K, G, N): with the residual, and with itself."""

    def __init__(self, point: Evaluation, weighting: Weighting, static_only: bool) -> None:
        samples, parts = point.signal.samples, [part._replace(modes=None) for part in weighting.parts]
        self._weighting = Weighting(samples, parts, weighting.drift)
        self._whitening = samples.of_chains(np.eye(samples.setup.chain_count))
        signal = weighting.sent(point.paths.signal(point.path_weights))
        left = self._weighting.solve(samples.values - signal)
        if static_only:
            is_static = point.pairs.inbound[point.paths.paths] == NO_RAY
            signal = weighting.sent(point.paths.signal(point.path_weights * is_static))
        self._signal = samples.at_chains(signal)
        self.with_residual = self._signal.conj() * (
            left if samples.transform is None else left @ self._whitening.conj().T
        )

    def with_itself(self, name: str) -> Array:
        """For a change of this factor, which may differ between packets, or between chains."""
        weighting, parts = self._weighting.by_transmission() if name in OF_PACKETS else self._weighting, []
        for part in weighting.parts:
            precision = self._whitening @ part.precision @ self._whitening.conj().T
            parts.append(part._replace(precision=np.diag(precision.diagonal()) if "chain" in name else precision))
        return (self._signal.conj() * Weighting(weighting.samples, parts, weighting.drift).solve(self._signal)).real


class MeasuredGains:
    """For one fit, against all its paths or the static ones alone. Each factor is measured on first use."""

    def __init__(self, fit: ModelFit, *, static_only: bool = False) -> None:
        self._fit, self._factors, self._targets = fit, fit.detail.factors, dict[str, Target]()
        self._attainable: dict[str, float] = {}
        self._products = {
            link.pair: _Products(point, link.likelihood.weighting, static_only)
            for link, point in zip(fit.model.links, fit.points, strict=True)
        }

    def _target(self, name: str) -> Target:
        if name not in self._targets:
            self._targets[name] = self._measured(name)
        return self._targets[name]

    def _measured(self, name: str) -> Target:
        held = getattr(self._factors, name)
        pulls, weights = np.zeros(held.shape, complex), np.zeros(held.shape)
        slopes = delay_slopes(offsets := self._fit.model.setup.subcarrier_offsets)[:, None, None]
        for pair, products in self._products.items():
            left, own = products.with_residual, products.with_itself(name)
            index = pair[0] if name in OF_BSS else pair
            if name in DELAYS:
                # By a search, as one may lie beyond the main lobe.
                spectra = (own + left).sum(_SUMMED[name][1])[..., None]
                band, own = self._fit.model.setup.bands[pair[1]], own * abs(slopes) ** 2
                delays = Packets(spectra, np.ones(spectra.shape[:2]), band, offsets).delays(np.ones(1))
                left = own * np.expand_dims(delays, _SUMMED[name])
            pulls[index] += left.sum(_SUMMED[name])
            weights[index] += own.sum(_SUMMED[name])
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

    def attainable(self, name: str) -> float:
        """The nats that a factor would gain if each of its entries were free."""
        if name not in self._attainable:
            held = getattr(self._factors, name)
            self._attainable[name] = _missed(name, self._target(name), held, held)
        return self._attainable[name]

    def is_noise(self, name: str) -> bool:
        """Whether the fit leaves only noise, and this factor's entries differ from the fitted ones only by that."""
        entries = np.count_nonzero(self._target(name).weights) / (1 if name in _COMPLEX else 2)
        is_quiet = all(link.noise and (link.noise.levels == 1).all() for link in self._fit.model.links)
        return is_quiet and self.attainable(name) < noise_ceiling(max(entries, 1), 1, LENIENT_ALARM)

    def under(self, name: str, effects: Mapping[str, Effect]) -> Offer:
        """The model with these effects, of which at most one changes this factor."""
        model, setup, held = self._fit.model, self._fit.model.setup, getattr(self._factors, name)
        values, factor, nats = {}, getattr(Factors.of(setup), name), 0.0
        for label, effect in effects.items():
            if name in (traits := traits_of(effect, setup)).changes:
                own, delays = values_following(effect, setup, self._target(name))
                factor = getattr(effect.apply(Factors.of(setup), own, setup), name)
                values, nats = {f"{label}.{key}": own[key] for key in own}, -_prior_nats(traits.prior.replace(own))
                if delays.any():
                    factor = factor * np.exp(delays[..., None] * delay_slopes(setup.subcarrier_offsets))
                    model = _delayed(model, delays)
        before, after = (_missed(name, self._target(name), own, held) + TINY for own in (held, factor))
        lead = before * math.log(before / after) - (before - after) if after < before else 0.0
        return Offer(nats + before - after, model.with_effects(effects, values), lead)


def _prior_nats(parameters: Parameters) -> float:
    return (
        float(np.sum((parameters.offset(parameters.mean)[parameters.free] / parameters.std[parameters.free]) ** 2)) / 2
    )


def _missed(name: str, target: Target, factor: Array, held: Array) -> float:
    """The nats by which a factor misses its target, once the paths have taken up what its entries have in common."""
    weights, axis = target.weights, 2 if name in OF_PACKETS else -1
    wanted, own = (target.values, factor) if name in DELAYS else (target.values / held, factor / held)
    if name in DELAYS:
        left = wanted - own
        left = left - (weights * left).sum(axis, keepdims=True) / (weights.sum(axis, keepdims=True) + TINY)
    else:
        gain = (weights * own.conj() * wanted).sum(axis, keepdims=True)
        left = wanted - own * gain / ((weights * abs(own) ** 2).sum(axis, keepdims=True) + TINY)
    return float(np.sum(weights * abs(left) ** 2))


def _delayed(model: PathModel, delays: Array) -> PathModel:
    """With all paths of each link later by its entry of `delays` (B, U)."""
    tables = []
    for link in model.links:
        places = link.rays.places.copy()
        places[link.rays.kinds != RayKind.INBOUND, Ray.DELAY] += delays[link.pair]
        tables.append(link.rays._replace(places=places))
    if model.scene is None:
        return model.with_rays(tables)
    vector, entries = model.scene.vector.copy(), model.scene.index("clock_biases")
    vector[entries] += delays.mean(0) * model.scene.free[entries]
    return attrs.evolve(model.with_rays(tables), scene=model.scene.at(vector))
