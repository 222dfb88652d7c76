"""Real radios: their faults as effects, the outliers among their packets, and chains that go missing."""

import json
import math

import attrs
import numpy as np
import pytest

import jrcup_framework as jf
import radios
from helpers import small, ue_error
from jrcup_framework.toolkit import align_packets, whitened
from radios import OF_CHAINS, TRAITS, delayed, droop, room

AUTO = jf.pipeline("auto")
CARD = ("packet-phases", "packet-gains", "packet-timing", "band-response")


def located(scenario, fault, seed=0):
    capture = scenario.simulate(seed=seed)
    return AUTO.run(jf.Capture(capture.setup, fault(capture.samples[0, 0])))


def assert_near_the_bound(fix, scenario, factor=1.3):
    assert fix.status == "ok", fix.reason
    assert ue_error(fix, scenario) < 4 * fix.ue_position_std[0] < 4 * factor * scenario.bounds().ue_positions[0]


@pytest.fixture(scope="module", params=list(radios.DEPLOYMENTS))
def scenario(request):
    return room(np.random.default_rng(1), request.param, under_db=20)


@pytest.fixture(scope="module")
def array():
    return room(np.random.default_rng(2), "array", under_db=15)


def test_the_simulated_receiver_is_the_literal_one():
    plain, rng = small(), np.random.default_rng(0)
    packets, subcarriers, chains = (
        clean := plain.realization.capture(10, np.random.default_rng(5)).samples[0, 0]
    ).shape
    offsets = (np.arange(subcarriers) - (subcarriers - 1) / 2) * plain.subcarrier_spacing
    timing, gains_db, cables = (
        1e-8 * rng.normal(size=packets),
        rng.normal(size=packets - 1),
        1e-9 * rng.normal(size=chains),
    )
    jumps = np.pi * rng.integers(2, size=(packets, chains))
    effects = [
        {"name": "packet-timing", "values": {"delays_s": timing, "mean": 0}},
        {"name": "clock-drift", "values": {"step_s": 2e-10}},
        {"name": "packet-gains", "values": {"gains_db": gains_db}},
        {"name": "chain-delays", "values": {"delays_s": cables}},
        {"name": "chain-jumps", "values": {"phases_rad": jumps, "gains_db": 0, "usual": 0}},
        {"name": "iq-imbalance", "level_db": -20, "phase_deg": 90},
    ]
    expected = np.empty_like(clean)
    for g, k, n in np.ndindex(clean.shape):
        delay, gain = timing[g] + 2e-10 * (g - (packets - 1) / 2) + cables[n], 10 ** ([0, *gains_db][g] / 20)
        expected[g, k, n] = clean[g, k, n] * gain * np.exp(1j * jumps[g, n] - 2j * np.pi * offsets[k] * delay)
    # The noise goes through the receiver too.
    simulated = plain.replace(effects=effects).realization.capture(10, np.random.default_rng(5)).samples[0, 0]
    assert simulated == pytest.approx(expected + 0.1j * expected[:, ::-1].conj(), rel=1e-9, abs=0)


def test_crosstalk_clipping_and_quantisation_are_the_literal_ones():
    plain = small(pilots=np.exp(2j * np.pi * np.random.default_rng(0).random(small().setup.pilots.shape[1:])))
    clean = plain.simulate(math.inf).samples[0, 0]

    def under(**effect):
        return plain.replace(effects=[effect | {"receiver": "unaware"}]).simulate(math.inf).samples[0, 0]

    leaked = clean.copy()
    leaked[..., 1:] += (0.01 + 0.02j) * clean[..., :-1]
    leaked[..., :-1] += (0.01 + 0.02j) * clean[..., 1:]
    assert under(name="crosstalk", values={"leaks": [0.01, 0.02]}) == pytest.approx(leaked, rel=1e-9, abs=0)
    before, after = (np.fft.ifft(own, axis=1) for own in (clean, under(name="clipping", level=1.5)))
    limit = 1.5 * np.sqrt(np.mean(abs(before) ** 2) / 2)
    assert after.real / limit == pytest.approx(np.clip(before.real / limit, -1, 1), abs=1e-9)
    rounded = under(name="quantisation", bits=4)[3]
    levels = rounded.imag * 7 / max(abs(clean[3].real).max(), abs(clean[3].imag).max())
    assert (
        levels == pytest.approx(np.rint(levels), abs=1e-9) and abs(rounded - clean[3]).max() < abs(clean[3]).max() / 9
    )


