"""Swept beams, the downlink, an array at the UE, any layout and any pattern: the signal, the bounds and the fix."""

import attrs
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import antennas as rooms
import both_ends as ends
import jrcup_framework as jf
from both_ends import POSES, cylinder, grid, phases, tiles, uneven
from jrcup_framework.model import LinkMap
from jrcup_framework.model.path import NO_RIS
from jrcup_framework.model.waves import Accuracy
from jrcup_framework.toolkit.signal.changes import changed_terms
from jrcup_framework.toolkit.signal.effect_traits import factors_under
from jrcup_framework.toolkit.signal.ray_signal import RaySignal
from jrcup_framework.toolkit.signal.rays import RayTable
from jrcup_framework.toolkit.signal.samples import whitened
from scenes import EXACT_WAVES, with_echoes

AUTO = jf.pipeline("auto")
EXACT = [{"name": "spherical-waves", "spreading": True}, "beam-squint"]


def scenario(bs, ue, ris, **changes):
    places = {f"{name}_position_m": place for name, (place, _) in POSES.items()}
    angles = {f"{name}_orientation_deg": own for name, (_, own) in POSES.items()}
    layouts = {"bs_element_positions": bs, "ue_element_positions": ue, "ris_element_positions": ris}
    radio = {"subcarriers": 6, "subcarrier_spacing": ends.SPACING, "transmissions": 10, "clock_biases": ends.BIAS}
    radio |= {"passive_ris": True, "tx_power": 1.0, "rf_shape": (2, 1), "direct_phase": 0, "reflected_phase": 0}
    return jf.Scenario.paper(**places, **angles, **layouts, **radio, beams="random-unstructured").replace(**changes)


@attrs.frozen(eq=False)
class Patterns(jf.Effect):
    by_device: dict

    def apply(self, factors, values, setup):
        for device, pattern in self.by_device.items():
            factors = factors.with_pattern(device, pattern)
        return factors


def turn_error(fix, angles):
    return (
        Rotation.from_euler("xyz", np.array(fix.ue_orientations)) * Rotation.from_euler("xyz", angles).inv()
    ).magnitude()


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    ("bs", "ue", "changes"),
    [
        (grid(3, 2), grid(2, 3), {}),
        (cylinder(5, 2), grid(2, 2), {"swept_combiner": True}),
        (grid(3, 2), cylinder(4, 2), {"downlink": True}),
        (grid(2, 3), grid(3, 2), {"downlink": True, "swept_combiner": True, "ue_rf_chains": 2}),
    ],
)
def test_the_simulator_equals_a_sum_over_the_elements_at_both_ends(bs, ue, changes, exact):
    rng, layouts = np.random.default_rng(0), {"bs": bs, "ue": ue, "ris": tiles()}
    patterns = {name: uneven(rng, len(own)) for name, own in layouts.items()}
    world = scenario(bs, ue, tiles(), effects=[Patterns(patterns), *EXACT * exact], **changes)
    setup, waves = world.setup, dict.fromkeys(["curved", "squint", "spreading"], exact)
    combiner = np.broadcast_to(setup.combiners[0], (10, *setup.combiners.shape[-2:]))
    paths = ends.channels(layouts, setup.ris_profiles, 6, patterns, **waves)
    for expected, blocked in zip(paths, ("ue_to_ris_scale", "ue_to_bs_scale"), strict=True):
        expected = ends.received(expected.swapaxes(2, 3) if setup.downlink else expected, setup.precoders[0], combiner)
        found = world.replace(**{f"channel.{blocked}": 0}).realization.signal[0, 0]
        # A path's gain holds its phase at the first subcarrier, which the scenario leaves free.
        turn = np.exp(1j * np.angle(np.vdot(found, expected)))
        assert abs(found * turn - expected).max() < 1e-9 * abs(expected).max()


