"""Trains an estimator on a data set, registers it, and compares it with `ml`.

It is kernel ridge regression from a capture's fingerprint to its channel parameters, for a UE in one part of the room.
"""

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.toolkit import unit, whitened

SCENARIO = jf.Scenario.paper(beams="random-unstructured", snr_db=20, known_yaw=True, known_ris_position=True)


def anywhere_nearby(scenario, rng):
    return scenario.replace(ue_positions=rng.uniform([2, 1, 0.5], [4, 3, 1.5]))


def fingerprint(link):
    """What is static, and what varies over the transmissions from the RIS's direction."""
    samples = whitened(link)
    to_ris = np.linalg.eigh(samples.varying_covariance)[1][:, -1]
    return unit(samples.mean.ravel()), unit(((samples.values - samples.mean[:, None]) @ to_ris.conj()).ravel())


def kernel(first, second):
    """Blind to each path's own phase."""
    return sum(abs(one.conj() @ other.T) ** 2 for one, other in zip(first, second, strict=True))


@jf.register("learned")
@attrs.frozen(eq=False)
class Learned(jf.ChannelEstimator):
    """The weights are options, so they travel to workers, and stored rows are tied to them."""

    examples: tuple
    weights: np.ndarray
    mean: np.ndarray

    def estimate(self, link):
        return jf.ChannelEstimate.from_vector(self.mean + kernel(fingerprint(link), self.examples) @ self.weights)


def train(count=800, ridge=1e-2):
    prints, labels = [], []
    for capture, truth in jf.dataset(SCENARIO, count, redraw=anywhere_nearby, seed=1):
        prints.append(fingerprint(capture.link()))
        labels.append(truth.links(capture.setup).parameters[0, 0, jf.model.Channel.TWO_PATHS])
    examples, mean = tuple(map(np.array, zip(*prints, strict=True))), np.mean(labels, 0)
    weights = np.linalg.solve(kernel(examples, examples) + ridge * np.eye(count), labels - mean)
    return {"examples": examples, "weights": weights, "mean": mean}


if __name__ == "__main__":
    learned = jf.create("estimator", "learned", **train())
    pipelines = {
        "learned": jf.PipelineBuilder().estimator(learned).localizer("joint").build(),
        "learned + ML": jf.PipelineBuilder()
        .estimator(learned)
        .refiner("maximum-likelihood")
        .localizer("joint")
        .build(),
        "ml": "ml",
    }
    print(jf.compare(pipelines, SCENARIO, redraw=anywhere_nearby, trials=100, seed=0))
