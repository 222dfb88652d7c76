"""Calibration with other antennas than the paper's."""

import numpy as np
import pytest

import jrcup_framework as jf
from antennas import SWEPT, cylinder
from both_ends import tiles
from calibration import phase_error_deg, together, with_ue_anywhere
from test_calibration import ROOM, assert_honest_later, unaware

BEAMS = {"beams": "random-unstructured", "transmissions": 32}
DOWNLINK = ROOM.replace(**BEAMS, **SWEPT | {"bs_shape": (4, 4)}, downlink=True)


def captures_of(scenarios, rng):
    return [own.simulate(seed=rng) for own in scenarios]


@pytest.fixture(scope="module")
def at_a_ues_array():
    x, y, _ = (ROOM.bs_positions[0] + ROOM.ris_position) / 2 - ROOM.ue_positions[0]
    scenario = DOWNLINK.replace(ue_shape=(4, 4), ue_orientations=[0, 0, np.arctan2(y, x)], known_tilt=False)
    rng = np.random.default_rng(0)
    used = with_ue_anywhere(scenario, rng, 6)
    return scenario, used, jf.calibrate(captures_of(used, rng))


@pytest.mark.slow
def test_a_swept_downlink_to_a_turning_ue_gives_the_pose_at_the_joint_bound(at_a_ues_array):
    scenario, used, calibration = at_a_ues_array
    stds = calibration.ris_pose_stds
    assert calibration.learnt == ("pose",)
    assert np.linalg.norm(stds[0]) == pytest.approx(together(used).bounds().ris_position, rel=0.1)
    assert (abs(calibration.ris_position - scenario.ris_position) < 4 * stds[0]).all()
    assert (abs(calibration.ris_orientation - scenario.ris_orientation) < 4 * stds[1]).all()
    assert_honest_later(calibration, scenario, np.random.default_rng(1), count=6)


@pytest.mark.slow
def test_a_downlinks_calibration_takes_another_ue_but_not_the_uplink_or_another_layout(at_a_ues_array):
    calibration = at_a_ues_array[2]
    assert calibration.apply(DOWNLINK.simulate(seed=0)).setup.ris_is_surveyed
    with pytest.raises(jf.InputError, match="downlink is False, not True"):
        calibration.apply(ROOM.simulate(seed=0))
    with pytest.raises(jf.InputError, match="it has no bs_shape"):
        calibration.apply(DOWNLINK.replace(bs_element_positions=cylinder(4, 4)).simulate(seed=0))


@pytest.mark.slow
def test_the_cells_of_a_tiled_ris_are_learnt_through_swept_beams(tmp_path):
    phases = np.radians(10) * (rng := np.random.default_rng(0)).standard_normal(len(tiles()))
    faults = [unaware("element-errors", values={"phases_rad": phases})]
    scenario = DOWNLINK.replace(ris_element_positions=tiles(), effects=faults, tx_power=1.0)
    jf.calibrate(captures_of(with_ue_anywhere(scenario, rng, 10), rng)).save(tmp_path / "ris.cal")
    calibration = jf.load_calibration(tmp_path / "ris.cal")
    assert calibration.learnt == ("pose", "elements")
    assert phase_error_deg(calibration.element_gains, phases, scenario.setup.ris_array) < 1.5
    assert_honest_later(calibration, scenario, rng, count=4)
    (cells,) = jf.plot_calibration(calibration).figure.axes[1].collections
    assert np.asarray(cells.get_offsets()) == pytest.approx(scenario.setup.ris_array.positions[:, 1:])


@pytest.mark.slow
def test_the_chains_of_a_cylinder_are_learnt_with_their_slope():
    phases = np.radians(10) * (rng := np.random.default_rng(0)).standard_normal(12)
    faults = [unaware("chain-errors", values={"phases_rad": phases})]
    scenario = ROOM.replace(beams="random-unstructured", bs_element_positions=cylinder(6, 2), effects=faults)
    (gains,) = jf.calibrate(captures_of(with_ue_anywhere(scenario, rng, 6), rng)).chain_gains
    assert np.angle(gains / gains[0]) == pytest.approx(phases - phases[0], abs=np.radians(0.5))


@pytest.mark.parametrize(("part", "says"), [("chains", "they are a UE's"), ("clutter", "under swept beams")])
def test_what_a_swept_downlink_cannot_show_is_refused(part, says):
    with pytest.raises(jf.InputError, match=f"{part} cannot be learnt: .*{says}"):
        jf.calibrate([DOWNLINK.simulate(seed=seed) for seed in range(3)], learn=[part])
