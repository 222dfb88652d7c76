"""Each effect against an element-by-element sum or a literal equation, and the fit and the bounds with it."""

import math

import attrs
import numpy as np
import pytest

import elementwise
import jrcup_framework as jf
from effects import everything, simulated
from helpers import ratios, small, ue_error
from register_effect import WarmEdges
from scenes import EXACT_WAVES, LOW_BAND, SMALL_RIS, WIDE_BAND, random_room

AUTO = jf.pipeline("auto")
PLAIN = small(fully_digital=True, passive_ris=True, pilots=None, **{"channel.ue_to_bs_scale": 1e-3})
pytestmark = pytest.mark.filterwarnings("ignore:the RIS may oscillate")


def signal(scenario):
    return scenario.realization.signal[0, 0]


def summed(scenario, rng, **options):
    return jf.Capture(scenario.replace(effects=()).setup, elementwise.samples(scenario, rng, **options))


def assert_honest(fix, scenario):
    """Only a room that holds two solutions may make it ambiguous."""
    twofold = fix.status == "ambiguous" and scenario.bounds().solutions_in_room > 1
    assert fix.status == "ok" or twofold, fix.reason
    assert min(ue_error(own, scenario) / own.ue_position_std.max() for own in (fix, *fix.alternatives)) < 3.5


@pytest.mark.parametrize(("curved", "squint", "spreading"), [(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 0), (1, 1, 1)])
def test_the_waves_are_the_sum_over_all_pairs_of_elements(curved, squint, spreading):
    effects = [{"name": "spherical-waves", "spreading": bool(spreading)}] * curved + ["beam-squint"] * squint
    scenario = PLAIN.replace(carrier=3.5e9, ris_spacing=0.5, ris_orientation_deg=[9, -7, 12], effects=effects)
    paths = np.reshape(elementwise.paths(scenario, scenario.setup.ris_profiles, curved, squint, spreading), (2, -1))
    ours = signal(scenario).ravel()
    # Each path's phase is free, but not its size.
    gains = np.linalg.lstsq(paths.T, ours)[0]
    assert abs(gains) == pytest.approx(math.sqrt(scenario.tx_power) * np.array([1e-3, 1]), rel=1e-9)
    assert np.linalg.norm(gains @ paths - ours) < 1e-10 * np.linalg.norm(ours)


STEPS, CELLS, CHAINS = (np.random.default_rng(size).uniform(-1, 1, size) for size in (11, 24, 20))
STATES = np.array([0.9, 0.1 + 0.6j, -0.7, -0.2 - 0.8j])


def nearest_quarter(profiles):
    return np.rint(np.angle(profiles) / (np.pi / 2)).astype(int) % 4


@pytest.mark.parametrize(
    ("effect", "profiles"),
    [
        ({"name": "few-bit-phases", "bits": 2}, lambda nominal: 1j ** nearest_quarter(nominal)),
        ({"name": "cell-states", "measured": STATES}, lambda nominal: STATES[nearest_quarter(nominal)]),
        ("cell-amplitude", lambda x: x * (0.8 * ((np.sin(np.angle(x) - 0.43 * np.pi) + 1) / 2) ** 1.6 + 0.2)),
        ({"name": "dead-cells", "values": {"alive": CELLS > 0}}, lambda nominal: nominal * (CELLS > 0)),
        (
            {"name": "element-errors", "values": {"phases_rad": CELLS, "gains_db": 2 * CELLS}},
            lambda nominal: nominal * np.exp(1j * CELLS) * 10 ** (CELLS / 10),
        ),
    ],
)
def test_cells_reflect_as_their_equations_say(effect, profiles):
    beams = {"name": "fixed", "combiner": np.eye(20), "ris_profiles": profiles(PLAIN.setup.ris_profiles)}
    assert signal(PLAIN.replace(effects=[effect])) == pytest.approx(signal(PLAIN.replace(beams=beams)), 1e-9, 1e-20)


