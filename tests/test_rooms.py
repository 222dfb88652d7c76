import json
import math
from types import SimpleNamespace

import numpy as np
import pytest

import jrcup_framework as jf
from helpers import ROOT

C = 299_792_458.0
TRACE = json.loads((ROOT / "tests/stored/sionna_box.json").read_text("utf-8"))


def room(channel="room", **changes):
    places = {"ue_positions": [1, 2, 1.2], "bs_positions": [-4, -1, 3.5], "ris_position": [0.5, -4.5, 2.5]}
    poses = {"bs_orientations": [0, 0, 0], "ris_orientation": [0, 0, 1.5], "room": [[-5, -5, 0], [5, 5, 5]]}
    return jf.Scenario(channel=channel, **(places | poses | changes))


def direct_hop(scenario):
    return scenario.realization.propagation.ue_to_bs[0][0]


def stored_paths(receivers=1, antennas=1):
    """The stored trace in the shapes of Sionna's `Paths`, for the last receiver. Sionna pads with invalid paths."""

    def padded(values):
        table = np.full((receivers, 1, len(values) + 2), -1, np.asarray(values).dtype)
        table[-1, 0, 1:-1] = values
        return table

    gains, delays = padded(np.add(TRACE["real"], 1j * np.array(TRACE["imag"]))), padded(TRACE["tau"])
    angles = {name: padded(TRACE[name]) for name in ("theta_t", "phi_t", "theta_r", "phi_r")}

    def cir(*, normalize_delays=True, out_type="drjit"):
        assert (normalize_delays, out_type) == (False, "numpy")
        return gains[:, None, :, None, :, None].repeat(antennas, 1), delays

    return SimpleNamespace(cir=cir, valid=delays > 0, **angles)


def assert_same_rays(traced, ours):
    assert len(traced) == len(ours) == 25
    order = abs(traced.arrivals[:, None] - ours.arrivals).sum(2).argmin(1)
    assert traced.delays == pytest.approx(ours.delays[order], rel=1e-6)
    assert traced.arrivals == pytest.approx(ours.arrivals[order], abs=2e-5)
    assert traced.departures == pytest.approx(ours.departures[order], abs=2e-5)
    # Sionna's carrier phases have single precision.
    turn = np.exp(-1j * np.angle(traced.gains[traced.delays.argmin()]))
    assert traced.gains * turn == pytest.approx(ours.gains[order], rel=5e-3)


def test_the_images_are_those_that_sionna_traced():
    assert_same_rays(jf.Rays.from_sionna(stored_paths()), direct_hop(room()))


def test_a_live_trace_agrees():
    rt = pytest.importorskip("sionna.rt")
    from sionna_street import trace

    scene = rt.load_scene(rt.scene.box, merge_shapes=False)
    scene.frequency = 28e9
    scene.objects["box"].radio_material = rt.ITURadioMaterial("wall", "concrete", 0.2)
    ((to_bs, outside),) = trace(scene, [[1, 2, 1.2]], [[-4, -1, 3.5], [20, 0, 2]])
    assert_same_rays(to_bs, direct_hop(room()))
    assert len(outside) == 0


def test_a_trace_that_is_not_one_hop_is_refused_by_its_cause():
    assert len(jf.Rays.from_sionna(stored_paths(receivers=2), receiver=1)) == 25
    assert len(jf.Rays.from_sionna(stored_paths(receivers=2), receiver=0)) == 0
    for paths, options, message in [
        (stored_paths(receivers=2), {}, "2 receivers; give receiver"),
        (stored_paths(), {"transmitter": 1}, "index from 0 to 0"),
        (stored_paths(antennas=2), {}, "one antenna"),
        ((1, 2), {}, "PathSolver"),
    ]:
        with pytest.raises(jf.InputError, match=message):
            jf.Rays.from_sionna(paths, **options)


