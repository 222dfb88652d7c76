"""Captures as CSI tools and software radios save them: plain HDF5, I and Q apart, and `profile_indices`."""

import json

import h5py
import numpy as np
import pytest

import jrcup_framework as jf
from helpers import python, small
from jrcup_framework.io.truth import load_truth
from test_capture_files import SAVERS as MATLAB_AND_NUMPY


def save_h5(path, variables, group="/", attributes=None, user_block=None, **options):
    """Small values become attributes of the node `attributes`, if one is named."""
    with h5py.File(path, "w", userblock_size=user_block) as file:
        home = file.require_group(group)
        for name, value in variables.items():
            if attributes is None or np.size(value) > 6:
                home.create_dataset(name, data=value, **(options if np.ndim(value) else {}))
        for name in [name for name in variables if name not in home]:
            file[attributes].attrs[name] = variables[name]


SAVERS = MATLAB_AND_NUMPY | {"hdf5": save_h5}


def whole_numbers(*shape):
    """Complex, and exact in int8."""
    rng = np.random.default_rng(shape)
    return rng.integers(1, 127, shape) * rng.choice([-1, 1], shape) + 1j * rng.integers(-127, 127, shape)


def pairs(values, dtype=float):
    return np.stack([values.real, values.imag], -1).astype(dtype)


def keys(packets=5, subcarriers=7, chains=3):
    return {
        "y": whole_numbers(packets, subcarriers, chains),
        "pilots": whole_numbers(packets, subcarriers),
        "combiner": whole_numbers(4, chains),
        "ris_profiles": whole_numbers(packets, 6),
        "carrier_hz": 5.5e9,
        "subcarrier_spacing_hz": 312.5e3,
        "bs_position_m": [0, 5, 3],
        "bs_orientation_deg": [0, 0, -90],
        "bs_shape": [2, 2],
        "bs_spacing_wavelengths": 0.5,
        "ris_shape": [3, 2],
        "ris_spacing_wavelengths": 0.5,
        "room_m": [[-6, -5, 0], [6, 5, 4]],
    }


def assert_holds(capture, saved):
    setup = capture.setup
    found = {"y": capture.samples[0, 0], "pilots": setup.pilots[0], "combiner": setup.combiners[0]}
    found |= {"ris_profiles": setup.ris_profiles, "room_m": setup.room, "carrier_hz": setup.carrier}
    for key, value in found.items():
        assert np.array_equal(value, saved[key]), key


@pytest.fixture
def file(tmp_path):
    return tmp_path / "run.dat"


@pytest.fixture
def load(file):
    def saved_and_loaded(variables, saver="npz", **options):
        SAVERS[saver](file, variables, **options)
        return jf.load_capture(file)

    return saved_and_loaded


@pytest.mark.parametrize(
    "habit",
    [
        {},
        {"attributes": "/"},
        {"attributes": "y"},
        {"group": "run 1"},
        {"group": "day/run", "attributes": "/"},
        {"group": "run", "attributes": "run"},
        {"compression": "gzip", "shuffle": True, "fletcher32": True},
        {"compression": "lzf"},
        {"user_block": 512},
        {"user_block": 4096},
    ],
    ids=str,
)
def test_plain_hdf5_keeps_its_order_of_axes(load, habit):
    # With equal lengths, a transposed array would pass every check of its shape.
    saved = keys(4, 4, 4)
    assert_holds(load(saved | {"operator": "Ann"}, "hdf5", **habit), saved)


@pytest.mark.parametrize("saver", ["hdf5", "npz"])
@pytest.mark.parametrize("names", ["r i", "real imag", "Re Im", "I Q"])
@pytest.mark.parametrize("dtype", ["i1", ">i2", "f2", "f4"])
def test_records_of_i_and_q_go_by_their_names(load, saver, names, dtype):
    saved, (i, q) = keys(), names.split()
    for order in ([i, q], [q, i]):
        y = np.empty(saved["y"].shape, [(name, dtype) for name in order])
        y[i], y[q] = saved["y"].real, saved["y"].imag
        assert_holds(load(saved | {"y": y}, saver), saved)


