"""What could mislead a researcher who publishes a comparison, and what else they need for one."""

import shutil
import subprocess

import attrs
import numpy as np
import pandas as pd
import pytest

import jrcup_framework as jf
from helpers import jrcup, small, ue_error
from jrcup_framework.testing import check_component

SCENARIO = jf.Scenario.paper(beams="random-unstructured", snr_db=20)


def numbers(results):
    return results.trials.filter(regex="^(error_|status|stage._error|ue_position_std)")


class Constant(jf.ChannelEstimator):
    def estimate(self, link):
        return jf.ChannelEstimate.from_vector([0.1, 0.1, 1e-8, -0.2, 0.3, 3e-8, 0.2, 0.1])


def test_an_estimator_gets_no_credit_for_a_later_stages_search(tmp_path):
    idle = jf.PipelineBuilder().estimator(Constant()).refiner("multipath").localizer("joint").build()
    results = jf.compare({"idle": idle, "ml": "ml"}, SCENARIO, trials=4, out=tmp_path)
    summary = results.summary().query("quantity == 'ue_position_m'").set_index("pipeline")
    assert summary["replaced"].tolist() == [1, 0]
    assert summary.loc["ml", "estimator_error_lobes"] < 0.05 < 1 < summary.loc["idle", "estimator_error_lobes"]
    assert [stage.replaced for stage in results.replay(0).fix.stages] == [False, True, False]
    for text in (repr(results), (tmp_path / "report.html").read_text("utf-8")):
        assert "idle: in 100% of the trials a later stage replaced" in text


@attrs.frozen
class Nudging(jf.Refiner):
    changes: dict = attrs.Factory(dict)

    def refine(self, link, candidates):
        fitted = jf.create("refiner", "maximum-likelihood").refine(link, candidates)
        return [attrs.evolve(own, ris_cosines=own.ris_cosines + 0.003, **self.changes) for own in fitted]


def test_a_moved_candidate_does_not_keep_its_old_uncertainty():
    scenario = SCENARIO.replace(snr_db=40)
    pipeline = jf.PipelineBuilder().estimator("matched-search").refiner(Nudging()).localizer("joint").build()
    with pytest.warns(jf.JrcupWarning, match="kept its information"):
        fix = pipeline.run(scenario.simulate(seed=0))
    assert 5 * scenario.bounds().ue_positions[0] < ue_error(fix, scenario) < 2 * fix.ue_position_std[0]
    with pytest.raises(AssertionError, match="keeps its old information"):
        check_component(Nudging())
    check_component(Nudging({"information": None}))


def test_each_trial_has_the_same_scene_channel_and_noise_at_every_point():
    scenario = SCENARIO.replace(channel={"name": "scatterers", "count": 1, "cross_section": 1e-9})
    results = jf.compare(["ml"], scenario, sweep={"snr_db": [10, 30]}, redraw="ue", trials=6)
    low, high = results.trials["bound_ue_position_m"].to_numpy().reshape(2, -1)
    assert low == pytest.approx(10 * high, rel=1e-6)
    (scenario, noisy, _), (_, clear, _) = results.replay(0), results.replay(6)
    signal = scenario.simulate(np.inf, seed=results.trials.loc[0, "seed"]).samples
    assert noisy.samples - signal == pytest.approx(10 * (clear.samples - signal), rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [{"sweep": {"tx_power_dbm": [10, 30]}}, {"sweep": {"ris_shape": [(6, 6), (9, 9)]}}, {"beams": {"ml": "dft"}}],
)
def test_a_held_snr_that_cancels_a_gain_is_named_with_the_remedy(options, recwarn):
    jf.compare(["ml", "multipath"], SCENARIO.replace(snr_db=None), trials=1, **options)
    assert not recwarn
    with pytest.warns(jf.JrcupWarning, match="cancels the gain from .*leave snr_db out"):
        assert "cancels the gain" in repr(jf.compare(["ml", "multipath"], SCENARIO, trials=1, **options))


class Doubled(jf.BoundCalculator):
    def bounds(self, scenario):
        return attrs.evolve(bounds := scenario.bounds(), ue_positions=2 * bounds.ue_positions)


@pytest.mark.slow
def test_several_bounds_and_ones_own(tmp_path):
    scenario = SCENARIO.replace(effects=[{"name": "pose-error", "ris_rotation_deg": [0, 0.3, 0]}])
    bounds = {"mine": Doubled(), "crlb": "crlb", "mcrb": "mcrb"}
    jf.compare(["ml"], scenario, sweep={"snr_db": [20, 40]}, trials=2, bounds=bounds, out=tmp_path)
    results = jf.load_results(tmp_path)
    row = results.summary().iloc[0]
    assert row["bound"] == row["bound_mine"] == pytest.approx(2 * row["bound_crlb"])
    assert row["bound_mcrb"] == pytest.approx(scenario.bounds(20, "mcrb").ue_positions[0])
    assert row["ratio"] == pytest.approx(row["ratio_crlb"] / 2)
    assert [text.get_text() for text in results.plot_rmse().figure.legends[0].texts[1:]] == list(bounds)