def test_a_metal_floor_alone_gives_the_two_ray_model():
    rays = direct_hop(room({"name": "room", "material": "vacuum", "floor": "metal"}))
    straight, bounced = math.dist([1, 2, 1.2], [-4, -1, 3.5]), math.dist([1, 2, -1.2], [-4, -1, 3.5])
    assert rays.delays * C == pytest.approx([straight, bounced])
    expected = straight / bounced * np.exp(-2j * np.pi * 28e9 * (bounced - straight) / C)
    assert rays.gains[1] / rays.gains[0] == pytest.approx(expected, rel=2e-3)


def test_a_wall_head_on_reflects_as_fresnel_says():
    rays = direct_hop(room({"name": "room", "bounces": 1}, ue_positions=[1, -1, 3.5]))
    index = np.sqrt(5.24 - 17.98j * 0.0462 * 28**0.7822 / 28)
    (behind,) = abs(rays.gains[np.isclose(rays.delays * C, 7)])
    assert behind / abs(rays.gains[0]) == pytest.approx(5 / 7 * abs((1 - index) / (1 + index)), rel=1e-4)


def test_a_ris_on_a_wall_gets_no_echo_from_it():
    hops = room({"name": "room", "bounces": 1}, ris_position=[0.5, -5, 2.5]).realization.propagation
    assert [len(hops.ue_to_bs[0][0]), len(hops.ue_to_ris[0]), len(hops.ris_to_bs[0])] == [7, 6, 6]


def test_it_follows_redrawn_places_and_maps():
    scenario = room(snr_db=30)
    rows = jf.compare(["ml"], scenario, trials=3, redraw="ue").trials
    assert rows["bound_ue_position_m"].nunique() == 3
    (moved,) = jf.create(jf.BoundCalculator, "echo-crlb").bounds_at(scenario, np.array([[3.0, 1, 1]]))
    assert moved.ue_positions == room(snr_db=30, ue_positions=[3, 1, 1]).bounds(calculator="echo-crlb").ue_positions


@pytest.mark.parametrize(
    ("channel", "changes", "message"),
    [
        ({"material": "cheese"}, {}, "material must be one of"),
        ({"floor": "floorboard"}, {}, "from 50 to 100 GHz"),
        ({"box_m": [[-3, -5, 0], [5, 5, 5]]}, {}, "a BS stands outside"),
        ({}, {"room": None}, "needs its walls"),
    ],
)
def test_bad_rooms_are_named(channel, changes, message):
    with pytest.raises(jf.InputError, match=message):
        room({"name": "room", **channel}, **changes).simulate()


def test_a_diffuse_ray_comes_from_its_scattering_point():
    """From (0, 0, 0) to (0, 4, 13): a mirror-like bounce at (3, 0, 0), and a diffuse one at (3, 4, 0) or none."""
    lengths, one_pair = np.array([7 + np.hypot(3, 13)] * 2), np.zeros((1, 1, 2))
    paths = SimpleNamespace(
        cir=lambda **_: (np.ones((1, 1, 1, 1, 2, 1)), lengths / jf.model.SPEED_OF_LIGHT),
        valid=one_pair + 1,
        sources=np.zeros((3, 1)),
        vertices=np.array([[[3, 0, 0]] * 2, [[3, 4, 0]] * 2])[:, None, None],
        interactions=np.array([[1, 1], [2, 1]])[:, None, None],
        **dict.fromkeys(("theta_t", "phi_t", "theta_r", "phi_r"), one_pair),
    )
    assert jf.Rays.from_sionna(paths).ranges == pytest.approx(np.array([[7, np.hypot(3, 13)], lengths]))


def test_the_ground_has_a_permittivity_that_falls_with_the_frequency():
    from jrcup_plugins.channels.room.materials import MATERIALS, complex_permittivity

    assert len(MATERIALS) == 18
    assert complex_permittivity("wet-ground", 4e9) == pytest.approx(30 * 4**-0.4 - 17.98j * 0.15 * 4**1.3 / 4, rel=1e-3)


def test_a_scenario_file_is_offered_the_channel_by_its_own_name(tmp_path):
    (file := tmp_path / "a.toml").write_text('base = "paper"\nchannel = "xyz"\n')
    with pytest.raises(jf.InputError, match="rays, room, scatterers"):
        jf.load_scenario(file)
