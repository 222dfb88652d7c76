"""A tracker of your own: a plain extended Kalman filter on the paths, compared with the built-in ones."""

import attrs
import numpy as np

import jrcup_framework as jf


@jf.register("kalman")
@attrs.frozen
class Kalman(jf.Tracker):
    """For one UE and one RIS. The state is the scene's vector, and then the UE's velocity."""

    is_causal = True
    process_noise: float = 0.05

    def track(self, observations):
        state = covariance = time = None
        for observation in observations:
            fix, interval, time = observation.fix, observation.time - (time or 0), observation.time
            if state is None and fix.status != "ok":
                yield jf.Fix.failed("no capture has given a fix yet")
                continue
            if state is None:
                state, covariance = np.append(fix.solution.vector, np.zeros(3)), np.eye(13) * 10
                covariance[:10, :10] = fix.covariance
            else:
                state, covariance = self.predicted(state, covariance, interval)
                state, covariance = self.updated(state, covariance, observation)
            yield jf.Fix(
                "ok", jf.Solution.from_vector(state[:10], covariance=covariance[:10, :10], ue_velocities=state[10:])
            )

    def predicted(self, state, covariance, interval):
        motion, noise, moving = np.eye(13), np.zeros((13, 13)), np.ix_(*[[0, 1, 2, 10, 11, 12]] * 2)
        motion[:3, 10:], motion[9, 9] = interval * np.eye(3), 0
        noise[moving] = np.kron(jf.model.white_acceleration(interval), self.process_noise * np.eye(3))
        noise[9, 9] = 1e-7**2  # Each capture has a clock bias of its own.
        return motion @ state, motion @ covariance @ motion.T + noise

    def updated(self, state, covariance, observation):
        if observation.fix.solution is None:
            return state, covariance
        state[9] = observation.fix.clock_biases[0]
        residual, jacobian = observation.linearised(jf.Scene.from_vector(state[:10]))
        jacobian = np.pad(jacobian, [(0, 0), (0, 3)])
        gain = np.linalg.solve(jacobian @ covariance @ jacobian.T + np.eye(len(residual)), jacobian @ covariance).T
        kept = np.eye(13) - gain @ jacobian
        return state + gain @ residual, kept @ covariance @ kept.T + gain @ gain.T


if __name__ == "__main__":
    jf.testing.check_component(Kalman(), jf.Scenario.paper(beams="random-unstructured", transmissions=32))
    walk = {"captures": 40, "process_noise": [0.05, 0.05, 0.001]}
    scenario = jf.Scenario.paper(beams="random-unstructured", transmissions=32, snr_db=15, trajectory=walk)
    print(jf.compare(["auto"], scenario, trackers=["kalman", "filter", "smoother"], trials=5))
