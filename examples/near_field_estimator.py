"""A near-field estimator of your own, checked and then compared with the baselines."""

import numpy as np
from scipy.optimize import minimize

import jrcup_framework as jf
from jrcup_framework.model import SPEED_OF_LIGHT, rotation_matrix, unit_vector
from jrcup_framework.testing import check_component
from jrcup_framework.toolkit import delay_peaks, delay_spectrum, direction_scan, energy, unit, whitened


class Focus(jf.ChannelEstimator):
    """Without a direct path: starts from a plane wave, and focuses the RIS's response on the UE."""

    handles_several_riss = False

    def objection(self, setup):
        return None if setup.bs_array.size == 1 and setup.ris_is_surveyed else "it needs one antenna and a surveyed RIS"

    def estimate(self, link):
        setup, samples, array = link.setup, whitened(link).matched[..., 0], link.setup.ris_array
        (delay,) = delay_peaks(link.band, energy(delay_spectrum(link.band, samples, 16)), 0, 1)[0].place
        gains, wavelength = unit(link.band.response(delay).conj() @ samples), SPEED_OF_LIGHT / setup.carrier
        cells = wavelength * np.column_stack([np.zeros(array.size), array.offsets.real, array.offsets.imag])
        bs = (setup.bs_positions[0] - setup.known_ris_position) @ rotation_matrix(
            [*setup.ris_tilt, setup.known_ris_yaw]
        )

        def mismatch(guess):  # The UE's two cosines at the RIS, and 1 / its distance.
            ue = unit_vector(guess[:2]) / guess[2]
            lengths = np.linalg.norm(cells - ue, axis=1) + np.linalg.norm(cells - bs, axis=1)
            return 1 - abs(np.vdot(unit(setup.ris_profiles @ np.exp(-2j * np.pi * lengths / wavelength)), gains)) ** 2

        to_bs = unit(bs)[1:]
        cosines = jf.model.wrap(direction_scan(link.ris, 2).peaks(100 * gains)[0].place - to_bs, 1 / array.spacings)
        start = min(([*cosines, 1 / distance] for distance in np.geomspace(0.5, 20, 12)), key=mismatch)
        limits, options = [(-1, 1), (-1, 1), (0.01, 5)], {"xatol": 1e-5, "fatol": 1e-10}
        *cosines, curvature = minimize(mismatch, start, method="Nelder-Mead", bounds=limits, options=options).x
        path = jf.Path(delay=delay, ris_cosines=cosines + to_bs, ue_range=1 / curvature)
        return jf.ChannelEstimate.from_paths([path])


focus = jf.PipelineBuilder().estimator(Focus()).localizer("joint").build()

if __name__ == "__main__":
    scenario = jf.Scenario.named("blocked-near-field")
    check_component(Focus(), scenario)
    rivals = {"focus": focus} | {name: name for name in ("omp", "nomp", "music", "auto")}
    results = jf.compare(rivals, scenario, sweep={"snr_db": [0, 15]}, trials=4)
    print(results)
    results.plot_rmse(width="column").save("near_field")
