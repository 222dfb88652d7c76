"""Tracks across captures: the trackers, their bound, and the closed loop."""

import itertools
from functools import cache

import attrs
import numpy as np
import pytest
from scipy.linalg import block_diag

import jrcup_framework as jf
from jrcup_framework.toolkit.tracking.chain import Chain, covariance_of
from jrcup_framework.tracking import Observer

DENSITY = [0.05, 0.05, 0.001]
HALL = jf.Scenario.paper(
    beams="random-unstructured", transmissions=32, ris_spacing=0.25, bs_shape=(4, 4), fully_digital=True, snr_db=15
)
WALK = HALL.replace(ue_velocities=[-0.5, -0.7, 0], trajectory={"captures": 40, "process_noise": DENSITY})
BOTH = pytest.mark.parametrize("name", ["filter", "smoother"])


@cache
def observed(scenario=WALK, seed=0):
    moments = list(jf.record(scenario, seed))
    return moments, list(map(Observer("auto"), (own.capture for own in moments)))


def run(name, observations, moments, **options):
    """The fixes, and each UE's errors and stds."""
    fixes = list(jf.create("tracker", name, **options).track(observations))
    errors = [
        np.linalg.norm(fix.ue_positions - own.truth.ue_positions, axis=1)
        for fix, own in zip(fixes, moments, strict=True)
    ]
    return fixes, np.array(errors), np.array([fix.ue_position_std for fix in fixes])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_a_linear_chain_equals_a_kalman_filter_and_smoother():
    rng, count = np.random.default_rng(0), 6
    motion, noise = np.array([[1, 0.1, 0], [0, 1, 0], [0, 0, 1]]), np.array([[1e-3 / 3, 5e-3], [5e-3, 0.1]])
    seen, measured = rng.standard_normal((count, 2, 3)), rng.standard_normal((count, 2))
    whitening = np.linalg.inv(np.linalg.cholesky(noise))
    transition = np.hstack([-whitening @ motion[:2, :2], whitening, np.zeros((2, 1))])
    chain = Chain(np.c_[np.eye(3) / 2, np.zeros(3)], np.array([transition] * count), np.dstack([seen, measured]))
    means, covariances, predictions = [np.zeros(3)], [4 * np.eye(3)], []
    for rows, values in zip(seen, measured, strict=True):
        predictions.append(predicted := motion @ covariances[-1] @ motion.T + block_diag(noise, 0))
        gain = predicted @ rows.T @ np.linalg.inv(rows @ predicted @ rows.T + np.eye(2))
        means.append(motion @ means[-1] + gain @ (values - rows @ motion @ means[-1]))
        covariances.append(predicted - gain @ rows @ predicted)
    assert covariance_of(chain.beliefs) == pytest.approx(np.array(covariances), abs=1e-12)
    for step in reversed(range(count)):
        gain = covariances[step] @ motion.T @ np.linalg.inv(predictions[step])
        means[step] = means[step] + gain @ (means[step + 1] - motion @ means[step])
        covariances[step] = covariances[step] + gain @ (covariances[step + 1] - predictions[step]) @ gain.T
    assert chain.means() == pytest.approx(np.array(means), abs=1e-10)
    assert chain.covariances == pytest.approx(np.array(covariances), abs=1e-10)


def position_information(moment):
    """On the UE's position and the RIS's position and yaw, with the clock bias unknown."""
    whole = moment.scenario.bounds().information * (not moment.is_lost)
    kept = [0, 1, 2, 3, 4, 5, 8]
    return whole[np.ix_(kept, kept)] - np.outer(whole[kept, 9], whole[kept, 9]) / (whole[9, 9] or 1)


def test_the_posterior_bound_is_the_inverse_of_the_joint_information():
    moments = list(jf.record(WALK.replace(**{"trajectory.captures": 8, "trajectory.lost": 0.3}), 2))
    assert any(own.is_lost for own in moments) and not moments[0].is_lost
    step = np.kron([[1, 0.1], [0, 1]], np.eye(3))
    noise = np.kron([[0.1**3 / 3, 0.1**2 / 2], [0.1**2 / 2, 0.1]], np.diag(DENSITY))

    def stds(count):
        joint = np.zeros((6 * count + 4,) * 2)
        joint[3:6, 3:6] = np.eye(3) / 15**2
        for index, moment in enumerate(moments[:count]):
            own = np.r_[6 * index : 6 * index + 3, -4:0]
            joint[np.ix_(own, own)] += position_information(moment)
            if index:
                pair, change = slice(6 * index - 6, 6 * index + 6), np.hstack([-step, np.eye(6)])
                joint[pair, pair] += change.T @ np.linalg.inv(noise) @ change
        variances = np.linalg.inv(joint).diagonal()
        return *np.sqrt(variances[:-4].reshape(count, 2, 3).sum(2)).T, np.sqrt(variances[-4:-1].sum())

    bound, (positions, velocities, ris) = jf.posterior_bound(moments), stds(8)
    assert bound.smoothed.ue_positions[:, 0] == pytest.approx(positions, rel=1e-4)
    assert bound.smoothed.ue_velocities[:, 0] == pytest.approx(velocities, rel=1e-4)
    assert bound.smoothed.ris_positions == pytest.approx(ris, rel=1e-4)
    assert bound.filtered.ue_positions[:, 0] == pytest.approx([stds(count)[0][-1] for count in range(1, 9)], rel=1e-4)


