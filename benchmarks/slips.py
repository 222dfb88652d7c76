"""Slips in random rooms: how often a fix is wrong and `ok`, and how often a clean capture is blamed."""

import warnings
from collections import Counter

import attrs
import numpy as np
from joblib import Parallel, delayed

import jrcup_framework as jf
from measure import FIRST_SEED, SHARE, main
from scenes import random_room, random_scenario, with_echoes


def changed(capture, samples=None, **fields):
    return jf.Capture(attrs.evolve(capture.setup, **fields), capture.samples if samples is None else samples)


def in_columns(capture, order):
    return changed(capture, capture.samples[:, :, :, order], pilots=capture.setup.pilots[..., order])


def subcarriers(capture):
    return np.arange(capture.samples.shape[3])


def column_major(array):
    return np.arange(array.size).reshape(array.shape).ravel(order="F")


def chain_phases(capture, rng):
    return changed(capture, capture.samples * np.exp(2j * np.pi * rng.random(capture.samples.shape[4])))


VISIBLE = {
    "FFT order": lambda own, _: in_columns(own, np.fft.ifftshift(subcarriers(own))),
    "DC removed": lambda own, _: in_columns(own, np.delete(subcarriers(own), len(subcarriers(own)) // 2)),
    "four subcarriers removed": lambda own, rng: in_columns(
        own, np.delete(subcarriers(own), 2 + rng.choice(len(subcarriers(own)) - 4, 4, replace=False))
    ),
    "reversed": lambda own, _: in_columns(own, subcarriers(own)[::-1]),
    "I and Q swapped": lambda own, _: changed(own, 1j * own.samples.conj()),
    "all conjugated": lambda own, _: changed(
        own,
        own.samples.conj(),
        **{name: getattr(own.setup, name).conj() for name in ("pilots", "combiners", "ris_profiles")},
    ),
    "profiles conjugated": lambda own, _: changed(own, ris_profiles=own.setup.ris_profiles.conj()),
    "RIS column-major": lambda own, _: changed(
        own, ris_profiles=own.setup.ris_profiles[:, column_major(own.setup.ris_array)]
    ),
    "BS column-major": lambda own, _: changed(own, combiners=own.setup.combiners[:, column_major(own.setup.bs_array)]),
    "profiles in degrees": lambda own, _: changed(own, ris_profiles=np.angle(own.setup.ris_profiles, deg=True)),
    "profiles one late": lambda own, _: changed(own, ris_profiles=np.roll(own.setup.ris_profiles, -1, 0)),
    "random chain phases": chain_phases,
}
"""With random beams on arrays that are not square. A structured beam's conjugate is its mirror image, and as good."""


def room(rng, echoes):
    """Half with a digital BS and a passive RIS, half with random arrays, pilots and an active RIS at 25 dB."""
    while True:
        if rng.random() < 0.5:
            scenario = random_room(rng, bs_shape=(4, 3), ris_shape=(12, 9))
            scenario = scenario if rng.random() < 0.5 else scenario.replace(room=None)
        else:
            scenario = random_scenario(rng, 25, beams="random-unstructured")
        if len(set(scenario.bs_shape)) == len(set(scenario.ris_shape)) == 2:
            return with_echoes(scenario, int(rng.integers(1, 4))) if echoes else scenario


def _trial(name, echoes, seed):
    warnings.simplefilter("ignore", jf.JrcupWarning)
    scenario = room(rng := np.random.default_rng(seed), echoes)
    capture, outcomes = scenario.simulate(seed=rng), []
    capture = VISIBLE[name](capture, rng) if name else capture
    for pipeline in ("auto", "multipath"):
        fix = jf.pipeline(pipeline).run(capture)
        wrong = (
            fix.status == "ok" and np.linalg.norm(fix.ue_positions - scenario.ue_positions) > 4 * fix.ue_position_std[0]
        )
        blamed = any(words in fix.reason for words in ("fit far better if", "very same way", "seems to arrive"))
        outcomes.append("named" if blamed else "wrong ok" if wrong else "ok" if fix.status == "ok" else "not ok")
    return outcomes


def show(name, echoes, count):
    seeds = FIRST_SEED + np.arange(max(round(count * SHARE), 2))
    outcomes = np.array(Parallel(2)(delayed(_trial)(name, echoes, seed) for seed in seeds.tolist()))
    auto, multipath = (dict(Counter(column.tolist()).most_common()) for column in outcomes.T)
    odd = seeds[(outcomes == ("wrong ok" if name else "named")).any(1)][:6].tolist()
    print(f"{name or 'Clean'}{', with echoes' * echoes}: auto {auto}; multipath {multipath}; look at {odd}", flush=True)


def clean():
    show(None, False, 1000)
    show(None, True, 400)


def slips():
    for name in VISIBLE:
        show(name, False, 200)


def slips_among_echoes():
    for name in VISIBLE:
        show(name, True, 50)


if __name__ == "__main__":
    main(__doc__, [clean, slips, slips_among_echoes])
