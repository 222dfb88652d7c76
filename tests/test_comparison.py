import csv
import html
import math

import numpy as np
import pandas as pd
import pytest

import jrcup_framework as jf
from helpers import small

SEARCH = jf.create("estimator", "matched-search")


class Moody(jf.ChannelEstimator):
    """Raises on some captures, and returns NaN on others."""

    def estimate(self, link):
        mood = int(abs(link.samples.real).sum() * 1e12) % 4
        if mood == 0:
            raise ZeroDivisionError("<i>oops</i>")
        return jf.ChannelEstimate.from_vector([math.nan] * 8) if mood == 1 else SEARCH.estimate(link)


def around(estimator):
    return jf.PipelineBuilder().estimator(estimator).refiner("maximum-likelihood").localizer("joint").build()


@pytest.fixture(scope="module")
def results():
    return jf.compare({"ml": "ml", "moody": around(Moody())}, small(), sweep={"snr_db": [20, 30]}, trials=40)


def test_failures_are_rows_with_their_message(results):
    failed = results.trials.query("status == 'failed'")
    assert len(results.trials) == 160
    assert set(failed["pipeline"]) == {"moody"}
    assert {reason.split(":")[0] for reason in failed["reason"]} == {"ZeroDivisionError", "InputError"}
    assert failed["error_ue_position_m"].isna().all()


def test_the_summary_is_what_the_rows_say(results):
    errors = results.trials.query("pipeline == 'moody' and snr_db == 20")["error_ue_position_m"]
    row = results.summary().query("pipeline == 'moody' and snr_db == 20 and quantity == 'ue_position_m'").iloc[0]
    assert (row["trials"], row["failures"]) == (40, errors.isna().sum())
    assert 4 < row["failures"] < 36
    assert row["rmse"] == pytest.approx(np.sqrt((errors.dropna() ** 2).mean()))
    assert row["median"] == pytest.approx(np.median(errors.fillna(math.inf)))
    assert row["p90"] == math.inf
    assert row["bound"] == pytest.approx(small().bounds(20).ue_positions[0])
    assert row["rmse_low"] < row["rmse"] < row["rmse_high"]


def test_rivals_see_identical_captures(results):
    for row in results.paired("ml", "moody").to_dict("records"):
        assert row["rmse_ratio"] == row["rmse_ratio_low"] == row["rmse_ratio_high"] == 1
        assert row["win_rate"] == pytest.approx(0.5 + row["failures_second"] / 80)


def test_bootstrap_intervals_cover_the_truth():
    from jrcup_framework.studies import statistics

    errors = abs(np.random.default_rng(0).standard_normal((300, 200)))
    intervals = [statistics.interval(column) for column in np.sqrt(statistics.means(errors.T, statistics.squares)[1]).T]
    assert 0.9 <= np.mean([low < 1 < high for low, high in intervals]) <= 0.99


def test_the_bootstrap_of_many_trials_has_the_textbook_spread():
    from jrcup_framework.studies import statistics

    # Sorted, so that resampling each block of trials on its own would give far too little spread.
    values = np.sort(np.random.default_rng(0).random(10_000))
    failing = np.where(np.arange(10_000) % 2, values, np.nan)
    mean, resampled = statistics.means([values, failing])
    assert mean == pytest.approx([values.mean(), np.nanmean(failing)])
    assert resampled.mean(0) == pytest.approx(mean, abs=5e-4)
    assert resampled.std(0) == pytest.approx(values.std() / np.sqrt([10_000, 5_000]), rel=0.08)


def test_errors_are_wrapped_and_given_for_each_stage():
    scenario = small(snr_db=math.inf)
    truth = scenario.scene.links(scenario.setup).parameters[0, 0, :8]

    class Off(jf.ChannelEstimator):
        def estimate(self, link):
            return jf.ChannelEstimate.from_vector(truth + np.array([2, 0, 321e-9, 0, 0, 0, 0.003, 0.004]))

    found = jf.compare({"off": around(Off())}, scenario, trials=1)
    first = found.summary(stage=0).set_index("quantity")["rmse"]
    assert first[["direct_aoa_deg", "ris_cosines"]].tolist() == pytest.approx([0, 0.005], abs=1e-9)
    assert first["direct_delay_s"] == pytest.approx(1e-9, rel=1e-6, abs=0)
    assert found.summary().set_index("quantity")["rmse"]["clock_bias_s"] < 1e-14