def test_with_a_surveyed_ris_the_posterior_bound_is_a_kalman_filters_covariance():
    moments = list(jf.record(WALK.replace(known_ris_position=True, known_yaw=True, **{"trajectory.captures": 10}), 0))
    step = np.kron([[1, 0.1], [0, 1]], np.eye(3))
    noise = np.kron([[0.1**3 / 3, 0.1**2 / 2], [0.1**2 / 2, 0.1]], np.diag(DENSITY))
    covariance, expected = np.diag([1e6] * 3 + [15**2] * 3), []
    for moment in moments:
        covariance = np.linalg.inv(
            np.linalg.inv(covariance) + block_diag(position_information(moment)[:3, :3], np.zeros((3, 3)))
        )
        expected.append(np.sqrt(covariance[:3, :3].trace()))
        covariance = step @ covariance @ step.T + noise
    assert jf.posterior_bound(moments).filtered.ue_positions[:, 0] == pytest.approx(expected, rel=1e-5)


def test_a_random_walk_has_its_process_noise():
    positions, velocities = jf.Trajectory(captures=20_000, process_noise=DENSITY).draw(
        np.zeros((1, 3)), np.ones((1, 3)), np.random.default_rng(0)
    )
    assert np.diff(velocities[:, 0], axis=0).var(0) == pytest.approx(np.multiply(DENSITY, 0.1), rel=0.05)
    jumps = np.diff(positions[:, 0], axis=0) - 0.1 * velocities[:-1, 0]
    assert jumps.var(0) == pytest.approx(np.multiply(DENSITY, 0.1**3 / 3), rel=0.05)


@BOTH
@pytest.mark.parametrize("process_noise", [None, DENSITY])
def test_a_walk_calibrates_the_ris(name, process_noise):
    moments, observations = observed()
    fixes, errors, stds = run(name, observations, moments, process_noise=process_noise)
    bound = jf.posterior_bound(moments)
    expected = (bound.filtered if name == "filter" else bound.smoothed).ue_positions
    assert all(fix.status == "ok" for fix in fixes) and rms(errors[15:] / expected[15:]) < 1.6
    assert stds[15:] == pytest.approx(expected[15:], rel=0.2) and rms(expected[15:]) < rms(bound.single[15:]) / 3
    assert np.linalg.norm(fixes[-1].ris_position - HALL.ris_position) < 3 * fixes[-1].ris_position_std
    assert np.linalg.norm(fixes[-1].ue_velocities - moments[-1].truth.ue_velocities) < 3 * fixes[-1].ue_velocity_std[0]
    if process_noise is None:
        assert fixes[-1].process_noise[0, 0] == pytest.approx(0.05, rel=0.6)
    else:
        assert fixes[-1].process_noise is None


def test_a_walk_of_uncertain_size_is_not_drawn_towards_the_bs():
    """Without noise in the paths, all that moves the track is the pull of the motion's model."""
    scenario = WALK.replace(snr_db=60, ue_velocities=[0, 0, 0], **{"trajectory.captures": 30})
    moments, observations = observed(scenario)
    # The paths stay exact, but are said to be poor in delay, which alone gives the scene's size.
    weights = np.array([1e-2, 1e-2, 1e-5] * 2 + [1e-2] * 2)
    vague = [
        attrs.evolve(own, links=[attrs.evolve(link, roots=link.roots * weights) for link in own.links])
        for own in observations
    ]
    _, errors, stds = run("smoother", vague, moments)
    assert stds[-1] > 0.2 and errors[-1] < stds[-1]


