"""Paths pass between the stages in every deployment, and each stage does its own job."""

import attrs
import numpy as np
import pytest

import jrcup_framework as jf
from helpers import small, ue_error
from jrcup_framework.model import Channel, LinkMap
from jrcup_framework.toolkit import Move, verdict
from scenes import ONE_ANTENNA, SURVEYED

LINEAR_BS = {"bs_shape": (8, 1), "fully_digital": True}
BLOCKED = {"channel.ue_to_bs_scale": 0}
TWO_RISS = {"ris_position": [[-4.5, -0.5, 2.4], [4, -1, 2]], "ris_orientation_deg": [[0, 0, 12], [0, 0, 160]]}
NEAR = {"ris_shape": (32, 32), "ris_spacing": 0.5, "ue_positions": [-2.8, 0.5, 1.8], "effects": ["spherical-waves"]}
LINEAR_RIS = {"ris_shape": (32, 1), "ris_spacing": 0.5}
BSS = {"planar": {}, "linear": LINEAR_BS, "one antenna": {**ONE_ANTENNA, "fully_digital": True}}
ROWS = {
    "the paper": ({}, ["planar"]),
    "unknown tilt": (
        {"known_tilt": False, "ue_positions": [[2.5, 1.5, 1], [0, -2, 2]], "clock_biases": [2.7e-7, 0]},
        ["planar"],
    ),
    "two RISs": (TWO_RISS, ["planar"]),
    "surveyed": (SURVEYED, BSS),
    "blocked, known height": ({**SURVEYED, **BLOCKED, "known_ue_height": True}, BSS),
    "blocked, known bias": ({**SURVEYED, **BLOCKED, "known_clock_bias": True}, BSS),
    "blocked, near": ({**SURVEYED, **BLOCKED, **NEAR}, BSS),
    "blocked, two surveyed": ({**SURVEYED, **BLOCKED, **TWO_RISS}, BSS),
    "linear RIS": ({**SURVEYED, **LINEAR_RIS}, ["planar"]),
    "linear RIS, known height": ({**SURVEYED, **LINEAR_RIS, "known_ue_height": True}, BSS),
}
DEPLOYMENTS = [pytest.param(BSS[bs] | row, id=f"{name}, {bs}") for name, (row, bss) in ROWS.items() for bs in bss]


def deployed(changes):
    base = {"transmissions": 24, "pilots": np.ones((24, 16)), "ris_shape": (8, 8), "snr_db": 30}
    return small(**base, room_m=[[-6, -6, 0], [6, 6, 3.3]]).replace(**changes)


@attrs.frozen(eq=False)
class Oracle(jf.ChannelEstimator):
    """Returns the paths of a scenario, whatever the samples hold."""

    scenario: jf.Scenario

    def estimate(self, link):
        setup, heard = self.scenario.setup, self.scenario.realization.line_of_sight_gains[0, link.ue_index] != 0
        pairs = [(0, link.ue_index, ris) for ris in range(setup.ris_count)]
        channels = LinkMap(setup, pairs).geometry(self.scenario.scene.parameters(setup), curved=True).parameters
        has_array = setup.bs_array.size > 1
        direct = jf.Path(
            delay=channels[0, Channel.DIRECT_DELAY],
            bs_cosines=channels[0, Channel.DIRECT_COSINES] if has_array else None,
        )
        reflected = [
            jf.Path(
                delay=own[Channel.REFLECTED_DELAY],
                bs_cosines=own[Channel.REFLECTED_COSINES] if has_array else None,
                ris_cosines=own[Channel.RIS_COSINES],
                ris_index=ris,
                ue_range=1 / own[Channel.INCOMING_CURVATURE] if setup.effects else None,
            )
            for ris, own in enumerate(channels)
        ]
        return [jf.ChannelEstimate.from_paths([direct] * bool(heard[0]) + reflected)]


def through_joint(estimator, capture):
    return jf.PipelineBuilder().estimator(estimator).localizer("joint").build().run(capture)


@pytest.mark.parametrize("changes", DEPLOYMENTS)
def test_true_paths_give_an_ok_fix_at_the_truth(changes):
    scenario = deployed(changes)
    fix = through_joint(Oracle(scenario), scenario.simulate(seed=0))
    assert fix.status == "ok", fix.reason
    assert ue_error(fix, scenario) < 1e-3


