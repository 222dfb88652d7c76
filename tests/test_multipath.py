import copy
import math
import pickle

import attrs
import numpy as np
import pytest

import jrcup_framework as jf
from helpers import small, ue_error
from scenes import EXACT_WAVES, concrete_room, random_echoes

MULTIPATH = jf.pipeline("multipath")


def with_echoes(gain, hop):
    """The scenario with one more ray on a hop, `gain` times as strong as its line of sight."""
    scenario = small(subcarriers=64, pilots=None, snr_db=30, known_line_of_sight=True)
    drawn = scenario.realization.propagation
    hops = {"ue_to_bs": drawn.ue_to_bs[0][0], "ue_to_ris": drawn.ue_to_ris[0], "ris_to_bs": drawn.ris_to_bs[0]}
    rays = hops[hop]
    bent = np.array([rays.departures, rays.arrivals]) + np.array([0.1, 0.1, 0.5])
    bent /= np.linalg.norm(bent, axis=2, keepdims=True)
    hops[hop] += jf.Rays(gains=1j * gain * rays.gains, delays=rays.delays + 9e-9, departures=bent[0], arrivals=bent[1])
    return scenario.replace(channel={"name": "rays", **hops})


@pytest.mark.parametrize("hop", ["ue_to_bs", "ue_to_ris", "ris_to_bs"])
@pytest.mark.parametrize("gain", [0.3, 2.5])
def test_the_line_of_sight_is_taken_even_beside_a_stronger_echo(hop, gain):
    scenario = with_echoes(gain, hop)
    capture = scenario.simulate(seed=0)
    fix = MULTIPATH.run(capture)
    assert fix.status == "ok"
    assert ue_error(fix, scenario) < 4 * scenario.bounds().ue_positions[0]
    best = fix.estimates[0].candidates[0]
    echo, sight = best.other_paths[0], best.direct_delay if hop == "ue_to_bs" else best.reflected_delay
    assert (echo.ris_cosines is None) == (hop == "ue_to_bs")
    assert jf.model.wrap(echo.delay - sight, 320e-9) == pytest.approx(9e-9, abs=2e-10)
    assert jf.pipeline("ml").run(capture).status in ("unreliable", "failed")


@pytest.mark.parametrize("hop", ["ue_to_bs", "ris_to_bs"])
def test_an_echo_is_removed_exactly_without_noise(hop):
    scenario = with_echoes(0.5, hop)
    assert ue_error(MULTIPATH.run(scenario.simulate(math.inf)), scenario) < 1e-5


def with_close_echo(gain, lobes):
    """With a static echo, and an inbound one so many main lobes from its line of sight in delay and in direction."""
    scenario = with_echoes(0.3, "ue_to_bs")
    rays, widths = scenario.realization.propagation.ue_to_ris[0], scenario.setup.main_lobes[0]
    arrival = rays.arrivals + np.array([0, 0, lobes * widths[-1]])
    rays += jf.Rays(
        gains=gain * rays.gains,
        delays=rays.delays + lobes * widths[2],
        departures=rays.departures,
        arrivals=arrival / np.linalg.norm(arrival),
    )
    return scenario.replace(**{"channel.ue_to_ris": rays})


@pytest.mark.parametrize(("gain", "lobes"), [(0.2, 0.15), (0.05, 0.3)])
def test_an_echo_within_the_main_lobe_is_fitted_or_allowed_for(gain, lobes):
    scenario = with_close_echo(gain, lobes)
    fixes = [MULTIPATH.run(scenario.simulate(seed=seed)) for seed in range(12)]
    scores = [ue_error(fix, scenario) / fix.ue_position_std[0] for fix in fixes]
    assert max(scores) < 4
    assert np.median(scores) > 0.3


def test_without_echoes_it_is_ml():
    capture = jf.Scenario.paper().simulate(10, seed=0)
    assert np.array_equal(MULTIPATH.run(capture).ue_positions, jf.pipeline("ml").run(capture).ue_positions)


@pytest.mark.slow
def test_among_scatterers_it_beats_the_paper():
    scenario = jf.Scenario.paper(snr_db=30, channel={"name": "scatterers", "count": 18}, known_line_of_sight=True)
    results = jf.compare(["multipath", "paper"], scenario, trials=12)
    (row,) = results.paired("multipath", "paper").to_dict("records")
    assert row["rmse_ratio"] < 0.5
    trusted = results.trials.query("pipeline == 'multipath' and status == 'ok'")
    assert (trusted["error_ue_position_m"] < 5 * trusted["ue_position_std_m"]).all(), "stray echoes confirm nothing"


@pytest.mark.parametrize("power", [7, 17])
@pytest.mark.slow
def test_the_factory(outside_data, power):
    errors, scores = [], []
    for index, scenario in enumerate(jf.load_factory(outside_data / "factory")[::12]):
        fix = MULTIPATH.run(scenario.replace(ris_power_dbm=power).simulate(seed=index))
        assert fix.status == "ok"
        errors.append(ue_error(fix, scenario))
        scores.append(errors[-1] / fix.ue_position_std[0])
    assert np.quantile(errors, 0.9) < 0.01
    assert 0.3 < np.median(scores) < 1.5
    assert max(scores) < 4


def test_a_concrete_room_is_resolved_to_its_bound_and_not_taken_for_an_effect():
    scenario = concrete_room(np.random.default_rng(3), channel={"name": "room", "bounces": 1})
    fix, bound = jf.pipeline("auto").run(scenario.simulate(seed=0)), scenario.bounds(calculator="map-crlb")
    assert (fix.status, list(fix.model)) == ("ok", ["echoes"])
    assert fix.ue_position_std == pytest.approx(bound.ue_positions, rel=0.2)
    assert ue_error(fix, scenario) < 3 * bound.ue_positions[0]


