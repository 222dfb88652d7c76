"""The keys for antennas in captures and scenario files."""

import numpy as np
import pytest
import scipy.io

import both_ends as ends
import jrcup_framework as jf
from both_ends import cylinder, grid, tiles, uneven
from helpers import jrcup, json_lines

RNG = np.random.default_rng(0)
KEYS = ends.capture_keys(RNG, cylinder(6, 2), grid(3, 2), tiles(), 2, True, {"bs": uneven(RNG, 12)})


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_capture_is_stored_whole(suffix, tmp_path):
    given = KEYS | {"known_ue_orientation_deg": [25, np.nan, np.nan], "known_ue_orientation_std_deg": 2}
    scipy.io.savemat(tmp_path / "given.mat", given)
    jf.save_capture(jf.load_capture(tmp_path / "given.mat"), path := tmp_path / f"again{suffix}")
    again = np.load(path) if suffix == ".npz" else scipy.io.loadmat(path)
    assert again["format_version"] == 3
    for key, value in given.items():
        assert np.squeeze(again[key]) == pytest.approx(np.squeeze(value) * 1, nan_ok=True, abs=1e-12), key


def test_several_riss_with_different_layouts_are_stored(tmp_path):
    world = jf.Scenario.named("two-riss", subcarriers=4, transmissions=6)
    riss = (
        world.setup.riss[0],
        jf.Ris(profiles=np.ones((6, 48)), array=jf.model.ElementArray(tiles() / ends.WAVELENGTH)),
    )
    jf.save_capture(jf.Capture(world.setup.with_riss(riss), world.simulate(seed=0).samples), tmp_path / "two.npz")
    for old, new in zip(riss, jf.load_capture(tmp_path / "two.npz").setup.riss, strict=True):
        assert new.array.positions == pytest.approx(old.array.positions) and (new.profiles == old.profiles).all()


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"precoder": None}, "precoder is missing, but bs_element_positions_m has 12 elements"),
        ({"precoder": KEYS["precoder"].T}, "precoder has shape .*swapped"),
        ({"precoder": 0 * KEYS["precoder"]}, "precoder holds only zeros"),
        ({"downlink": False}, "combiner_by_transmission has shape"),
        ({"downlink": 2}, "downlink must be true or false"),
        ({"combiner": np.eye(6)}, "combiner and combiner_by_transmission are both given"),
        ({"ue_element_positions_m": None, "ue_shape": [3, 2]}, "ue_spacing_wavelengths is missing"),
        ({"ue_element_positions_m": 1e3 * grid(3, 2)}, "ue_element_positions_m puts elements 500 wavelengths apart"),
        ({"ue_element_positions_m": np.zeros((6, 3))}, "ue_element_positions_m puts all elements in one place"),
        ({"ue_element_positions_m": grid(6, 1)[:, [1, 0, 2]]}, "ue_element_positions_m puts the elements on a line"),
        ({"ris_element_positions_m": cylinder(12, 4)}, "ris_element_positions_m must be flat"),
        ({"bs_pattern": KEYS["bs_pattern"][:5]}, r"bs_pattern has shape \(5, 72, 37\)"),
        ({"bs_pattern": KEYS["bs_pattern"].swapaxes(1, 2)}, "bs_pattern has shape .*swapped"),
        ({"bs_pattern": np.nan * KEYS["bs_pattern"]}, "bs_pattern holds NaN"),
        ({"bs_pattern_azimuth_deg": None}, "bs_pattern_azimuth_deg is missing"),
        ({"bs_pattern_azimuth_deg": np.radians(np.arange(0, 360, 5))}, "bs_pattern_azimuth_deg spans only .* radians"),
        ({"bs_pattern_azimuth_deg": np.arange(72) // 2 * 10}, "bs_pattern_azimuth_deg holds an angle twice"),
        ({"bs_pattern_elevation_deg": np.arange(0, 181, 5)}, "bs_pattern_elevation_deg passes a right angle"),
    ],
)
def test_a_bad_table_or_shape_is_named_by_its_key(changes, says, tmp_path):
    np.savez(tmp_path / "bad.npz", **{key: own for key, own in (KEYS | changes).items() if own is not None})
    with pytest.raises(jf.InputError, match=says):
        jf.load_capture(tmp_path / "bad.npz")


def test_a_table_is_smooth_across_its_seam_in_any_order():
    pattern, setup = uneven(np.random.default_rng(1), 100), jf.Scenario.paper().setup
    table, azimuths, elevations = ends.table("bs", pattern).values()
    effect = jf.model.PatternTable("bs", table[:, ::-1], np.radians(azimuths[::-1]), np.radians(elevations))
    ((_, found),) = effect.apply(jf.Factors.of(setup), {}, setup).patterns
    vectors = jf.toolkit.unit(np.array([[1, -0.01, 0.3], [1, 0.02, -2], [-1, 0.5, 0.1], [0.01, 0.02, 1]]))
    assert found(vectors) == pytest.approx(pattern(vectors), abs=1e-5)


@pytest.mark.parametrize(
    ("lines", "says"),
    [
        ("ue_rf_chains = 2", "ue_rf_chains is for a UE that receives"),
        ("downlink = true\nswept_combiner = true", "give ue_rf_chains"),
        ("ue_shape = [2, 2]", "behind a UE's array.*ue_orientation_deg"),
        ("bs_element_positions_m = [[0, 0, 0], [0, 0.005, 0]]", "shape and spacing"),
        ('effects = [{name = "element-pattern", pattern = "tr38.901"}]', "the choices are: iso, dipole"),
    ],
)
def test_a_scenario_file_says_what_is_wrong(lines, says, tmp_path):
    (tmp_path / "bad.toml").write_text(f'base = "paper"\n{lines}')
    with pytest.raises(jf.InputError, match=says):
        jf.load_scenario(tmp_path / "bad.toml")


def test_the_commands_take_a_scenario_file_to_an_orientation(tmp_path):
    (tmp_path / "phone.toml").write_text(
        'base = "swept-downlink"\nue_shape = [3, 3]\nue_orientation_deg = [10, -50, 160]\nbs_shape = [4, 4]\n'
        'effects = [{name = "element-pattern", device = "ue"}]\nsubcarriers = 16\nsnr_db = 20'
    )
    world = jf.load_scenario(tmp_path / "phone.toml")
    jf.save_capture(world.simulate(seed=0), tmp_path / "phone.npz", truth=world.scene)
    (found,) = json_lines(jrcup("estimate", "phone.npz", "--json", cwd=tmp_path).stdout)
    assert np.ravel(found["ue_orientations_deg"]) == pytest.approx(
        [10, -50, 160], abs=5 * found["ue_orientation_std_deg"][0]
    )
    check = str(jf.check_capture(tmp_path / "phone.npz"))
    assert "transmitting with a new beam each time" in check and "UE: 3 along y" in check and "stands: ok" in check
