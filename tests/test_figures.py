"""Figures and tables that can go into a paper."""

import shutil
import subprocess
import warnings
from itertools import combinations

import numpy as np
import pytest
from matplotlib.text import Text

import jrcup_framework as jf
from jrcup_framework.reports import lettering


def sometimes(capture):
    return [3, 2, 1.5] if capture.samples.flat[0].real > capture.samples.flat[1].real else None


@pytest.fixture(scope="module")
def results():
    rivals = {"ml": "ml", "a long name, 50% $worse$": sometimes, "fft": "fft"}
    sweep = {"snr_db": [-10, 10, 30], "ris_spacing_wavelengths": [0.1, 0.2]}
    return jf.compare(rivals, sweep=sweep, trials=4, bounds=["crlb", "mcrb"])


def words(figure):
    """All that is written but the ticks' labels."""
    figure.draw_without_rendering()
    axes = [axis for panel in figure.axes for axis in (panel.xaxis, panel.yaxis)]
    ticks = {text for axis in axes for tick in axis.majorTicks + axis.minorTicks for text in tick.findobj(Text)}
    return [text for text in figure.findobj(Text) if text.get_text() and text.get_visible() and text not in ticks]


@pytest.mark.parametrize("kind", ["rmse", "outage", "cdf", "time", "std"])
def test_at_a_columns_width_nothing_is_cut_or_overprinted(results, kind, tmp_path):
    chart = getattr(results, f"plot_{kind}")(width="column")
    texts = words(figure := chart.figure)
    assert figure.get_figwidth() == 3.5 and min(text.get_fontsize() for text in texts) >= 7
    boxes = [text.get_window_extent().padded(-1) for text in texts]
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))
    assert not any("_" in text.get_text() for text in texts)
    chart.save(tmp_path / "figure.pdf")
    assert b"/FontFile2" in (pdf := (tmp_path / "figure.pdf").read_bytes()) and b"/Type3" not in pdf


def test_curves_differ_without_their_colours(results):
    for chart in (results.plot_rmse(), results.plot_cdf()):
        lines = chart.figure.legends[0].legend_handles[:3]
        assert len({line.get_marker() for line in lines}) == 3


@pytest.mark.parametrize(
    ("key", "title"),
    [
        ("ris_power_dbm", "RIS power per subcarrier (dBm)"),
        ("ris_power", "RIS power per subcarrier (W)"),
        ("effects.0.std_deg", "Effects std (deg)"),
    ],
)
def test_a_swept_key_is_words_and_a_unit(key, title):
    assert lettering.axis_title(key) == title


@pytest.mark.parametrize("has_fonts", [True, False])
def test_chinese_labels_are_never_boxes(has_fonts, monkeypatch, tmp_path):
    lettering._font_with.cache_clear()
    lettering._warn_of_fonts.cache_clear()
    if not has_fonts:
        monkeypatch.setattr(lettering, "_installed_fonts", list)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = jf.compare({"我的方法": "ml"}, trials=2)
        results.plot_std().save(tmp_path / "std")
        results.plot_rmse().save(tmp_path / "rmse")
    (label, *_), font = results.plot_rmse().figure.legends[0].get_texts(), lettering._font_with(frozenset("我的方法"))
    lettering._font_with.cache_clear()
    assert [own.category for own in caught] == [jf.JrcupWarning] * (font is None)
    assert label.get_text() == ("我的方法" if font else r"\u6211\u7684\u65b9\u6cd5")
    assert "我的方法" in (tmp_path / "rmse.csv").read_text("utf-8")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_table_fits_the_narrow_page_of_an_article(results, tmp_path):
    table = results.to_latex()
    (tmp_path / "a.tex").write_text(rf"\documentclass{{article}}\begin{{document}}\noindent {table}\end{{document}}")
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert "Overfull" not in run.stdout


def test_a_maps_colour_bar_covers_its_values_and_its_share_is_of_the_whole_floor():
    floor = jf.floor_map(jf.Scenario.paper(known_yaw=True, known_ris_position=True), points=12)
    mesh = floor.plot(under=0.002, width="column").figure.axes[0].collections[0]
    assert mesh.norm.vmin <= np.nanmin(floor.ue_bound) and np.nanmax(floor.ue_bound) <= mesh.norm.vmax
    assert mesh.colorbar.extend == "neither"
    assert floor.share_under(1e9) == np.isfinite(floor.ue_bound).mean() < 1
    assert floor.share_under(np.nanmedian(floor.ue_bound)) == pytest.approx(floor.share_under(1e9) / 2, abs=0.01)


def test_places_for_a_ris_are_ranked_by_the_floor_that_they_cover():
    scenario, places = jf.Scenario.paper(beams="random-unstructured"), [(-5, 0, 3, 180), (4, 0, 3, 90), (-5, 0, 3, 0)]
    ranked = jf.rank_ris_places(scenario, places, 0.3, points=10)
    for index in (1, 2):
        *position, yaw = places[index]
        moved = scenario.replace(ris_position=position, ris_orientation_deg=[0, 0, yaw])
        assert ranked.loc[index, "share"] == jf.floor_map(moved, points=10).share_under(0.3) > 0
    assert ranked["share"].is_monotonic_decreasing and ranked.index[-1] == 0 and "behind" in ranked.loc[0, "problem"]
