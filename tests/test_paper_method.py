import json
import math

import numpy as np
import pytest

import jrcup_framework as jf
from helpers import ratios, small, ue_error


@pytest.mark.parametrize("bias", [0, 1e-7, 2.9e-7, -4e-8, 5.1e-6])
@pytest.mark.parametrize(
    "scenario",
    [
        jf.Scenario.paper(),
        small(beams="random-structured", bs_shape=(7, 5)),
        small(beams="dft", bs_shape=(7, 5)),
        small(beams="dft", fully_digital=True, ris_shape=(4, 3)),
    ],
)
def test_esprit_is_exact_without_noise(scenario, bias):
    scenario = scenario.replace(clock_biases=bias)
    estimate = jf.create("estimator", "tensor-esprit").estimate(scenario.simulate(math.inf).link())
    truth = scenario.scene.links(scenario.setup).parameters[0, 0, :8]
    error = jf.model.wrap(estimate.vector - truth, scenario.setup.periods[0]) * [1, 1, 3e8, 1, 1, 3e8, 1, 1]
    assert abs(error).max() < 1e-8


@pytest.mark.parametrize(("name", "beams"), [("paper", "paper"), ("somp", "random-unstructured")])
def test_near_the_bound_at_30_db(name, beams):
    assert 0.8 < ratios(name, jf.Scenario.paper(beams=beams, snr_db=30), 100)["ue_position_m"] < 1.4


@pytest.mark.parametrize("changes", [{}, {"fully_digital": True, "bs_spacing": 0.4}, {"beams": "dft"}])
def test_somp_picks_the_atom_that_a_literal_search_does(changes):
    side, link = 24, small(bs_shape=(7, 5), **changes).simulate(-5, seed=0).link()
    azimuth, elevation = np.meshgrid(*[(np.arange(side) + 0.5) / side * np.pi - np.pi / 2] * 2)
    cosines = np.stack([np.sin(azimuth) * np.cos(elevation), np.sin(elevation)], -1).reshape(-1, 2)
    whitening = np.linalg.inv(np.linalg.cholesky(link.bs.weights @ link.bs.weights.conj().T))
    atoms, data = link.bs.response(cosines) @ whitening.T, link.samples / link.pilots[..., None] @ whitening.T
    scores = (abs((data - data.mean(0)) @ atoms.conj().T) ** 2).sum((0, 1)) / np.linalg.norm(atoms, axis=1) ** 2
    (found,) = jf.create("estimator", "somp", dictionary_size=side**2, max_candidates=1).estimate(link)
    assert found.reflected_cosines == pytest.approx(cosines[scores.argmax()], abs=1e-12)


def test_least_squares_ends_at_the_literal_minimum():
    from scipy.optimize import least_squares

    scenario = small()
    link, units = scenario.simulate(10, seed=0).link(), np.array([1, 1, 3e8, 1, 1, 3e8, 1, 1])

    def residual(scaled):
        vector, columns = scaled / units, []
        for path, time in [(vector[:3], np.ones(12)), (vector[3:6], link.ris.response(vector[6:]))]:
            factors = link.pilots, time, link.band.response(path[2]), link.bs.response(path[:2])
            columns.append(np.einsum("gk,g,k,n->gkn", *factors).ravel())
        basis, data = np.linalg.qr(np.array(columns).T)[0], link.samples.ravel() / abs(link.samples).max()
        return (data - basis @ (basis.conj().T @ data)).view(float)

    start = scenario.scene.links(scenario.setup).parameters[0, 0, :8]
    (refined,) = jf.create("refiner", "trust-region-ls").refine(link, [jf.ChannelEstimate.from_vector(start)])
    expected = least_squares(residual, start * units, "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14).x
    assert refined.vector * units == pytest.approx(expected, abs=1e-5)


def test_each_refinement_of_the_grid_helps():
    scenario = small()
    capture, builder = scenario.simulate(math.inf), jf.PipelineBuilder().estimator("matched-search")
    builder.refiner("maximum-likelihood")
    errors = [
        ue_error(builder.localizer("grid-search", refinements=n).build().run(capture), scenario) for n in (0, 2, 5)
    ]
    assert errors[0] > 10 * errors[1] > 100 * errors[2]
    assert errors[2] < 1e-6


def test_the_authors_files(outside_data):
    for name, expected in json.loads((outside_data / "authors/expected.json").read_text()).items():
        capture = jf.load_capture(outside_data / "authors" / name)
        for pipeline, limit in [("paper", 0.3), ("ml", 4 * expected["bound"]["ue_position_m"])]:
            fix = jf.pipeline(pipeline).run(capture)
            assert fix.status == "ok"
            assert math.dist(fix.ue_positions[0], expected["truth"]["ue_position_m"]) < limit


def test_an_estimate_on_an_alias_is_not_ok(outside_data):
    # SOMP's grid takes an alias here that leaves no visible residual, and lands 40 m away.
    fix = jf.pipeline("somp").run(jf.load_capture(outside_data / "authors/turned_ris.mat"))
    assert fix.status == "unreliable"
    assert "alias" in fix.reason
