"""What a paper's own figures need: a link budget, any x axis, fair scores, metrics and data sets."""

import math
import time

import numpy as np
import pytest

import jrcup_framework as jf
from helpers import ROOT, python, small

BUDGET = {"bandwidth_hz": 100e6, "total_power_dbm": 20, "noise_density_dbm_hz": -174, "noise_figure_db": 10}


def legend_of(chart):
    return [text.get_text() for legend in chart.figure.legends for text in legend.get_texts()]


def of_the_ue(results):
    return results.summary().query("quantity == 'ue_position_m'")


def test_the_budget_stays_when_the_subcarriers_change():
    for count in (25, 100):
        scenario = jf.Scenario.paper(**BUDGET).replace(subcarriers=count)
        assert scenario.subcarrier_spacing * count == pytest.approx(100e6)
        assert scenario.tx_power * count == pytest.approx(0.1)
        assert 10 * math.log10(scenario.noise_power * count) + 30 == pytest.approx(-174 + 80 + 10)


def test_a_value_for_each_subcarrier_ends_its_budget_and_both_together_are_refused():
    scenario = jf.Scenario.paper(**BUDGET).replace(tx_power_dbm=0).replace(subcarriers=8)
    assert (scenario.tx_power, scenario.total_power, scenario.bandwidth) == (pytest.approx(1e-3), None, 100e6)
    with pytest.raises(jf.InputError, match="tx_power is for each subcarrier"):
        scenario.replace(tx_power_dbm=3, total_power_dbm=20)


@pytest.mark.parametrize(("version", "shared_by"), [("", 3000), ("format_version = 2", 30)])
def test_a_stored_scenario_keeps_its_power_for_each_subcarrier(version, shared_by, tmp_path):
    (path := tmp_path / "k.toml").write_text(f'base = "keykhosravi"\nsubcarriers = 30\ntransmissions = 4\n{version}')
    assert jf.load_scenario(path).tx_power == pytest.approx(0.1 / shared_by)


def test_a_sweep_over_the_band_says_what_is_held():
    assert "total_power_dbm" in repr(jf.compare([], sweep={"subcarriers": [16, 32]}, trials=1))
    chart = jf.compare([], sweep={"tx_power_dbm": [0, 10]}, trials=1).plot_rmse()
    assert chart.figure.axes[0].get_xlabel() == "Transmit power per subcarrier (dBm)"


def test_giving_up_scores_no_better_than_a_random_answer():
    rng, (low, high) = np.random.default_rng(0), jf.Scenario.paper().room
    rivals = {"none": lambda _: None, "random": lambda _: rng.uniform(low, high), "far": lambda _: [3, 2, 1e6]}
    results = jf.compare(rivals, small(ue_position_m=[3, 2, 1]), trials=100)
    none, random, far = of_the_ue(results)["rmse_all"]
    assert none == pytest.approx(math.sqrt(9 + 4 + 1 + (144 + 144 + 16) / 12)) == pytest.approx(random, rel=0.12)
    assert far == pytest.approx(3) and legend_of(results.plot_rmse())[0] == "none (100% failed)"


def test_without_a_room_nothing_is_guessed_and_a_surveyed_ris_has_no_plot():
    scenario = small(room=None, known_ris_position=True, known_yaw=True, snr_db=20)
    results = jf.compare({"none": lambda _: None, "fft": "fft"}, scenario, trials=3)
    assert of_the_ue(results)["rmse_all"].isna().tolist() == [True, False]
    assert results.plot_rmse().figure.axes[0].get_ylabel().startswith("Median error")
    with pytest.raises(jf.InputError, match="no error to plot"):
        results.plot_rmse("ris_position_m")


def test_times_are_cpu_times_with_the_estimators_own():
    rivals = {"sleeper": lambda _: time.sleep(0.2), "fft": "fft"}
    (sleeping, whole), (none, own) = of_the_ue(jf.compare(rivals, trials=1))[
        ["median_seconds", "median_estimator_seconds"]
    ].T.values
    assert sleeping < 0.2 and math.isnan(none) and 0 < own < whole


