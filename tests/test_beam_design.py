import numpy as np
import pytest

import jrcup_framework as jf
from helpers import ratios, small
from jrcup_plugins.beams.optimized.accuracy import LinkAccuracy
from jrcup_plugins.beams.optimized.objective import Objective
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
def test_optimized_beams_cut_the_bound_and_are_usable(shift_invariant, pipeline):
    scenario = jf.Scenario.paper(beams=DESIGN | {"shift_invariant": shift_invariant})
    beams = scenario.designed_beams
    assert abs(np.concatenate([beams.combiners, beams.ris_profiles], axis=None)) == pytest.approx(1)
    assert median_bound(scenario) < median_bound(jf.Scenario.paper()) / 3
    assert ratios(pipeline, scenario, 100)["ue_position_m"] < (1.15 if pipeline == "ml" else 1.4)
    elsewhere = scenario.replace(ue_positions=[-1, 1, 2], ris_orientation_deg=[0, 0, 20]).designed_beams
    assert np.array_equal(elsewhere.ris_profiles, beams.ris_profiles)


def test_the_gradient_matches_numerical_derivatives():
    request, rng = small(**with_bss(2)).beam_request, np.random.default_rng(0)
    objective = Objective(request, [LinkAccuracy(request, bs, *np.split(SCENES, 3, axis=1)) for bs in range(2)])
    phases = [rng.normal(size=shape) for shape in ((2, 20, 12), (12, 24))]
    for index, gradient in enumerate(objective(*phases)[1:]):
        step = [1e-6 * rng.normal(size=part.shape) * (n == index) for n, part in enumerate(phases)]
        ahead, behind = (objective(*(p + sign * s for p, s in zip(phases, step, strict=True)))[0] for sign in (1, -1))
        assert (gradient * step[index]).sum() == pytest.approx((ahead - behind) / 2, rel=1e-5, abs=0)


def test_the_cost_is_the_log_of_the_bound():
    scenario = small(subcarriers=128, pilots=None)
    scene, beams = (
        (scenario.ue_positions, scenario.ris_position[None], scenario.ris_orientation[None]),
        scenario.designed_beams,
    )
    cost = LinkAccuracy(scenario.beam_request, 0, *scene).cost(
        np.linalg.qr(beams.combiners[0])[0].conj().T, beams.ris_profiles
    )[0]
    bounds = scenario.bounds()
    assert np.exp(cost) == pytest.approx(np.hypot(bounds.ue_positions[0], bounds.ris_position), rel=1e-2)


def test_regions_behind_the_arrays_are_refused():
    with pytest.raises(jf.InputError, match="check the regions"):
        jf.Scenario.paper(beams=DESIGN | {"yaw_range_deg": [170, 190]}).simulate()


def test_dft_beams_are_orthogonal():
    (combiner,) = small(beams="dft").setup.combiners
    assert combiner.conj().T @ combiner == pytest.approx(20 * np.eye(12), abs=1e-12)
