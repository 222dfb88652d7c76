"""The released classes of the toolkit give the simulator's signal, and find its paths."""

import math

import numpy as np
import pytest

import jrcup_framework as jf
from helpers import small
from jrcup_framework import toolkit
from jrcup_framework.model import Channel, LinkMap, wrap
from jrcup_framework.toolkit import LinkModel, Noise, PathKind, Paths, PathSignals, whitened


def true_paths(scenario):
    setup = scenario.setup
    channels = LinkMap(setup, [(0, 0, 0)]).geometry(scenario.scene.parameters(setup), curved=True).parameters
    return toolkit.LinkTerm(None).lines_of_sight(channels)[0]


def factors_of(scenario):
    factors = jf.Factors.of(scenario.setup)
    for effect in scenario.setup.effects:
        factors = effect.apply(factors, {}, scenario.setup)
    return factors


@pytest.mark.parametrize("effects", [[], ["spherical-waves", "beam-squint"]])
@pytest.mark.parametrize("kind", [PathKind.REFLECTED, PathKind.FREE_GAINS])
def test_the_true_paths_leave_no_residual(effects, kind):
    scenario = small(effects=effects if kind == PathKind.REFLECTED else [])
    samples, paths = whitened(scenario.simulate(math.inf).link()), true_paths(scenario)
    model = LinkModel(samples, Noise(1e5 * Noise.white(samples).whitening))
    fit = model.linearise(paths._replace(kinds=np.array([PathKind.STATIC, kind])), factors_of(scenario))
    assert abs(fit.residual(samples)).max() < 1e-6 * abs(samples.values).max()
    assert abs(fit.cost) < 1e-11 * model.energy


@pytest.mark.parametrize("effects", [[], ["spherical-waves"]])
def test_a_paths_slopes_are_its_numerical_derivatives(effects):
    scenario = small(effects=effects)
    samples, place = whitened(scenario.simulate(20, 0).link()), true_paths(scenario).places[1]
    accuracy = LinkModel(samples, Noise(1e9 * Noise.white(samples).whitening)).accuracy
    signals = PathSignals(samples, factors_of(scenario), accuracy)
    slopes = signals.of(place, PathKind.REFLECTED).slopes
    for entry in np.r_[jf.model.Place.BS_COSINES, jf.model.Place.RIS_COSINES]:
        step = 1e-5 * np.eye(len(place))[entry]
        after, before = (signals.of(place + own, PathKind.REFLECTED).value for own in (step, -step))
        assert abs((after - before) / 2e-5 - slopes[entry]).max() < 2e-3 * abs(slopes[entry]).max()


@pytest.mark.parametrize("scenario", [small(snr_db=30), jf.Scenario.named("two-riss", snr_db=30)], ids=["one", "two"])
def test_free_gains_lead_to_each_riss_path(scenario):
    link = scenario.simulate(seed=0).link()
    found = toolkit.link_paths(link, [], toolkit.free_gain_paths(link), jf.Factors.of(link.setup), False, True)
    assert found.term.heard.all()
    for ris, evidence in enumerate(found.evidence):
        truth = LinkMap(link.setup, [(0, 0, ris)]).geometry(scenario.scene.parameters(link.setup)).parameters[0]
        lobes = wrap(evidence.vectors[0, :8] - truth[:8], link.setup.periods[0]) / link.setup.main_lobes[0]
        assert abs(lobes[Channel.REFLECTED]).max() < 0.05


def test_a_scene_model_ends_where_ml_does():
    capture = small().simulate(25, seed=0)
    fix, samples = jf.pipeline("ml").run(capture), whitened(capture.link())
    model = LinkModel(samples, Noise.white(samples))
    model = model.with_noise_of(model.maximise(Paths.lines_of_sight(fix.estimates[0].candidates[0].vector)).detail)
    start = dict(small().scene.parameters(capture.setup))
    (found,) = toolkit.SceneModel(capture.setup, [toolkit.LinkTerm(model)], {}).best_fits([start, start], 10)
    assert np.linalg.norm(found.values["ue_positions"] - fix.ue_positions) < 0.1 * fix.ue_position_std[0]
