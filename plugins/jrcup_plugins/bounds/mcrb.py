"""The misspecified Cramér-Rao bound: what a receiver loses by a wrong model."""

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, Channel, LinkMap, euler_axes, wrap
from jrcup_framework.toolkit import Effort, ModelFit, PathModel, bounds_from, noiseless_links, square_root, turns_freely

_MAX_ITERATIONS = 200
_STEPS, _AGREEMENT = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6), 1e-3
"""In standard deviations. Where those are long the cost bends within one, so the step shrinks until two agree."""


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
        start = {
            f"{label}.{name}": value
            for label, told in effects.items()
            for effect in realization.effects
            if type(effect) is type(told)
            for name, value in (effect.values or {}).items()
        }
        found = PathModel(links, effects, start, setup.parameters.replace(truth)).fit(Effort(1e-9, _MAX_ITERATIONS))
        if not found.fit.converged:
            drift = np.linalg.norm(found.fit.parameters["ue_positions"] - scenario.ue_positions, axis=1).max()
            raise _no_bound(scenario, f"its fit from the truth had moved the UE by {drift:.2g} m and had not settled")
        size, pairs = len(truth.vector), list(np.ndindex(setup.bs_count, setup.ue_count))
        pseudo_true = setup.parameters.at(found.fit.parameters.vector[:size])
        spread, bias = _sandwich(found)[:size, :size], pseudo_true.offset(truth.vector)

        channels, jacobian, _ = LinkMap(setup, pairs).geometry(pseudo_true)
        true_channels = LinkMap(realization.truth, pairs).geometry(truth).parameters
        misses, free = channels - true_channels, pseudo_true.free
        misses[:, Channel.TWO_PATHS] = wrap(misses[:, Channel.TWO_PATHS], np.tile(setup.periods, (setup.bs_count, 1)))
        of_channels = jacobian @ np.nan_to_num(spread[np.ix_(free, free)], posinf=0) @ jacobian.mT
        if min(spread.diagonal().min(), of_channels.diagonal(axis1=1, axis2=2).min()) < 0:
            raise _no_bound(scenario, "its cost is flat or has a saddle where its fit from the truth ends")

        def bounds(scene: Array, channel: Array) -> jf.Bounds:
            if turns_freely(truth) and np.isfinite(scene).all():
                axes = np.eye(size)
                for angles in truth.index("ris_orientations"):
                    axes[np.ix_(angles, angles)] = euler_axes(truth.vector[angles])
                scene = axes @ scene @ axes.T
            shape = (1, setup.bs_count, setup.ue_count)
            by_link = true_channels.reshape(*shape, -1), channel.reshape(*shape, *channel.shape[1:])
            return bounds_from(truth, scene[None], *by_link, setup=setup)[0]

        squared = np.outer(bias, bias), misses[..., None] * misses[:, None]
        whole = bounds(spread + squared[0], of_channels + squared[1])
        return attrs.evolve(whole, bias=bounds(*squared), spread=bounds(spread, of_channels))


def _no_bound(scenario: jf.Scenario, symptom: str) -> jf.InputError:
    realization = scenario.realization
    ignored = [type(effect).__name__ for effect in scenario.effects if effect.receiver == "unaware"]
    ignored += ["the echoes"] * (not np.allclose(realization.signal, realization.line_of_sight_signal(), atol=0))
    cause = f"ignores {' and '.join(ignored)}" if ignored else "is told a wrong set-up, or is in a blind area"
    return jf.InputError(
        f"there is no mcrb: the receiver {cause}, and {symptom}; crlb bounds a receiver that knows all"
    )


def _sandwich(found: ModelFit) -> Array:
    """`A⁻¹ B A⁻¹` over all entries of the parameters, with `A` by central differences of the gradient."""
    parameters, covariance = found.fit.parameters, found.fit.covariance
    if np.isinf(covariance).any():
        return covariance
    # In these coordinates the information is the identity, which keeps the differences well scaled.
    axes, priors = np.linalg.inv(square_root(found.fit.information)), parameters.prior_information

    def differenced(step: float) -> Array:
        before, after = (
            [found.unknowns(parameters.moved(sign * step * axis)).ascent for axis in axes.T] for sign in (-1, 1)
        )
        return (np.subtract(before, after) / (2 * step) + axes.T @ priors) @ axes

    hessian, least = differenced(_STEPS[0]), np.inf
    for step in _STEPS[1:]:
        change = abs((finer := differenced(step)) - hessian).max()
        # Once the change grows again, rounding has taken over.
        if change < _AGREEMENT or change > least:
            break
        hessian, least = finer, change
    response = axes @ np.linalg.solve((hessian + hessian.T) / 2, axes.T)
    covariance[np.ix_(parameters.free, parameters.free)] = response @ (found.fit.information - priors) @ response
    return covariance
