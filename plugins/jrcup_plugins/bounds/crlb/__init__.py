"""The Cramér-Rao bound of the paper's section V, for any effects and priors."""

from typing import Any

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, Channel, Facing, LinkMap, euler_axes, number_field
from jrcup_framework.toolkit import (
    CHANNEL_UNITS,
    Effort,
    ModelFit,
    PathModel,
    bounds_from,
    covariance_from_root,
    noise_scale,
    noiseless_links,
    turns_freely,
    ue_velocities,
)

from .counting import count_solutions
from .echoes import root_among_echoes
from .plane_waves import PlaneWaves

_BATCH_VALUES = 2**19
"""Of a map's places, so many are computed at once that the largest arrays hold about this many numbers."""
_STEEPEST = np.pi / 2 - 1e-4
"""In rad. At a pitch of 90°, as for a phone that lies flat, the Euler angles could not turn a UE about every axis."""


@attrs.frozen
class Crlb(jf.BoundCalculator):
    """Cramér-Rao bounds in the coloured noise, for any number of links, with priors and effects.

    `J(η) = 2 Re Σ ∂μᴴ C⁻¹ ∂μ` with the gains unknown, and `J(ξ) = Σ_links Tᵀ J(η) T` plus the priors' information.
    It is the bound of a receiver that is aware of every effect, whatever the scenario's is. As in the paper, the
    dependence of `C` on the RIS's direction is left out. Of a channel with multipath only the lines of sight count, so
    the bound is then the one that perfect removal of the echoes would reach. Where a UE moves, each path's Doppler
    shift is one more unknown.
    """

    def bounds(self, scenario: jf.Scenario) -> jf.Bounds:
        realization, scale = scenario.realization, noise_scale(scenario)
        scene = scenario.scene.parameters(realization.truth)
        scene, gains = scene.at(scene.vector[None]), realization.line_of_sight_gains[None]
        fit = None
        if _is_plain(scenario):
            outgoing = [
                hop.line_of_sight_gain(scenario.ris_position, bs)
                for hop, bs in zip(realization.propagation.ris_to_bs, scenario.bs_positions, strict=True)
            ]
            roots = PlaneWaves(scenario, scene, gains, np.array(outgoing), np.ones(1)).roots(np.array([scale]))
        else:
            roots, fit = _general_root(scenario)
        return _bounds(scenario, scene, roots, gains != 0, fit)[0]

    def bounds_at(self, scenario: jf.Scenario, ue_positions: Array) -> list[jf.Bounds | None]:
        channel: Any = scenario.channel
        if type(channel) is not type(jf.create(jf.ChannelModel, "line-of-sight")) or not _is_plain(scenario):
            return super().bounds_at(scenario, ue_positions)
        setup, results = scenario.realization.truth, list[jf.Bounds | None]()
        own, links = scenario.scene.parameters(setup), setup.bs_count * setup.ue_count
        size = max(1, _BATCH_VALUES // (links * (100 * scenario.transmissions + 16 * scenario.subcarriers)))
        for start in range(0, len(ue_positions), size):
            moved = ue_positions[start : start + size]
            scene = own.at(np.tile(own.vector, (len(moved), 1)))
            scene["ue_positions"][:, 0] = moved
            hops = channel.gains(scenario, scene["ue_positions"])
            gains = np.stack([hops.ue_to_bs, hops.ris_to_bs[:, None] * hops.ue_to_ris[:, None]], -1)
            boost = hops.amplification / scenario.realization.propagation.amplification
            batch = PlaneWaves(scenario, scene, gains, hops.ris_to_bs, boost)
            first_ue = batch.front[:, :, 0]
            valid = first_ue[..., Facing.UE_AT_BS].any(1) & first_ue[:, 0, Facing.UE_AT_RIS]
            found = _bounds(scenario, scene, batch.roots(batch.noise_scales()), batch.gains != 0)
            results += [bounds if stands else None for bounds, stands in zip(found, valid, strict=True)]
        return results


@attrs.frozen
class EchoCrlb(jf.BoundCalculator):
    """The Cramér-Rao bound with the direction, delay and gain of every ray on the three hops unknown.

    Beside `crlb` it shows what the echoes cost a receiver that has to fit them. Links share the rays of a hop that they
    share. A ray that brings fewer nats than `faintest` counts as known, since no receiver would fit it. As in `crlb`,
    the RIS's noise comes along the line of sight. It takes plane waves and one uncoupled RIS. Where an echo nearly
    coincides with its line of sight, an estimator that ignores it is biased, and may stay under this bound.
    """

    faintest: float = number_field(10.0, at_least=0)

    def bounds(self, scenario: jf.Scenario) -> jf.Bounds:
        if not _is_plain(scenario):
            raise jf.InputError(
                "echo-crlb takes one RIS and the paper's antennas, without effects, coupling or motion; use crlb"
            )
        realization = scenario.realization
        scene, heard = scenario.scene.parameters(realization.truth), realization.line_of_sight_gains[None] != 0
        return _bounds(scenario, scene.at(scene.vector[None]), root_among_echoes(scenario, self.faintest), heard)[0]


def _is_plain(scenario: jf.Scenario) -> bool:
    realization = scenario.realization
    is_still = realization.line_of_sight_dopplers is None
    is_ideal = not (scenario.effects or realization.truth.other_antennas or scenario.monostatic)
    has_one_ris = realization.truth.ris_count and realization.truth.face_sides == (1,)
    return bool(is_ideal and realization.surface is None and has_one_ris and is_still)


def _general_root(scenario: jf.Scenario) -> tuple[Array, ModelFit | None]:
    """(1, 1, n, n) the root of the information on the 14 channel parameters of all links together, and its source."""
    realization = scenario.realization
    setup, links = realization.truth, noiseless_links(scenario, realization.truth, realization.line_of_sight_signal())
    shape = setup.bs_count, setup.ue_count, setup.face_count * setup.channel_size
    every = np.arange(np.prod(shape)).reshape(shape)
    root, fit = np.zeros((every.size, every.size)), None
    if links:
        values = dict[str, Array]()
        for label, effect in enumerate(realization.effects):
            values |= {f"{label}.{name}": value for name, value in (effect.values or {}).items()}
        effects = {
            str(label): effect if effect.receiver == "exact" else effect.with_values(None)
            for label, effect in enumerate(realization.effects)
        }
        heard = np.concatenate([every[link.pair] for link in links])
        fit = PathModel(links, effects, values, scenario.scene.parameters(setup)).fit(Effort(0, 0))
        root[np.ix_(heard, heard)] = fit.measured().roots[0]
    return root[None, None], fit


def _bounds(
    scenario: jf.Scenario, scene: jf.Parameters, roots: Array, heard: Array, fit: ModelFit | None = None
) -> list[jf.Bounds]:
    """For P scenes. `roots` is (P, L, 8, 8) for each link on its own, or (P, 1, 14 L, 14 L) for all together."""
    setup, count = scenario.realization.truth, len(roots)
    pairs = list(np.ndindex(setup.bs_count, setup.ue_count, setup.face_count))
    size, scene = roots.shape[1] * roots.shape[2] // len(pairs), scene.at(scene.vector.copy())
    if "ue_orientations" in scene:
        pitches = scene["ue_orientations"][..., 1]
        pitches[abs(np.sin(pitches)) > np.sin(_STEEPEST)] -= np.pi / 2 - _STEEPEST
    channels, jacobian, _ = LinkMap(setup, pairs).geometry(
        scene, curved=size == setup.channel_size, by_rotation=turns_freely(scene)
    )
    free, priors = scene.free, scene.prior_root
    stacked = (roots @ jacobian[:, :, :size].reshape(*roots.shape[:3], -1)).reshape(count, len(pairs) * size, -1)
    information = _by_euler_angles(scene, stacked)
    stacked = np.concatenate(
        [stacked, np.broadcast_to(priors, (count, *priors.shape)), constraint_rows(setup, scene)], 1
    )
    covariance = np.zeros((count, len(free), len(free)))
    covariance[:, np.outer(free, free)] = covariance_from_root(stacked, scene.scale[free]).reshape(count, -1)

    units = np.ones(size)
    units[Channel.TWO_PATHS] = CHANNEL_UNITS[Channel.TWO_PATHS]
    of_channels = covariance_from_root(roots, np.resize(units, roots.shape[-1]))
    if size == setup.channel_size:
        of_channels = np.einsum("plilj->plij", of_channels.reshape(count, len(pairs), size, len(pairs), size))
    # The channel's bounds are those of the first RIS's path.
    by_link = (count, setup.bs_count, setup.ue_count, setup.face_count)
    channels, of_channels = channels.reshape(*by_link, -1)[:, :, :, 0], of_channels.reshape(*by_link, size, size)
    found = bounds_from(scene.at(scene.vector[0]), covariance, channels, of_channels[:, :, :, 0], setup=setup)
    shows_arrival = size == setup.channel_size and bool(roots[0, 0, :, Channel.ARRIVAL_COSINES].any())
    counts = count_solutions(setup, channels[:, :, 0], heard[:, :, 0], shows_arrival=shows_arrival)
    velocities = None
    if fit is not None and scenario.realization.line_of_sight_dopplers is not None:
        velocities = np.sqrt(np.trace(ue_velocities(fit, covariance[0])[1], axis1=1, axis2=2))
    return [
        attrs.evolve(bounds, solutions=all_, solutions_in_room=some, information=of_scene, ue_velocities=velocities)
        for bounds, (all_, some), of_scene in zip(found, counts, information, strict=True)
    ]


def constraint_rows(setup: jf.Setup, scene: jf.Parameters) -> Array:
    """(P, rows, free entries) as `bounds_from` counts."""
    rows = [
        np.zeros((len(scene.vector), 0, scene.free.sum())),
        *(factor.linearise(scene).jacobian for factor in setup.constraints),
    ]
    slopes = np.concatenate(rows, 1)
    for angles in scene.index("ris_orientations") if turns_freely(scene) else ():
        slopes[..., (np.cumsum(scene.free) - 1)[angles]] @= np.linalg.pinv(euler_axes(scene.vector[0, angles]))
    return slopes


def _by_euler_angles(scene: jf.Parameters, roots: Array) -> Array:
    """(P, n, n) the information on the whole vector, from its roots (P, m, free entries) as `bounds_from` counts."""
    whole = np.zeros((*roots.shape[:2], len(scene.free)))
    whole[..., scene.free] = roots
    for angles in scene.index("ris_orientations") if turns_freely(scene) else ():
        whole[..., angles] @= euler_axes(scene.vector[0, angles])
    return whole.mT @ whole