def test_with_a_passive_ris_the_downlink_is_the_uplinks_transpose():
    rng = np.random.default_rng(1)
    at_bs, at_ue, profiles = phases(rng, 10, 6), phases(rng, 10, 4), phases(rng, 10, 48)
    world = scenario(grid(3, 2), grid(2, 2), tiles(), effects=EXACT, channel={"name": "scatterers", "count": 2})

    def signal(sent, heard, **changes):
        beams = {"precoder": sent, "combiner_by_transmission": heard.conj()[..., None], "ris_profiles": profiles}
        return world.replace(beams={"name": "fixed", **beams}, swept_combiner=True, **changes).realization.signal

    uplink, downlink = signal(at_ue, at_bs, rf_shape=(1, 1)), signal(at_bs, at_ue, downlink=True, ue_rf_chains=1)
    assert abs(downlink - uplink).max() < 1e-9 * abs(uplink).max()


def test_in_the_downlink_an_active_riss_noise_reaches_the_ue_from_the_ris():
    world = scenario(
        grid(2, 2), grid(2, 2), grid(4, 4), downlink=True, passive_ris=False, tx_power=1e-3, subcarriers=400
    )
    noise = (world.simulate(seed=0).samples - world.realization.signal).reshape(-1, 4)
    incoming, outgoing = (
        (ends.WAVELENGTH / (4 * np.pi * np.linalg.norm(np.subtract(POSES[name][0], POSES["ris"][0])))) ** 2
        for name in ("bs", "ue")
    )
    squared_gain = 1 + world.ris_power / (16 * (1e-3 * incoming + world.noise_power))
    towards = (
        Rotation.from_euler("xyz", POSES["ue"][1], degrees=True)
        .inv()
        .apply(np.subtract(POSES["ris"][0], POSES["ue"][0]))
    )
    response = np.exp(2j * np.pi * grid(2, 2) @ towards / np.linalg.norm(towards) / ends.WAVELENGTH)
    expected = np.eye(4) + squared_gain * 16 * outgoing * np.outer(response, response.conj())
    assert abs(expected[0, 1]) > 0.5
    assert noise.T @ noise.conj() / len(noise) / world.noise_power == pytest.approx(
        expected, abs=0.06 * abs(expected).max()
    )


@pytest.mark.parametrize(
    ("pattern", "amplitudes"),
    [
        ("iso", [1] * 6),
        ("dipole", [1.224745, 1.206138, 0.938209, 1.109996, 1.220084, 0.212675]),
        ("hw_dipole", [1.281796, 1.253450, 0.890386, 1.113946, 1.274653, 0.176136]),
        ("tr38901", [2.511886, 2.133016, 0.657281, 0.079433, 0.079433, 0.207568]),
    ],
)
def test_the_named_patterns_are_sionna_rts(pattern, amplitudes):
    """The values are those of the vertical patterns of Sionna RT 2.2."""
    azimuths, elevations = np.radians([[0, 20, -50, 100, 170, 35], [0, 10, 40, -25, 5, -80]])
    vectors = jf.Rays.from_angles(np.ones(6), np.ones(6), *[np.column_stack([azimuths, elevations])] * 2).departures
    setup = jf.Scenario.paper().setup
    ((_, found),) = (
        jf.create("effect", "element-pattern", pattern=pattern).apply(jf.Factors.of(setup), {}, setup).patterns
    )
    assert found(vectors) == pytest.approx(amplitudes, abs=2e-6)


def test_a_shared_pattern_scales_the_bound_and_is_no_news_to_the_receiver():
    plain = jf.Scenario.paper(passive_ris=True)
    cells = plain.replace(effects=[{"name": "element-pattern", "device": "ris", "pattern": "cos", "q": 3}])
    cosines = plain.scene.links(plain.setup).facing[0, 0, 2:]
    ratio = cells.bounds().to_dict()["ris_cosines"] / plain.bounds().to_dict()["ris_cosines"]
    assert ratio == pytest.approx(cosines.prod() ** -1.5, rel=1e-4)
    assert not cells.setup.effects and jf.pipeline("paper").objection(cells.setup) is None


