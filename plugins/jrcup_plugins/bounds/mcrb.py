"""The misspecified Cramér-Rao bound: what a receiver loses by a wrong model."""

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, Channel, LinkMap, euler_axes, wrap
from jrcup_framework.toolkit import SceneFit, SceneModel, bounds_from, noiseless_links, square_root, turns_freely

_NO_MINIMUM = "the receiver's model fits the signal nowhere near the truth, so there is no mcrb"
_STEP = 0.01
"""In standard deviations: over such a step the gradient is linear, and its change still far above rounding."""


@attrs.frozen
class Mcrb(jf.BoundCalculator):
    """The misspecified bound, `A⁻¹ B A⁻¹` plus the squared bias, of the receiver that the scenario describes.

    That receiver ignores the echoes and the effects of which it is unaware, and believes what it is told. The bias is
    that of the pseudo-true scene, where its model best fits the true noiseless signal, near the truth. `A` is the
    Hessian of its cost there, and `B` the covariance of the gradient. It knows the noise's covariance. Whatever is
    random in the scenario stays at one draw. `Bounds.bias` and `Bounds.spread` give the two parts.
    """

    def bounds(self, scenario: jf.Scenario) -> jf.Bounds:
        realization, setup = scenario.realization, scenario.setup
        truth, links = (
            scenario.scene.parameters(realization.truth),
            noiseless_links(scenario, setup, realization.signal),
        )
        if not links:
            return scenario.bounds()
        effects = {str(index): effect for index, effect in enumerate(setup.effects)}
        # An effect that the receiver is aware of starts at its true values, as the scene does.
        start = dict(truth) | {
            f"{label}.{name}": value
            for label, told in effects.items()
            for effect in realization.effects
            if type(effect) is type(told)
            for name, value in (effect.values or {}).items()
        }
        found = SceneModel(setup, links, effects).fit(start, tolerance=1e-9, max_iterations=200)
        if not found.fit.converged:
            raise jf.InputError(_NO_MINIMUM)
        size, pairs = len(truth.vector), list(np.ndindex(setup.bs_count, setup.ue_count))
        pseudo_true = setup.parameters.at(found.fit.parameters.vector[:size])
        spread, bias = _sandwich(found)[:size, :size], pseudo_true.offset(truth.vector)

        channels, jacobian, _ = LinkMap(setup, pairs).geometry(pseudo_true)
        true_channels = LinkMap(realization.truth, pairs).geometry(truth).parameters
        misses, free = channels - true_channels, pseudo_true.free
        misses[:, Channel.TWO_PATHS] = wrap(misses[:, Channel.TWO_PATHS], np.tile(setup.periods, (setup.bs_count, 1)))
        of_channels = jacobian @ np.nan_to_num(spread[np.ix_(free, free)], posinf=0) @ jacobian.mT
        if min(spread.diagonal().min(), of_channels.diagonal(axis1=1, axis2=2).min()) < 0:
            raise jf.InputError(_NO_MINIMUM)

        def bounds(scene: Array, channel: Array) -> jf.Bounds:
            if turns_freely(truth) and np.isfinite(scene).all():
                axes = np.eye(size)
                for angles in truth.index("ris_orientations"):
                    axes[np.ix_(angles, angles)] = euler_axes(truth.vector[angles])
                scene = axes @ scene @ axes.T
            shape = (1, setup.bs_count, setup.ue_count)
            by_link = true_channels.reshape(*shape, -1), channel.reshape(*shape, *channel.shape[1:])
            return bounds_from(truth, scene[None], *by_link)[0]

        squared = np.outer(bias, bias), misses[..., None] * misses[:, None]
        whole = bounds(spread + squared[0], of_channels + squared[1])
        return attrs.evolve(whole, bias=bounds(*squared), spread=bounds(spread, of_channels))


def _sandwich(found: SceneFit) -> Array:
    """`A⁻¹ B A⁻¹` over all entries of the parameters, with `A` by central differences of the gradient."""
    parameters, covariance = found.fit.parameters, found.fit.covariance
    if np.isinf(covariance).any():
        return covariance
    # In these coordinates the information is the identity, which keeps the differences well scaled.
    axes, priors = np.linalg.inv(square_root(found.fit.information)), parameters.prior_information
    before, after = ([found.model(parameters.moved(sign * _STEP * axis)).ascent for axis in axes.T] for sign in (-1, 1))
    hessian = (np.subtract(before, after) / (2 * _STEP) + axes.T @ priors) @ axes
    response = axes @ np.linalg.solve((hessian + hessian.T) / 2, axes.T)
    covariance[np.ix_(parameters.free, parameters.free)] = response @ (found.fit.information - priors) @ response
    return covariance
