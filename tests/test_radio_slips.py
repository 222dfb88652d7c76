"""Slips of real radios: packets out of step, taps, faults of single chains, and IQ imbalance."""

import re

import attrs
import numpy as np
import pytest

import jrcup_framework as jf
import radios
from helpers import small, ue_error
from jrcup_framework.io import checking
from jrcup_plugins.slips.screening import likely_slip
from scenes import random_room, with_echoes
from slips import RADIO_FAULTS, RADIOS, changed, slip_doubt, with_image, with_rows

AUTO = jf.pipeline("auto")
ROOMS = {name: random_room(np.random.default_rng(2), **keys) for name, keys in RADIOS.items()}
CLEAN = {name: scenario.simulate(seed=0) for name, scenario in ROOMS.items()}


def doubt(capture):
    return slip_doubt(capture)


def assert_right(fix, scenario):
    assert fix.status == "ok", fix.reason
    assert ue_error(fix, scenario) < 4 * fix.ue_position_std[0]


@pytest.mark.parametrize("radio", RADIOS)
def test_each_fault_is_named_and_nothing_else_is(radio):
    for name, fault in RADIO_FAULTS.items():
        if radio != "one antenna" or not re.search("chain|cable|-35", name):
            capture, pattern = fault(CLEAN[radio], np.random.default_rng(0))
            assert re.search(pattern or "^$", doubt(capture)), name


def test_echoes_and_a_band_response_are_no_slip():
    for seed in range(12):
        scenario = with_echoes(random_room(rng := np.random.default_rng(seed), **RADIOS["2 × 2"]), 2)
        capture = scenario.simulate(seed=rng)
        assert not any(doubt(RADIO_FAULTS[name](capture, rng)[0]) for name in ("clean", "tone rotation", "filter"))


def test_a_spur_is_not_taken_for_a_tap():
    samples = CLEAN["one antenna"].samples.copy()
    samples[..., 16, :] = 20 * abs(samples).mean()
    assert not doubt(changed(CLEAN["one antenna"], samples))


@pytest.mark.parametrize(
    ("rows", "packet", "listed"),
    [
        (np.r_[0, 2:32], 1, "0, 2 to 31. Put back"),
        (np.r_[:29, 30, 31], 29, "0 to 28, 30 to 31. Put back"),
        (np.r_[:10, 12:32], 10, "0 to 9, 12 to 31. Put back"),
        (np.r_[0, :31], 1, "0, 0 to 30"),
        (np.r_[:31, 30], 31, "0 to 30, 30"),
        (np.r_[:8, 7:20, 21:32], 8, "0 to 7, 7 to 19, 21 to 31"),
    ],
)
@pytest.mark.slow
def test_packets_out_of_step_are_listed_and_mended(rows, packet, listed):
    capture = with_rows(CLEAN["4 × 4"], rows)
    fix = AUTO.run(capture)
    assert fix.status != "ok" and f"out of step from packet {packet} on" in fix.reason
    assert f"give profile_indices, the row of ris_profiles that each packet had: {listed}" in fix.reason
    assert_right(AUTO.run(likely_slip(capture.link()).mended(capture)), ROOMS["4 × 4"])


def test_declared_errors_in_the_cells_do_not_hide_a_repeated_packet(tmp_path):
    jf.save_capture(with_rows(CLEAN["4 × 4"], np.r_[:29, 28:31]), file := tmp_path / "a.npz")
    np.savez(file, **np.load(file), element_phase_std_deg=20)
    fix = AUTO.run(jf.load_capture(file))
    assert fix.status != "ok" and "out of step from packet 29 on" in fix.reason


@pytest.mark.parametrize("radio", ["one antenna", "4 × 4"])
@pytest.mark.parametrize("centred", [False, True])
def test_taps_are_named_and_mended(radio, centred):
    taps = np.fft.ifft(np.fft.ifftshift(CLEAN[radio].samples, 3), axis=3)
    capture = changed(CLEAN[radio], np.fft.fftshift(taps, 3) if centred else taps)
    fix = AUTO.run(capture)
    assert fix.status != "ok" and "taps in place of subcarriers" in fix.reason and "fftshift(fft(y))" in fix.reason
    assert_right(AUTO.run(likely_slip(capture.link()).mended(capture)), ROOMS[radio])