@pytest.mark.parametrize(("bs", "ue"), [(grid(3, 2), grid(2, 3)), (cylinder(5, 2), cylinder(4, 2))])
def test_the_geometry_has_the_derivatives_of_its_values(bs, ue):
    world = scenario(bs, ue, tiles(), known_tilt=False, bs_position_std=0.1, bs_orientation_std=0.1)
    scene, links = world.scene.parameters(world.realization.truth), LinkMap(world.realization.truth, [(0, 0)])
    steps = 1e-6 * np.diag(scene.scale)
    after, before = (links.geometry(scene.at(scene.vector + own * steps), curved=True).parameters for own in (1, -1))
    found, units = links.geometry(scene, curved=True).jacobian[0] * scene.scale, np.ones((20, 1))
    units[[2, 5]] = jf.model.SPEED_OF_LIGHT
    assert found * units == pytest.approx((after - before)[:, 0].T / 2e-6 * units, abs=1e-7)


@pytest.mark.parametrize(
    "changes", [{"swept_combiner": True, "passive_ris": False}, {"downlink": True, "effects": EXACT}]
)
def test_the_bound_is_that_of_the_numerical_information(changes):
    world = scenario(cylinder(4, 2), grid(2, 2), grid(4, 4), tx_power=1e-3, **changes)
    realization, truth = world.realization, np.r_[world.ue_positions[0], world.ris_position, world.ris_orientation[2]]
    truth = np.r_[truth, ends.BIAS * ends.C, world.ue_orientations[0]]

    def paths(at):
        moved = {"ue_positions": at[:3], "ris_position": at[3:6], "ris_orientation": [0, 0, at[6]]}
        moved = world.replace(clock_biases=at[7] / ends.C, ue_orientations=at[8:], **moved)
        direct = moved.replace(**{"channel.ue_to_ris_scale": 0}).realization.signal[0, 0]
        return np.array([direct, moved.realization.signal[0, 0] - direct])

    slopes = [(paths(truth + step) - paths(truth - step)).sum(0) / 2e-5 for step in 1e-5 * np.eye(len(truth))]
    columns = np.array([*slopes, *paths(truth), *1j * paths(truth)])
    weighted = columns @ np.linalg.inv(realization.noise_covariance(0, None)).conj()
    covariance = np.linalg.inv(2 * np.einsum("igkn,jgkn->ij", weighted, columns.conj()).real)
    axes, bounds = jf.model.euler_axes(truth[8:]), world.bounds()
    assert bounds.ue_positions[0] == pytest.approx(np.sqrt(covariance[:3, :3].trace()), rel=5e-3)
    assert bounds.ue_orientations[0] == pytest.approx(
        np.sqrt((axes @ covariance[8:11, 8:11] @ axes.T).trace()), rel=5e-3
    )


def located(tmp_path, keys, pipeline=AUTO):
    np.savez(tmp_path / "capture.npz", **keys)
    return pipeline.run(jf.load_capture(tmp_path / "capture.npz"))


def is_right(solution, poses=POSES, most=0.3):
    error = np.linalg.norm(solution.ue_positions[0] - poses["ue"][0])
    return error < 4 * solution.ue_position_std[0] < 4 * most


SETUPS = {
    "one chain": {"bs": grid(5, 4), "chains": 1},
    "three chains": {"bs": grid(5, 4), "chains": 3},
    "downlink": {"bs": grid(5, 4), "downlink": True},
    "downlink to an array": {"bs": grid(5, 4), "ue": grid(3, 3), "downlink": True},
    "beams at the UE": {"bs": grid(4, 3), "ue": grid(3, 3)},
    "one chain at both ends": {"bs": grid(4, 3), "ue": grid(3, 3), "chains": 1},
    "cylinders": {"bs": cylinder(8, 2), "ue": cylinder(6, 2)},
    "tiles": {"bs": grid(4, 3), "ris": tiles()},
    "exact waves": {"bs": grid(4, 3), "ue": grid(3, 3), "curved": True, "squint": True, "snr_db": 40},
}


