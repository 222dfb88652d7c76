import math
import tarfile

import attrs
import numpy as np
import pytest

import jrcup_framework as jf
import openris
from calibration import phase_error_deg, room, surveyed_captures, together, with_ue_anywhere
from helpers import jrcup, json_lines, ue_error
from jrcup_framework.calibration.chains import pool_chains
from jrcup_framework.calibration.observations import ChainErrors
from scenes import ONE_ANTENNA, SURVEYED

AUTO = jf.pipeline("auto")
ROOM = room(np.random.default_rng(3)).replace(ris_shape=(8, 8), transmissions=16, subcarriers=16, tx_power=0.1)


def unaware(name, **options):
    return {"name": name, "receiver": "unaware", **options}


@attrs.frozen
class LongCable(jf.ChannelModel):
    base: jf.ChannelModel

    def propagate(self, scenario, rng):
        rays = self.base.propagate(scenario, rng)
        return attrs.evolve(rays, ris_to_bs=[attrs.evolve(hop, delays=hop.delays + 4e-9) for hop in rays.ris_to_bs])


def assert_honest_later(calibration, scenario, rng, count=8):
    later = with_ue_anywhere(scenario, rng, count)
    fixes = [AUTO.run(calibration.apply(own.simulate(seed=rng))) for own in later]
    assert {fix.status for fix in fixes} == {"ok"}
    scores = [ue_error(fix, own) / fix.ue_position_std[0] for fix, own in zip(fixes, later, strict=True)]
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.6
    return later, fixes


@pytest.mark.slow
def test_a_ue_that_moves_about_gives_the_whole_pose_as_the_joint_bound_says():
    scenario, rng = (
        ROOM.replace(ris_orientation=ROOM.ris_orientation + np.array([0.1, -0.08, 0]), known_tilt=False),
        np.random.default_rng(0),
    )
    used = with_ue_anywhere(scenario, rng, 12)
    calibration, bound = jf.calibrate(own.simulate(seed=rng) for own in used), together(used).bounds().ris_position
    assert (calibration.learnt, calibration.held_out) == (("pose",), None)
    assert "need surveyed captures" in str(calibration)
    assert np.linalg.norm(calibration.ris_pose_stds[0]) == pytest.approx(bound, rel=0.05)
    assert (abs(calibration.ris_position - scenario.ris_position) < 4 * calibration.ris_pose_stds[0]).all()
    assert (abs(calibration.ris_orientation - scenario.ris_orientation) < 4 * calibration.ris_pose_stds[1]).all()
    later, fixes = assert_honest_later(calibration, scenario, rng)
    joint = [together([own, *used]).bounds().ue_positions[0] for own in later]
    assert [fix.ue_position_std[0] for fix in fixes] == pytest.approx(joint, rel=0.1)


@pytest.mark.slow
def test_errors_of_the_chains_and_the_elements_are_learnt():
    chains, elements = (
        np.radians(10) * (rng := np.random.default_rng(size)).standard_normal(size) for size in (16, 64)
    )
    effects = [
        unaware("chain-errors", values={"phases_rad": chains}),
        unaware("element-errors", values={"phases_rad": elements}),
    ]
    calibration = jf.calibrate(surveyed_captures(scenario := ROOM.replace(effects=effects), rng, 14))
    assert calibration.learnt == ("pose", "chains", "elements")
    assert np.angle(calibration.chain_gains[0] / calibration.chain_gains[0, 0]) == pytest.approx(
        chains - chains[0], abs=1e-3
    )
    assert phase_error_deg(calibration.element_gains, elements, scenario.setup.ris_array) < 1.5
    assert_honest_later(calibration, scenario, rng)


@pytest.mark.slow
def test_chains_with_any_phases_are_learnt():
    phases, rng = np.random.default_rng(0).uniform(-np.pi, np.pi, 16), np.random.default_rng(1)
    scenario = ROOM.replace(effects=[unaware("chain-errors", values={"phases_rad": phases})])
    (gains,) = jf.calibrate(surveyed_captures(scenario, rng, 6)).chain_gains
    assert gains / gains[0] == pytest.approx(np.exp(1j * (phases - phases[0])), abs=0.01)


def test_a_faintly_measured_slope_does_not_turn_the_chains():
    slope, bend = np.array([-3, -1, 1, 3]) / 2, np.array([1, -1, -1, 1]) / 10
    information = np.zeros((8, 8))
    information[:4, :4] = 1e12 * np.outer(bend, bend) + 1e4 * np.outer(slope, slope)
    captures = [ChainErrors(information @ np.pad(bend + slope, (0, 4)), information)] * 5
    assert np.angle(pool_chains(captures, slope[None]).gains) == pytest.approx(bend, abs=1e-4)


