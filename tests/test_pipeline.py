import itertools

import numpy as np
import pytest

import jrcup_framework as jf
from helpers import small, ue_error
from scenes import with_bss


@pytest.mark.parametrize(
    ("estimator", "refiner", "localizer"),
    list(
        itertools.product(
            ["tensor-esprit", "somp", "matched-search", "best-of"],
            ["trust-region-ls", "maximum-likelihood", "multipath", "model-choice"],
            ["grid-search", "closed-form", "joint", "joint-fit"],
        )
    ),
)
def test_all_components_mix(estimator, refiner, localizer):
    scenario = jf.Scenario.paper()
    pipeline = jf.PipelineBuilder().estimator(estimator).refiner(refiner).localizer(localizer).build()
    fix = pipeline.run(scenario.simulate(30, seed=1))
    assert fix.status == "ok"
    assert ue_error(fix, scenario) < 0.04
    assert [stage.name for stage in fix.stages] == [estimator, refiner, localizer]
    assert all(stage.seconds > 0 for stage in fix.stages)
    assert fix.stages[0].estimates[0].candidates


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("paper", {}, "not a Kronecker product"),
        ("somp", with_bss(2), "handles one link"),
        ("ml", {"known_tilt": False}, "add a second UE or BS, or give the tilt"),
        ("ml", {"ris_shape": (8, 1)}, "cannot determine the position of the UE"),
        ("coupling-aware", {}, "no ris_scattering"),
    ],
)
def test_an_unsuited_pipeline_says_why_before_it_runs(name, changes, message):
    with pytest.raises(jf.UnsupportedSetupError, match=message):
        jf.pipeline(name).run(small(**changes).simulate(seed=0))


def test_an_estimation_error_is_a_failed_fix():
    class GivesUp(jf.ChannelEstimator):
        def estimate(self, link):
            raise jf.EstimationError("too dark")

    fix = jf.PipelineBuilder().estimator(GivesUp()).localizer("joint").build().run(small().simulate(seed=0))
    assert (fix.status, fix.reason, fix.ue_positions) == ("failed", "too dark", None)


def test_silence_is_a_failed_fix():
    capture = small().simulate(seed=0)
    assert jf.pipeline("ml").run(jf.Capture(capture.setup, np.zeros_like(capture.samples))).status == "failed"


def test_the_builder_names_what_is_missing():
    with pytest.raises(jf.InputError, match="no localizer"):
        jf.PipelineBuilder().estimator("somp").build()
