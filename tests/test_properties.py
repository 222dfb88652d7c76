"""What must leave a fix as it is, and what must move it."""

from functools import cache

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import jrcup_framework as jf
from helpers import small

AUTO = jf.pipeline("auto")
SCENARIOS = {
    "two paths": small(room=None, snr_db=35),
    "exact waves": small(
        room=None, snr_db=50, carrier=3.5e9, effects=[{"name": "spherical-waves", "receiver": "unaware"}]
    ),
    "one antenna": small(
        room=None, snr_db=45, bs_shape=(1, 1), fully_digital=True, known_ris_position=True, known_yaw=True
    ),
}
KINDS = st.sampled_from(sorted(SCENARIOS))
seeded = settings(max_examples=9, derandomize=True, deadline=None, database=None)


@cache
def base(kind):
    capture = SCENARIOS[kind].simulate(seed=0)
    fix = AUTO.run(capture)
    assert fix.status == "ok"
    return capture, fix


def assert_at(capture, fix, move=lambda place: place):
    found = AUTO.run(capture)
    assert (found.status, found.model) == (fix.status, fix.model)
    assert np.linalg.norm(found.ue_positions - move(fix.ue_positions)) < 0.05 * fix.ue_position_std[0]
    assert found.ue_position_std == pytest.approx(fix.ue_position_std, rel=0.02)


@seeded
@given(KINDS, st.floats(-60, 60), st.floats(-4, 4))
def test_the_scale_and_a_common_phase_do_not_matter(kind, exponent, phase):
    capture, fix = base(kind)
    assert_at(jf.Capture(capture.setup, capture.samples * 10**exponent * np.exp(1j * phase)), fix)


@seeded
@given(KINDS, st.permutations(range(12)))
def test_the_order_of_the_transmissions_does_not_matter(kind, order):
    capture, fix = base(kind)
    setup = attrs.evolve(
        capture.setup, pilots=capture.setup.pilots[:, order], ris_profiles=capture.setup.ris_profiles[order]
    )
    assert_at(jf.Capture(setup, capture.samples[:, :, order]), fix)


@seeded
@given(kind=KINDS, order=st.permutations(range(16)), suffix=st.sampled_from([".npz", ".mat"]))
def test_a_declared_order_of_the_subcarriers_and_a_save_do_not_matter(kind, order, suffix, tmp_path_factory):
    (capture, fix), folder = base(kind), tmp_path_factory.mktemp("saved")
    jf.save_capture(capture, file := folder / "first.npz")
    keys = dict(np.load(file))
    np.savez(
        file,
        **keys
        | {"y": keys["y"][:, order], "pilots": keys["pilots"][:, order], "subcarrier_indices": np.subtract(order, 7.5)},
    )
    jf.save_capture(jf.load_capture(file), again := folder / f"again{suffix}")
    assert_at(jf.load_capture(again), fix)


@seeded
@given(KINDS, st.tuples(*[st.floats(-500, 500)] * 3), st.floats(-3, 3))
def test_the_fix_moves_with_the_whole_room(kind, shift, yaw):
    capture, fix = base(kind)

    def move(places):
        return Rotation.from_euler("z", yaw).apply(np.array(places)) + shift

    setup = capture.setup
    moved = {"bs_positions": move(setup.bs_positions), "bs_orientations": setup.bs_orientations + np.array([0, 0, yaw])}
    if setup.known_ris_position is not None:
        moved |= {"known_ris_position": move(setup.known_ris_position), "known_ris_yaw": setup.known_ris_yaw + yaw}
    assert_at(jf.Capture(attrs.evolve(setup, **moved), capture.samples), fix, move)