@pytest.mark.slow
def test_cell_states_are_learnt_with_one_antenna():
    states, rng = np.array([0.9, 0.2 + 0.6j, -0.7 - 0.1j, -0.2 - 0.8j]), np.random.default_rng(0)
    scenario = ROOM.replace(
        **ONE_ANTENNA, **SURVEYED, effects=["few-bit-phases", unaware("cell-states", measured=states)]
    )
    nominal, learnt = jf.calibrate(surveyed_captures(scenario, rng, 10)).hardware.states
    learnt = learnt[np.argsort(np.angle(nominal) % math.tau)]
    assert learnt / learnt[0] == pytest.approx(states / states[0], abs=0.02)


@pytest.fixture(scope="module")
def delayed():
    scenario, rng = ROOM.replace(channel=LongCable(ROOM.channel)), np.random.default_rng(0)
    captures = surveyed_captures(scenario, rng, 12)
    for index, typo in {3: [0, 0.5, 0], 8: [2, -1, 0]}.items():
        setup = attrs.evolve(captures[index].setup, known_ue_positions=captures[index].setup.known_ue_positions + typo)
        captures[index] = jf.Capture(setup, captures[index].samples)
    return scenario, captures, jf.calibrate(captures)


def test_an_extra_delay_is_learnt_and_mistyped_places_are_left_out(delayed):
    scenario, _, calibration = delayed
    assert calibration.learnt == ("pose", "delay")
    assert calibration.ris_delay == pytest.approx(4e-9, abs=5e-11)
    assert list(calibration.left_out) == ["capture 3", "capture 8"]
    assert set(calibration.held_out.statuses) == {"ok"} and calibration.held_out.errors.max() < 0.1
    (later, *_), (fix, *_) = assert_honest_later(calibration, scenario, np.random.default_rng(1))
    assert (
        ue_error(jf.pipeline("ml").run(calibration.apply(later.simulate(seed=0))), later) < 4 * fix.ue_position_std[0]
    )


@pytest.mark.slow
def test_named_parts_are_learnt_and_no_others(delayed):
    assert jf.calibrate(delayed[1][:3] + delayed[1][4:7], learn=["delay", "chains"]).learnt == (
        "pose",
        "delay",
        "chains",
    )
    with pytest.raises(jf.InputError, match="did you mean 'chains'"):
        jf.calibrate(delayed[1], learn=["chain"])


@pytest.mark.parametrize(
    ("changes", "field"),
    [
        ({"carrier": 27e9}, "carrier_hz"),
        ({"ris_shape": (8, 9)}, "ris_shape"),
        ({"bs_positions": ROOM.bs_positions + 0.1}, "bs_position_m"),
        ({"ris_position": ROOM.ris_position + 0.3, "known_ris_position": True}, "known_ris_position_m"),
    ],
)
def test_another_setup_is_refused_by_the_field_that_differs(delayed, changes, field):
    other = ROOM.replace(**changes).simulate(seed=0)
    with pytest.raises(jf.InputError, match=f"another set-up: {field}"):
        delayed[2].apply(other)
    with pytest.raises(jf.InputError, match=f"capture 12 is of another set-up than capture 0: {field}"):
        jf.calibrate([*delayed[1], other])


def test_too_little_to_calibrate_from_is_refused(delayed):
    with pytest.raises(jf.InputError, match="at least 3"):
        jf.calibrate(delayed[1][:2])
    with pytest.raises(jf.InputError, match="already applied"):
        delayed[2].apply(delayed[2].apply(delayed[1][0]))
    alone = with_ue_anywhere(ROOM.replace(**ONE_ANTENNA), np.random.default_rng(0), 5)
    with pytest.raises(jf.InputError, match="cannot determine the RIS's pose; survey some places"):
        jf.calibrate(own.simulate(seed=0) for own in alone)


@pytest.mark.slow
def test_from_files_to_a_calibrated_fix(delayed, tmp_path):
    scenario, captures, _ = delayed
    for index, capture in enumerate(captures):
        jf.save_capture(capture, tmp_path / f"{index}.mat")
    jf.save_capture(scenario.simulate(seed=0), tmp_path / "later.npz")
    result = jrcup(
        "calibrate", *(f"{index}.mat" for index in range(12)), "--out", "ris.cal", "--plot", "ris.png", cwd=tmp_path
    )
    assert result.returncode == 0, result.stderr
    assert "Left out 3.mat" in result.stdout and "±" in result.stdout and (tmp_path / "ris.png").exists()
    (fix,) = json_lines(jrcup("estimate", "later.npz", "--calibration", "ris.cal", "--json", cwd=tmp_path).stdout)
    assert fix["ue_positions_m"] == pytest.approx(scenario.ue_positions, abs=4 * fix["ue_position_std_m"][0])
    assert str(jf.load_calibration(tmp_path / "ris.cal")) == result.stdout.strip()
    with pytest.raises(jf.InputError, match="not a calibration"):
        jf.load_calibration(tmp_path / "later.npz")


