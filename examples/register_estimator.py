"""Registers an estimator in a script, checks it, and compares it with `ml`."""

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.testing import check_component
from jrcup_framework.toolkit import delay_peaks, delay_spectrum, direction_scan, energy, unit, whitened


@jf.register("beam-scan")
@attrs.frozen
class BeamScan(jf.ChannelEstimator):
    """Matched filters: first for what varies over the transmissions, which is the RIS's path, then for the rest."""

    oversampling: int = 8

    def estimate(self, link):
        samples = whitened(link)  # `values` is (K, G, r), without the pilots and in white noise.
        at_bs, at_ris = direction_scan(samples.bs, radius=1), direction_scan(samples.ris, radius=2)

        leading = np.linalg.eigh(samples.varying_covariance)[1][:, -1]
        reflected = at_bs.peaks(leading)[0].place
        to_ris = unit(samples.bs.response(reflected))
        gains = (samples.values - samples.mean[:, None]) @ to_ris.conj()
        reflected_delay = self.delay(samples.band, gains)
        gains = samples.band.response(reflected_delay).conj() @ gains
        # The scans allow for what was taken out: the gains' mean, and all that comes from the RIS's direction.
        ris_cosines = at_ris.peaks(gains, masked=unit(np.ones(len(gains))), loss=1)[0].place

        static = samples.mean - np.outer(samples.mean @ to_ris.conj(), to_ris)
        direct_delay = self.delay(samples.band, static)
        direct = at_bs.peaks(samples.band.response(direct_delay).conj() @ static, masked=to_ris, loss=1)[0].place
        return jf.ChannelEstimate(
            direct_cosines=direct,
            direct_delay=direct_delay,
            reflected_cosines=reflected,
            reflected_delay=reflected_delay,
            ris_cosines=ris_cosines,
        )

    def delay(self, band, columns):
        power = energy(delay_spectrum(band, columns, self.oversampling))
        return delay_peaks(band, power, margin=0, limit=1)[0].place[0]


if __name__ == "__main__":
    check_component(BeamScan())
    mine = jf.PipelineBuilder().estimator("beam-scan").refiner("maximum-likelihood").localizer("joint").build()
    scenario = jf.Scenario.paper(beams="random-unstructured")
    results = jf.compare({"mine": mine, "ml": "ml"}, scenario, sweep={"snr_db": [0, 20]}, trials=30, out="results")
    print(results)
    print("Report: results/report.html")