@pytest.mark.parametrize(
    ("name", "values", "phases"),
    [
        ("frequency-offset", {"step_rad": 0.2}, 0.2 * np.arange(12)[:, None, None]),
        ("phase-noise", {"steps_rad": STEPS}, np.cumsum([0, *STEPS])[:, None, None]),
        ("packet-phases", {"phases_rad": STEPS}, np.array([0, *STEPS])[:, None, None]),
        ("chain-errors", {"phases_rad": CHAINS, "gains_db": 0}, CHAINS),
    ],
)
def test_oscillators_and_chains_turn_both_paths_alike(name, values, phases):
    turned = signal(PLAIN.replace(effects=[{"name": name, "values": values}]))
    assert turned == pytest.approx(signal(PLAIN) * np.exp(1j * phases), 1e-9, 1e-20)


def test_the_bound_is_that_of_numerical_derivatives_of_the_sum():
    """With exact waves, and with an offset and the chains' phases that have priors."""
    aware = [{"name": "frequency-offset", "values": {"step_rad": 0.1}}, {"name": "chain-errors", "phase_std_deg": 2}]
    aware[1]["values"] = {"phases_rad": 0}
    scenario = PLAIN.replace(carrier=3.5e9, ris_spacing=0.5, noise_power=1e-17, effects=EXACT_WAVES + aware)
    gains = np.linalg.lstsq(
        np.reshape(elementwise.paths(scenario, scenario.setup.ris_profiles), (2, -1)).T,
        signal(scenario.replace(effects=EXACT_WAVES)).ravel(),
    )[0]

    def samples(change):
        ue, ris, (yaw, bias, step), real, imaginary, chains = np.split(change, [3, 6, 9, 11, 13])
        moved = scenario.replace(
            ue_positions=scenario.ue_positions + ue,
            ris_position=scenario.ris_position + ris,
            ris_orientation=scenario.ris_orientation + np.array([0, 0, yaw]),
            clock_biases=scenario.clock_biases + bias / elementwise.C,
        )
        paths = elementwise.paths(moved, scenario.setup.ris_profiles)
        turns = np.exp(1j * (step * np.arange(12)[:, None, None] + chains))
        return (np.tensordot(gains * (1 + real + 1j * imaginary), paths, 1) * turns).ravel()

    slopes = np.array([samples(step) - samples(-step) for step in 1e-5 * np.eye(33)]) / 2e-5
    priors = np.r_[np.zeros(8), np.radians(10) ** -2, np.zeros(4), np.full(20, np.radians(2) ** -2)]
    variances = np.linalg.inv(2 * (slopes.conj() @ slopes.T).real / scenario.noise_power + np.diag(priors)).diagonal()
    bounds = scenario.bounds()
    expected = np.sqrt([variances[:3].sum(), variances[3:6].sum(), variances[6]])
    assert [bounds.ue_positions[0], bounds.ris_position, bounds.ris_yaw] == pytest.approx(expected, rel=2e-3)


def test_an_effect_that_changes_nothing_leaves_the_bound_as_the_plane_waves_give_it():
    scenario = small(ue_positions=[[2.5, 1.5, 1], [1, -1, 2]], known_tilt=False, bs_position_std=0.01, snr_db=20)
    general = scenario.replace(effects=[{"name": "frequency-offset", "std": 0}])
    assert general.bounds().to_dict() == pytest.approx(scenario.bounds().to_dict(), rel=1e-6, abs=0)


@pytest.mark.parametrize("radio", [SMALL_RIS, LOW_BAND, WIDE_BAND], ids=["small", "low band", "wide band"])
@pytest.mark.slow
def test_auto_finds_real_waves_without_being_told(radio):
    scores = []
    for seed in range(5):
        scenario = random_room(rng := np.random.default_rng(seed), effects=EXACT_WAVES, **radio)
        assert_honest(fix := AUTO.run(summed(scenario, rng)), scenario)
        assert "echoes" not in fix.model
        assert radio is SMALL_RIS or "spherical-waves" in fix.model
        scores.append(fix.ue_position_std[0] / scenario.bounds().ue_positions[0])
    assert np.median(scores) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("name", ["frequency-offset", "packet-phases"])
