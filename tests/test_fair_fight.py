"""What it takes to compete in any deployment, and how failures are counted."""

import attrs
import numpy as np
import pytest
from scipy.stats import binomtest

import jrcup_framework as jf
from helpers import one_antenna, small
from jrcup_framework.testing import check_component

BLOCKED = jf.Scenario.named("blocked-near-field", ris_shape=(16, 16), ue_position_m=[0.7, -0.3, 1.7])


class OnlyAPosition(jf.Localizer):
    needs_candidates, handles_several_riss = False, True

    def localize(self, capture, estimates):
        fix = jf.pipeline("ml").run(capture)
        return jf.Fix("ok", jf.Solution(ue_positions=fix.ue_positions, covariance=fix.covariance[:3, :3]))


def test_a_plain_function_competes(tmp_path):
    def at(place):
        return lambda capture: place

    rivals = {"a": at([3, 2, 2]), "b": at([[3, 2, 4]]), "none": at(None), "nan": at([np.nan] * 3), "flat": at([1, 2])}
    for _ in range(2):
        rows = jf.compare(
            rivals | {"fix": jf.pipeline("ml").run, "ml": "ml"}, trials=2, out=tmp_path, report=False
        ).trials
        errors = rows.groupby("pipeline")["error_ue_position_m"].mean()
        assert errors[["a", "b"]].tolist() == pytest.approx([1, 3]) and errors["fix"] == errors["ml"]
    reasons = rows[rows["status"] == "failed"].groupby("pipeline")["reason"].first()
    assert "no answer" in reasons["none"] and "NaN" in reasons["nan"] and "shape (3)" in reasons["flat"]
    assert "none: 2 failed" in repr(jf.load_results(tmp_path))


@pytest.mark.parametrize("scenario", [small(), jf.Scenario.named("two-riss")], ids=["one RIS", "two"])
def test_a_localizer_of_the_samples_needs_no_estimator_and_states_what_it_likes(scenario):
    check_component(OnlyAPosition(), scenario)
    pipeline, capture = jf.PipelineBuilder().localizer(OnlyAPosition).build(), scenario.simulate(30, seed=0)
    fix, whole = pipeline.run(capture), jf.pipeline("ml").run(capture)
    assert fix.ue_position_std == whole.ue_position_std and np.isnan(fix.ris_positions).all()
    assert fix.ris_positions.shape == whole.ris_positions.shape and fix.covariance.shape == whole.covariance.shape
    jf.plot_fix(fix, capture.setup)
    row = jf.compare({"mine": pipeline}, scenario, trials=1).trials.iloc[0]
    assert row["status"] == "ok" and np.isnan(row["error_ris_position_m"])
    with pytest.raises(jf.InputError, match="needs_candidates = False"):
        jf.PipelineBuilder().localizer("joint").build()


def test_a_pipeline_takes_names_and_refuses_the_wrong_kind():
    capture = jf.Scenario.paper().simulate(20, seed=0)
    assert jf.Pipeline("tensor-esprit", ["trust-region-ls"], localizer="grid-search").run(capture).status == "ok"
    with pytest.raises(jf.InputError, match="among the refiners"):
        jf.Pipeline("somp", (), "multipath")


def test_failed_trials_count_as_a_random_place_in_the_room_and_as_over_every_size():
    def sometimes(capture):
        return [3, 2, 1.5] if capture.samples.flat[0].real > capture.samples.flat[1].real else None

    results = jf.compare([sometimes], sweep={"snr_db": [-30]}, trials=40)
    row = results.summary().iloc[0]
    assert 5 < (failed := row["failures"]) < 35 and row["rmse"] == pytest.approx(0.5)
    of_a_guess = (9 + 4 + 1) + (12**2 + 12**2 + 4**2) / 12
    assert row["rmse_all"] == pytest.approx(np.sqrt((failed * of_a_guess + (40 - failed) * 0.25) / 40))
    assert row["rmse_all_low"] < row["rmse_all"] < row["rmse_all_high"]
    for over, column in [(None, "rmse_all"), ("answered", "rmse")]:
        assert results.plot_rmse(over=over).figure.axes[0].lines[0].get_ydata() == pytest.approx([row[column]])
    tight, wide = results.outage([0.4, 100]).to_dict("records")
    assert (tight["probability"], wide["probability"]) == (1, failed / 40)
    assert (wide["probability_low"], wide["probability_high"]) == pytest.approx(binomtest(failed, 40).proportion_ci())
    assert results.plot_outage(100).numbers["sometimes_probability"].tolist() == [failed / 40]


