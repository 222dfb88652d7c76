"""Captures that fit no model, in the league's deployments."""

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.league.tasks import SIMULATED
from jrcup_framework.studies.redraw import redrawn


def noise_like(samples, rng):
    return rng.standard_normal((*samples.shape, 2)) @ [1, 1j] * np.sqrt(np.mean(abs(samples) ** 2) / 2)


def wrong_profiles(scenario, capture, rng):
    riss = [
        attrs.evolve(ris, profiles=ris.profiles * np.exp(2j * np.pi * rng.random(ris.profiles.shape)))
        for ris in capture.setup.riss
    ]
    return jf.Capture(capture.setup.with_riss(riss), capture.samples)


def wrong_beams(scenario, capture, rng):
    """The combiner and the profiles of another seed."""
    return jf.Capture(scenario.replace(beams="random-unstructured", seed=scenario.seed + 1).setup, capture.samples)


def noise(scenario, capture, rng):
    return jf.Capture(capture.setup, noise_like(capture.samples, rng))


def interferer(scenario, capture, rng):
    """Another sender, as strong as the UE, in a random quarter of the packets and from one direction."""
    symbols, (*_, packets, _, chains) = noise_like(capture.samples[..., :1], rng), capture.samples.shape
    is_on = rng.permutation(packets) < packets / 4
    if capture.setup.other_antennas:  # The receiver may be the UE, or sweep its beams.
        direction = noise_like(np.ones(chains), rng)
    else:
        direction = capture.link().bs.response(rng.uniform(-0.7, 0.7, 2))
    return jf.Capture(
        capture.setup,
        capture.samples + symbols * is_on[:, None, None] * direction * (chains / np.sum(abs(direction) ** 2)) ** 0.5,
    )


FAULTS = (wrong_profiles, wrong_beams, noise, interferer)


def misfit(index, first_seed=700_000):
    """The task's name, the fault's, the scenario and the capture."""
    task, fault = SIMULATED[index % len(SIMULATED)], FAULTS[index // len(SIMULATED) % len(FAULTS)]
    arguments, rng = task.arguments(False), np.random.default_rng(first_seed + index)
    scenario = redrawn(arguments["scenario"], arguments["redraw"], first_seed + index).drawn(rng)
    return task.name, fault.__name__, scenario, fault(scenario, scenario.simulate(seed=rng), rng)
