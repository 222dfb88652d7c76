"""The fit of the hops' rays and its bound, against a plain sum over every pair of rays."""

import numpy as np
import pytest
import scipy.linalg

import jrcup_framework as jf
from helpers import small
from jrcup_framework.model import Ray
from jrcup_framework.toolkit import Likelihood, RayTable, WhitenedSamples
from jrcup_framework.toolkit.likelihood.diffuse import DiffusePower
from jrcup_framework.toolkit.likelihood.weighting import Part, Weighting
from scenes import with_bss

KINDS = np.array([0, 0, 1, 1, 2, 2, 2])


def plain_signal(samples, places, gains):
    """(K, G, r) with the gains at the first subcarrier and element. The last ray leads the inbound hop."""
    signal = 0
    for arriving in np.flatnonzero(KINDS < 2):
        for inbound in np.flatnonzero(KINDS == 2) if KINDS[arriving] else [-1]:
            place = places[arriving] + places[inbound]
            time = samples.ris.response(place[3:5]) if KINDS[arriving] else np.ones(len(samples.ris.weights))
            factors = samples.band.response(place[2]), time, samples.bs.response(place[:2])
            signal = signal + gains[arriving] * gains[inbound] * np.einsum("k,g,r->kgr", *factors)
    return signal * np.sqrt(samples.pilots.power.T)[..., None]


@pytest.mark.parametrize("case", ["flat", "scattered pilots", "diffuse"])
def test_the_cost_and_its_derivatives_are_those_of_the_plain_sum(case):
    rng = np.random.default_rng(0)
    sizes = rng.uniform(0.5, 1.5, (12, 16)) * (rng.random((12, 16)) < 0.8)
    scenario = small(pilots=sizes if case == "scattered pilots" else np.outer(1 + sizes[:, 0], sizes[0]))
    samples = WhitenedSamples(scenario.simulate(10, seed=0).link())
    true_gains, leads = np.array([1, 0.5j, 2, -1, 0.3, 0.2j, 1]), np.array([1, 0, 1, 0, 0, 0, 1], bool)
    places = np.pad(rng.uniform(-0.5, 0.5, (7, 5)) * [1, 1, 1e-7, 1, 1], [(0, 0), (0, Ray.SIZE - 5)])
    rays = RayTable(places, KINDS, np.where(KINDS > 0, 0, -1), true_gains, leads)
    whitening, modes, over_band = rng.standard_normal((12, 24)).view(complex), None, np.eye(16)
    if case == "diffuse":
        diffuse = DiffusePower.estimate(samples.band, 2e-8, 5 * rng.standard_normal((3, 32)).view(complex), 3)
        diffuse = diffuse._replace(powers=rng.uniform(0, 30, len(diffuse.powers)))
        covariance = np.eye(16) + diffuse.responses.T * diffuse.powers @ diffuse.responses.conj()
        modes, over_band = diffuse.modes, np.linalg.inv(scipy.linalg.sqrtm(covariance))
    weighting = Weighting(samples, [Part(whitening @ whitening.conj().T, on_mean=0.3, modes=modes)])
    signal = Likelihood(weighting).signal(jf.Factors.of(samples.setup))
    live = signal.live(rays)
    places *= live
    samples.values = made = plain_signal(samples, places, true_gains)
    made += 0.01 * rng.standard_normal((16, 12, 24)).view(complex)
    for _ in range(20):
        point = Likelihood(weighting).at(signal, rays, live, ridge=0)
        rays = point.rays
    amplitudes, totals = np.sqrt(samples.pilots.power.T)[..., None], samples.pilots.power.sum(0)

    def weighted(values):
        mean = amplitudes * (amplitudes * values).sum(1, keepdims=True) / np.maximum(totals, 1e-99)[:, None, None]
        return (np.tensordot(over_band, values - (1 - 0.3**0.5) * mean, 1) @ whitening).ravel().view(float)

    count, scale = live.sum(), rays.widths(samples)[live]

    def plain(step):
        moved = places.copy()
        moved[live] += step[:count] * scale
        return weighted(plain_signal(samples, moved, true_gains + np.append(step[count:].view(complex), 0)))

    def slopes_at(best):
        return np.array([plain(best + step) - plain(best - step) for step in 1e-6 * np.eye(count + 12)]).T / 2e-6

    best = np.zeros(count + 12)
    for _ in range(4):
        best[count:] += np.linalg.lstsq(slopes_at(best)[:, count:], weighted(made) - plain(best))[0]
    jacobian, residual = slopes_at(best), weighted(made) - plain(best)
    of_gains = np.linalg.qr(jacobian[:, count:])[0]
    slopes = jacobian[:, :count] - of_gains @ (of_gains.T @ jacobian[:, :count])
    expected, ascent = 2 * slopes.T @ slopes, 2 * residual @ slopes
    assert point.information * np.outer(scale, scale) == pytest.approx(expected, abs=1e-7 * expected.max())
    assert point.ascent * scale == pytest.approx(ascent, rel=1e-5, abs=1e-8 * abs(ascent).max())
    assert point.cost == pytest.approx(residual @ residual, abs=1e-9 * weighted(made) @ weighted(made))