def test_soft_links_empty_values_json_text_and_other_data(file):
    saved = keys()
    save_h5(file, {("raw/csi" if name == "y" else name): value for name, value in saved.items()})
    with h5py.File(file, "r+") as h5:
        h5["y"], h5["raw/latest"] = h5py.SoftLink("raw/latest"), h5py.SoftLink("csi")
        h5["video"], h5["track/y"] = h5py.ExternalLink("absent.h5", "/"), [1.0, 2.0]
        h5["known_ris_yaw_deg"] = h5.attrs["ris_tilt_deg"] = h5py.Empty("f")
        h5.attrs.update(carrier_hz=[5.5e9], effects_json='[{"name": "frequency-offset"}]')
    assert_holds(capture := jf.load_capture(file), saved)
    assert (capture.setup.known_ris_yaw, len(capture.setup.effects)) == (None, 1)


def test_a_matlab_file_without_its_header_is_still_transposed(file):
    saved = keys(4, 4, 4)
    save_h5(file, {name: np.atleast_2d(value).T for name, value in saved.items()})
    with h5py.File(file, "r+") as h5:
        for node in h5.values():
            node.attrs["MATLAB_class"] = np.bytes_("double")
    assert_holds(jf.load_capture(file), saved)


def virtual(h5, other):
    layout = h5py.VirtualLayout((2, 3), "i8")
    layout[:] = h5py.VirtualSource(other, "room_m", (2, 3))
    h5.create_virtual_dataset("room_m", layout)


def unknown_compression(h5, _):
    node = h5.create_dataset("room_m", (2, 3), "f8", chunks=(2, 3), compression=300, allow_unknown_filter=True)
    node.id.write_direct_chunk((0, 0), bytes(48))


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda h5, other: h5.update(room_m=h5py.ExternalLink(other, "room_m")), "is a link to another file"),
        (lambda h5, other: h5.update(a=h5py.ExternalLink(other, "/"), room_m=h5py.SoftLink("/a/room_m")), "another"),
        (lambda h5, other: h5.create_dataset("room_m", (2, 3), "f8", external=[(other, 0, 48)]), "another file"),
        (virtual, "another file"),
        (unknown_compression, "gzip"),
        (lambda h5, _: h5.update(room_m=h5py.SoftLink("/room_m")), "leads nowhere"),
        (lambda h5, _: h5.update(room_m=h5py.SoftLink("/gone")), "leads nowhere"),
        (lambda h5, _: h5.create_group("room_m"), "is a group"),
        (lambda h5, _: h5.attrs.update(room_m="6 x 5 x 4"), "must hold numbers"),
        (lambda h5, _: h5.update(room_m=np.zeros(3, [("low", "f8"), ("high", "f8")])), r"records of \(low, high\)"),
        (lambda h5, _: h5.create_dataset("room_m", (10**5,) * 3, "f4", chunks=True), "past the limit"),
        (lambda h5, _: h5.create_group("site").attrs.update(room_m=np.eye(2, 3)), "in the group /site"),
        (lambda h5, _: (h5.update(room_m=np.eye(2, 3)), h5.attrs.update(room_m=np.ones((2, 3)))), "saved twice"),
    ],
)
def test_a_bad_hdf5_key_is_named(file, tmp_path, add, message):
    save_h5(other := str(tmp_path / "other.h5"), keys())
    save_h5(file, {name: value for name, value in keys().items() if name != "room_m"})
    with h5py.File(file, "r+") as h5:
        add(h5, other)
    with pytest.raises(jf.InputError, match=f"run.dat: room_m .*{message}"):
        jf.load_capture(file)


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda h5: h5.update({"a/y": [1j], "b/y": [1j]}), "y is in both /a and /b"),
        (lambda h5: h5.update({"run/csi": [1j], "run/carrier_hz": 5e9}), "y is missing among its variables .*csi"),
        (lambda h5: h5.update(run=h5py.ExternalLink("other.h5", "/")), "run is a link to another file"),
        (lambda h5: h5.create_group("y").attrs.update(OCTAVE_NEW_FORMAT=1), "Octave.*-v7"),
    ],
)
def test_hdf5_without_one_y_is_refused(file, add, message):
    with h5py.File(file, "w") as h5:
        add(h5)
    with pytest.raises(jf.InputError, match=message):
        jf.load_capture(file)