@pytest.mark.parametrize("scenario", [one_antenna(), BLOCKED], ids=["one antenna", "blocked"])
@pytest.mark.parametrize(
    "component",
    [
        "estimator matched-search",
        "refiner maximum-likelihood",
        "localizer joint",
        "beams random-unstructured",
        "bound mcrb",
    ],
)
def test_the_checker_takes_correct_components_in_other_deployments(component, scenario):
    check_component(jf.create(*component.split()), scenario)


@pytest.mark.slow
def test_the_checker_refuses_a_wrong_range():
    class TooFar(jf.ChannelEstimator):
        def estimate(self, link):
            return attrs.evolve(jf.create("estimator", "nomp").estimate(link), ue_range=3.0)

    with pytest.raises(AssertionError, match=r"ue_range is 3 for 0\.8"):
        check_component(TooFar(), BLOCKED)


@pytest.mark.parametrize("power", [20, -30, -50])
def test_with_nothing_misspecified_mcrb_is_crlb(power):
    scenario = one_antenna(tx_power_dbm=power)
    assert scenario.bounds(calculator="mcrb").ue_positions == pytest.approx(scenario.bounds().ue_positions, rel=2e-3)


def test_a_study_says_why_a_bound_has_no_value():
    results = jf.compare(["ml"], small(effects=["beam-squint"]), trials=1, bounds=["echo-crlb"])
    assert "no bound in 1 rows, which its RMS leaves out; echo-crlb takes one RIS" in repr(results)
    results = jf.compare(["ml"], small(channel="scatterers"), trials=1)
    assert "echo-crlb counts what they cost" in repr(results)
    assert "CRLB without the echoes" in [text.get_text() for text in results.plot_rmse().figure.legends[0].get_texts()]


def test_optimized_beams_take_a_surveyed_ris_and_one_antenna_that_faces_away():
    plain = one_antenna(ris_shape=(8, 8), transmissions=16, bs_orientation_deg=[0, 0, 45])
    assert plain.beam_request.known_ris_position == (0, 0, 0) and small().beam_request.known_ris_position is None
    assert plain.replace(known_ris_position_std_m=0.1).beam_request.known_ris_position != (0, 0, 0)
    design = {"name": "optimized", "ue_region_m": [[-3, 1, -3], [-1, 3, -2]], "iterations": 40}
    assert plain.replace(beams=design).bounds().ue_positions < plain.bounds().ue_positions / 2
    with pytest.raises(jf.InputError, match="need ris_region"):
        small(beams=design).simulate()


def test_the_advice_fits_a_ris_that_is_surveyed():
    faint = jf.pipeline("ml").run(one_antenna(tx_power_dbm=-30).simulate(seed=0)).reason
    assert "more power" in faint and "surveyed" not in faint
    blocked = jf.pipeline("ml").run(one_antenna(**{"channel.ue_to_bs_scale": 0}).simulate(seed=0)).reason
    assert "add another surveyed RIS" in blocked


@pytest.mark.parametrize("scenario", [one_antenna(), BLOCKED.replace(snr_db=20)], ids=["one antenna", "blocked"])
def test_the_estimator_gets_its_credit_and_a_blocked_path_no_error(scenario):
    rows = jf.compare(["auto"], scenario, trials=2).trials
    assert not rows["replaced"].any() and (rows["estimator_error_lobes"] < 0.05).all()
    assert rows["error_direct_delay_s"].isna().all() == (not scenario.realization.line_of_sight_gains[0, 0, 0])