def test_a_weak_chain_in_the_same_noise_is_named_with_its_loss():
    signal = ROOMS["2 × 2"].simulate(np.inf, seed=0).samples
    signal = signal * np.vdot(signal, CLEAN["2 × 2"].samples) / np.vdot(signal, signal)
    capture = changed(CLEAN["2 × 2"], CLEAN["2 × 2"].samples - signal * [0, 0, 1 - 10 ** (-3 / 20), 0])
    assert "RF chain 2 is 3.0 dB weaker" in AUTO.run(capture).reason


def test_cables_behind_a_combiner_at_the_second_bs():
    poses = {"bs_position_m": [[0.3, 5, 3.2], [0, -5, 3]], "bs_orientation_deg": [[4, 7, -100], [0, 0, 90]]}
    capture = small(snr_db=35, **poses).simulate(seed=0)
    samples = capture.samples.copy()
    samples[1][..., [1, 4]] = samples[1][..., [4, 1]]
    slip = likely_slip((faulty := changed(capture, samples)).link(1))
    assert "chains 1 and 4 of BS 1 are swapped" in slip.name
    assert (slip.mended(faulty).samples == capture.samples).all()


@pytest.mark.parametrize(
    ("order", "name", "rival"), [([1, 0, 2, 3], "0 and 1", "2 and 3"), ([3, 1, 2, 0], "0 and 3", None)]
)
def test_cables_that_a_small_array_cannot_tell_apart_need_a_known_place(tmp_path, order, name, rival):
    scenario = ROOMS["2 × 2"]
    capture = changed(CLEAN["2 × 2"], CLEAN["2 × 2"].samples[..., order])
    if rival:
        assert all(words in AUTO.run(capture).reason for words in (name, rival, "cannot tell which"))
    jf.save_capture(capture, file := tmp_path / "a.npz")
    np.savez(file, **np.load(file), true_ue_position_m=scenario.ue_positions)
    (slip,) = jf.check_capture(file).slips
    assert slip.slip == f"the cables of RF chains {name} are swapped"
    assert_right(slip.fix, scenario)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("plain", [False, True])
def test_the_mirror_image_is_named_and_taken_out(seed, plain):
    clean, rng = CLEAN["4 × 4"], np.random.default_rng(seed)
    symbols = 1j ** rng.integers(1 if plain else 4, size=clean.setup.pilots.shape)
    clean = changed(clean, clean.samples * symbols[..., None], pilots=clean.setup.pilots * symbols)
    capture, _ = with_image(clean, rng, -25)
    assert "mirror image of the one opposite DC, at -25 dB, as from IQ imbalance" in doubt(capture)
    before, after = (own.samples - clean.samples for own in (capture, likely_slip(capture.link()).mended(capture)))
    assert np.linalg.norm(after) < 0.3 * np.linalg.norm(before)


def test_check_runs_auto_a_few_times_only(monkeypatch):
    names, located = [], checking._located
    monkeypatch.setattr(checking, "_located", lambda own, method=None: names.append(method) or located(own, method))
    assert jf.check_capture(CLEAN["4 × 4"]).equal_readings
    assert names.count(None) == 1


def jittering():
    """A capture in which each packet has its own timing and phase, with the UE at a measured place."""
    scenario = radios.room(rng := np.random.default_rng(2), "array", under_db=20)
    capture = scenario.simulate(seed=0)
    samples = radios.delayed(capture.samples[0, 0], 3e-8 * rng.normal(size=(32, 1, 1)))
    setup = attrs.evolve(capture.setup, known_ue_positions=scenario.ue_positions)
    return scenario, setup, samples * np.exp(2j * np.pi * rng.random((32, 1, 1)))


@pytest.mark.parametrize(
    ("slip", "name"),
    [
        (lambda y: np.fft.ifftshift(y, axes=1), "FFT order"),
        (lambda y: y[[*range(5), *range(6, 32), 31]], "lost"),
        (lambda y: y.reshape(32, 64, 4, 4)[:, :, ::-1].reshape(y.shape), "mirrored along y"),
    ],
)
@pytest.mark.slow
def test_the_check_finds_a_slip_behind_the_packets_jitter(slip, name):
    scenario, setup, samples = jittering()
    (found,) = jf.check_capture(jf.Capture(setup, slip(samples))).slips
    assert name in found.slip
    assert_right(found.fix, scenario)