def dispersive_capture(angle, rng):
    """A literal one-bit RIS whose states turn with the frequency, in clutter, with spacings that differ by axis."""
    profiles, along_y = (
        np.repeat(np.random.default_rng(0).choice([-1, 1], (10, 8)), 2, 1),
        np.repeat(0.4 * np.arange(8) - 1.4, 2),
    )
    real = profiles + 0.3 * np.repeat(np.random.default_rng(1).standard_normal((10, 16)).view(complex), 2, 1)
    offsets, place = np.arange(-12, 12.5)[:, None, None] * 8e6, 6 * np.array([np.cos(angle), np.sin(angle), 0])
    waves = np.exp(
        2j * np.pi * (1 + offsets / 3.5e9) * along_y * np.sin(angle) - 2j * np.pi * offsets * (14 / 299_792_458 + 3e-9)
    )
    samples = (real * np.exp(1j * profiles * offsets / 3e8) * waves).sum(2).T + 5 * rng.standard_normal((25, 2)) @ [
        1,
        1j,
    ]
    setup = jf.Setup(
        carrier=3.5e9,
        subcarrier_spacing=8e6,
        pilots=np.ones((10, 25)),
        combiners=np.ones((1, 1)),
        bs_array=jf.model.PlanarArray((1, 1), 0.5),
        bs_positions=[8, 0, 0],
        bs_orientations=[0, 0, 0],
        ris_array=jf.model.PlanarArray((8, 2), (0.4, 0.3)),
        ris_profiles=profiles,
        known_ris_position=[0, 0, 0],
        known_ris_yaw=0,
        known_clock_biases=[0],
        known_ue_positions=place,
    )
    return jf.Capture(setup, (samples + 0.1 * rng.standard_normal((10, 25, 2)) @ [1, 1j])[..., None])


@pytest.mark.slow
def test_a_response_over_the_band_is_learnt_in_clutter_and_holds_only_nearby(tmp_path):
    rng = np.random.default_rng(0)
    jf.calibrate(dispersive_capture(angle, rng) for angle in np.linspace(-0.9, 0.3, 14)).save(tmp_path / "ris.cal")
    calibration = jf.load_calibration(tmp_path / "ris.cal")
    assert {"delay", "profiles", "band", "clutter"} <= set(calibration.learnt)

    def located(angle):
        capture = dispersive_capture(angle, rng)
        unsurveyed = jf.Capture(attrs.evolve(capture.setup, known_ue_positions=[np.nan, np.nan, 0]), capture.samples)
        jf.save_capture(calibration.apply(unsurveyed), tmp_path / "applied.mat")
        fix = AUTO.run(jf.load_capture(tmp_path / "applied.mat"))
        return fix, np.linalg.norm(fix.ue_positions - capture.setup.known_ue_positions)

    for fix, error in map(located, (-0.66, -0.3, 0.07)):
        assert fix.status == "ok" and error < min(0.03, 4 * fix.ue_position_std[0])
    assert "outside the calibrated region" in (far := located(0.55)[0]).reason and far.status == "unreliable"
    jf.plot_calibration(calibration, tmp_path / "plot.svg")


@pytest.mark.slow
def test_a_real_ris(outside_data, tmp_path):
    with tarfile.open(outside_data / "openris/tx_90_VV.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    stored = np.load(outside_data / "openris/states.npz")["tx_90"]
    packed, unpacked = map(jf.load_openris, (outside_data / "openris/tx_90_VV.tar.xz", tmp_path / "tx_90_VV"))
    assert np.array_equal(stored, packed[60].setup.ris_profiles) and np.array_equal(
        packed[60].samples, unpacked[60].samples
    )
    _, fixes = openris.locate(tmp_path / "tx_90_VV")
    _, errors, azimuths, stds = openris.scores(fixes)
    assert np.median(errors) < 0.1 and np.quantile(errors, 0.9) < 0.2 and np.median(azimuths) < 0.2
    assert np.mean([fix.status == "ok" for fix in fixes.values()]) >= 0.8 and (errors > 4 * stds).sum() <= 1
