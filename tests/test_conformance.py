import threading

import attrs
import numpy as np
import pytest

import jrcup_framework as jf
from helpers import small
from jrcup_framework.testing import check_component
from test_beam_design import DESIGN

pytestmark = pytest.mark.filterwarnings("ignore:the RIS may oscillate")
BUILT_IN = [e for e in jf.registered() if e.kind != "pipeline" and e.origin.startswith("jrcup-framework")]


@pytest.mark.parametrize("entry", BUILT_IN, ids=lambda entry: f"{entry.kind} {entry.name}")
def test_every_built_in_conforms(entry):
    scenario = small()
    rays, beams = scenario.realization.propagation, scenario.designed_beams
    options = {
        "rays": {"ue_to_bs": rays.ue_to_bs, "ue_to_ris": rays.ue_to_ris, "ris_to_bs": rays.ris_to_bs},
        "fixed": {"combiner": beams.combiners, "ris_profiles": beams.ris_profiles},
        "optimized": DESIGN | {"iterations": 5},
        "cell-states": {"measured": [0.9, 0.1 + 0.6j, -0.7, -0.2 - 0.8j]},
        "cell-dispersion": {"terms": 0.2j * scenario.setup.ris_profiles[None] ** 2 / abs(scenario.setup.ris_profiles)},
        "element-errors": {"phase_std_deg": 10, "gain_std_db": 1},
        "chain-errors": {"phase_std_deg": 2, "gain_std_db": 0.2},
        "pattern-table": {
            "device": "bs",
            "table": np.exp(0.3j * np.cos(np.arange(240).reshape(20, 4, 3))),
            "azimuth_deg": [-90, -30, 30, 90],
            "elevation_deg": [-90, 0, 90],
        },
        "coupling-strength": {"std": 0.2},
        "directional": {
            "ue_region": [[2, 1, 0.5], [4, 3, 1.5]],
            "ris_region": [[-5.2, -0.3, 2.8], [-4.8, 0.3, 3.2]],
            "yaw_range": [-0.2, 0.2],
        },
    }.get(entry.name, {})
    if entry.name == "coupling-strength":
        scenario = small(ris_power_dbm=-20, channel="mutual-coupling")
    check_component(jf.create(entry.kind, options | {"name": entry.name}), scenario if options else None)


def test_the_coupled_refiner_conforms_with_strong_coupling():
    check_component(jf.create("refiner", "coupled"), small(ris_power_dbm=-10, channel="mutual-coupling"))


def altered(kind, name, method, change):
    """A built-in whose output passes through `change(self, output, *arguments)`."""
    inner, base = jf.create(kind, name), type(jf.create(kind, name)).__mro__[1]

    def call(self, *arguments):
        return change(self, getattr(inner, method)(*arguments), *arguments)

    return type("Broken", (base,), {method: call})()


def estimator(change):
    return altered("estimator", "matched-search", "estimate", change)


def writes(self, found, link):
    link.samples.base.flags.writeable = True
    link.samples.base[...] *= 2
    return found


def remembers(self, found, link):
    self.last = found
    return found


def locked():
    component = estimator(lambda self, found, link: found)
    component.lock = threading.Lock()
    return component


def shifted(found, by):
    return jf.ChannelEstimate.from_vector(found[0].vector + by)


def moved(self, fix, *_):
    return attrs.evolve(fix, solution=attrs.evolve(fix.solution, ue_positions=fix.ue_positions + 0.1))


def swapped(self, rays, *_):
    hop = rays.ris_to_bs[0]
    return attrs.evolve(rays, ris_to_bs=[attrs.evolve(hop, departures=hop.arrivals, arrivals=hop.departures)])


BROKEN = {
    r"ris_cosines\[0\] is .* off by": estimator(lambda self, found, link: shifted(found, np.eye(8)[6] * 0.2)),
    "NaN": estimator(lambda self, found, link: shifted(found, np.nan)),
    "must return a ChannelEstimate": estimator(lambda self, found, link: found[0].vector),
    "not repeatable": estimator(lambda self, found, link: shifted(found, np.random.default_rng().random() * 1e-15)),
    "changes its input": estimator(writes),
    "keeps state": estimator(remembers),
    "not picklable": locked(),
    "another scale": estimator(
        lambda self, found, link: shifted(found, np.eye(8)[0] * (abs(link.samples).max() > 0.1))
    ),
    "semi-definite": altered(
        "refiner",
        "maximum-likelihood",
        "refine",
        lambda self, found, *_: attrs.evolve(found[0], information=-np.eye(8)),
    ),
    r"off by 0\.1 \(m": altered("localizer", "closed-form", "localize", moved),
    "does not fall": altered(
        "bound", "crlb", "bounds", lambda self, bounds, _: attrs.evolve(bounds, ue_positions=1e-4)
    ),
    "point away from each end": altered("channel", "line-of-sight", "propagate", swapped),
    "cannot measure": altered(
        "beams", "paper", "design", lambda self, beams, *_: jf.Beams(beams.combiners, np.ones((9, 225)))
    ),
}


@pytest.mark.parametrize("problem", BROKEN)
def test_broken_components_fail(problem):
    with pytest.raises(AssertionError, match=problem):
        check_component(BROKEN[problem])
