"""Real radios: random rooms behind the faults of Wi-Fi cards, each trait at five strengths, and clean captures.

The faults are put on the samples here, apart from the framework's own effects. Those of the real cards need the folder
of their recordings in JRCUP_RECORDINGS.
"""

import os
import warnings
from collections import Counter
from functools import cache, partial
from pathlib import Path

import numpy as np

import jrcup_framework as jf
from jrcup_framework.studies.threads import on_one_thread
from jrcup_framework.toolkit import align_packets
from measure import FIRST_SEED, SHARE, draws, main
from scenes import ONE_ANTENNA, SURVEYED, random_room, with_echoes

WIFI = {"carrier": 5.5e9, "subcarriers": 64, "subcarrier_spacing": 1.25e6, "beams": "random-unstructured"}
DEPLOYMENTS = {"array": {}, "one antenna": ONE_ANTENNA | SURVEYED}
AUTO = jf.pipeline("auto")


def room(rng, deployment, under_db=None):
    """With the RIS's path so far under the direct one: by default, anywhere from 3 to 30 dB."""
    while True:
        scenario = random_room(rng, **WIFI, **DEPLOYMENTS[deployment])
        direct, reflected = abs(scenario.realization.line_of_sight_gains[0, 0])
        ratio = 10 ** ((rng.uniform(3, 30) if under_db is None else under_db) / 20)
        scale = scenario.channel.ue_to_bs_scale * ratio * reflected * np.sqrt(np.prod(scenario.ris_shape)) / direct
        scenario = scenario.replace(channel={"name": "line-of-sight", "ue_to_bs_scale": scale})
        if (bounds := scenario.bounds()).solutions_in_room in (1, None) and bounds.ue_positions[0] < 0.2:
            return scenario


def delayed(samples, delays):
    """For delays that broadcast to (G, 1, N)."""
    offsets = (np.arange(count := samples.shape[1]) - (count - 1) / 2) * WIFI["subcarrier_spacing"]
    return samples * np.exp(-2j * np.pi * offsets[:, None] * delays)


def droop(count, loss_db):
    """(K, 1) a filter that loses so much at the band's edges, and bends the phase into an S of 10° for each dB."""
    band = np.linspace(-1, 1, count)[:, None]
    return 10 ** (-loss_db * band**4 / 20) * np.exp(1j * np.radians(10 * loss_db) * np.sin(np.pi * band))


@cache
def recordings():
    """For each card: the first chain's timings (P,) and complex gains (P,), and what is left of its packets in dB."""
    found = {}
    for name in ("intel5300", "atheros"):
        with np.load(Path(os.environ["JRCUP_RECORDINGS"]) / f"{name}.npz") as file:
            packets, band = file["csi"][..., 0], (file["subcarrier_indices"], float(file["subcarrier_spacing_hz"]))
        first, aligned = align_packets(packets[..., :1], *band), align_packets(packets, *band).packets
        left = np.sum(abs(aligned - aligned.mean(0)) ** 2, (1, 2)) / np.sum(abs(aligned.mean(0)) ** 2)
        found[name] = first.delays, first.gains[:, 0], 10 * np.log10(np.median(left))
    return found


def through_a_card(scenario, rng):
    """A stretch of either recording and a filter. In half of the captures the noise follows the packets' gains."""
    delays, gains, _ = recordings()[rng.choice(list(recordings()))]
    own = slice(start := rng.integers(len(gains) - scenario.transmissions), start + scenario.transmissions)
    signal, capture = scenario.realization.signal[0, 0], scenario.realization.capture(None, rng)
    noise, gains = capture.samples[0, 0] - signal, gains[own, None, None] / np.sqrt(np.mean(abs(gains[own]) ** 2))
    response = droop(signal.shape[1], 2.0)
    signal = delayed(signal * gains * response / np.sqrt(np.mean(abs(response) ** 2)), delays[own, None, None])
    return capture, jf.Capture(capture.setup, signal + noise * (gains if rng.random() < 0.5 else 1))


def error_of(fix, scenario):
    return np.inf if fix.solution is None else float(np.linalg.norm(fix.ue_positions - scenario.ue_positions))


def seeds(count):
    return map(np.random.default_rng, range(FIRST_SEED, FIRST_SEED + round(count * SHARE)))


def alignment():
    for name, (delays, gains, left) in recordings().items():
        print(f"{name}: {left:.1f} dB is left; {delays.std() * 1e9:.0f} ns, {20 * np.log10(abs(gains)).std():.1f} dB")