@BOTH
def test_it_coasts_through_lost_captures_and_rejects_outliers(name):
    moments, observations = observed()
    spoilt = list(observations)
    spoilt[20:26] = [attrs.evolve(own, links=(), fix=jf.Fix.failed("blocked")) for own in spoilt[20:26]]
    for index, source in [(0, 39), (12, 35), (31, 2)]:
        spoilt[index] = attrs.evolve(observations[source], time=observations[index].time)
    fixes, errors, stds = run(name, spoilt, moments)
    assert (np.diff(stds[19:23, 0]) > 0).all() and "predicted" in fixes[22].reason and "blocked" in fixes[22].reason
    is_ok = np.array([fix.status == "ok" for fix in fixes])
    assert all("contradicts the track" in fixes[index].reason for index in (12, 31))
    assert (errors < 4 * stds)[is_ok][1:].all() and np.flatnonzero(~is_ok[8:]).tolist() == [12 - 8, 31 - 8]


@BOTH
def test_uneven_times_a_long_gap_and_equal_times(name):
    moments, observations = observed()
    kept = [0, 1, 1, 2, 5, 6, 9, 10, 11, 33, 34, 37, 39]
    observations = [observations[index] for index in kept]
    observations[2] = attrs.evolve(observations[2], links=())
    fixes, errors, stds = run(name, observations, [moments[index] for index in kept])
    assert (errors < 4 * stds).all() and stds[-1] < 0.03 and not fixes[9].reason


@BOTH
def test_sharp_turns_lose_no_capture(name):
    corners = [[3, 0.5, 1], [1.5, 0.5, 1], [2.5, 1.5, 1]]
    moments, observations = observed(HALL.replace(trajectory={"captures": 45, "waypoints": corners}))
    fixes, errors, stds = run(name, observations, moments)
    assert rms(errors[10:] / stds[10:]) < 1.6 and errors[10:].max() < 0.04
    assert sum("predicted" in fix.reason for fix in fixes) <= (name == "filter")


@BOTH
def test_motion_settles_the_two_solutions_of_one_capture(name):
    moments, observations = observed(WALK.replace(room=None, ue_positions=[1, -2, 1], ue_velocities=[0.2, -0.4, 0]))
    assert all(own.fix.status == "ambiguous" for own in observations[:3])
    fixes, errors, stds = run(name, observations, moments)
    assert fixes[0].status == ("ambiguous" if name == "filter" else "ok")
    assert all(fix.status == "ok" for fix in fixes[15:]) and (errors < 4 * stds)[15:].all()


def test_the_smoother_leaves_a_false_solution_that_most_captures_seem_to_bear_out():
    """The UE ends standing, and the last fix offers only the false solution. The backward pass follows that."""
    walk = {"captures": 50, "waypoints": [[1, -2, 1]], "speed": 1.5}
    moments, observations = observed(HALL.replace(room=None, ue_positions=[-0.5, -3.5, 1], trajectory=walk))
    last, place = observations[-1], moments[-1].truth.ue_positions
    false = max([last.fix.solution, *last.fix.alternatives], key=lambda own: np.linalg.norm(own.ue_positions - place))
    assert np.linalg.norm(false.ue_positions - place) > 1
    misled = attrs.evolve(last, fix=attrs.evolve(last.fix, status="ok", solution=false, alternatives=()))
    fixes, errors, stds = run("smoother", [*observations[:-1], misled], moments)
    assert all(fix.status == "ok" for fix in fixes) and (errors < 4 * stds).all()


@BOTH
@pytest.mark.slow
def test_a_ue_that_stands_keeps_both_solutions(name):
    """The false one is the smaller here, and so fits a little better."""
    standing = HALL.replace(room=None, ue_positions=[-3, -4, 1], trajectory={"captures": 70})
    moments, observations = observed(standing)
    assert all(run(name, observations, moments, process_noise=own)[0][-1].status == "ambiguous" for own in (None, 0.05))


@BOTH
def test_several_ues_of_which_one_appears_late(name):
    two = WALK.replace(ue_positions=[[3, 2, 1], [1, -2, 1.5]], ue_velocities=[[-0.5, -0.7, 0], [0.5, 0, 0]])
    moments = list(jf.record(two.replace(**{"trajectory.captures": 20}), 0))
    noise = [own.capture.samples - own.scenario.realization.signal for own in moments]
    captures = [own.capture for own in moments]
    captures[:4] = [
        attrs.evolve(own, samples=np.where(np.arange(2)[:, None, None, None], other, own.samples))
        for own, other in zip(captures[:4], noise, strict=False)
    ]
    fixes, errors, stds = run(name, list(map(Observer("auto"), captures)), moments)
    assert (errors < 4 * stds)[6:].all() and stds[-1].max() < 0.03 and fixes[-1].status == "ok"
    assert name == "smoother" or "no position for UE 1" in fixes[2].reason