@pytest.mark.parametrize("name", SETUPS)
def test_a_file_from_another_simulator_gives_the_position_and_the_orientation(name, tmp_path):
    fix = located(tmp_path, ends.capture_keys(np.random.default_rng(2), **SETUPS[name]))
    assert fix.status == "ok" and is_right(fix) and not (fix.model and name != "exact waves"), fix
    if "ue" in SETUPS[name]:
        assert turn_error(fix, np.radians(POSES["ue"][1])) < 3 * fix.ue_orientation_std < np.radians(3)
    else:
        assert fix.ue_orientations is None


@pytest.mark.parametrize("name", ["three chains", "downlink to an array", "cylinders"])
def test_noiseless_samples_give_the_scene_exactly(name, tmp_path):
    keys = ends.capture_keys(np.random.default_rng(3), **SETUPS[name], snr_db=300)
    fix = located(tmp_path, keys, jf.pipeline("ml"))
    assert fix.status == "ok" and abs(fix.ue_positions - POSES["ue"][0]).max() < 1e-5


@pytest.mark.parametrize("device", ["bs", "ris", "ue"])
def test_declared_patterns_are_allowed_for(device, tmp_path):
    rng, layouts = np.random.default_rng(4), {"bs": grid(4, 3), "ue": grid(3, 2) if device == "ue" else None}
    pattern = uneven(rng, 48 if device == "ris" else len(layouts[device]))
    keys = ends.capture_keys(rng, **layouts, patterns={device: pattern}, snr_db=35)
    fix = located(tmp_path, keys)
    assert fix.status == "ok" and is_right(fix, most=0.05) and fix.model == ("pattern-table",), fix
    assert (
        located(tmp_path, {key: own for key, own in keys.items() if "pattern" not in key}, jf.pipeline("ml")).status
        != "ok"
    )


def test_a_cylinder_hears_a_ue_behind_it_and_a_ring_names_the_mirror_image(tmp_path):
    poses = POSES | {"bs": ([0.3, 5, 2.0], [0, 0, 60])}
    behind = located(tmp_path, ends.capture_keys(np.random.default_rng(5), cylinder(8, 2), poses=poses))
    assert behind.status == "ok" and is_right(behind), behind
    # The RIS is level with the BS and is one row of cells, so nothing tells whether the UE is above them or below.
    poses["ris"], told = (
        ([-4.5, -0.5, 2.0], [0, 0, 12]),
        {"known_ris_position_m": [-4.5, -0.5, 2], "known_ris_yaw_deg": 12},
    )
    keys = ends.capture_keys(np.random.default_rng(5), cylinder(12, 1), ris=grid(24, 1, 0.25), poses=poses, snr_db=40)
    ring = located(tmp_path, keys | told)
    heights = sorted(own.ue_positions[0, 2] for own in (ring.solution, *ring.alternatives))
    assert ring.status == "ambiguous" and heights == pytest.approx([1, 3], abs=0.05), ring


@pytest.mark.parametrize("angles", [[10, -60, 105], [0, -90, 0]], ids=["tilted", "flat"])
def test_an_array_at_the_ue_sees_where_the_paper_is_blind(angles):
    world = jf.Scenario.named("ue-array", ue_orientation_deg=angles)
    assert world.replace(ue_shape=(1, 1)).bounds().ue_positions[0] > 10
    fix, bounds = AUTO.run(world.simulate(seed=0)), world.bounds()
    assert fix.status == "ok" and fix.ue_position_std == pytest.approx(bounds.ue_positions, rel=0.05)
    assert fix.ue_orientation_std == pytest.approx(bounds.ue_orientations, rel=0.05)
    assert np.linalg.norm(fix.ue_positions - world.ue_positions) < 3 * bounds.ue_positions[0] < 0.1
    assert turn_error(fix, np.radians(angles)) < 3 * bounds.ue_orientations[0]


