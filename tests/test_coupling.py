import math

import numpy as np
import pytest

import jrcup_framework as jf
from helpers import ratios, small, ue_error
from jrcup_plugins.effects.mutual_coupling.thin_wire import impedance

pytestmark = pytest.mark.filterwarnings("ignore:the RIS may oscillate")
AWARE = jf.pipeline("coupling-aware")


def coupled(spacing, power, **options):
    channel = {"name": "mutual-coupling", "spacing": spacing, **options}
    return jf.Scenario.paper(ris_power_dbm=power, snr_db=30, channel=channel)


@pytest.mark.parametrize(
    ("offset", "wire", "expected"),
    [
        ((0, 0), (1 / 64, 1 / 500), 0.193 - 1510j),
        ((0.02, 0), (1 / 64, 1 / 500), 0.192409 - 79.1289j),
        ((0.1, 0), (1 / 64, 1 / 500), 0.178096 - 0.961157j),
        ((0.5, 0), (1 / 64, 1 / 500), -0.0293488 - 0.0828021j),
        ((0, 0.1), (1 / 64, 1 / 500), 0.185508 + 2.87624j),
        ((0.2, 0.2), (1 / 64, 1 / 500), 0.11437 + 0.0225881j),
        ((0, 0), (1 / 4, 1e-6), 73.13 + 42.55j),
        ((0.5, 0), (1 / 4, 1e-6), -12.53 - 29.93j),
    ],
)
def test_impedances_match_reference_values(offset, wire, expected):
    found = impedance(*offset, *wire)
    assert [found.real, found.imag] == pytest.approx([expected.real, expected.imag], rel=1e-3)


def test_the_scattering_matrix_follows_the_element_order():
    scattering = small(ris_power_dbm=-35, channel={"name": "mutual-coupling", "spacing": 0.1}).setup.ris_scattering
    impedances = 50 * (np.eye(24) + scattering) @ np.linalg.inv(np.eye(24) - scattering)
    assert impedances[0, [0, 1, 4]] == pytest.approx([50, 0.185508 + 2.87624j, 0.178096 - 0.961157j], rel=1e-3)


def test_warnings():
    with pytest.warns(jf.JrcupWarning, match=r"may oscillate.* 1\.3;"):
        coupled(0.2, -10).simulate()
    with pytest.warns(jf.JrcupWarning, match="overlap"):
        small(passive_ris=True, channel={"name": "mutual-coupling", "spacing": 0.02}).simulate()


@pytest.mark.parametrize(("spacing", "power"), [(0.2, -10), (0.5, -20)])
@pytest.mark.slow
def test_near_the_coupled_bound(spacing, power):
    assert 0.7 < ratios(AWARE, coupled(spacing, power), 30)["ue_position_m"] < 1.3


def test_exact_without_noise_for_any_matrix_and_a_tilt():
    scattering = np.random.default_rng(0).standard_normal((24, 48)).view(complex) / 300
    channel = {"name": "mutual-coupling", "scattering": scattering}
    scenario = small(ris_orientation_deg=[6, -9, 14], ris_power_dbm=-25, channel=channel)
    assert ue_error(AWARE.run(scenario.simulate(math.inf)), scenario) < 1e-5


def test_without_coupling_it_is_ml():
    capture = coupled(None, 7, scattering=np.zeros((225, 225))).simulate(seed=0)
    assert AWARE.run(capture).ue_positions == pytest.approx(jf.pipeline("ml").run(capture).ue_positions, abs=1e-9)


@pytest.mark.parametrize("name", ["ml", "multipath"])
def test_ignoring_strong_coupling_is_not_ok(name):
    scenario = coupled(0.2, -10, known=False)
    assert scenario.setup.ris_scattering is None
    assert {jf.pipeline(name).run(scenario.simulate(seed=seed)).status for seed in range(5)} <= {"unreliable", "failed"}


@pytest.mark.slow
def test_noise_and_echoes_are_not_ok():
    noise = jf.Capture(coupled(0.2, -10).setup, np.random.default_rng(0).standard_normal((9, 32, 50)).view(complex))
    echoes = coupled(0.2, -10, base={"name": "scatterers", "cross_section": 5}).simulate(seed=0)
    assert {AWARE.run(capture).status for capture in (noise, echoes)} <= {"unreliable", "failed"}


def test_best_of_keeps_the_lowest_residual():
    scenario = small()
    truth = scenario.scene.links(scenario.setup).parameters[0, 0, :8]

    class Off(jf.ChannelEstimator):
        def __init__(self, by):
            self.by = by

        def estimate(self, link):
            return jf.ChannelEstimate.from_vector(truth * (1 + self.by))

    best = jf.create("estimator", "best-of", estimators=[Off(0.01), "tensor-esprit", Off(0.001), Off(0.005)])
    assert best.estimate(scenario.simulate(30, seed=0).link()).vector == pytest.approx(truth * 1.001, abs=0)