def cards():
    for deployment in DEPLOYMENTS:
        for under_db in (None, 30):
            rows, costs = [], []
            for rng in seeds(100):
                scenario, fixes = room(rng, deployment, under_db), []
                capture = through_a_card(scenario, rng)[1]
                costs.append(draws([lambda: fixes.append(AUTO.run(capture))]))  # noqa: B023
                if fixes[0].status == "ok":
                    error = error_of(fixes[0], scenario)
                    rows.append([error / scenario.bounds().ue_positions[0], error / fixes[0].ue_position_std[0]])
            over_bound, over_std = np.sqrt(np.mean(np.square(rows), 0))
            print(
                f"{deployment}, the RIS {under_db or '3 to 30'} dB under: {len(rows)} of {len(costs)} ok, "
                f"{over_bound:.2f} x the bound, {over_std:.2f} x the std, {np.median(costs):.0f} draws",
                flush=True,
            )


def echoes():
    for deployment in DEPLOYMENTS:
        errors, wrong = [], np.zeros(2, int)
        for rng in seeds(60):
            scenario = with_echoes(room(rng, deployment), 2)
            fixes = [AUTO.run(capture) for capture in through_a_card(scenario, rng)]
            errors.append([error_of(fix, scenario) for fix in fixes])
            wrong += [is_wrong(fix, scenario) for fix in fixes]
        middle, high = np.quantile(errors, [0.5, 0.9], axis=0, method="nearest").round(3)
        print(
            f"{deployment}, without and with the faults: median {middle} m, 90% {high} m, wrongly ok {wrong}",
            flush=True,
        )


def is_wrong(fix, scenario):
    return fix.status == "ok" and error_of(fix, scenario) > 5 * fix.ue_position_std[0]


def some(rng, count, size):
    return rng.choice(size, count, replace=False)


def changed(samples, where, change):
    samples = samples.copy()
    samples[where] = change(samples[where])
    return samples


def sanitised(y, by_chain, rng):
    """Each packet's fitted line of phase is taken out, after a timing of this size."""
    y = delayed(y, by_chain * 1e-9 * rng.standard_normal((len(y), 1, 1)))
    lines = np.polynomial.polynomial.polyvander(np.arange(y.shape[1]), 1)
    return y * np.exp(-1j * lines @ np.linalg.pinv(lines) @ np.unwrap(np.angle(y), axis=1)[..., :1])


def clipped(y, level, rng):
    symbol = np.exp(0.5j * np.pi * rng.integers(4, size=(y.shape[1], 1)))
    parts = np.ascontiguousarray(np.fft.ifft(y * symbol, axis=1)).view(float)
    return np.fft.fft(parts.clip(-level * parts.std(), level * parts.std()).view(complex), axis=1) / symbol


def crosstalk(y, level_db, rng):
    count = y.shape[2]
    neighbours = (np.eye(count, k=1) + np.eye(count, k=-1)) * np.exp(2j * np.pi * rng.random((count, count)))
    return y @ (np.eye(count) + 10 ** (level_db / 20) * neighbours)


def foreign(y, count, rng):
    """From another place, with another clock."""
    other = y.mean(0)[:, :1] * np.exp(1j * np.arange(y.shape[2]) * rng.uniform(-2, 2))
    return changed(y, some(rng, count, len(y)), lambda _: delayed(other[None], rng.uniform(0, 3e-7, (count, 1, 1))))


def interfered(y, level_db, rng):
    noise = rng.standard_normal((3, *y.shape[1:], 2)) @ [1, 1j] * y.std() * 10 ** (level_db / 20) / np.sqrt(2)
    return changed(y, some(rng, 3, len(y)), lambda own: own + noise)


def normal(rng, *shape):
    return rng.standard_normal(shape)


