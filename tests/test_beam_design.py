import numpy as np
import pytest

import jrcup_framework as jf
from helpers import ratios, small
from jrcup_plugins.beams.optimized.accuracy import Weights
from jrcup_plugins.beams.optimized.objective import Objective, Phases
from jrcup_plugins.beams.regions import views_of
from scenes import with_bss

LOW, HIGH = np.array([[2, 1, 0, -5.51, -0.5, 2.5, 0, 0, -0.17], [4, 3, 2, -4.51, 0.5, 3.5, 0, 0, 0.17]])
SCENES = np.random.default_rng(5).uniform(LOW, HIGH, (25, 9))
DESIGN = {
    "name": "optimized",
    "ue_region": [LOW[:3], HIGH[:3]],
    "ris_region": [LOW[3:6], HIGH[3:6]],
    "yaw_range_deg": [-10, 10],
}


def median_bound(scenario):
    moved = (scenario.replace(ue_positions=s[:3], ris_position=s[3:6], ris_orientation=s[6:]) for s in SCENES)
    return np.median([variant.bounds().ue_positions[0] for variant in moved])


@pytest.mark.parametrize(("shift_invariant", "pipeline"), [(False, "ml"), (True, "paper")])
@pytest.mark.slow
def test_optimized_beams_cut_the_bound_and_are_usable(shift_invariant, pipeline):
    scenario = jf.Scenario.paper(beams=DESIGN | {"shift_invariant": shift_invariant})
    beams = scenario.designed_beams
    assert abs(np.concatenate([beams.combiners, beams.ris_profiles], axis=None)) == pytest.approx(1)
    assert median_bound(scenario) < median_bound(jf.Scenario.paper()) / 3
    assert ratios(pipeline, scenario, 100)["ue_position_m"] < (1.15 if pipeline == "ml" else 1.4)
    elsewhere = scenario.replace(ue_positions=[-1, 1, 2], ris_orientation_deg=[0, 0, 20]).designed_beams
    assert np.array_equal(elsewhere.ris_profiles, beams.ris_profiles)


REGION = {"ue_region": [LOW[:3], HIGH[:3]]}
SURVEYED = {"known_ris_position": True, "known_yaw": True, "passive_ris": True, "ris_spacing": 0.5, "ris_shape": (8, 8)}
FEW = SURVEYED | {"bs_shape": (4, 4), "transmissions": 24, "subcarriers": 16, "subcarrier_spacing": 12e6}
SETUPS = {
    "swept downlink": jf.Scenario.named("swept-downlink", **FEW),
    "one antenna": jf.Scenario.paper(**FEW | {"bs_shape": (1, 1)}, fully_digital=True),
    "fixed combiner": jf.Scenario.paper(**FEW, rf_shape=(2, 3)),
    "swept combiner": jf.Scenario.paper(**FEW, rf_shape=(1, 2), swept_combiner=True),
    "arrays at both ends": jf.Scenario.named(
        "swept-downlink",
        **FEW,
        ue_shape=(2, 3),
        ue_rf_chains=2,
        ue_orientation_deg=[0, 0, 160],
        known_ue_orientation=True,
    ),
    "two BSs, an active RIS of unknown pose": small(**with_bss(2), pilots=None),
    "a UE of unknown orientation": jf.Scenario.paper(
        **FEW, fully_digital=True, ue_shape=(2, 2), ue_orientation_deg=[0, 0, 160]
    ),
}


def objective_of(scenario, scenes):
    request = scenario.replace(beams="random-unstructured").beam_request
    return Objective(request, views_of(request, scenes, np.random.default_rng(0)))


@pytest.mark.parametrize("name", SETUPS)
def test_the_gradient_matches_numerical_derivatives(name):
    objective, rng = objective_of(SETUPS[name], SCENES), np.random.default_rng(0)
    phases = Phases(*(rng.normal(size=shape) for shape in objective.shapes))
    for index, gradient in enumerate(objective(phases)[1]):
        step = [3e-4 * rng.normal(size=part.shape) * (n == index) for n, part in enumerate(phases)]
        # The cost is rounded to about 1e-9, so the steps are long and the stencil is of the fourth order.
        costs = [objective([p + n * s for p, s in zip(phases, step, strict=True)])[0] for n in (-2, -1, 1, 2)]
        slope = np.dot(costs, [1, -8, 8, -1]) / 12
        assert (gradient * step[index]).sum() == pytest.approx(slope, rel=1e-4, abs=1e-9)


@pytest.mark.parametrize("name", list(SETUPS)[:-1])
def test_the_cost_is_the_log_of_the_bound(name):
    scenario = SETUPS[name].replace(beams="random-unstructured", subcarriers=256)
    scene = np.hstack([scenario.ue_positions[0], scenario.ris_position, scenario.ris_orientation])[None]
    setup, bounds = scenario.setup, scenario.bounds()
    precoders = np.ones((1, scenario.transmissions, 1)) if setup.precoders is None else setup.precoders
    combiners = setup.combiners if setup.combiners.ndim == 4 else setup.combiners[:, None]
    weights = Weights(precoders, scenario.designed_beams.ris_profiles, np.linalg.qr(combiners)[0].conj().mT)
    cost = objective_of(scenario, scene).bound(weights)[0]
    assert np.exp(cost) == pytest.approx(np.hypot(bounds.ue_positions[0], bounds.ris_position), rel=2e-2)


@pytest.mark.parametrize("name", list(SETUPS)[:5])
def test_optimized_beats_directional_and_neither_leaves_an_alias_in_its_region(name):
    bounds, places = {}, SCENES[:12, :3]
    for design in ("random-unstructured", {"name": "directional", **REGION}, {"name": "optimized", **REGION}):
        scenario = SETUPS[name].replace(beams=design)
        moved = [scenario.replace(ue_positions=place) for place in places]
        bounds[len(bounds)] = np.exp(np.mean([np.log(variant.bounds().ue_positions[0]) for variant in moved]))
        array, profiles = scenario.setup.ris_array, scenario.designed_beams.ris_profiles
        cosines = np.array([variant.scene.links(variant.setup).parameters[0, 0, 6:8] for variant in moved])
        responses = array.steering(cosines) @ profiles.T
        likeness = abs(responses.conj() @ responses.T) ** 2 / np.outer(*[(abs(responses) ** 2).sum(1)] * 2)
        assert likeness[np.linalg.norm(cosines - cosines[:, None], axis=2) > array.beamwidths[0]].max(initial=0) < 0.85
    assert bounds[2] <= bounds[1] < bounds[0] / 1.5


def test_regions_behind_the_arrays_are_refused():
    with pytest.raises(jf.InputError, match="check the regions"):
        jf.Scenario.paper(beams=DESIGN | {"yaw_range_deg": [170, 190]}).simulate()


def test_dft_beams_are_orthogonal():
    (combiner,) = small(beams="dft").setup.combiners
    assert combiner.conj().T @ combiner == pytest.approx(20 * np.eye(12), abs=1e-12)