@pytest.mark.parametrize(
    "changes",
    [
        {"bs_shape": (1, 1), "known_ris_position": True, "known_yaw": True},
        {"known_ue_height": True, "trajectory.process_noise": [0.05, 0.05, 0]},
        {"known_ue_height": True, "known_ue_position_std": 0.002, "trajectory.process_noise": [0.05, 0.05, 0]},
        {"known_ris_position": True, "known_ris_position_std": 0.01, "ris_tilt_std_deg": 0.5, "bs_position_std": 0.01},
        {"known_clock_bias": True, "known_clock_bias_std": 1e-10},
        {"ris_position": [[-5, 0, 3], [1, -5, 2.5]], "ris_orientation_deg": [[0, 0, 10], [0, 0, 85]]},
        {"transmission_interval": 1e-3},
    ],
    ids=["one antenna", "height", "rough height", "rough survey", "rough clock", "two RISs", "Doppler"],
)
@pytest.mark.slow
def test_other_deployments_reach_their_bound(changes):
    moments, observations = observed(WALK.replace(**{"trajectory.captures": 16} | changes))
    fixes, errors, stds = run(
        "smoother", observations, moments, process_noise=moments[0].scenario.trajectory.process_noise
    )
    assert all(fix.status == "ok" and not fix.reason for fix in fixes) and (errors < 4 * stds).all()
    assert stds == pytest.approx(jf.posterior_bound(moments).smoothed.ue_positions, rel=0.15)


def test_a_clock_that_drifts_slowly_helps():
    moments, observations = observed(WALK.replace(**{"trajectory.clock_noise": 1e-24}))
    _, errors, stds = run("smoother", observations, moments, clock_noise=1e-24, process_noise=DENSITY)
    assert rms(errors / stds) < 2 and (stds < run("smoother", observations, moments, process_noise=DENSITY)[2]).all()
    assert stds == pytest.approx(jf.posterior_bound(moments).smoothed.ue_positions, rel=0.1)


@BOTH
def test_a_ris_that_is_moved_puts_the_track_in_doubt(name):
    moments, observations = observed()
    later = observed(WALK.replace(ris_position=[-5, 0.5, 3]))[1]
    fixes, errors, stds = run(name, observations[:30] + later[30:], moments)
    is_ok = np.array([fix.status == "ok" for fix in fixes])
    assert not is_ok.all() and (errors < 4 * stds)[is_ok].all()


def test_live_fixes_equal_those_of_the_recording_and_a_prediction_widens():
    moments, live = observed()[0][:12], jf.LiveTrack()
    assert live.predict(0).status == "failed"
    fixes, track = [live.add(own.capture) for own in moments], jf.track(own for own in reversed(moments))
    assert np.array([fix.ue_positions for fix in fixes]) == pytest.approx(track.ue_positions, abs=1e-9)
    ahead = live.predict(2.1)
    assert ahead.ue_positions == pytest.approx(fixes[-1].ue_positions + fixes[-1].ue_velocities, abs=1e-3)
    assert ahead.ue_position_std > 5 * fixes[-1].ue_position_std
    with pytest.raises(jf.InputError, match="before the last one"):
        live.add(moments[0].capture)
    with pytest.raises(jf.InputError, match="whole recording"):
        jf.LiveTrack("smoother")


def test_any_pipeline_can_be_tracked():
    """A baseline states no information, and its fixes are coarser."""
    track = jf.track(observed()[0][:20], "smoother", pipeline="nomp")
    assert rms(track.errors / track.ue_position_std) < 2 and track.errors.max() < 0.05


def test_the_filter_keeps_no_more_than_its_window():
    _, observations = observed(HALL.replace(trajectory={"captures": 10}))
    endless = (attrs.evolve(own, time=0.1 * index) for index, own in enumerate(itertools.cycle(observations)))
    fixes = jf.create("tracker", "filter").track(endless)
    last = next(itertools.islice(fixes, 300, None))
    (branch,) = fixes.gi_frame.f_locals["running"].branches
    assert len(branch.steps) <= 64 and branch.past is None and last.status == "ok"


@pytest.mark.parametrize("bits", [None, 2])
def test_the_closed_loop_beats_random_profiles_at_equal_power(bits):
    passive = WALK.replace(passive_ris=True, snr_db=None, noise_power=1e-18, **{"trajectory.captures": 16})
    aimed = list(jf.record(passive.replace(beams={"name": "aimed", "bits": bits}), 0))
    profiles = aimed[-1].capture.setup.ris_profiles
    assert abs(profiles) == pytest.approx(1) and (bits is None or profiles**4 == pytest.approx(1))
    track, random = jf.track(aimed), jf.track(jf.record(passive, 0))
    assert rms(track.ue_position_std[8:]) < rms(random.ue_position_std[8:]) / 3
    assert rms((track.errors / track.ue_position_std)[8:]) < 2.5