TRAITS = {
    "timing, ns": ((0.01, 0.2, 2, 10, 50), lambda y, size, rng: delayed(y, size * 1e-9 * normal(rng, len(y), 1, 1))),
    "drift, ns": (
        (0.05, 0.5, 3, 12, 100),
        lambda y, size, rng: delayed(y, size * 1e-9 * np.linspace(-0.5, 0.5, len(y))[:, None, None]),
    ),
    "gain, dB": ((0.01, 0.1, 0.5, 2, 6), lambda y, size, rng: y * 10 ** (size * normal(rng, len(y), 1, 1) / 20)),
    "spikes, dB": (
        (0.1, 1, 3, 10, 20),
        lambda y, size, rng: changed(y, some(rng, 3, len(y)), lambda own: own * 10 ** (size / 20)),
    ),
    "droop, dB": ((0.03, 0.2, 1, 3, 8), lambda y, size, rng: y * droop(y.shape[1], size)),
    "tone rotation, deg": (
        (1, 10, 45, 90, 180),
        lambda y, size, rng: changed(y, np.s_[:, 16 if size == 180 else 32 :], lambda own: own * 1j ** (size / 90)),
    ),
    "sanitised, ns": ((0, 0.2, 2, 10, 30), sanitised),
    "spur, times": (
        (0.1, 0.5, 2, 20, 200),
        lambda y, size, rng: changed(y, np.s_[:, 32], lambda own: own + size * y.std()),
    ),
    "foreign packets": ((1, 2, 3, 5, 8), foreign),
    "interferer, dB": ((-40, -20, -10, 0, 20), interfered),
    "clipping, RMS": ((3.5, 2.5, 2, 1.5, 1), clipped),
    "image, dB": ((-60, -45, -35, -25, -15), lambda y, size, rng: y + 10 ** (size / 20) * y[:, ::-1].conj()),
    "lost packet": ((30, 28, 20, 12, 2), lambda y, at, rng: np.delete(np.concatenate([y, 0 * y[:1]]), at, 0)),
}
OF_CHAINS = {
    "chain delays, ns": ((0.02, 0.2, 1, 3, 10), lambda y, size, rng: delayed(y, size * 1e-9 * normal(rng, y.shape[2]))),
    "chain flips": (
        (0.002, 0.01, 0.03, 0.1, 0.3),
        lambda y, size, rng: y * np.where(rng.random((len(y), 1, y.shape[2])) < size, -1, 1),
    ),
    "chain jitter, deg": (
        (0.1, 0.5, 2, 10, 40),
        lambda y, size, rng: y * np.exp(1j * np.radians(size) * normal(rng, len(y), 1, y.shape[2])),
    ),
    "antenna order, packets": (
        (1, 2, 3, 5, 8),
        lambda y, count, rng: changed(y, some(rng, count, len(y)), lambda own: own[..., [1, 2, 0, *range(3, 16)]]),
    ),
    "weak chain, dB": (
        (0.1, 1, 3, 10, 40),
        lambda y, size, rng: changed(y, np.s_[..., 5], lambda own: own / 10 ** (size / 20)),
    ),
    "crosstalk, dB": ((-60, -50, -40, -30, -15), crosstalk),
}


def traits():
    """JRCUP_TRAITS may name a part of the traits' names."""
    for name, (strengths, fault) in (TRAITS | OF_CHAINS).items():
        if not any(part in name for part in os.environ.get("JRCUP_TRAITS", "").split("|")):
            continue
        statuses, wrong, costs = {strength: Counter() for strength in strengths}, [], []
        for index, rng in enumerate(seeds(50)):
            deployment = "one antenna" if index // 5 % 2 and name in TRAITS else "array"
            scenario, strength, fixes = room(rng, deployment), strengths[index % 5], []
            capture = scenario.simulate(seed=rng)
            capture = jf.Capture(capture.setup, fault(capture.samples[0, 0], strength, rng))
            costs.append(draws([lambda: fixes.append(AUTO.run(capture))]))  # noqa: B023
            statuses[strength][fixes[0].status.value] += 1
            wrong += [(index, strength)] * bool(is_wrong(fixes[0], scenario))
        shares = ", ".join(f"{strength}: {own['ok']}/{own.total()}" for strength, own in statuses.items())
        print(
            f"{name}: ok {shares}; wrongly ok {wrong}; {np.median(costs):.0f} draws, at most {max(costs):.0f}",
            flush=True,
        )


def clean():
    """In turn: the paper's scene at 0 to 30 dB, and random rooms with an array and with one antenna."""
    kept = Counter()
    for index, rng in enumerate(seeds(1000)):
        paper = partial(jf.Scenario.paper, snr_db=rng.uniform(0, 30))
        scenario = [paper, partial(random_room, rng), partial(random_room, rng, **ONE_ANTENNA, **SURVEYED)][index % 3]()
        fix = AUTO.run(scenario.simulate(seed=rng))
        kept.update([*fix.model, *["left out"] * ("unlike the others" in fix.reason), "captures"])
    print(dict(kept))


if __name__ == "__main__":
    with on_one_thread(), warnings.catch_warnings(action="ignore"):
        main(__doc__, [alignment, cards, echoes, traits, clean])