def test_the_bound_under_packet_faults_is_that_of_a_literal_jacobian():
    """One antenna, with the RIS's path within a resolution cell of the direct one, where the faults cost most."""
    plain = room(np.random.default_rng(3), "one antenna", under_db=20).replace(subcarrier_spacing=2.5e5)
    setup, bounds = plain.setup, plain.bounds()
    signal = plain.realization.signal[0, 0, :, :, 0]
    channel = jf.model.LinkMap(setup, [(0, 0)]).geometry(plain.scene.parameters(setup)).parameters[0]
    slopes, where = -2j * np.pi * setup.subcarrier_offsets, jf.model.Channel

    def path(delay, cosines=None):
        return np.outer(
            np.ones(len(signal)) if cosines is None else setup.ris_aperture.response(cosines), np.exp(slopes * delay)
        )

    at_ris = channel[where.RIS_COSINES]
    paths = [path(channel[where.DIRECT_DELAY]), path(channel[where.REFLECTED_DELAY], at_ris)]
    gains = np.linalg.lstsq(np.reshape(paths, (2, -1)).T, signal.ravel())[0]
    turned = [path(channel[where.REFLECTED_DELAY], at_ris + step) - paths[1] for step in 1e-7 * np.eye(2)]
    own = [
        *(gains[1] * change / 1e-7 for change in turned),
        *(own * slopes * gain for own, gain in zip(paths, gains, strict=True)),
    ]
    own += [turn * one for one in paths for turn in (1, 1j)]
    faults = [
        np.outer(packet, shape) * signal
        for packet in np.eye(len(signal))[1:]
        for shape in (1 + 0 * slopes, 1j + 0 * slopes, slopes)
    ]

    def std_of_cosines(columns):
        rows = np.reshape(columns, (len(columns), -1))
        sizes = np.linalg.norm(rows, axis=1)
        variances = np.linalg.inv((rows.conj() @ rows.T).real / sizes / sizes[:, None]).diagonal() / sizes**2
        return np.sqrt(variances[:2].sum())

    effects = ["packet-phases", {"name": "packet-gains", "std_db": 0}, {"name": "packet-timing", "std_s": 0}]
    ratio = plain.replace(effects=effects).bounds().channel[0, 0, -1] / bounds.channel[0, 0, -1]
    assert ratio > 1.5 and ratio == pytest.approx(std_of_cosines(own + faults) / std_of_cosines(own), rel=1e-4)


@pytest.mark.parametrize("noise_follows", [True, False])
def test_a_card_that_is_not_declared_is_located_at_the_bound(scenario, noise_follows):
    rng, signal = np.random.default_rng(0), scenario.realization.signal[0, 0]
    gains = 10 ** (3 * rng.normal(size=(32, 1, 1)) / 20) * np.exp(2j * np.pi * rng.random((32, 1, 1)))
    gains /= np.sqrt(np.mean(abs(gains) ** 2))
    heard = delayed(signal * gains * droop(64, 2), 15e-9 * rng.normal(size=(32, 1, 1)))
    fix = located(scenario, lambda samples: heard + (samples - signal) * (gains if noise_follows else 1))
    assert_near_the_bound(fix, scenario)
    assert fix.model == CARD


@pytest.mark.parametrize(
    ("trait", "strength", "model"),
    [
        ("timing, ns", 0.2, "packet-timing"),
        ("drift, ns", 12, "clock-drift"),
        ("tone rotation, deg", 90, "band-response"),
    ],
)
def test_the_simplest_effect_is_kept(scenario, trait, strength, model):
    fix = located(scenario, lambda samples: TRAITS[trait][1](samples, strength, np.random.default_rng(0)))
    assert_near_the_bound(fix, scenario)
    assert fix.model == (model,)


@pytest.mark.parametrize(
    ("trait", "strength", "model"), [("chain delays, ns", 3, "chain-delays"), ("chain flips", 0.1, "chain-jumps")]
)
def test_faults_of_the_chains_are_found(array, trait, strength, model):
    fix = located(array, lambda samples: OF_CHAINS[trait][1](samples, strength, np.random.default_rng(0)))
    assert_near_the_bound(fix, array)
    assert model in fix.model and "echoes" not in fix.model


