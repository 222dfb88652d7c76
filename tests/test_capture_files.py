import io
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io

import jrcup_framework as jf
from helpers import small
from scenes import with_bss

ML = jf.pipeline("ml")
CAPTURE = small().simulate(25, seed=0)


@pytest.fixture
def variables(tmp_path):
    jf.save_capture(CAPTURE, tmp_path / "clean.npz")
    return dict(np.load(tmp_path / "clean.npz"))


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            value = np.atleast_2d(value).T
            file[name] = (
                np.rec.fromarrays([value.real, value.imag], names="real,imag") if value.dtype.kind == "c" else value
            )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_npz(path, variables):
    with path.open("wb") as file:
        np.savez(file, **variables)


SAVERS = {
    "npz": save_npz,
    "v6": lambda path, variables: scipy.io.savemat(str(path), variables, appendmat=False),
    "v7": lambda path, variables: scipy.io.savemat(str(path), variables, False, do_compression=True, oned_as="column"),
    "v7.3": save_v73,
}
HABITS = {
    "as is": lambda name, value: value,
    "added axes": lambda name, value: value[None, ..., None],
    "floats": lambda name, value: value * 1.0,
    "single": lambda name, value: value.astype(np.complex64 if value.dtype.kind == "c" else np.float32),
    "scaled": lambda name, value: value * 1e9 if name == "y" else value,
}


@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize("saver", SAVERS)
def test_any_way_of_saving_gives_the_clean_result(tmp_path, variables, saver, habit):
    changed = {name: HABITS[habit](name, value) for name, value in variables.items()}
    SAVERS[saver](file := tmp_path / "my rün.1.DAT", changed | {"temperature": np.array(21.5)})
    assert ML.run(jf.load_capture(file)).ue_positions == pytest.approx(ML.run(CAPTURE).ue_positions, abs=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_round_trips(tmp_path, seed):
    rng = np.random.default_rng(seed)
    flags = {name: bool(rng.integers(2)) for name in ("known_tilt", "known_yaw", "known_clock_bias", "fully_digital")}
    sizes = {"transmissions": rng.integers(1, 4), "subcarriers": rng.integers(1, 4), "rf_shape": rng.integers(1, 3, 2)}
    devices = with_bss(rng.integers(1, 4)) | {"ue_positions": rng.uniform(0, 3, (rng.integers(1, 4), 3))}
    channel = ["line-of-sight", "mutual-coupling"][seed % 2]
    capture = small(**flags, **sizes, **devices, pilots=None, passive_ris=True, channel=channel).simulate(seed=seed)
    jf.save_capture(capture, file := tmp_path / ["a.npz", "a.MAT", "a.mat"][seed % 3])
    loaded = jf.load_capture(file)
    assert np.array_equal(loaded.samples, capture.samples)
    for name in ("pilots", "combiners", "ris_profiles", "bs_positions", "bs_orientations", "priors", "room", "periods"):
        np.testing.assert_allclose(getattr(loaded.setup, name), getattr(capture.setup, name), rtol=1e-15)
    assert loaded.setup.coupled_surface == capture.setup.coupled_surface


def test_optional_keys_may_be_left_out(tmp_path):
    capture = small(fully_digital=True, pilots=None).simulate(25, seed=0)
    jf.save_capture(capture, file := tmp_path / "a.npz")
    optional = ("pilots", "combiner", "ris_tilt_deg", "format_version")
    np.savez(file, **{name: value for name, value in np.load(file).items() if name not in optional})
    assert ML.run(jf.load_capture(file)).ue_positions == pytest.approx(ML.run(capture).ue_positions)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda v: v | {"y": v["y"].transpose(1, 0, 2)[..., :12].transpose(0, 2, 1)}, "y has shape.*swapped"),
        (lambda v: v | {"ris_profiles": v["ris_profiles"].T}, "ris_profiles has shape.*swapped"),
        (lambda v: v | {"y": v["y"] + np.inf}, "y holds infinity"),
        (lambda v: v | {"y": v["y"].real}, "y is real"),
        (lambda v: {"run": v}, "y is missing among its variables .run."),
        (lambda v: v | {"known_clock_bias_s": 100}, "looks like ns"),
        (lambda v: v | {"carrier_hz": 28}, "carrier_hz is 28, which looks like GHz"),
        (lambda v: v | {"bs_shape": [5.5, 4]}, "bs_shape must be two positive whole"),
        (lambda v: v | {"format_version": 5}, "upgrade"),
        (lambda v: v | {"room_m": np.array([{}], object)}, "never unpickled"),
        (lambda v: {name.replace("carrier_hz", "carier_hz"): v[name] for name in v}, "did you mean 'carrier_hz'"),
    ],
)
def test_bad_fields_name_the_file_the_field_and_the_remedy(tmp_path, variables, change, message):
    np.savez(tmp_path / "bad.npz", **change(variables))
    with pytest.raises(jf.InputError, match=f"bad.npz: .*{message}"):
        jf.load_capture(tmp_path / "bad.npz")


@pytest.mark.parametrize("saver", SAVERS)
def test_truncated_files_are_refused(tmp_path, variables, saver):
    SAVERS[saver](file := tmp_path / "cut", variables)
    whole = file.read_bytes()
    for length in (0, 3, 100, 600, len(whole) // 2, len(whole) - 9):
        file.write_bytes(whole[:length])
        with pytest.raises(jf.InputError, match="cut: "):
            jf.load_capture(file)


def test_a_huge_array_is_refused_from_its_header(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": (10**5,) * 3})
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("y.npy", header.getvalue())
    with pytest.raises(jf.InputError, match="past the limit"):
        jf.load_capture(tmp_path / "huge.npz")


def test_a_misspelt_optional_key_is_not_passed_over(tmp_path, variables):
    np.savez(tmp_path / "a.npz", **variables, known_ris_yaw=12)
    with pytest.warns(jf.JrcupWarning, match="did you mean 'known_ris_yaw_deg'"):
        jf.load_capture(tmp_path / "a.npz")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    (file := tmp_path / "a.npz").write_text("old")

    def full_disk(stream, **_):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(jf.InputError, match="No space left"):
        jf.save_capture(CAPTURE, file)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_the_authors_other_saves(outside_data):
    folder = outside_data / "authors"
    clean = ML.run(jf.load_capture(folder / "default_room.mat")).ue_positions
    for name in ("no_truth_single_v6.mat", "v7_3.mat"):
        assert ML.run(jf.load_capture(folder / "other_saves" / name)).ue_positions == pytest.approx(clean, abs=1e-5)
    with pytest.raises(jf.InputError, match="-v7"):
        jf.load_capture(folder / "other_saves/octave_text.mat")
    with pytest.raises(jf.InputError, match="needs the truth"):
        jf.load_scenario(folder / "other_saves/v7_3.mat")


def test_an_optional_key_saved_as_a_struct_is_refused(tmp_path):
    jf.save_capture(small().simulate(seed=0), file := tmp_path / "a.mat")
    variables = {name: value for name, value in scipy.io.loadmat(file).items() if name[0] != "_"}
    scipy.io.savemat(file, variables | {"room_m": {"low": [0, 0, 0], "high": [5, 5, 3]}})
    with pytest.raises(jf.InputError, match="room_m is a struct"):
        jf.load_capture(file)
