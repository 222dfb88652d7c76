"""Slips in random rooms."""

import attrs
import numpy as np

import jrcup_framework as jf
from scenes import ONE_ANTENNA, SURVEYED, random_room, random_scenario, with_echoes


def slip_doubt(capture):
    """The slip that the samples show and its remedy, or nothing."""
    slip = jf.create("check", "slips").shown(capture)
    return f"the samples fit far better if {slip.name}; {slip.remedy}" if slip else ""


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


def with_rows(capture, rows):
    """The packets that had these `rows` of the profiles, saved with as many of the first profiles."""
    count = len(rows)
    cut = {"ris_profiles": capture.setup.ris_profiles[:count], "pilots": capture.setup.pilots[:, :count]}
    return changed(capture, capture.samples[:, :, rows], **cut)


def out_of_step(capture, rng, steps):
    """Each step is 1 for a lost packet or −1 for a repeated one, anywhere before the packets whose rows were cut."""
    count = capture.samples.shape[2] - steps.count(1)
    packets = np.sort(
        rng.choice(np.arange(1, count - steps.count(1), 1 if len(steps) == 1 else 3), len(steps), replace=False)
    )
    rows = np.arange(count) + (np.arange(count)[:, None] >= packets) @ steps
    # A place that is called rough may be one off.
    places = [f"(packet {own}|about packet ({own - 1}|{own}|{own + 1}))" for own in packets]
    words = [f"{'lost before' if step > 0 else 'repeated as'} {own}" for step, own in zip(steps, places, strict=True)]
    return with_rows(capture, rows), "if a packet was " + " and a packet was ".join(words) + ", so"


def as_taps(capture, rng):
    from_dc, centred = rng.random(2) < 0.5
    taps = np.fft.ifft(np.fft.ifftshift(capture.samples, 3) if from_dc else capture.samples, axis=3)
    return changed(capture, np.fft.fftshift(taps, 3) if centred else taps), "taps in place of subcarriers"


def swapped(capture, rng):
    order = np.arange(capture.samples.shape[4])
    # The diagonals of a 2 × 2 array cannot show.
    pair = np.sort(rng.choice(order, 2, replace=False)) if len(order) > 4 else rng.choice([[0, 1], [0, 2], [1, 3]])
    order[pair] = pair[::-1]
    return changed(capture, capture.samples[..., order]), f"chains {pair[0]} and {pair[1]} are swapped"


def scaled_chain(capture, rng, gain):
    gains = np.ones(capture.samples.shape[4])
    gains[chain := rng.integers(len(gains))] = gain
    return changed(capture, capture.samples * gains), f"chain {chain} is " + ("inverted" if gain < 0 else ".* weaker")


def with_image(capture, rng, decibels):
    """With a phase for each chain, and DC where an FFT has it or in the middle of the band."""
    leaks = 10 ** (decibels / 20) * np.exp(2j * np.pi * rng.random(capture.samples.shape[4]))
    image = np.roll(capture.samples[..., ::-1, :].conj(), shift := rng.integers(2), 3)
    image[..., :shift, :] = 0
    return changed(capture, capture.samples + leaks * image), "mirror image .* IQ imbalance"


def turned(capture, rng):
    """Wi-Fi's tone rotation, which is no slip."""
    share, turn = [(0.5, 1j), (0.25, -1)][rng.integers(2)]
    response = np.where(subcarriers(capture) >= share * len(subcarriers(capture)), turn, 1)
    return changed(capture, capture.samples * response[:, None]), None


def filtered(capture, rng):
    """A filter that droops by 1 to 6 dB and bends the phase, which is no slip."""
    edge, decibels = np.linspace(-1, 1, len(subcarriers(capture))), rng.uniform(1, 6)
    response = 10 ** (-decibels * edge**4 / 20) * np.exp(1j * np.radians(5 * decibels) * np.sin(np.pi * edge))
    return changed(capture, capture.samples * response[:, None]), None


def odd_packet(capture, rng):
    """One of the first or last two packets has the RIS's gain of no profile, which is no slip either."""
    samples, mean = capture.samples.copy(), capture.samples.mean(2)
    packet, other = rng.choice([0, 1, -2, -1]), rng.integers(4, 28)
    samples[:, :, packet] = mean + (samples[:, :, other] - mean) * np.exp(1j * rng.uniform(1, 5))
    return changed(capture, samples), None


RADIO_FAULTS = {
    "clean": lambda own, _: (own, None),
    "tone rotation": turned,
    "filter": filtered,
    "odd packet": odd_packet,
    "lost packet": lambda own, rng: out_of_step(own, rng, [1]),
    "repeated packet": lambda own, rng: out_of_step(own, rng, [-1]),
    "two packets": lambda own, rng: out_of_step(own, rng, rng.choice([1, -1], 2).tolist()),
    "three packets": lambda own, rng: out_of_step(own, rng, rng.choice([1, -1], 3).tolist()),
    "taps": as_taps,
    "image at -25 dB": lambda own, rng: with_image(own, rng, -25),
    "image at -35 dB": lambda own, rng: with_image(own, rng, -35),
    "swapped cables": swapped,
    "inverted chain": lambda own, rng: scaled_chain(own, rng, -1),
    "chain 2 dB weak": lambda own, rng: scaled_chain(own, rng, 10 ** (-2 / 20)),
    "chain 6 dB weak": lambda own, rng: scaled_chain(own, rng, 10 ** (-6 / 20)),
}
"""Each gives the capture, and a pattern that the doubt must hold, or None where there must be no doubt."""
RADIOS = {"one antenna": ONE_ANTENNA | SURVEYED, "2 × 2": {"bs_shape": (2, 2)} | SURVEYED, "4 × 4": {}}