def test_auto_finds_oscillators_without_being_told(name):
    for seed in range(4):
        scenario = random_room(rng := np.random.default_rng(seed))
        phases = 0.25 * np.arange(32) if name == "frequency-offset" else rng.uniform(-np.pi, np.pi, 32)
        assert_honest(fix := AUTO.run(summed(scenario, rng, phases=phases, curved=False, squint=False)), scenario)
        assert fix.model == (name,)
        assert name == "packet-phases" or fix.effect_values[f"{name}.step_rad"] == pytest.approx([0.25], abs=1e-3)


def test_ideal_data_keeps_the_simplest_model_and_the_fix_of_ml():
    for seed in range(20):
        capture = small().simulate(25, seed)
        fix = AUTO.run(capture)
        assert fix.model == ()
        assert fix.ue_positions == pytest.approx(jf.pipeline("ml").run(capture).ue_positions, abs=1e-9)


@pytest.mark.parametrize(("part", "count", "std_deg"), [("chain", 16, 2), ("element", 225, 12)])
def test_tolerances_are_named_as_the_cause_until_they_are_declared(part, count, std_deg):
    scenario = random_room(rng := np.random.default_rng(0))
    errors = {f"{part}s": elementwise.errors(rng, count, std_deg, 0)}
    capture = summed(scenario, rng, curved=False, squint=False, **errors)
    undeclared = AUTO.run(capture)
    assert undeclared.status in ("unreliable", "failed") and f"{part}_phase_std_deg" in undeclared.reason
    told = attrs.evolve(capture.setup, effects=[jf.create("effect", f"{part}-errors", phase_std_deg=std_deg)])
    assert_honest(AUTO.run(jf.Capture(told, capture.samples)), scenario)
    assert_honest(jf.pipeline("ml").run(jf.Capture(told, capture.samples)), scenario)


@pytest.mark.slow
def test_effects_compose_with_each_other_and_with_echoes():
    unaware = [{"name": name, "receiver": "unaware"} for name in (*EXACT_WAVES, "frequency-offset")]
    scenario = random_room(np.random.default_rng(2), **LOW_BAND)
    echoes = {"name": "scatterers", "points": [[3, 11, 1], [9, 4, 3]], "base": scenario.channel}
    scenario = scenario.replace(effects=["few-bit-phases", *unaware], channel=echoes)
    assert_honest(fix := AUTO.run(scenario.simulate(seed=0)), scenario)
    assert {"spherical-waves", "frequency-offset", "echoes"} <= set(fix.model)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [1, 36],
    ids=["drifting static echoes are not the chains", "a far stronger direct path"],
)
def test_effects_compose_with_strong_static_echoes(seed):
    scenario, capture = simulated(everything, np.random.default_rng(seed))
    assert_honest(AUTO.run(capture), scenario)


@pytest.mark.slow
def test_effects_and_echoes_that_outshine_the_direct_path_give_no_wrong_ok():
    scenario, capture = simulated(everything, np.random.default_rng(8))
    fix = AUTO.run(capture)
    assert fix.status != "ok" or ue_error(fix, scenario) < 4 * fix.ue_position_std[0]


