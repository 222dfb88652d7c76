"""A MUSIC channel estimator, as a plugin package of its own."""

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework import toolkit


@attrs.frozen
class Music(jf.ChannelEstimator):
    """MUSIC for the two directions at the BS, then matched filters for the delays and for `ϑ`."""

    oversampling: int = jf.model.number_field(8, whole=True, at_least=2)

    def objection(self, setup: jf.Setup) -> str | None:
        if setup.combiners.shape[2] < 4:
            return "it needs 4 RF chains"
        return toolkit.too_few_measurements(setup)

    def estimate(self, link: jf.Link) -> jf.ChannelEstimate:
        samples = toolkit.whitened(link)
        signal = np.linalg.eigh(samples.covariance)[1][:, -2:]
        # Starts from the strongest direction, and moves to the response that lies most within the signal subspace.
        scan, vector = toolkit.direction_scan(samples.bs, radius=1), signal[:, -1]
        for _ in range(20):
            first = scan.peaks(vector)[0].place
            response = toolkit.unit(samples.bs.response(first))
            vector = signal @ (signal.conj().T @ response)
        # The second path is sought with the first projected out, as in RAP-MUSIC.
        rest = np.linalg.svd(signal - np.outer(response, response.conj() @ signal), full_matrices=False)[0][:, 0]
        cosines = np.array([first, scan.peaks(rest, masked=response, loss=1)[0].place])

        paths = np.moveaxis(samples.matched @ np.linalg.pinv(samples.bs.response(cosines)), -1, 0)
        powers = [toolkit.energy(toolkit.delay_spectrum(samples.band, path, self.oversampling)) for path in paths]
        delays = [toolkit.delay_peaks(samples.band, power, margin=0, limit=1)[0].place[0] for power in powers]
        gains = np.vecdot(samples.band.response(delays)[:, None], paths.mT) / samples.pilots.power.sum(1)
        direct, reflected = np.argsort(toolkit.unit(gains).std(1))
        return jf.ChannelEstimate(
            direct_cosines=cosines[direct],
            direct_delay=delays[direct],
            reflected_cosines=cosines[reflected],
            reflected_delay=delays[reflected],
            ris_cosines=toolkit.direction_scan(samples.ris, radius=2).peaks(gains[reflected])[0].place,
        )


def music() -> jf.Pipeline:
    """MUSIC, then maximum likelihood and the joint localizer."""
    return jf.PipelineBuilder().estimator("music").refiner("maximum-likelihood").localizer("joint").build()


@jf.hookimpl
def jrcup_components() -> dict[str, type]:
    return {"music": Music}


@jf.hookimpl
def jrcup_pipelines() -> dict:
    return {"music": music}
