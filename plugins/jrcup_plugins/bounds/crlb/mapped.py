"""The bound of a receiver that uses the echoes, with the walls and scatterers behind them unknown or known."""

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import OF_PLANE_WAVES, Array, Ray, Route, Routes, euler_axes, flag_field, number_field
from jrcup_framework.toolkit import (
    LinkRays,
    RayKind,
    TrueMap,
    bounds_from,
    covariance_from_root,
    noiseless_links,
    square_root,
    stated_features,
    turns_freely,
    unit,
    without_nuisance,
)

from .true_rays import at_true_rays, hops_of, true_rays

_SHARED = np.r_[Ray.DELAY, Ray.RIS_COSINES]
"""What a path by way of a RIS sums over its two rays."""


@attrs.frozen
class MapCrlb(jf.BoundCalculator):
    """The Cramér-Rao bound where each ray follows the scene's walls and scatterers, and has an unknown gain.

    With `known_map` those are known exactly, and else they are unknowns with bounds of their own. A ray with over two
    bounces, or from a channel that does not name its walls and scatterers, has an unknown direction and delay. One that
    brings fewer nats than `faintest` is left out. It takes plane waves, and no effects, coupling or motion.
    """

    known_map: bool = flag_field(False)
    faintest: float = number_field(10.0, at_least=0)

    def bounds(self, scenario: jf.Scenario) -> jf.Bounds:
        realization, true_map = scenario.realization, TrueMap(scenario)
        if scenario.effects or realization.surface is not None or realization.line_of_sight_dopplers is not None:
            raise jf.InputError("map-crlb takes no effects, coupling or motion; use crlb")
        setup, scene = realization.truth, true_map.scene
        size = len(setup.parameters.free)
        scene = scene.holding(np.arange(len(scene.free)) >= size) if self.known_map else scene
        links = noiseless_links(scenario, setup, realization.signal, blocked_too=True)
        paths = np.vstack(
            [np.zeros((0, scene.free.sum())), *(self._root(scenario, link, true_map, scene) for link in links)]
        )
        rows = np.vstack([paths, scene.prior_root, *(factor.linearise(scene).jacobian for factor in setup.constraints)])
        covariance, information = np.zeros((2, len(scene.free), len(scene.free)))
        is_free = np.ix_(scene.free, scene.free)
        covariance[is_free], information[is_free] = covariance_from_root(rows, scene.scale[scene.free]), paths.T @ paths
        devices, of_devices = setup.parameters.at(scene.vector[:size]), covariance[:size, :size]
        if turns_freely(devices) and np.isfinite(of_devices).all():
            for angles in devices.index("ris_orientations"):
                axes = euler_axes(devices.vector[angles])
                of_devices[np.ix_(angles, angles)] = axes @ of_devices[np.ix_(angles, angles)] @ axes.T
        channels = scenario.scene.links(setup).parameters[None]
        (bounds,) = bounds_from(
            devices, of_devices[None], channels, np.full((*channels.shape, channels.shape[-1]), np.nan), setup=setup
        )
        features, stated = len(scene.free) - size, stated_features(scene, covariance, *true_map.heard_by(2).values())
        return attrs.evolve(
            bounds,
            information=without_nuisance(information, features) if features else information,
            walls=tuple(stated["walls"]),
            scatterers=tuple(stated["scatterers"]),
        )

    def _root(self, scenario: jf.Scenario, link: LinkRays, true_map: TrueMap, scene: jf.Parameters) -> Array:
        """(rows, free entries) of one link's information on the scene."""
        rays, names = true_rays(scenario, link, self.faintest)
        if not names:
            return np.zeros((0, scene.free.sum()))
        point, hops = at_true_rays(scenario, link, rays), hops_of(scenario, *link.pair)
        ways = {key: true_map.ways_of(*hop[1:]) for key, hop in hops.items()}
        of_rays = [ways[name.kind, name.ris][name.number] for name in names]
        legs = ["inbound" if name.kind == RayKind.INBOUND else "arriving" for name in names]
        straight = [Route(*link.pair, name.ris) for name in names]
        routes = [route._replace(**{leg: way or ()}) for route, leg, way in zip(straight, legs, of_rays, strict=True)]  # type: ignore[arg-type]
        own, base = np.split(
            Routes(scenario.realization.truth, scene, routes + straight).measure(scene).jacobian[:, : Ray.SIZE], 2
        )
        # A ray without a known source gets columns of its own.
        is_free = np.outer([way is None for way in of_rays], np.isin(np.arange(Ray.SIZE), OF_PLANE_WAVES))
        free = np.eye(is_free.size)[:, is_free.ravel()].reshape(*is_free.shape, -1)
        slopes, base = np.concatenate([own, free], 2), np.concatenate([base, 0 * free], 2)
        for ris in rays.detected_riss:
            lead = rays.lead(RayKind.INBOUND, ris)
            slopes[np.ix_(rays.on_hop(RayKind.OUTBOUND, ris), _SHARED)] += (slopes[lead] - base[lead])[_SHARED]
            slopes[np.ix_(rays.on_hop(RayKind.INBOUND, ris), _SHARED)] -= slopes[lead, _SHARED]
        rows = square_root(point.information) @ slopes[point.live]
        shared, nuisance = np.split(rows, [scene.free.sum()], 1)
        nuisance = unit(nuisance.T).T
        return shared - nuisance @ np.linalg.lstsq(nuisance, shared)[0]