def test_a_sweep_over_a_components_option(tmp_path):
    sweep = {"grid-search.refinements": [0, 3]}
    jf.compare(["paper", "ml"], jf.Scenario.paper(snr_db=70), sweep=sweep, trials=2, out=tmp_path, report=False)
    results = jf.load_results(tmp_path)
    (coarse, ml), (fine, same) = results.trials["error_ue_position_m"].to_numpy().reshape(2, 2, 2)
    assert (fine < coarse / 5).all() and (ml == same).all()
    assert ue_error(results.replay(0).fix, jf.Scenario.paper()) == pytest.approx(coarse[0])
    with pytest.raises(jf.InputError, match="did you mean 'refinements'"):
        jf.compare(["paper"], sweep={"grid-search.refinement": [0]})


def test_a_data_set_is_the_same_on_any_number_of_workers():
    one, two = (list(jf.dataset(small(), 20, redraw="ue", workers=workers)) for workers in (1, 2))
    assert len({tuple(truth.ue_positions[0]) for _, truth in one}) == 20
    for first, second in zip(one, two, strict=True):
        assert (first.capture.samples == second.capture.samples).all()
        assert (first.truth.vector == second.truth.vector).all()


@pytest.mark.slow
def test_a_data_set_on_disk_gives_the_errors_of_the_study_in_memory(tmp_path):
    made = jrcup("simulate", "--count", 12, "--redraw", "ue", "--snr", 25, "--seed", 3, "--out", "set", cwd=tmp_path)
    assert made.returncode == 0, made.stderr
    in_memory = jf.compare(["ml"], jf.Scenario.paper(snr_db=25), redraw="ue", trials=12, seed=3)
    (tmp_path / "set/000012.npz").write_bytes(b"PK cut short")
    result = jrcup("compare", "--captures", "set", "--pipeline", "ml", "--workers", 1, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    recorded = jf.load_results(tmp_path / "jrcup-results")
    pd.testing.assert_frame_equal(numbers(recorded)[:12], numbers(in_memory), rtol=1e-6, atol=1e-12)
    last = recorded.trials.iloc[12]
    assert last["status"] == "failed" and "damaged" in last["reason"] and last["file"].endswith("000012.npz")
    assert recorded.replay(2).fix.ue_positions == pytest.approx(in_memory.replay(2).fix.ue_positions)


def test_recorded_rows_follow_their_files_and_need_only_the_ues_truth(tmp_path):
    def write(index, place):
        jf.save_capture(SCENARIO.simulate(seed=index), file := tmp_path / f"{index}.npz")
        np.savez(file, **np.load(file), true_ue_position_m=place)

    for index in range(11):
        write(index, [3, 2, 1])
    first = jf.compare(["ml"], captures=tmp_path, out=tmp_path / "out")
    assert "ris_position_m" not in set(first.summary()["quantity"]) and first.trials["file"][10].endswith("10.npz")
    write(1, [3, 2, 11])
    with pytest.warns(jf.JrcupWarning, match="previous"):
        second = jf.compare(["ml"], captures=tmp_path, out=tmp_path / "out", report=False)
    assert (second.trials["error_ue_position_m"] > 9).tolist() == [index == 1 for index in range(11)]
    assert second.trials.loc[10, "seconds"] == first.trials.loc[10, "seconds"]
    with pytest.raises(jf.InputError, match="a sweep over snr_db does not apply"):
        jf.compare(["ml"], captures=tmp_path, sweep={"snr_db": [0]})


def test_the_latex_table_keeps_text_as_text(tmp_path):
    names = [r"a_b & 50% \input{x} #1 $^~", "[<*>] --|", "α ≤ 1"]
    text = jf.compare(dict.fromkeys(names, "ml"), trials=2).to_latex()
    assert r"{a\_b \& 50\%}\\{{\textbackslash}input\{x\} \#1}\\{\${\textasciicircum}{\textasciitilde}}" in text
    assert r"\ensuremath{\alpha} \ensuremath{\leq} 1" in text and text.isascii()
    if shutil.which("pdflatex"):
        (tmp_path / "a.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{text}\end{{document}}")
        subprocess.run(["pdflatex", "-halt-on-error", "-interaction=batchmode", "a.tex"], cwd=tmp_path, check=True)


def test_the_plot_of_the_stated_std_counts_all_ok_fixes():
    results = jf.compare(["ml"], SCENARIO, trials=20)
    scores = results.trials["error_ue_position_m"] / results.trials["ue_position_std_m"]
    assert f"{np.sqrt((scores**2).mean()):.2f} std RMS, 0 of 20" in results.plot_std().figure.axes[0].get_title()