def test_any_function_is_an_axis_and_labelled_scenarios_are_curves(tmp_path):
    sweep = {"Height (m)": jf.Sweep([0.5, 1.5], lambda scenario, z: scenario.replace(ue_positions=[2.5, 1.5, z]))}
    scenarios = {"strong": small(), "weak": small(noise_power=4 * small().noise_power)}
    results = jf.compare(["ml"], scenarios, sweep=sweep, trials=2)
    expected = [
        own.replace(ue_positions=[2.5, 1.5, z]).bounds().ue_positions[0]
        for own in scenarios.values()
        for z in (0.5, 1.5)
    ]
    assert of_the_ue(results)["bound"].tolist() == pytest.approx(expected)
    assert of_the_ue(results)["scenario"].tolist() == ["strong", "strong", "weak", "weak"]
    assert results.replay(7).scenario.ue_positions[0, 2] == 1.5
    results.save(tmp_path, report=False)
    chart = jf.load_results(tmp_path).plot_rmse(labels={"weak": "$6 dB"}, ylim=(1e-3, 10), ylabel="PEB")
    (panel,) = chart.figure.axes
    assert (panel.get_xlabel(), panel.get_ylabel(), panel.get_ylim()) == ("Height (m)", "PEB", (1e-3, 10))
    assert legend_of(chart)[:3] == ["strong", r"\$6 dB", "CRLB for strong"]
    assert chart.numbers["weak_bound"].tolist() == pytest.approx(expected[2:])


def test_a_stored_labelled_scenario_is_replayed(tmp_path):
    jf.compare(["ml"], {"a": small(), "b": small(**BUDGET)}, trials=1, out=tmp_path, report=False)
    assert jf.load_results(tmp_path).replay(1).scenario.bandwidth == 100e6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sweep": {"x": jf.Sweep([1], lambda scenario, value: None)}}, "must return a Scenario"),
        ({"sweep": {"x": jf.Sweep([1], lambda s, x: s.replace(ue_positions=[x, 0, 1]))}, "redraw": "ue"}, "redrawing"),
        ({"metrics": {"rmse": lambda *_: 0}}, "column 'rmse' already"),
        ({"scenario": {}}, "needs a label"),
    ],
)
def test_a_study_that_would_mislead_is_refused(arguments, message):
    with pytest.raises(jf.InputError, match=message):
        jf.compare(["ml"], **arguments)


def test_the_bounds_alone_are_tabulated_drawn_and_reported(tmp_path):
    scenarios = {"with": jf.Scenario.paper(), "without": jf.Scenario.named("no-ris")}
    results = jf.compare([], scenarios, sweep={"total_power_dbm": [0, 20]}, trials=1, out=tmp_path)
    *_, weak, strong = of_the_ue(jf.load_results(tmp_path))["bound"]
    assert weak == pytest.approx(10 * strong) and "failed" not in repr(results) + results.to_latex()
    assert legend_of(results.plot_rmse()) == ["with", "without"]


def test_a_metric_has_its_mean_interval_and_plots():
    metrics = {"power": lambda scenario, *_: scenario.tx_power, "height": lambda _, __, fix: fix.ue_positions[0, 2]}
    results = jf.compare(
        {"ml": "ml", "none": lambda _: None}, sweep={"tx_power": [0.1, 0.2]}, trials=4, metrics=metrics
    )
    first = of_the_ue(results).iloc[0]
    assert first["height_low"] < first["height"] == pytest.approx(results.trials["height"][:4].mean())
    assert "height: no value in 8 rows" in repr(results) and "TypeError" in repr(results)
    assert results.plot_metric("height", against="power").numbers["ml_power"].tolist() == pytest.approx([0.1, 0.2])
    assert results.plot_rmse(against="power").figure.axes[0].get_xlabel() == "Power"


def test_a_data_set_has_an_index_and_arrays_of_the_trials_of_compare():
    data, scenario = jf.dataset(small(), 4, redraw="ue", seed=3), small()
    arrays, results = data.arrays(), jf.compare(["fft"], scenario, redraw="ue", seed=3, trials=4)
    for index in range(len(data)):
        drawn, capture, _ = results.replay(index)
        assert np.array_equal(arrays["y"][index], capture.samples[0, 0])
        assert np.array_equal(arrays["true_ue_position_m"][index], drawn.ue_positions[0])
    assert np.array_equal(data[-1].capture.samples, capture.samples) and len(data[1:]) == 3
    assert arrays["ris_profiles"].shape == (4, 12, 24) and arrays["carrier_hz"].tolist() == [28e9] * 4
    assert data.__getitems__([2])[0].keys() == arrays.keys()
    with pytest.raises(IndexError):
        data[4]
    with pytest.raises(jf.InputError, match="memory"):
        jf.dataset(scenario, 10**9).arrays()


@pytest.mark.slow
def test_one_short_example_draws_a_papers_figures(tmp_path):
    assert len((script := ROOT / "examples/paper_figures.py").read_text("utf-8").splitlines()) < 60
    assert (result := python(script, 2, cwd=tmp_path)).returncode == 0, result.stderr
    assert len(list(tmp_path.glob("*.pdf"))) == 5
