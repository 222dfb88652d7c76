"""One likelihood takes any effect, and the fast fit of two paths is a case of it."""

import math

import attrs
import numpy as np
import pytest

import jrcup_framework as jf
from helpers import small, ue_error
from jrcup_framework.model import wrap
from jrcup_framework.toolkit import find_paths, refine_paths
from less_noise import CASES
from scenes import random_scenario

TRUTH = 0.06


def wavy(shape):
    return np.cos(np.arange(math.prod(shape)) ** 2).reshape(shape)


@attrs.frozen
class OneParameter(jf.Effect):
    """Changes one factor in proportion to its parameter."""

    factor: str = "transmissions"

    def parameters(self, setup):
        return {"size": jf.Parameter([0.0], std=0.1)}

    def apply(self, factors, values, setup):
        size, count = values["size"][0], len(factors.elements)
        frequencies = 1 + setup.subcarrier_offsets / setup.carrier
        if self.factor == "scattering":
            return factors.replace(scattering=1e-3 * (0.1 + size) * (np.eye(count, k=1) + np.eye(count, k=-1)))
        if self.factor == "frequencies":
            return factors.replace(frequencies=1 + (frequencies - 1) * (1 + 100 * size))
        if self.factor == "wavefront":
            return factors.replace(wavefront=lambda along, across, curvature: -100j * size * across * curvature)
        if self.factor == "dispersion":
            slopes = size * wavy(factors.profiles.shape) * factors.profiles
            return factors.replace(frequencies=frequencies, dispersion=slopes[None])
        if self.factor == "patterns":
            return factors.with_pattern("bs", lambda vectors: np.exp(1j * size * vectors @ wavy((3, 20))))
        if self.factor == "crosstalk":
            chains = factors.chains.shape[1]
            return factors.replace(crosstalk=np.eye(chains) + 0.1 * size * wavy((1, chains, chains)))
        if self.factor.endswith("delays"):
            return factors.replace(**{self.factor: 1e-8 * size * wavy(getattr(factors, self.factor).shape)})
        if self.factor == "packet_gains":
            return factors.scaled(packet_gains=np.exp(size * wavy(factors.packet_gains.shape)))
        return factors.scaled(**{self.factor: np.exp(1j * size * wavy(getattr(factors, self.factor).shape))})


@pytest.mark.parametrize("factor", [name for name in jf.Factors._fields if name != "distortions"])
def test_a_parameter_in_each_factor_is_recovered(factor):
    effect = OneParameter(factor=factor, values={"size": [TRUTH]})
    known = {"known_ris_position": True, "known_yaw": True, "known_clock_bias": True}
    scenario = small(effects=[effect], snr_db=70, **known)
    fix = jf.pipeline("auto").run(scenario.simulate(seed=0))
    assert fix.status == "ok", fix.reason
    assert fix.effect_values["OneParameter.size"] == pytest.approx([TRUTH], rel=0.02)
    assert ue_error(fix, scenario) < 4 * fix.ue_position_std[0]


@pytest.mark.parametrize("factor", ["frequencies", "dispersion"])
def test_such_a_parameter_widens_the_bound(factor):
    unknown, told = (OneParameter(factor=factor, values={"size": [TRUTH]}, receiver=own) for own in ("aware", "exact"))
    bounds = [small(effects=[effect], snr_db=70).bounds().channel for effect in (unknown, told)]
    assert (bounds[0] / bounds[1]).max() > 1 + 1e-5


def test_the_fast_fit_of_two_paths_is_the_general_one():
    """Each estimates the noise for itself, from as few as 144 samples, so they differ by chance."""
    shifts, ratios = [], []
    for seed in range(40):
        link = random_scenario(np.random.default_rng(seed), snr_db=25).simulate(seed=seed).link()
        fast = refine_paths(link, find_paths(link))[0]
        # A list of moves sends it to the general fit, though none is offered.
        general = refine_paths(link, [fast], moves=[lambda fit: []])[0]
        stds = [np.sqrt(np.linalg.inv(own.information).diagonal()) for own in (fast, general)]
        shifts.append(wrap(general.vector - fast.vector, link.setup.periods[0]) / stds[0])
        ratios.append(stds[1] / stds[0])
    assert np.sqrt(np.mean(np.square(shifts))) < 0.05 and np.abs(shifts).max() < 0.5
    assert np.mean(ratios, 0) == pytest.approx(1, abs=0.015)
    assert np.abs(np.log(ratios)).max() < 0.15


@pytest.mark.parametrize("case", CASES)
def test_less_noise_gives_no_worse_fix(case):
    scenario = CASES[case](np.random.default_rng(1))
    errors = [ue_error(jf.pipeline("auto").run(scenario.simulate(snr, seed=0)), scenario) for snr in (40, 70, math.inf)]
    assert errors[2] < errors[1] < errors[0]
    assert errors[2] < 1e-4