@pytest.mark.parametrize(
    "name", ["packet-timing", "clock-drift", "packet-gains", "band-response", "iq-imbalance", "crosstalk"]
)
def test_ml_allows_for_what_is_declared(array, name):
    declared = array.replace(effects=[name])
    fix = jf.pipeline("ml").run(declared.realization.capture(None, np.random.default_rng(0)))
    assert_near_the_bound(fix, declared)


def test_the_mean_of_the_timings_is_not_known(array):
    """It cannot be told from the clock bias, so a known bias helps only as far as that mean is small."""
    told, delays = array.replace(known_clock_bias=True), 10e-9 * np.random.default_rng(0).normal(size=(32, 1, 1))
    fix = located(told, lambda samples: delayed(samples, delays - delays.mean() + 10e-9 / np.sqrt(32)))
    assert told.bounds().ue_positions[0] < array.bounds().ue_positions[0] / 2
    assert_near_the_bound(fix, array)


def test_each_ue_has_faults_of_its_own(array):
    both = array.replace(ue_positions=array.ue_positions + np.array([[0, 0, 0], [0.5, 0.3, -0.1]]))
    samples = (capture := both.simulate(seed=0)).samples.copy()
    samples[0, 0] = delayed(samples[0, 0], 20e-9 * np.linspace(-1, 1, 32)[:, None, None])
    samples[0, 1] = delayed(samples[0, 1], 10e-9 * np.random.default_rng(0).normal(size=(32, 1, 1)))
    samples[0, 1, 7] = np.random.default_rng(0).permutation(samples[0, 1, 7])
    fix = AUTO.run(jf.Capture(capture.setup, samples))
    assert (fix.status, fix.model) == ("ok", ("packet-timing",)) and "UE 1: left out" in fix.reason
    assert (np.linalg.norm(fix.ue_positions - both.ue_positions, axis=1) < 4 * fix.ue_position_std).all()


def test_outliers_of_each_kind_are_left_out_and_named(array):
    def spoilt(samples):
        samples, rng = samples.copy(), np.random.default_rng(0)
        samples[[4, 19]] = samples[[4, 19]][..., rng.permutation(16)]
        samples[:, 32] = 20 * samples.std()
        return samples

    fix = located(array, spoilt)
    assert_near_the_bound(fix, array)
    assert fix.reason == "left out, as unlike the others: packets 4, 19 and subcarrier 32" and not fix.model
    assert fix.estimates[0].candidates[0].outliers == jf.Outliers(packets=[19, 4], subcarriers=[32])


@pytest.mark.parametrize("seed", [0, 3])
def test_a_bad_packet_is_left_out_where_only_the_phases_drift(seed):
    array = room(rng := np.random.default_rng(seed), "array")

    def spoilt(samples):
        samples = samples * np.exp(2j * np.pi * rng.random((32, 1, 1)))
        samples[9] = samples[9, :, ::-1].copy()
        return samples

    fix = located(array, spoilt)
    assert_near_the_bound(fix, array)
    assert (fix.model, fix.estimates[0].candidates[0].outliers) == (("packet-phases",), jf.Outliers(packets=[9]))


@pytest.mark.filterwarnings("error")
def test_a_gap_is_filled_beside_a_dead_chain(array):
    samples = (capture := array.simulate(seed=0)).samples.copy()
    samples[..., 5], samples[0, 0, 20, :, 3] = 0, np.nan
    error = jf.Capture(capture.setup, samples).samples[0, 0, 20, :, 3] - capture.samples[0, 0, 20, :, 3]
    assert np.mean(abs(error) ** 2) < 4 * array.noise_power


def test_a_chain_that_hears_an_interferer_alone_is_left_out(array):
    def spoilt(samples):
        noise = np.random.default_rng(0).normal(size=(*samples.shape[:2], 2)) @ [1, 1j]
        return samples + (np.arange(16) == 6) * noise[..., None] * samples.std() / 10

    fix = located(array, spoilt)
    assert_near_the_bound(fix, array)
    assert fix.reason.endswith("RF chain 6")


@pytest.mark.slow
def test_outliers_stay_in_when_asked(array):
    samples = (capture := array.simulate(seed=0)).samples.copy()
    samples[0, 0, 4] += samples.std() * np.random.default_rng(0).normal(size=(64, 16))
    spoilt = jf.Capture(capture.setup, samples)
    assert "packet 4" in AUTO.run(spoilt).reason
    assert "left out" not in AUTO.with_options({"model-choice.leave_out": False}).run(spoilt).reason