def assert_found_among_echoes(scenario, names):
    bound = scenario.bounds(calculator="echo-crlb").ue_positions[0]
    scenario = scenario.replace(effects=[{"name": name, "receiver": "unaware"} for name in names])
    fix = jf.pipeline("auto").run(scenario.simulate(seed=0))
    assert (fix.status, list(fix.model)) == ("ok", [*names, "echoes"])
    assert ue_error(fix, scenario) < 3 * min(bound, fix.ue_position_std[0])


@pytest.mark.parametrize("name", ["frequency-offset", "packet-phases"])
def test_an_undeclared_drift_is_found_in_a_room(name):
    assert_found_among_echoes(concrete_room(np.random.default_rng(3), channel={"name": "room", "bounces": 1}), [name])


@pytest.mark.slow
def test_undeclared_real_waves_are_found_in_the_factory(outside_data):
    assert_found_among_echoes(jf.load_factory(outside_data / "factory")[0], EXACT_WAVES)


@pytest.mark.parametrize(("name", "effects"), [("multipath", []), ("auto", ["element-errors"])])
def test_an_obstructed_direct_path_is_not_taken_for_a_late_echo(name, effects):
    scenario = with_echoes(30, "ue_to_bs").replace(effects=effects, snr_db=45)
    fix = jf.pipeline(name).run(scenario.simulate(seed=0))
    assert fix.status == "ok"
    assert ue_error(fix, scenario) < 4 * scenario.bounds().ue_positions[0]


def test_the_reported_paths_add_up_to_the_samples():
    scenario = concrete_room(np.random.default_rng(3), channel={"name": "room", "bounces": 1}, subcarriers=64)
    link = (capture := scenario.simulate(seed=0)).link()
    best = MULTIPATH.run(capture).estimates[0].candidates[0]

    def signal(at_bs, delay, at_ris):
        time = np.ones(len(link.pilots)) if at_ris is None else link.ris.response(at_ris)
        return (
            link.pilots[..., None] * np.einsum("g,k,n->gkn", time, link.band.response(delay), link.bs.response(at_bs))
        ).ravel()

    rest = link.samples.ravel() - sum(
        own.gain * signal(own.bs_cosines, own.delay, own.ris_cosines) for own in best.other_paths
    )
    sights = [
        signal(best.direct_cosines, best.direct_delay, None),
        signal(best.reflected_cosines, best.reflected_delay, best.ris_cosines),
    ]
    (left,) = np.linalg.lstsq(np.transpose(sights), rest)[1]
    assert left == pytest.approx(np.linalg.norm(capture.samples - scenario.realization.signal) ** 2, rel=0.01)


@pytest.mark.slow
def test_diffuse_echoes_enter_the_stated_std():
    scenario = jf.Scenario.paper(snr_db=30, beams="random-unstructured", channel={"name": "scatterers", "count": 60})
    rows = jf.compare(["multipath"], scenario.replace(known_line_of_sight=True), trials=30).trials
    assert len(rows := rows.query("status == 'ok'")) >= 15
    assert 0.4 < (rows["error_ue_position_m"] / rows["ue_position_std_m"]).median() < 1.6


def test_scatterers_are_drawn_for_each_capture_unless_seeded():
    for seed, same in [(None, False), (1, True)]:
        scenario = small(channel={"name": "scatterers", "seed": seed})
        assert np.array_equal(*(scenario.simulate(math.inf, n).samples for n in (0, 1))) == same


def test_a_held_draw_survives_copies_changes_and_comparisons():
    held = small(channel="scatterers", effects=["phase-noise"]).drawn(np.random.default_rng(1))
    signal = held.simulate(math.inf).samples
    assert np.array_equal(signal, small(channel="scatterers", effects=["phase-noise"]).simulate(math.inf, 1).samples)
    for other in (pickle.loads(pickle.dumps(held)), copy.deepcopy(held), held.replace(snr_db=3)):
        assert np.array_equal(other.simulate(math.inf, 5).samples, signal)
    for example in jf.dataset(held.replace(snr_db=math.inf), 2):
        assert np.array_equal(example.capture.samples, signal)


def test_rays_that_do_not_fit_the_positions_are_named():
    scenario = with_echoes(0.3, "ue_to_bs")
    with pytest.raises(jf.InputError, match="not normalised"):
        scenario.replace(ue_positions=[4, -3, 1]).simulate()
    with pytest.warns(jf.JrcupWarning, match="no ray runs straight"):
        scenario.replace(ue_positions=[2, 1.5, 1.2]).simulate()


@pytest.mark.parametrize("side", ["bs", "ris"])
def test_a_swapped_shape_is_named_and_not_fitted_as_echoes(side):
    capture = small().simulate(30, seed=0)
    array = getattr(capture.setup, f"{side}_array")
    setup = attrs.evolve(capture.setup, **{f"{side}_array": attrs.evolve(array, shape=array.shape[::-1])})
    fix = jf.pipeline("multipath").run(jf.Capture(setup, capture.samples))
    assert fix.status in ("unreliable", "failed")
    assert f"only if {side}_shape is {array.shape}" in fix.reason


def test_every_exact_alias_is_declared_among_echoes():
    scenario = random_echoes(np.random.default_rng(125)).replace(known_line_of_sight=True)
    fix = MULTIPATH.run(scenario.simulate(seed=125))
    assert fix.status == "ambiguous"
    assert min(ue_error(solution, scenario) for solution in (fix.solution, *fix.alternatives)) < 0.5