@pytest.mark.parametrize("changes", DEPLOYMENTS)
def test_the_paths_of_another_place_give_that_place_and_no_ok(changes):
    scenario = deployed(changes)
    elsewhere = scenario.replace(ue_positions=scenario.ue_positions + np.array([0.18, 0.24, 0]))
    fix = through_joint(Oracle(elsewhere), scenario.simulate(seed=0))
    assert fix.status == "unreliable"
    assert ue_error(fix, elsewhere) < 1e-3


@pytest.mark.parametrize("changes", DEPLOYMENTS)
def test_matched_search_and_joint_need_no_other_stage(changes):
    scenario = deployed(changes)
    stages = jf.PipelineBuilder().estimator("matched-search").refiner("maximum-likelihood").localizer("joint")
    fix = stages.build().run(scenario.simulate(seed=0))
    assert fix.status == "ok", fix.reason
    assert ue_error(fix, scenario) < 4 * scenario.bounds().ue_positions.max()


def test_with_one_antenna_a_junk_estimator_does_not_get_autos_fix():
    class Junk(jf.ChannelEstimator):
        def estimate(self, link):
            return [jf.ChannelEstimate.from_paths([jf.Path(delay=1e-8), jf.Path(delay=5e-8, ris_cosines=[-0.7, 0.9])])]

    scenario, auto = deployed(BSS["one antenna"] | SURVEYED), jf.pipeline("auto")
    capture = scenario.simulate(seed=0)
    assert auto.run(capture).status == "ok"
    assert attrs.evolve(auto, estimator=Junk()).run(capture).status != "ok"


@pytest.mark.parametrize("estimator", ["matched-search", "nomp"])
def test_echoes_are_fitted_behind_either_search(estimator):
    scenario = small(snr_db=30, channel={"name": "scatterers", "points": [[1, -3, 2], [-2, 3, 0.5]]})
    fix = (
        jf.PipelineBuilder()
        .estimator(estimator)
        .refiner("model-choice")
        .localizer("joint-fit")
        .build()
        .run(scenario.simulate(seed=0))
    )
    assert (fix.status, fix.model) == ("ok", ("echoes",))
    assert ue_error(fix, scenario) < 4 * fix.ue_position_std[0]


def test_a_ue_on_top_of_the_ris_is_never_ok():
    scenario = deployed(SURVEYED)

    class OnTheRis(jf.Localizer):
        def localize(self, capture, estimates):
            fix = jf.create("localizer", "joint").localize(capture, estimates)
            assert fix.status == "ok"
            return attrs.evolve(fix, solution=attrs.evolve(fix.solution, ue_positions=fix.ris_positions + 0.02))

    fix = attrs.evolve(jf.pipeline("ml"), localizer=OnTheRis()).run(scenario.simulate(seed=0))
    assert fix.status == "unreliable" and "on top of a RIS" in fix.reason


def test_the_verdict_follows_from_the_findings():
    solution = jf.pipeline("ml").run(small().simulate(30, seed=0)).solution
    findings = [(solution,), (solution, [solution]), (solution, [solution], ["why"]), (None, [], ["why"])]
    assert [verdict(*own).status for own in findings] == ["ok", "ambiguous", "unreliable", "failed"]


def test_a_users_move_joins_the_choice_of_model():
    scenario = small(snr_db=30, effects=[{"name": "frequency-offset", "receiver": "unaware", "std_deg": 0.5}])
    offset = jf.create("effect", "frequency-offset", std_deg=1)

    def allow_for_offset(fit):
        if not fit.model.effects:
            yield Move("offset", attrs.evolve(fit.model, effects={"offset": offset}))

    class Mine(jf.Refiner):
        def refine(self, link, candidates):
            return jf.toolkit.refine_paths(link, candidates, moves=[allow_for_offset])

    pipeline = jf.PipelineBuilder().estimator("matched-search").refiner(Mine()).localizer("joint").build()
    assert pipeline.run(scenario.simulate(seed=0)).model == ("frequency-offset",)
    assert pipeline.run(scenario.replace(effects=()).simulate(seed=0)).model == ()


def test_a_tiny_frequency_offset_is_not_taken_for_echoes(outside_data):
    fix = jf.pipeline("auto").run(jf.load_capture(outside_data / "radios/small_offset_array.npz"))
    assert fix.status == "ok" and "frequency-offset" in fix.model and "echoes" not in fix.model
    assert np.linalg.norm(fix.ue_positions[0] - [3, 2, 1]) < 4 * 0.0221