def test_truncated_hdf5_is_refused(file):
    save_h5(file, keys())
    whole = file.read_bytes()
    for length in (8, 600, len(whole) // 2, len(whole) - 9):
        file.write_bytes(whole[:length])
        with pytest.raises(jf.InputError, match="truncated"):
            jf.load_capture(file)


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize("dtype", [np.int8, np.int16, np.float32])
@pytest.mark.parametrize(
    "sizes", [(5, 7, 3), (5, 7, 2), (5, 7, 1), (5, 5, 1), (5, 5, 2), (5, 1, 2), (2, 2, 2)], ids=str
)
def test_i_and_q_as_a_last_axis(load, saver, dtype, sizes):
    saved = keys(*sizes)
    apart = {key: pairs(saved[key], dtype) for key in ("y", "pilots", "combiner", "ris_profiles")}
    assert_holds(load(saved | apart, saver), saved)


@pytest.mark.parametrize("shape", [(5, 7, 2), (5, 7, 1, 2), (1, 1, 5, 7, 1, 2), (5, 7, 2, 1)])
def test_i_and_q_of_one_chain_with_any_singleton_axes(load, shape):
    saved = keys(chains=1)
    assert_holds(load(saved | {"y": pairs(saved["y"]).reshape(shape)}), saved)


def test_i_and_q_with_several_ues_and_riss(load):
    y, profiles, scattering = whole_numbers(2, 5, 7, 3), whole_numbers(2, 5, 6), whole_numbers(2, 6, 6) / 1e4
    capture = load(keys() | {"y": pairs(y), "ris_profiles": pairs(profiles), "ris_scattering": pairs(scattering)})
    assert np.array_equal(capture.samples[0], y)
    assert np.array_equal([ris.profiles for ris in capture.setup.riss], profiles)
    assert np.array_equal([ris.scattering for ris in capture.setup.riss], scattering)


@pytest.mark.parametrize("shape", [(4, 2), (1, 4, 2), (4, 1, 2)])
def test_real_weights_of_two_chains_and_real_pilots_of_two_subcarriers_stay_real(load, shape):
    saved = keys(5, 2, 2)
    saved |= {key: saved[key].real for key in ("combiner", "pilots")}
    for y in (saved["y"], pairs(saved["y"])):
        assert_holds(
            load(saved | {"y": y, "combiner": saved["combiner"].reshape(shape), "pilots": [saved["pilots"]]}), saved
        )


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize("sizes", [(5, 7, 2), (5, 2, 2), (5, 5, 2), (5, 2, 1)], ids=str)
def test_a_real_y_is_not_taken_for_i_and_q(load, saver, sizes):
    saved = keys(*sizes)
    with pytest.raises(jf.InputError, match="y is real"):
        load(saved | {"y": saved["y"].real}, saver)


@pytest.mark.parametrize(
    ("key", "change", "message"),
    [
        ("y", lambda y: (pairs(y) + 128).astype(np.uint8), "y holds unsigned"),
        ("y", lambda y: pairs(y.real), "y is real"),
        ("y", lambda y: pairs(y) * [1, 0] + [0, np.inf], "y holds infinity"),
        ("y", lambda y: np.moveaxis(pairs(y), -1, 1), "y has shape.*put it last"),
        ("y", lambda y: pairs(y.T), r"y has shape.*swapped.*saved as \(3, 7, 5, 2\)"),
        ("ris_profiles", lambda profiles: pairs(profiles.T), "ris_profiles has shape.*order"),
    ],
)
def test_bad_i_and_q(load, key, change, message):
    with pytest.raises(jf.InputError, match=message):
        load(keys() | {key: change(keys()[key])})


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize("version", [{}, {"format_version": 3}])
def test_profile_indices_give_each_packet_its_row(load, tmp_path, saver, version):
    a, b, c, _ = rows = whole_numbers(4, 6)
    capture = load(
        keys() | version | {"ris_tilt_deg": [0, 0], "ris_profiles": rows, "profile_indices": [2.0, 2, 0, 1, 0]}, saver
    )
    assert_holds(capture, keys() | {"ris_profiles": [c, c, a, b, a]})
    jf.save_capture(capture, tmp_path / "again.npz")
    assert np.load(tmp_path / "again.npz")["format_version"] == 1


def test_profile_indices_serve_every_ris(load, tmp_path):
    rows = whole_numbers(2, 3, 6)
    capture = load(keys() | {"ris_profiles": rows, "profile_indices": np.uint8([0, 0, 2, 2, 1])})
    for ris, (a, b, c) in zip(capture.setup.riss, rows, strict=True):
        assert np.array_equal(ris.profiles, [a, a, c, c, b])
    jf.save_capture(capture, tmp_path / "again.npz")
    assert np.load(tmp_path / "again.npz")["format_version"] == 2


@pytest.mark.parametrize(
    ("indices", "message"),
    [
        ([0, 1, 2, 2], "5 packets, but profile_indices has 4 entries"),
        ([0, 1, 1.5, 2, 2], "profile_indices holds 1.5 for packet 2; give whole"),
        ([0, -1, 1, 2, 2], "profile_indices holds -1 for packet 1"),
        ([0, np.nan, 1, 2, 2], "profile_indices holds NaN"),
        ([1, 1, 2, 3, 3], "profile_indices holds 3 for packet 3.*0 to 2.*MATLAB"),
        ([0, 1, 2, 3, 3], "0 to 2; save every profile"),
        (np.zeros((5, 2)), "profile_indices has shape"),
        ([], "5 packets, but ris_profiles has 3 rows.*profile_indices"),
    ],
)
def test_bad_profile_indices(load, indices, message):
    with pytest.raises(jf.InputError, match=message):
        load(keys() | {"ris_profiles": whole_numbers(3, 6), "profile_indices": indices})


def test_profile_indices_are_suggested_when_the_profiles_are_as_many_as_the_subcarriers(load):
    saved = keys(14, 7, 1)
    for y in (saved["y"], pairs(saved["y"][..., 0])):
        with pytest.raises(jf.InputError, match=r"14 packets.*profile_indices"):
            load(saved | {"y": y, "ris_profiles": whole_numbers(7, 6)})


def test_misspelt_profile_indices_are_not_passed_over(load):
    with pytest.warns(jf.JrcupWarning, match="did you mean 'profile_indices'"):
        load(keys() | {"profile_index": [4, 3, 2, 1, 0]})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("saver", SAVERS)
def test_harmless_keys_are_ignored(load, saver):
    harmless = {"downlink": False, "ue_shape": [1, 1], "precoder": [], "known_ue_orientation_std_deg": 1}
    harmless |= {"time_s": 12.5, "transmission_times_s": np.arange(5), "true_ue_velocity_m_s": [1, 0, 0]}
    assert_holds(load(keys() | harmless, saver), keys())


def test_from_a_radios_file_to_the_true_position(tmp_path, file):
    scenario, sent = small(), [0, 0, 1, 2, 2, 2, 4, 5, 6, 7, 8, 9, 10, 11, 3]
    jf.save_capture(scenario.simulate(40, seed=0), tmp_path / "clean.npz", truth=scenario.scene)
    saved = dict(np.load(tmp_path / "clean.npz"))
    assert saved.pop("format_version") == 2
    y = pairs(saved["y"][sent] * 30000 / abs(saved["y"]).max()).round().astype(np.int16)
    save_h5(file, saved | {"y": y, "pilots": saved["pilots"][sent], "profile_indices": sent}, "run", attributes="/")
    assert load_truth(file, jf.load_capture(file).setup).ue_positions.tolist() == [[2.5, 1.5, 1]]
    answer = json.loads(python("-m", "jrcup_framework.cli", "estimate", file, "--pipeline", "ml", "--json").stdout)
    assert answer["ue_positions_m"][0] == pytest.approx([2.5, 1.5, 1], abs=0.05)