def test_a_line_at_the_ue_leaves_its_orientation_open_unless_it_is_told_the_tilt(tmp_path):
    keys = ends.capture_keys(np.random.default_rng(6), grid(4, 3), grid(4, 1))
    fix = located(tmp_path, keys)
    assert fix.status == "ok" and is_right(fix) and np.isnan(fix.ue_orientations).all(), fix
    told = located(tmp_path, keys | {"known_ue_orientation_deg": [25, -35, np.nan]})
    assert told.status == "ok" and turn_error(told, np.radians(POSES["ue"][1])) < 3 * told.ue_orientation_std < 0.1


@pytest.mark.parametrize(
    ("changes", "model"),
    [
        ({"channel": {"name": "scatterers", "count": 1}, "known_line_of_sight": True}, "echoes"),
        ({"effects": [{"name": "frequency-offset", "std_deg": 60, "receiver": "unaware"}]}, "frequency-offset"),
    ],
)
def test_a_swept_downlink_works_with_what_came_before_it(changes, model):
    world = jf.Scenario.named("swept-downlink", snr_db=25, **changes)
    fix = AUTO.run(world.simulate(seed=1))
    assert fix.status == "ok" and fix.model == (model,) and is_right(fix, {"ue": world.ue_positions}), fix


@pytest.mark.parametrize("name", ["swept-downlink", "ue-array"])
def test_a_track_follows_them_and_is_stored_whole(name, tmp_path):
    small = {"bs_shape": (4, 4), "subcarriers": 16, "transmissions": 32, "snr_db": 25, "ue_velocities": [0.3, -0.4, 0]}
    moments = list(jf.record(jf.Scenario.named(name, trajectory={"captures": 4}, **small), 0))
    track = jf.track([own.capture for own in moments], tracker="smoother", pipeline="ml")
    track.save(tmp_path / "track.parquet")
    for fix, moment in zip(jf.load_track(tmp_path / "track.parquet").fixes, moments, strict=True):
        assert fix.status == "ok" and is_right(fix, {"ue": moment.truth.ue_positions}), fix
        if name == "ue-array":
            assert turn_error(fix, np.array(moment.truth.ue_orientations)) < 4 * fix.ue_orientation_std < 0.05


def test_two_ues_and_two_riss_in_the_downlink():
    places = {"ue_positions": [[3, 2, 1], [-2, -3, 1.4]], "ue_orientation_deg": [[0, -70, 100], [20, -80, 10]]}
    radio = {"downlink": True, "ue_shape": (2, 2), "bs_shape": (4, 4), "subcarriers": 16, "snr_db": 25}
    world = jf.Scenario.named("two-riss", **places, **radio)
    fix = jf.pipeline("ml").run(world.simulate(seed=0))
    assert fix.status == "ok" and fix.ue_position_std == pytest.approx(world.bounds().ue_positions, rel=0.1)
    assert (np.linalg.norm(fix.ue_positions - world.ue_positions, axis=1) < 4 * fix.ue_position_std).all()


def test_a_comparison_covers_the_orientation_only_where_there_is_one():
    small = {"subcarriers": 8, "transmissions": 24, "snr_db": 20}
    summary = jf.compare(["ml"], jf.Scenario.named("ue-array", **small), trials=6).summary().set_index("quantity")
    assert 0.5 < summary.loc["ue_orientation_deg", "ratio"] < 1.6
    assert "ue_orientation_deg" not in set(jf.compare(["ml"], jf.Scenario.paper(), trials=1).summary()["quantity"])


@attrs.frozen
class DelaysAlone(jf.ChannelEstimator):
    handles_any_antennas = True

    def estimate(self, link):
        found = jf.toolkit.find_paths(link)[0].paths
        return jf.ChannelEstimate.from_paths(jf.Path(delay=own.delay, ris_cosines=own.ris_cosines) for own in found)


def test_the_refiner_finds_the_directions_that_an_estimator_leaves_out(tmp_path):
    keys = ends.capture_keys(np.random.default_rng(7), **SETUPS["downlink to an array"])
    fix = located(tmp_path, keys, attrs.evolve(jf.pipeline("ml"), estimator=DelaysAlone()))
    assert fix.status == "ok" and is_right(fix) and np.isfinite(fix.ue_orientations).all()


