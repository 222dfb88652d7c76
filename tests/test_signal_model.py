import math

import numpy as np
import pytest

import jrcup_framework as jf
import literal
from helpers import small
from scenes import with_bss

COUPLED = {"channel": "mutual-coupling", "ris_power_dbm": -35}
SEVERAL = {**with_bss(2), "ue_positions": [[2, 1, 1], [1, -2, 2]], "clock_biases": [1e-7, -2e-8]}


def relative(value, reference):
    return np.linalg.norm(value - reference) / np.linalg.norm(reference)


@pytest.mark.parametrize("changes", [{}, {"passive_ris": True}, {"ris_orientation_deg": [6, -9, 14]}, COUPLED, SEVERAL])
def test_signal_and_snr_follow_the_literal_equations(changes):
    scenario = small(**changes)
    samples, signal, noise = scenario.simulate(math.inf).samples, 0, 0
    for bs, ue in np.ndindex(samples.shape[:2]):
        mean, covariance = literal.line_of_sight(scenario, scenario.scene.vector, bs, ue)
        assert relative(samples[bs, ue], mean) < 1e-11
        signal, noise = signal + np.vdot(mean, mean).real, noise + np.einsum("gkii", covariance).sum().real
    assert scenario.realization.snr_db == pytest.approx(10 * math.log10(signal / noise), abs=1e-9)


@pytest.mark.parametrize("base", ["line-of-sight", "mutual-coupling"])
def test_scatterers_give_the_literal_signal_and_noise(base):
    points = np.array([[0.5, 2, 2], [-3, 3, 1], [-5.5, 0, 1]])
    channel = {"name": "scatterers", "points": points, "cross_section": 400, "seed": 3, "base": base}
    power = {"ris_power_dbm": -35, "ris_noise_power": 1e-4} if base == "line-of-sight" else {"ris_power_dbm": -35}
    scenario = small(channel=channel, **power).replace(ris_power_dbm=30 if base == "line-of-sight" else -35)
    drawn, bs, ue, ris = (
        scenario.realization.propagation,
        *scenario.bs_positions,
        *scenario.ue_positions,
        scenario.ris_position,
    )
    hops = []
    for rays, ends in [
        (drawn.ue_to_bs[0][0], (ue, bs)),
        (drawn.ue_to_ris[0], (ue, ris)),
        (drawn.ris_to_bs[0], (ris, bs)),
    ]:
        (gain, *rest), *bounces = literal.rays(scenario, *ends, points, np.angle(rays.gains[1:]), 400)
        hops.append([(gain * np.exp(1j * np.angle(rays.gains[0])), *rest), *bounces])
    mean, covariance = literal.link(scenario, 0, 0, scenario.clock_biases[0], scenario.ris_orientation, *hops)
    assert relative(scenario.simulate(math.inf).samples[0, 0], mean) < 1e-11
    noise = np.array([scenario.simulate(seed=seed).samples[0, 0] - mean for seed in range(60)])
    white = np.linalg.solve(np.linalg.cholesky(covariance), noise[..., None]).reshape(-1, 12)
    assert abs(white.T @ white.conj() / len(white) - np.eye(12)).max() < 0.04
    assert abs(white.T @ white / len(white)).max() < 0.05


def test_the_papers_amplification_and_snr():
    scenario = jf.Scenario.paper()
    # The paper rounds the speed of light by 8e-6.
    assert abs(scenario.setup.ris_profiles) == pytest.approx(461.2125 * 2.9979 / 2.99792458, rel=1e-6)
    assert scenario.realization.snr_db == pytest.approx(11.778, abs=1e-3)


def test_snr_scales_the_noise_alone():
    scenario = jf.Scenario.paper()
    clean, noisy = scenario.simulate(math.inf), scenario.simulate(3, seed=0)
    assert -20 * math.log10(relative(noisy.samples, clean.samples)) == pytest.approx(3, abs=0.5)
    assert np.array_equal(noisy.setup.ris_profiles, clean.setup.ris_profiles)


def test_geometry_jacobian_matches_numerical_derivatives():
    from scipy.spatial.transform import Rotation

    scenario = small(ris_orientation_deg=[6, -9, 14])

    def geometry(step):
        turned = Rotation.from_rotvec(step[6:9]).as_matrix() @ jf.model.rotation_matrix(scenario.ris_orientation)
        bs = scenario.bs_positions[0], scenario.setup.bs_rotations[0]
        positions = scenario.ue_positions[0] + step[:3], scenario.ris_position + step[3:6]
        return jf.model.link_geometry(*bs, *positions, turned, step[9])

    numerical = (
        np.array([geometry(step).parameters - geometry(-step).parameters for step in 1e-6 * np.eye(10)]).T / 2e-6
    )
    units = np.array([1, 1, 3e8] * 2 + [1] * 4)[:, None]
    assert geometry(np.zeros(10)).jacobian * units == pytest.approx(numerical * units, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"carrier": 28}, "looks like GHz"),
        ({"ue_positions": [0, 7, 1]}, "behind the BS"),
        ({"ue_positions": [-5.5, 1, 1]}, "behind the RIS"),
        ({"ue_positions": [-5.01, 0, 3]}, "coincide"),
        ({"ris_position": [0, math.nan, 1]}, "NaN"),
        ({"subcarriers": 2.5}, "whole number"),
        ({"subcarriers": 10**9}, "past the limit"),
        ({"subcarrier": 64}, "did you mean 'subcarriers'"),
        ({"channel": "scaterers"}, "did you mean 'scatterers'"),
    ],
)
def test_slips_are_named(changes, message):
    with pytest.raises(jf.InputError, match=message):
        jf.Scenario.paper(**changes)


def test_records_are_read_only():
    capture = small().simulate(seed=0)
    for array in (capture.samples, capture.setup.ris_profiles, capture.link().pilots):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
