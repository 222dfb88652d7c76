"""Maximum likelihood for a RIS whose coupling is known."""

from collections.abc import Sequence
from itertools import product

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, wrap

from ..coupling.free_gains import FreeFit, fit_free_gains
from ..coupling.pose import PoseFit, Poses
from ..geometry.triangle import grating_copies
from ..shared.algebra import energy
from ..shared.diagnosis import Residual, Verdict, diagnose
from ..shared.likelihood import MARGIN, maximise, principal, resolution
from ..shared.objections import too_few_measurements, unknown_tilt
from ..shared.view import View, whitened

_MAX_ARRIVALS = 8


@attrs.frozen
class Coupled(jf.Refiner):
    """Fits the reflected path through `(Γ⁻¹ − S)⁻¹`, for captures that hold `ris_scattering`.

    Coupling changes only the path's gain in each transmission. So the angles at the BS and the delays are
    fitted with those gains free, and the yaw and the triangle's shape are then fitted to the gains. Of the
    candidates it uses the angles and delays alone. With `S = 0` it is `maximum-likelihood`.
    """

    def objection(self, setup: jf.Setup) -> str | None:
        if setup.ris_scattering is None:
            return "there is no ris_scattering; add it to the capture, or use ml or multipath"
        if unknown_tilt(setup) and setup.ris_scattering.any():
            return "it needs the RIS's tilt; give it"
        return too_few_measurements(setup)

    def refine(self, link: jf.Link, candidates: Sequence[jf.ChannelEstimate]) -> list[jf.ChannelEstimate]:
        view, scattering = whitened(link), link.setup.ris_scattering
        if scattering is None or not scattering.any():
            return maximise(view, [candidate.vector[:8] for candidate in candidates])
        found = [pair for free in _free_fits(view, candidates) for pair in _poses(link, view, free)]
        if not found:
            raise jf.EstimationError("no pose of the RIS has both the UE and the BS in front of it")
        ranked = sorted(
            (
                (free.cost + poses.costs[index], free, poses, index)
                for free, poses in found
                for index in range(len(poses.costs))
            ),
            key=lambda option: option[0],
        )
        verdict = _verdict(view, *ranked[0][1:3])
        # The direct path's direction goes into the pose, so the reflected path is of no use without it.
        verdict = verdict._replace(reflected_found=verdict.reflected_found and verdict.direct_found)
        return [
            jf.ChannelEstimate.from_vector(
                np.concatenate([principal(view, poses.vectors[index, :8]), poses.vectors[index, 8:]]),
                information=poses.information[index],
                log_likelihood=-cost,
                **verdict._asdict(),
            )
            for cost, _, poses, index in ranked
            if cost < ranked[0][0] + MARGIN
        ]


def _free_fits(view: View, candidates: Sequence[jf.ChannelEstimate]) -> list[FreeFit]:
    widths, periods = resolution(view)[:6], view.periods[:6]
    visited: list[Array] = []
    fits: list[FreeFit] = []

    def is_new(parameters: Array, others: Sequence[Array]) -> bool:
        return all((abs(wrap(parameters - other, periods)) > 0.03 * widths).any() for other in others)

    for start in (candidate.vector[:6] for candidate in candidates):
        if len(visited) < _MAX_ARRIVALS and is_new(start, visited):
            visited.append(start)
            fit = fit_free_gains(view, start)
            if is_new(fit.parameters, [other.parameters for other in fits]):
                fits.append(fit)
    best = min(fit.cost for fit in fits)
    return [fit for fit in fits if fit.cost < best + MARGIN]


def _poses(link: jf.Link, view: View, free: FreeFit) -> list[tuple[FreeFit, Poses]]:
    """For each reading of the BS's grating lobes: the poses, and the free fit with the noise that they imply."""
    found = []
    spacing, first = link.bs.array.spacing, free.parameters
    for direct, reflected in product(*(grating_copies(first[at : at + 2], spacing, 1) for at in (0, 3))):
        parameters = np.array([*direct, first[2], *reflected, first[5]])
        fit = PoseFit(link, free._replace(parameters=parameters))
        if len(starts := fit.starts(parameters)):
            poses = fit.descend(starts)
            settled = fit_free_gains(view, parameters, poses.noise_gains[0], free.along / free.across)
            found.append((settled, PoseFit(link, settled).descend(poses.poses)))
    return found


def _verdict(view: View, free: FreeFit, poses: Poses) -> Verdict:
    paths = free.parameters.reshape(2, 3)
    time = np.stack([np.full(len(free.gains), free.direct_gain), poses.gains[0]])
    # The pose's gains belong to its own delay and direction; refit their common factor to the free fit's.
    weighted = time[1] / free.along
    time[1] *= np.vdot(weighted, free.gains) / (np.vdot(weighted, time[1]) + 1e-300)
    residual = Residual(time, view.band.response(paths[:, 2]), view.bs.response(paths[:, :2]), free.across, free.along)
    strength = view.pilots.power.sum(1) @ (abs(time[1]) ** 2 / free.along) * energy(residual.space[1])
    return diagnose(view, residual, np.array([free.direct_strength, strength]))