@pytest.mark.parametrize("pipeline", ["paper", "somp", "coupling-aware"])
def test_components_say_what_they_cannot_work_with(pipeline):
    with pytest.raises(jf.UnsupportedSetupError, match="has beams that change with each transmission and an array at"):
        jf.pipeline(pipeline).run(jf.Scenario.named("ue-array", subcarriers=4).simulate(seed=0))


@pytest.mark.parametrize(
    ("name", "seed", "changed"),
    [
        ("a downlink to a 4 x 4 UE", 101, lambda own: with_echoes(own, 2)),
        ("a downlink to one antenna", 104, lambda own: with_echoes(own, 2).replace(known_line_of_sight=True)),
        ("a downlink to a 4 x 4 UE", 101, lambda own: own.replace(effects=EXACT_WAVES)),
    ],
    ids=["echoes at an array", "echoes at one antenna", "exact waves at an array"],
)
def test_under_swept_beams_the_riss_path_is_not_lost_among_echoes_or_exact_waves(name, seed, changed):
    rng = np.random.default_rng(seed)
    scenario = changed(rooms.room(rng, name))
    fix = jf.pipeline("auto").run(scenario.drawn(rng).simulate(seed=rng))
    assert fix.status == "ok"
    assert np.linalg.norm(fix.ue_positions - scenario.ue_positions) < 4 * fix.ue_position_std[0] < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "seed", "scatterers"),
    [
        pytest.param("a downlink to one antenna", 0, 0, id="no RIS is heard at first"),
        pytest.param("a downlink to a 4 x 4 UE", 4, 0, id="a grating copy lies just past the horizon"),
        pytest.param("an uplink with beams at the UE", 28, 0, id="the RIS's geometry is rough"),
        pytest.param("a downlink to one antenna", 5, 2, id="close echoes could mimic them"),
    ],
)
def test_the_real_waves_of_a_strong_direct_path_are_found_as_such_under_swept_beams(name, seed, scatterers):
    rng = np.random.default_rng(seed)
    scenario = rooms.room(rng, name).replace(effects=rooms.UNDECLARED_WAVES)
    scenario = with_echoes(scenario, scatterers).replace(known_line_of_sight=True) if scatterers else scenario
    drawn = scenario.drawn(rng)
    fix = AUTO.run(drawn.simulate(seed=rng))
    assert (fix.status, fix.model) == ("ok", ("spherical-waves", "beam-squint", *["echoes"] * bool(scatterers)))
    assert np.linalg.norm(fix.ue_positions - scenario.ue_positions) < 3 * drawn.bounds().ue_positions[0]


def test_the_slope_by_a_cells_error_has_few_terms_and_is_that_of_the_exact_waves():
    scenario = jf.Scenario.named("ue-array", effects=EXACT_WAVES, transmissions=8, subcarriers=8)
    samples, setup = whitened(scenario.simulate(seed=0).link()), scenario.setup
    channels = LinkMap(setup, [(0, 0)]).geometry(scenario.scene.parameters(setup), curved=True).parameters
    rays = RayTable.empty().with_path(NO_RIS, np.zeros(3)).with_path(0, np.zeros(5)).at_channels(channels)
    factors = factors_under(dict(zip("ab", setup.effects, strict=True)), {}, setup)
    nudged = factors._replace(elements=1 + 1e-6j * np.random.default_rng(0).standard_normal(setup.ris_array.size))
    before, after = (RaySignal(samples, own, Accuracy(1e-6, 1e-6)) for own in (factors, nudged))

    def total(terms):
        return terms.signal(np.ones(len(terms.paths)))

    ((change,),) = changed_terms(before, rays, rays.pairs(), [nudged])
    exact = total(after.terms(rays, rays.pairs(), slopes=False)) - total(before.terms(rays, rays.pairs(), slopes=False))
    assert np.linalg.norm(total(change) - exact) < 0.03 * np.linalg.norm(exact)
    assert len(change.paths) <= 12
