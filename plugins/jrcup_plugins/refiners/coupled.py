"""Maximum likelihood for a RIS whose coupling is known."""

from collections.abc import Sequence

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Channel, LinkMap, LinkScene
from jrcup_framework.toolkit import (
    MARGIN,
    LinkTerm,
    Residual,
    RisScan,
    SceneFit,
    SceneModel,
    closed_form_scenes,
    free_gain_paths,
    maximise_two_paths,
    presence,
    too_few_measurements,
    unknown_tilt,
    whitened,
)

_MEASURED = np.r_[Channel.TWO_PATHS, Channel.ARRIVAL_COSINES]
_DIRECTIONS = np.delete(_MEASURED, Channel.DELAYS)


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
            return "it needs the RIS's tilt; give it, or use auto"
        return too_few_measurements(setup)

    def refine(self, link: jf.Link, candidates: Sequence[jf.ChannelEstimate]) -> list[jf.ChannelEstimate]:
        setup, samples, pair = link.setup, whitened(link), (link.bs_index, link.ue_index)
        if setup.ris_scattering is None or not setup.ris_scattering.any():
            return maximise_two_paths(samples, [candidate.vector[Channel.TWO_PATHS] for candidate in candidates])
        factors = jf.Factors.of(setup)
        free = free_gain_paths(link, candidates[0].vector)
        if not presence(samples, free.fits[0].strengths, 0.0).direct_found:
            # The pose needs the direct path, and in noise alone hundreds of starts would tie.
            raise jf.EstimationError("the direct path does not stand out from the noise")
        noisy = free.model_of(samples)
        # The localizer weighs the priors, so here only the tilt and the BS are held, at their nominal values.
        model = SceneModel(setup, [LinkTerm(noisy)], {}, priors=False)
        links, starts = LinkMap(setup, [pair]), []
        for _, vector, *_ in (
            peak for found in free.fits for peak in RisScan(free, found, factors).peaks(curved=False)
        ):
            scenes = closed_form_scenes(setup, *pair, vector, use_priors=False, wrapped=False)
            start = model.start.at(np.tile(model.start.vector, (len(scenes), 1)))
            start.vector[:, links.columns[0]] = np.reshape(scenes, (-1, LinkScene.SIZE))
            # Of the triangles that give this ϑ, the scan's has the UE's direction at the RIS too.
            misses = abs(links.geometry(start).parameters[:, 0] - np.resize(vector, len(_MEASURED)))[
                :, _DIRECTIONS
            ].max(1)
            starts += [start.at(start.vector[misses.argmin()])] if scenes else []
        fits = model.best_fits(starts, 2 * MARGIN)
        if not fits:
            raise jf.EstimationError("no pose of the RIS has both the UE and the BS in front of it")
        model = model.changed(links=[LinkTerm(noisy.with_noise_of(fits[0].detail.links[0]))])
        fits = model.best_fits([found.values for found in fits], MARGIN)
        return [_candidate(model, found, fits[0]) for found in fits]


def _candidate(model: SceneModel, found: SceneFit, best: SceneFit) -> jf.ChannelEstimate:
    (term,), (paths,), (own,), ((channel,),) = model.links, best.detail.links, found.detail.links, found.detail.channels
    samples = term.model.samples
    direct, reflected, doubt = presence(samples, paths.strengths, paths.varying_nats(1))
    if Residual(term.model, paths).misfit([0, 1]).cause:
        doubt = jf.Doubt.MISFIT
    return jf.ChannelEstimate.from_vector(
        np.concatenate([samples.principal(channel[Channel.TWO_PATHS]), channel[Channel.ARRIVAL_COSINES]]),
        information=own.information,
        log_likelihood=-found.cost,
        direct_found=direct,
        # The direct path's direction goes into the pose, so the reflected path is of no use without it.
        reflected_found=reflected and direct,
        doubt=doubt or ("" if best.fit.converged else jf.Doubt.NOT_CONVERGED),
    )