@pytest.mark.parametrize(
    "changes",
    [
        {"channel": {"name": "scatterers", "points": [[4, -3, 1], [-1, -4, 3], [5, 2, 0]]}, "snr_db": 45},
        {"ue_positions": [[2.5, 1.5, 1], [1, -3, 1.5], [-2, 2, 0.5]], "known_tilt": False},
        {"effects": ["mutual-coupling", {"name": "coupling-strength", "values": {"strength": 1.25}}]},
    ],
    ids=["echoes", "unknown tilt", "unknown strength"],
)
def test_coupling_composes(changes):
    scenario = small(ris_power_dbm=-20, snr_db=35, effects=["mutual-coupling"], known_line_of_sight=True)
    scenario = scenario.replace(**changes)
    assert_honest(fix := AUTO.run(scenario.simulate(seed=0)), scenario)
    assert fix.effect_values.get("coupling-strength.strength", 1.25) == pytest.approx(1.25, abs=0.05)


@pytest.mark.slow
def test_a_strangers_effect_is_simulated_fitted_and_bounded():
    ideal = small(snr_db=40)
    scenario = ideal.replace(effects=[WarmEdges()])
    assert scenario.bounds().ue_positions[0] > ideal.bounds().ue_positions[0]
    assert ratios(AUTO, scenario, 40)["ue_position_m"] == pytest.approx(1, abs=0.3)
    fix = AUTO.run(ideal.replace(effects=[WarmEdges(values={"corner_rad": 0.7})]).simulate(math.inf))
    assert fix.effect_values["warm-edges.corner_rad"] == pytest.approx(0.7, abs=1e-4)
    assert ue_error(fix, ideal) < 1e-4


@pytest.mark.parametrize(
    "effect", ["spherical-waves", "beam-squint", {"name": "pose-error", "ris_rotation_deg": [0.1, 0, 0]}]
)
@pytest.mark.slow
def test_an_unaware_receiver_meets_the_misspecified_bound(effect):
    scenario = small(snr_db=50, effects=[effect]).replace(**{"effects.0.receiver": "unaware"})
    bound, unaware = scenario.bounds(calculator="mcrb"), jf.pipeline("ml")
    errors = [ue_error(unaware.run(scenario.simulate(seed=seed)), scenario) for seed in range(200)]
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(bound.ue_positions[0], rel=0.1)
    assert np.hypot(bound.bias.ue_positions, bound.spread.ue_positions) == pytest.approx(bound.ue_positions)


def test_a_right_model_has_no_bias_and_the_usual_bound():
    scenario = small(snr_db=30, effects=["spherical-waves", "frequency-offset"])
    bound = scenario.bounds(calculator="mcrb")
    assert bound.bias.ue_positions[0] < 1e-3 * bound.ue_positions[0]
    assert bound.ue_positions == pytest.approx(scenario.bounds().ue_positions, rel=1e-2)


@pytest.mark.slow
def test_survey_errors_enter_the_stated_std_and_the_bound():
    exact = jf.Scenario.paper(snr_db=40, beams="random-unstructured")
    rough = exact.replace(bs_position_std_m=0.02, bs_orientation_std_deg=0.2, ris_tilt_std_deg=0.1)
    rows = jf.compare(["auto"], rough, trials=150).trials
    assert (rows["status"] == "ok").all()
    assert rows["bound_ue_position_m"].min() > 5 * exact.bounds().ue_positions[0]
    for stated in ("ue_position_std_m", "bound_ue_position_m"):
        assert np.sqrt(((rows["error_ue_position_m"] / rows[stated]) ** 2).mean()) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("refiner", ["trust-region-ls", "maximum-likelihood"])
def test_a_fit_that_stopped_early_is_never_ok(refiner):
    builder = jf.PipelineBuilder().estimator("somp", dictionary_size=1024).refiner(refiner, max_iterations=1)
    pipeline = builder.localizer("joint").build()
    fixes = [pipeline.run(small().simulate(60, seed)) for seed in range(5)]
    assert all(fix.status == "unreliable" for fix in fixes)
    patient = jf.PipelineBuilder().estimator("somp", dictionary_size=1024).refiner(refiner).localizer("joint").build()
    assert all(patient.run(small().simulate(60, seed)).status == "ok" for seed in range(5))