def test_the_closed_loop_finds_a_lost_ue_again():
    """The UE is suddenly elsewhere, far outside the aimed beams."""
    scenario = HALL.replace(passive_ris=True, snr_db=None, noise_power=1e-18, beams="aimed")
    live, rng, belief = jf.LiveTrack(), np.random.default_rng(0), None
    for index in range(22):
        now = scenario.replace(ue_positions=[3 - 0.1 * index, 2 if index < 12 else -2.5, 1])
        beams = now.beams.design(attrs.evolve(now.beam_request, belief=belief), rng)
        now = now.replace(beams={"name": "fixed", "combiner": np.eye(16), "ris_profiles": beams.ris_profiles})
        fix = live.add(attrs.evolve(now.simulate(seed=rng), time=0.1 * index))
        belief = live.predict(0.1 * (index + 1)).solution
    assert (
        fix.status == "ok" and np.linalg.norm(fix.ue_positions - now.ue_positions) < 4 * fix.ue_position_std[0] < 0.04
    )


@attrs.frozen
class LookingAhead(jf.Tracker):
    is_causal = True

    def track(self, observations):
        return jf.create("tracker", "smoother").track(observations)


@attrs.frozen
class Skipping(jf.Tracker):
    def track(self, observations):
        return [own.fix for own in observations if own.links]


@attrs.frozen
class Stuck(jf.Tracker):
    def track(self, observations):
        return [observations[0].fix for observations in [list(observations)] for _ in observations]


@pytest.mark.parametrize(
    ("tracker", "message"), [(LookingAhead, "reads ahead"), (Skipping, "fewer fixes"), (Stuck, "m off")]
)
def test_the_check_refuses_a_wrong_tracker(tracker, message):
    with pytest.raises(AssertionError, match=message):
        jf.testing.check_component(tracker())


def test_captures_that_share_a_time_are_doubted():
    moments = observed()[0]
    track = jf.track([*moments[:6], moments[3]], "smoother")
    assert [index for index, fix in enumerate(track) if "same time_s" in fix.reason] == [3, 4]
    assert track[3].status == "unreliable" and track[5].status == "ok"


def test_a_live_track_doubts_a_capture_that_comes_twice():
    live, captures = jf.LiveTrack(), [moment.capture for moment in observed()[0][:3]]
    *_, first, again = map(live.add, [*captures, captures[-1]])
    assert first.status == "ok" and again.status == "unreliable" and "same time_s" in again.reason


def test_the_posterior_bound_takes_any_order():
    moments = observed()[0][:5]
    ordered, reverse = (jf.posterior_bound(own).filtered.ue_positions for own in (moments, moments[::-1]))
    assert reverse == pytest.approx(ordered)


@attrs.frozen
class ShortWithABelief(jf.BeamDesign):
    uses_belief = True

    def design(self, request, rng):
        beams = jf.create("beams", "random-unstructured").design(request, rng)
        return beams if request.belief is None else jf.Beams(beams.combiners, beams.ris_profiles[1:])


def test_the_check_gives_a_belief_to_a_design_that_uses_one():
    with pytest.raises(AssertionError, match="with a belief, beams gives the shape"):
        jf.testing.check_component(ShortWithABelief())


def test_bad_recordings_are_named():
    capture = observed()[0][0].capture
    moved = attrs.evolve(capture, setup=attrs.evolve(capture.setup, bs_positions=[0, 5, 2]))
    for call, message in [
        (lambda: jf.track([attrs.evolve(capture, time=None)]), "time_s"),
        (lambda: jf.track([]), "no capture"),
        (lambda: jf.track([capture, moved]), "other bs_positions"),
        (lambda: jf.track([capture], process_noise=[1, 2]), "process_noise"),
        (lambda: jf.record(HALL), "trajectory"),
        (lambda: jf.record(HALL.replace(trajectory={"waypoints": [[9, 2, 1]]})), "leaves the room"),
        (lambda: jf.posterior_bound(jf.record(HALL.replace(trajectory={"captures": 2}))), "give process_noise"),
        (lambda: jf.posterior_bound(WALK), "not a Scenario"),
    ]:
        with pytest.raises(jf.InputError, match=message):
            call()
