"""Effects and echoes can mimic each other. The choice of model must tell them apart."""

import numpy as np
import pytest

import jrcup_framework as jf
from effects import coupled_users, everything, simulated
from helpers import ue_error
from jrcup_framework.model import Channel, LinkMap
from jrcup_framework.toolkit import Move, refine_paths
from less_noise import one_antenna
from scenes import concrete_room


def is_right(fix, scenario):
    return fix.status == "ok" and ue_error(fix, scenario) < 4 * fix.ue_position_std.max()


def test_the_best_move_of_each_cause_is_fitted_in_the_order_of_the_scores():
    link, fitted = jf.Scenario.paper().simulate(20, seed=0).link(), []

    class Recorded:
        def __init__(self, model, label):
            self.model, self.label = model, label

        def __getattr__(self, name):
            return getattr(self.model, name)

        def fit(self, *arguments):
            fitted.append(self.label)
            return self.model.fit(*arguments)

    def moves(fit):
        for name, score in [("steps", 2), ("steps", 9), ("other", 5), ("steps", 7), ("hopeless", -1)]:
            yield Move(name, Recorded(fit.model, score), score=score)

    refine_paths(link, jf.toolkit.find_paths(link), moves=[moves])
    assert fitted == [9, 5]


@pytest.mark.slow
def test_many_plane_echoes_are_not_taken_for_curved_waves():
    scenario = concrete_room(np.random.default_rng(900012)).drawn(np.random.default_rng(0))
    fix = jf.pipeline("auto").run(scenario.simulate(seed=0))
    assert fix.model == ("echoes",) and ue_error(fix, scenario) < 4 * fix.ue_position_std[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [800017, 800022, 1000008])
def test_real_waves_are_found_among_echoes_from_a_rough_geometry(seed):
    scenario, capture = simulated(everything, np.random.default_rng(seed))
    fix = jf.pipeline("auto").run(capture)
    assert {"spherical-waves", "beam-squint"} < set(fix.model) and is_right(fix, scenario)


@pytest.mark.filterwarnings("ignore::jrcup_framework.JrcupWarning")
def test_under_coupling_both_orders_of_the_two_directions_stay_candidates():
    scenario, capture = simulated(coupled_users, np.random.default_rng(800003))
    pairs, scene = [(0, ue) for ue in range(3)], scenario.scene.parameters(scenario.setup)
    truths = LinkMap(scenario.setup, pairs).geometry(scene, curved=True).parameters[:, Channel.ARRIVAL_COSINES]
    fix = jf.pipeline("auto").run(capture)
    for link, truth in zip(fix.stages[1].estimates, truths, strict=True):
        assert min(abs(own.arrival_cosines - truth).max() for own in link.candidates) < 0.05
    assert is_right(fix, scenario)


@pytest.mark.parametrize("seed", [17, 25, 34, 44])
def test_with_one_antenna_no_echo_passes_for_the_direct_path(seed):
    scenario, capture = simulated(one_antenna, np.random.default_rng(seed), snr_db=40)
    fix = jf.pipeline("auto").run(capture)
    assert ue_error(fix, scenario) < 4 * fix.ue_position_std[0] or fix.status != "ok"