@pytest.mark.parametrize("given", [{"packets": [-1]}, {"chains": [0.5]}, {"subcarriers": "3"}])
def test_outliers_are_whole_numbers(given):
    with pytest.raises(jf.InputError, match="whole numbers from 0"):
        jf.Outliers(**given)


@pytest.mark.parametrize("seed", range(12))
def test_clean_captures_keep_no_fault(seed):
    rng = np.random.default_rng(seed)
    fix = AUTO.run(room(rng, list(radios.DEPLOYMENTS)[seed % 2]).simulate(seed=rng))
    assert fix.model == () and "left out" not in fix.reason


def test_a_missing_chain_costs_only_its_own_samples(array, tmp_path):
    capture, gaps = array.simulate(seed=0), np.random.default_rng(0).integers(4, size=32)
    samples = capture.samples[0, 0].copy()
    samples[np.arange(32), :, gaps] = np.nan
    jf.save_capture(lacking := jf.Capture(capture.setup, samples), tmp_path / "lacking.npz")
    assert np.array_equal(np.load(tmp_path / "lacking.npz")["y"], samples, equal_nan=True)
    assert lacking.left_out == ("RF chains 0 to 3 in some of 32 transmissions",) and lacking.setup.pilots.all()
    fix = AUTO.run(jf.load_capture(tmp_path / "lacking.npz"))
    assert_near_the_bound(fix, array, 1.15)
    # The stand-ins have no weight, so others in their place give the same fix.
    is_gap, level = np.isnan(samples), np.sqrt(array.noise_power)
    other = jf.Capture(
        lacking.setup, lacking.samples[0, 0] + is_gap * level * 0.3 * (1 + np.arange(32) % 3)[:, None, None]
    )
    moved = np.linalg.norm(AUTO.run(other).ue_positions - fix.ue_positions)
    assert moved < 0.1 * fix.ue_position_std[0]


def test_alignment_recovers_timings_and_gains_on_an_uneven_band():
    rng, indices = np.random.default_rng(0), np.r_[-28:0:2, -1:28:2, 28]
    channel = rng.normal(size=(30, 3, 2)) @ [0.2, 0.2j] + 1
    delays, gains = 4e-8 * rng.normal(size=20), np.exp(0.3 * rng.normal(size=(20, 3)) + 7j * rng.random((20, 3)))
    found = align_packets(
        gains[:, None] * np.exp(-2j * np.pi * 312.5e3 * np.outer(delays, indices))[..., None] * channel,
        indices,
        312.5e3,
    )
    assert found.delays == pytest.approx(delays - delays.mean(), abs=1e-15)
    assert found.gains / found.gains[0] == pytest.approx(gains / gains[0], rel=1e-7)
    assert abs(found.packets - found.packets[0]).max() < 1e-7


@pytest.mark.parametrize(
    ("packets", "indices", "says"),
    [
        (np.ones((4, 3)), [0, 1, 2], "packets"),
        (np.ones((4, 3, 1)), [0, 1, 1], "all differ"),
        (np.zeros((4, 3, 1)), [0, 1, 2], "zeros"),
    ],
)
def test_alignment_names_bad_input(packets, indices, says):
    with pytest.raises(jf.InputError, match=says):
        align_packets(packets, indices, 312.5e3)


def test_undoing_a_layer_leaves_the_shared_samples_as_they_were(array):
    samples = whitened(link := array.simulate(seed=0).link())
    before, factors = samples.mean.copy(), jf.Factors.of(link.setup)
    other = samples.under(factors.replace(packet_delays=factors.packet_delays + 5e-9))
    assert np.array_equal(samples.mean, before)
    assert other.mean == pytest.approx(before * np.exp(2j * np.pi * 5e-9 * link.setup.subcarrier_offsets)[:, None])


def test_a_distortion_with_parameters_is_refused():
    @attrs.frozen
    class Offset(jf.Effect):
        def parameters(self, setup):
            return {"size": jf.Parameter(0.0, std=1e-9)}

        def apply(self, factors, values, setup):
            return factors.replace(distortions=(jf.model.Distortion(lambda samples: samples + values["size"]),))

    with pytest.raises(AssertionError, match="cannot be fitted"):
        jf.testing.check_component(Offset())


