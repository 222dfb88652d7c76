"""Random rooms behind the faults of Wi-Fi cards, with each trait at five strengths."""

import os
from functools import cache
from pathlib import Path

import numpy as np

from jrcup_framework.toolkit import align_packets
from scenes import ONE_ANTENNA, SURVEYED, random_room

WIFI = {"carrier": 5.5e9, "subcarriers": 64, "subcarrier_spacing": 1.25e6, "beams": "random-unstructured"}
DEPLOYMENTS = {"array": {}, "one antenna": ONE_ANTENNA | SURVEYED}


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