def test_a_diffuse_profile_is_recovered():
    rng, band = np.random.default_rng(0), small(subcarriers=64, pilots=None).setup.bands[0]
    lags = rng.exponential(2.0, (400, 50))
    echoes = rng.standard_normal((400, 100)).view(complex)[..., None] * band.response(1e-7 + lags * band.resolution)
    rows = echoes.sum(1) + rng.standard_normal((400, 128)).view(complex) / 2**0.5
    found = DiffusePower.estimate(band, 1e-7, rows, 400)
    assert found.floor * found.powers.sum() / 64 == pytest.approx(100, rel=0.1)
    # The first six lags reach to 1.85 cells.
    assert found.powers[:6].sum() / found.powers.sum() == pytest.approx(1 - np.exp(-1.85 / 2), abs=0.06)


def test_without_echoes_the_two_bounds_agree():
    scenario = small(**with_bss(2), ue_positions=[[2.5, 1.5, 1], [1, -2, 1.5]], snr_db=20)
    assert scenario.bounds(calculator="echo-crlb").to_dict() == pytest.approx(scenario.bounds().to_dict(), rel=1e-6)
    with pytest.raises(jf.InputError, match="without effects"):
        scenario.replace(effects=["beam-squint"]).bounds(calculator="echo-crlb")


def test_the_bound_is_that_of_the_simulator_differenced_by_every_ray():
    """Two UEs share the outbound hop. The RIS is passive, so that the noise is white."""
    ues = np.array([[2.5, 1.5, 1], [1, -2, 1.5]])
    points = {"name": "scatterers", "points": [[-1, -3, 4.5]], "cross_section": 30, "seed": 0}
    options = {"fully_digital": True, "passive_ris": True, "noise_power": 1e-26, "ue_positions": ues}
    scenario = small(channel=points, **options)
    hops = scenario.realization.propagation
    given = [*hops.ue_to_bs[0], *hops.ue_to_ris, hops.ris_to_bs[0]]

    def signal(step):
        moved, (ris, bs) = ues + step[:6].reshape(2, 3), (scenario.ris_position + step[6:9], scenario.bs_positions[0])
        ends = [*((ue, bs) for ue in moved), *((ue, ris) for ue in moved), (ris, bs)]
        rays = []
        for hop, (start, end), own in zip(given, ends, step[12:].reshape(5, -1), strict=True):
            gains, turned = (
                hop.gains * (1 + own[:4].view(complex)),
                np.array([hop.departures[1], hop.arrivals[1]]) + own[4:10].reshape(2, 3),
            )
            turned /= np.linalg.norm(turned, axis=1, keepdims=True)
            echo = jf.Rays(
                gains=gains[1], delays=hop.delays[1] + own[10] / 3e8, departures=turned[0], arrivals=turned[1]
            )
            rays.append(jf.Rays.between(start, end, gains[0]) + echo)
        other = scenario.replace(
            ue_positions=moved,
            ris_position=ris,
            ris_orientation=scenario.ris_orientation + np.array([0, 0, step[9]]),
            clock_biases=scenario.clock_biases + step[10:12] / 3e8,
            channel={"name": "rays", "ue_to_bs": [rays[:2]], "ue_to_ris": rays[2:4], "ris_to_bs": rays[4]},
        )
        return other.realization.signal.ravel().view(float)

    jacobian = np.array([signal(step) - signal(-step) for step in 1e-4 * np.eye(12 + 55)]).T / 2e-4
    nuisance, sizes, _ = np.linalg.svd(jacobian[:, 12:], full_matrices=False)
    # What no sample depends on shows only as the differences' error, of about 1e-8.
    nuisance = nuisance[:, sizes > 1e-7 * sizes[0]]
    slopes = jacobian[:, :12] - nuisance @ (nuisance.T @ jacobian[:, :12])
    variances = np.linalg.inv(2 * slopes.T @ slopes / 1e-26).diagonal()
    bounds = scenario.bounds(calculator="echo-crlb")
    assert bounds.ue_positions == pytest.approx(np.sqrt(variances[:6].reshape(2, 3).sum(1)), rel=1e-3)
    assert bounds.ris_position == pytest.approx(np.sqrt(variances[6:9].sum()), rel=1e-3)
