import numpy as np
import pytest

import jrcup_framework as jf
from helpers import small

RNG = np.random.default_rng(0)
THREE, TWO = (RNG.standard_normal((size, 2 * size)).view(complex) / 10 for size in (3, 2))


def row(values, frequency=28, form="ri"):
    values = np.ravel(values)
    first = {"ri": values.real, "ma": abs(values), "db": 20 * np.log10(abs(values))}[form]
    second = values.imag if form == "ri" else np.angle(values, deg=True)
    return f"{frequency} " + "\n".join(f"{a:.17g} {b:.17g}" for a, b in zip(first, second, strict=True)) + "\n"


def impedances(scattering, references):
    root, eye = np.diag(np.sqrt(references)), np.eye(len(scattering))
    return root @ (eye + scattering) @ np.linalg.inv(eye - scattering) @ root


def hybrid(z):
    return np.array([[np.linalg.det(z), z[0, 1]], [-z[1, 0], 1]]) / z[1, 1]


def second_version(options, keywords, data):
    return f"[Version] 2.0\n{options}\n{keywords}\n[Number of Frequencies] 1\n[Network Data]\n{data}[End]\n"


SYMMETRIC = THREE + THREE.T
FORMS = {
    "plain": ("# GHz S RI R 50\n" + row(THREE), THREE),
    "defaults": ("#\n" + row(THREE, form="ma"), THREE),
    "reordered": ("# db R 75 s MHz ! note\n" + row(THREE, 28000, "db"), THREE),
    "comment": ("! Port impedance is 50 ohm\n# GHz S RI\n" + row(THREE), THREE),
    "impedances": ("# GHz Z RI R 50\n" + row(impedances(THREE, [1] * 3)), THREE),
    "admittances": ("# GHz Y RI R 50\n" + row(np.linalg.inv(impedances(THREE, [1] * 3))), THREE),
    "two ports and noise": ("# RI\n" + row(TWO.T) + "20 1 0.5 30 0.2\n", TWO),
    "hybrid": ("# H RI\n" + row(hybrid(impedances(TWO, [1, 1])).T), TWO),
    "information": (second_version("# RI", "[Begin Information]\n[Odd] 7\n[End Information]", row(THREE)), THREE),
    "ohms": (second_version("# Z RI", "[Reference] 50 75\n20", row(impedances(THREE, [50, 75, 20]))), THREE),
    "siemens": (second_version("# Y RI R 75", "", row(np.linalg.inv(impedances(THREE, [75] * 3)))), THREE),
    "lower": (second_version("# RI", "[Matrix Format] Lower", row(SYMMETRIC[np.tril_indices(3)])), SYMMETRIC),
    "12_21": (second_version("# RI", "[Two-Port Data Order] 12_21", row(TWO)), TWO),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_the_specification(form, tmp_path):
    text, expected = FORMS[form]
    (file := tmp_path / ("a.ts" if "Version" in text else f"a.s{len(expected)}p")).write_text(text)
    assert jf.load_touchstone(file, 28e9, len(expected)) == pytest.approx(expected, abs=1e-12)


def test_a_turning_phase_keeps_its_size_and_a_coarse_sweep_is_named(tmp_path):
    file = tmp_path / "a.s3p"
    file.write_text("# RI\n" + row(THREE, 27) + row(2 * THREE * np.exp(-0.8j), 31))
    assert jf.load_touchstone(file, 28e9, 3) == pytest.approx(1.25 * THREE * np.exp(-0.2j))
    file.write_text("# RI\n" + row(THREE, 27) + row(THREE * np.exp(-2.8j), 29))
    with pytest.warns(jf.JrcupWarning, match="too coarse: S turns by 160°"):
        assert jf.load_touchstone(file, 28e9, 3) == pytest.approx(THREE * np.exp(-1.4j))


def test_a_file_gives_a_scenario_its_coupling_and_is_checked(tmp_path):
    (file := tmp_path / "ris.s4p").write_text("# RI\n" + row(matrix := np.kron(TWO, TWO), 27) + row(matrix, 31))
    scenario = small(ris_shape=(2, 2), passive_ris=True, channel={"name": "mutual-coupling", "file": file})
    assert scenario.setup.ris_scattering == pytest.approx(matrix)
    with pytest.raises(jf.InputError, match="4 ports, but the RIS has 6"):
        scenario.replace(ris_shape=(3, 2)).simulate()
    with pytest.raises(jf.InputError, match="27 to 31 GHz, which misses the carrier of 60"):
        scenario.replace(carrier=60e9).simulate()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# RI\n" + row(THREE)[:-30], "not a whole"),
        (row(THREE), "no option line"),
        ("# THz\n", "thz"),
        ("#\n", "no freq"),
    ],
)
def test_a_damaged_file_is_refused(text, message, tmp_path):
    (file := tmp_path / "a.s3p").write_text(text)
    with pytest.raises(jf.InputError, match=message):
        jf.load_touchstone(file, 28e9, 3)


def test_the_shared_files(outside_data):
    folder = outside_data / "touchstone"
    for file in [*folder.glob("*3p"), *folder.glob("*.ts")]:
        expected = np.array([[0.1 + 0.1j, 0.02, 0.03], [0.04, 0.2, 0.06j], [0.07, 0.08, 0.3]])
        assert jf.load_touchstone(file, 28e9, 3) == pytest.approx(expected, abs=1e-12), file.name
    with pytest.warns(jf.JrcupWarning, match="too coarse"):
        assert abs(jf.load_touchstone(folder / "coarse.s16p", 28e9, 16)[0, 1]) == pytest.approx(0.0275, abs=1e-4)


def test_a_file_is_renormalised_to_the_reference_impedance(tmp_path):
    (file := tmp_path / "a.s1p").write_text("# RI R 75\n28 0 0\n")
    assert jf.load_touchstone(file, 28e9, 1, 50) == pytest.approx(0.2)
    z = impedances(THREE, [50, 75, 20])
    (file := tmp_path / "a.ts").write_text(second_version("# RI", "[Reference] 50 75 20", row(THREE)))
    expected = (z - 60 * np.eye(3)) @ np.linalg.inv(z + 60 * np.eye(3))
    coupling = {"name": "mutual-coupling", "file": file, "reference_impedance": 60}
    assert small(ris_shape=(3, 1), passive_ris=True, channel=coupling).setup.ris_scattering == pytest.approx(expected)


@pytest.mark.parametrize("comment", ["!Data is not renormalized", "! Port Impedance 50 0 41.2 -3.5 50 0"])
def test_hfss_data_that_is_not_normalised_is_named(comment, tmp_path, recwarn):
    (file := tmp_path / "a.s3p").write_text(f"# GHz S RI\n{row(THREE)}! Port Impedance50 0 50 0 50 0\n")
    jf.load_touchstone(file, 28e9, 3)
    assert not recwarn
    file.write_text(f"# GHz S RI\n{row(THREE)}{comment}\n")
    with pytest.warns(jf.JrcupWarning, match="HFSS has not renormalised"):
        jf.load_touchstone(file, 28e9, 3)
