import math
from pathlib import Path

import numpy as np
import pytest

import jrcup_framework as jf

STORED = Path(__file__).with_name("stored")
RAYS = (STORED / "rays_1.csv").read_text("utf-8")
TOML = """base = "paper"
# Größe
ris_power_dbm = 0
ris_orientation_deg = [0, 0, 90e-1]
[channel]
name = "scatterers"
count = 2
"""
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "cp1252"]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    "habit", [str, lambda text: text.replace("\n", "\r\n"), lambda text: text.replace("ris_p", "RIS_P")]
)
def test_scenario_files_as_people_save_them(tmp_path, encoding, habit):
    (file := tmp_path / "A.TOML").write_bytes(habit(TOML).encode(encoding))
    scenario = jf.load_scenario(file)
    assert (scenario.ris_power, scenario.ris_orientation[2]) == pytest.approx((1e-3, math.pi / 20))
    assert scenario.channel.count == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TOML.replace("ris_power_dbm", "ris_powr_dbm"), "did you mean 'ris_power_dbm'"),
        (TOML.replace("ris_power_dbm", "ris_power"), "did you mean 'ris_power_dbm'"),
        (TOML.replace("count", "cuont"), "did you mean 'count'"),
        ("carrier_hz = 28\n" + TOML, "carrier_hz is 28"),
        ("ue_position_m = [0, 9, 1]\n" + TOML, "ue_position_m puts a UE behind the BS"),
        ("format_version = 7\n" + TOML, "upgrade"),
        ("subcarriers = 'many'\n" + TOML, "subcarriers must hold numbers"),
        (TOML.replace('base = "paper"', ""), "bs_position_m.* must be given"),
        (TOML + "[", "not valid TOML"),
        (TOML + "snr_db = 20", "snr_db is the scenario's key.*move it above"),
        (TOML + r'file = "C:\Users\r.csv"', "in: file = .*with / in place"),
        (TOML + r'file = ".\r.csv"', "with / in place"),
        ("known_yaw = True\n" + TOML, "in: known_yaw = True; .*lower case"),
    ],
)
def test_bad_scenario_files(tmp_path, text, message):
    (file := tmp_path / "bad.toml").write_text(text, "utf-8")
    with pytest.raises(jf.InputError, match=f"bad.toml: .*{message}"):
        jf.load_scenario(file)


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    "habit",
    [
        lambda text: text.replace("\n", "\r\n\r\n"),
        lambda text: text.upper().replace("_", " ").replace(",", " , "),
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: "Halle Süd, 2 rays\n\n" + text.replace(",", "\t"),
    ],
)
def test_ray_files_as_people_save_them(tmp_path, encoding, habit):
    (file := tmp_path / "rays.txt").write_bytes(habit(RAYS).encode(encoding))
    clean, found = (jf.load_rays(path) for path in (STORED / "rays_1.csv", file))
    for name in ("gains", "delays", "departures", "arrivals"):
        assert np.array_equal(getattr(found["ue_to_bs"][0][0], name), getattr(clean["ue_to_bs"][0][0], name))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("delay_s", "delays", "did you mean 'delay_s'"),
        ("ris_to_bs", "ris_to_sb", "line 5: .*did you mean 'ris_to_bs'"),
        ("e-08", "e+01", "line 2: .*in seconds"),
        (",-84.5,", ",nan,", "line 3: gain_db"),
        (",1\n", ",3\n", "upgrade"),
    ],
)
def test_bad_ray_files(tmp_path, old, new, message):
    (file := tmp_path / "bad.csv").write_text(RAYS.replace(old, new))
    with pytest.raises(jf.InputError, match=f"bad.csv: .*{message}"):
        jf.load_rays(file)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("bs_orientation_deg = [0, 0, -1.57]\nris_position_m = [1, 0, 3]\nris_orientation_deg = [0, 0, 70]", "radians"),
        ("ris_orientation_deg = [0, 0, 0.6109]", "ris_orientation_deg looks like radians"),
        ("subcarrier_spacing_hz = 3125", "looks like kHz"),
    ],
)
def test_likely_units_are_named(tmp_path, line, message):
    (file := tmp_path / "odd.toml").write_text(f'base = "paper"\n{line}')
    with pytest.warns(jf.JrcupWarning, match=f"odd.toml: .*{message}"):
        jf.load_scenario(file)


def test_a_hop_without_rays_is_named(tmp_path):
    (file := tmp_path / "few.csv").write_text(RAYS.replace("ris_to_bs", "#"))
    with pytest.warns(jf.JrcupWarning, match="no row has the hop ris_to_bs"):
        assert not len(jf.load_rays(file)["ris_to_bs"][0])