def test_real_recordings_are_aligned(outside_data, monkeypatch):
    monkeypatch.setenv("JRCUP_RECORDINGS", str(outside_data / "recordings"))
    (*_, intel), (*_, atheros) = radios.recordings().values()
    assert intel < -31 and atheros < -28


@pytest.mark.slow
def test_the_files_of_real_radios(outside_data):
    names = {
        "dropped": "packet 12",
        "repeated": "packet 29",
        "impulse": "taps",
        "iq": "mirror image",
        "weak": "chain 3",
    }
    for file, expected in json.loads((outside_data / "radios/expected.json").read_text("utf-8")).items():
        capture, right = jf.load_capture(outside_data / "radios" / file), expected["right"]
        if "echo" in right:
            capture = attrs.evolve(capture, setup=attrs.evolve(capture.setup, known_line_of_sight=True))
        fix = AUTO.run(capture)
        error = np.inf if fix.solution is None else np.linalg.norm(fix.ue_positions - expected["ue_position_m"])
        if name := names.get(file.partition("_")[0]):
            assert fix.status != "ok" and name in fix.reason, file
        elif right.endswith("not ok"):
            assert fix.status != "ok" or error < 4 * fix.ue_position_std[0], file
        else:
            assert fix.status == "ok" and error < 4 * expected["bound_m"], file
            assert ("left out" in fix.reason or "left out" not in right) and (fix.model or "allowed" not in right), file


@pytest.mark.parametrize("seed", [3, 6])
def test_chain_delays_behind_a_combiner_leave_no_alias(seed):
    scenario = jf.Scenario.paper(snr_db=30, effects=["chain-delays"])
    fix = AUTO.run(scenario.simulate(seed=seed))
    assert_near_the_bound(fix, scenario)
    assert fix.model == ("chain-delays",)


def test_jumps_behind_a_combiner_are_refused():
    fix = AUTO.run(jf.Scenario.paper(snr_db=30, effects=["chain-jumps"]).simulate(seed=0))
    assert fix.status == "failed" and "an antenna of its own" in fix.reason


def test_a_prior_on_each_packets_delay_reaches_the_clock_bias(array):
    @attrs.frozen
    class Jitter(jf.Effect):
        def parameters(self, setup):
            return {"delays": jf.Parameter(np.zeros((1, 1, 32)), std=2e-9)}

        def apply(self, factors, values, setup):
            return factors.replace(packet_delays=factors.packet_delays + values["delays"])

    without, under = (array.replace(effects=own).bounds().clock_biases[0] for own in ([], [Jitter()]))
    assert under == pytest.approx(np.hypot(without, 2e-9 / np.sqrt(32)), rel=0.01)


def test_a_filter_that_is_found_puts_an_exact_clock_in_doubt(array):
    fix = located(array.replace(known_clock_bias=True), lambda samples: samples * droop(64, 2))
    assert fix.status != "ok" and "known_clock_bias_std_s" in fix.reason


def test_crosstalk_on_a_small_array_does_not_pass_for_an_echo(array):
    small_array = array.replace(bs_shape=(2, 2))
    fix = located(small_array, lambda samples: radios.crosstalk(samples, -20, np.random.default_rng(0)))
    assert fix.status != "ok" and "chain" in fix.reason


def test_gaps_must_have_the_shape_of_the_samples(array):
    with pytest.raises(jf.InputError, match="cut it as the samples"):
        attrs.evolve(array.setup, gaps=np.zeros((1, 1, 31, 16)))


def test_with_one_antenna_a_filter_among_close_echoes_is_found():
    scenario = jf.Scenario.paper(
        carrier=5.5e9,
        subcarriers=64,
        subcarrier_spacing=1.25e6,
        transmissions=32,
        beams="random-unstructured",
        bs_shape=(1, 1),
        fully_digital=True,
        known_ris_position=True,
        known_yaw=True,
        passive_ris=True,
        ris_spacing=0.25,
        snr_db=55,
        channel={"name": "scatterers", "points_m": [[3.5, 5.5, 2]], "cross_section": 20, "seed": 0},
        effects=[{"name": "band-response", "order": 4, "gain_std_db": 1, "phase_std_deg": 15, "receiver": "unaware"}],
    )
    fix = jf.pipeline("auto").run(scenario.simulate(seed=0))
    assert "band-response" in fix.model and "echoes" in fix.model
    assert ue_error(fix, scenario) < min(3 * fix.ue_position_std[0], 0.3)