def test_any_trial_replays_even_from_a_file(tmp_path):
    sweep = {"ris_shape": [(6, 4), (5, 5)], "channel.ue_to_bs_scale": [0.5], "ris_power_dbm": [0, 7]}
    options = {"sweep": sweep, "beams": {"own": "dft"}, "redraw": ["ue", "beams"], "out": tmp_path, "report": False}
    with pytest.warns(jf.JrcupWarning, match="cancels the gain"):
        live = jf.compare({"ml": "ml", "own": "ml"}, small(snr_db=20), trials=3, **options)
    loaded = jf.load_results(tmp_path)
    pd.testing.assert_frame_equal(live.trials, loaded.trials)
    places = set()
    for index in (0, 1, 3, 23):
        row = loaded.trials.loc[index]
        (scenario, capture, fix), again = loaded.replay(row), live.replay(index)
        assert np.array_equal(capture.samples, again.capture.samples)
        assert np.linalg.norm(fix.ue_positions - scenario.ue_positions) == pytest.approx(row["error_ue_position_m"])
        assert row["bound_ue_position_m"] == pytest.approx(scenario.bounds().ue_positions[0])
        places.add(tuple(scenario.ue_positions[0]))
    assert len(places) == 3
    assert loaded.trials.loc[0, "bound_ue_position_m"] != loaded.trials.loc[3, "bound_ue_position_m"]


class Flickers(jf.ChannelModel):
    def propagate(self, scenario, rng):
        scale = rng.random()
        if scale > 0.9:
            raise OSError("unplugged")
        return jf.create("channel", "line-of-sight", ue_to_ris_scale=0.5 + scale).propagate(scenario, rng)


def test_a_random_channel_gives_each_trial_its_own_bound_or_failure():
    rows = jf.compare(["ml"], small(channel=Flickers()), trials=30).trials
    assert "no capture: OSError: unplugged" in set(rows["reason"])
    for row in rows[~rows["reason"].str.startswith("no capture")].to_dict("records"):
        scale = 0.5 + np.random.default_rng(row["seed"]).random()
        expected = small(**{"channel.ue_to_ris_scale": scale}).bounds().ue_positions[0]
        assert row["bound_ue_position_m"] == pytest.approx(expected)


def test_a_replay_raises_the_plugins_error(results):
    with pytest.raises(ZeroDivisionError):
        results.replay(results.trials[results.trials["reason"].str.startswith("Zero")].iloc[0])


def test_names_stay_text(tmp_path):
    names = ["<b>=1+1", "=cmd()", "_$x^$", "NA"]
    found = jf.compare(dict.fromkeys(names[:3], "ml") | {"NA": around(Moody())}, small(), trials=8, out=tmp_path)
    for page in ((tmp_path / "report.html").read_text("utf-8"), found._repr_html_()):
        assert "<b>" not in page and "<i>" not in page
        assert all(name in html.unescape(page) for name in names)
    with (tmp_path / "summary.csv").open(encoding="utf-8") as file:
        assert {row["pipeline"] for row in csv.DictReader(file)} == {"<b>=1+1", "'=cmd()", "_$x^$", "NA"}
    assert "'=cmd()_error" in (tmp_path / "cdf.csv").read_text("utf-8")
    legend = [text.get_text() for text in found.plot_rmse().figure.legends[0].get_texts()]
    assert legend[:3] == ["<b>=1+1", "=cmd()", r"_\$x^\$"]
    assert jf.load_results(tmp_path).trials["pipeline"].unique().tolist() == names
    assert all(
        (tmp_path / f"{name}.{kind}").stat().st_size for name in ("cdf", "time") for kind in ("png", "pdf", "csv")
    )


@pytest.mark.slow
def test_a_report_of_nothing_but_failures(tmp_path):
    scenario = small(**{"channel.ue_to_ris_scale": 0})
    found = jf.compare(["ml"], scenario, sweep={"beams": ["dft", "random-unstructured"]}, trials=2, out=tmp_path)
    assert "100%" in repr(found)
    assert "does not stand out" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sweep": {"snr": [0]}}, "did you mean 'snr_db'"),
        ({"sweep": {"snr_db": [1, 1.0]}}, "twice"),
        ({"sweep": {"snr_db": []}}, "no values"),
        ({"trials": 0}, "at least 1"),
        ({"workers": 0}, "workers"),
        ({"redraw": "scenes"}, "did you mean 'scene'"),
        ({"beams": {"mll": "dft"}}, "did you mean 'ml'"),
        ({"sweep": {"ue_position_m": [[3, 2, 1]]}, "redraw": "scene"}, "would replace it"),
        ({"sweep": {"beams": ["dft"]}, "beams": {"ml": "dft"}}, "drop one"),
        ({"pipelines": ["paper"]}, "Kronecker"),
    ],
)
def test_bad_studies_are_refused_before_they_run(options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.compare(**{"pipelines": ["ml"], "scenario": small(), **options})
