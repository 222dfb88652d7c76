"""A capture's keys from a literal sum over the elements of all three arrays, with none of the product's code."""

import numpy as np
from scipy.spatial.transform import Rotation

from elementwise import C, hop

CARRIER, SPACING = 28e9, 6.25e6
WAVELENGTH = C / CARRIER
POSES = {
    "bs": ([0.3, 5, 3.2], [4, 7, -100]),
    "ris": ([-4.5, -0.5, 2.4], [0, 0, 12]),
    "ue": ([2.5, 1.5, 1], [25, -35, 150]),
}
BIAS = 4e-8


def grid(along_y, along_z, spacing=0.5):
    """(elements, 3) in m."""
    y, z = np.indices((along_y, along_z)).reshape(2, -1)
    return np.column_stack([0 * y, y - y.mean(), z - z.mean()]) * spacing * WAVELENGTH


def cylinder(around, rings):
    angles, heights = np.indices((around, rings)).reshape(2, -1) * [[2 * np.pi / around], [1]]
    radius = around / (2 * np.pi)
    return (
        np.column_stack([radius * np.cos(angles), radius * np.sin(angles), heights - heights.mean()]) * WAVELENGTH / 2
    )


def tiles():
    """Two tiles of 4 × 6 cells with a gap between them."""
    return np.vstack([grid(4, 6, 0.25) + np.array([0, side * 0.9 * WAVELENGTH, 0]) for side in (-1, 1)])


def phases(rng, *shape):
    return np.exp(2j * np.pi * rng.random(shape))


def uneven(rng, elements):
    """A pattern for each element, from unit vectors (..., 3) to amplitudes (..., elements)."""
    weights = rng.standard_normal((3, elements, 2)) @ [0.1, 0.26j]
    return lambda vectors: np.exp(vectors @ weights)


def table(device, pattern):
    azimuths, elevations = np.arange(0, 360, 5), np.arange(-90, 91, 5)
    level, turn = np.cos(np.radians(elevations)), np.radians(azimuths)[:, None]
    vectors = np.stack(
        np.broadcast_arrays(level * np.cos(turn), level * np.sin(turn), np.sin(np.radians(elevations))), -1
    )
    angles = {f"{device}_pattern_azimuth_deg": azimuths, f"{device}_pattern_elevation_deg": elevations}
    return {f"{device}_pattern": np.moveaxis(pattern(vectors), -1, 0), **angles}


def channels(layouts, profiles, subcarriers, patterns=None, poses=POSES, **waves):
    """The direct and the reflected path (G, K, N_U, N_B), between each element of the UE and each of the BS."""
    frequencies = CARRIER + (np.arange(subcarriers) - (subcarriers - 1) / 2) * SPACING
    turns = {name: Rotation.from_euler("xyz", angles, degrees=True) for name, (_, angles) in poses.items()}
    places = {name: poses[name][0] + turns[name].apply(own) for name, own in layouts.items()}
    options = {"curved": False, "squint": False, "spreading": False} | waves

    def amplitudes(name, other):
        offset = turns[name].inv().apply(np.subtract(poses[other][0], poses[name][0]))
        return (patterns or {}).get(name, lambda _: np.ones(1))(offset / np.linalg.norm(offset))

    def between(first, second):
        gains = hop(places[first], places[second], frequencies, CARRIER, **options)
        return gains * np.outer(amplitudes(first, second), amplitudes(second, first))

    clock = np.exp(-2j * np.pi * frequencies * BIAS)[:, None, None]
    reflected = np.einsum("kun,gn,knb->gkub", between("ue", "ris"), profiles, between("ris", "bs"), optimize=True)
    return np.broadcast_to(between("ue", "bs") * clock, reflected.shape), reflected * clock


def received(channel, precoder, combiner):
    """(G, K, N) `Wᴴ H f`, for a `precoder` (G, N_T) and a `combiner` (G, elements, N)."""
    return np.einsum("gkub,gu,gbn->gkn", channel, precoder, combiner.conj())


def capture_keys(
    rng, bs, ue=None, ris=None, chains=None, downlink=False, patterns=None, snr_db=20, poses=POSES, **waves
):
    """With 48 random beams at any end that has an array, but for a receiver without `chains`, which is digital.

    The direct path is 10 dB above the RIS's, which has `snr_db` in a sample.
    """
    layouts = {"bs": bs, "ue": np.zeros((1, 3)) if ue is None else ue, "ris": grid(8, 6, 0.25) if ris is None else ris}
    sender, receiver = (len(layouts[name]) for name in (("bs", "ue") if downlink else ("ue", "bs")))
    profiles, precoder = phases(rng, 48, len(layouts["ris"])), phases(rng, 48, sender) ** (sender > 1)
    combiner = np.tile(np.eye(receiver), (48, 1, 1)) if chains is None else phases(rng, 48, receiver, chains)
    paths = channels(layouts, profiles, 16, patterns, poses, **waves)
    direct, reflected = (received(own.swapaxes(2, 3) if downlink else own, precoder, combiner) for own in paths)
    direct, reflected = (own / np.sqrt(np.mean(abs(own) ** 2)) for own in (direct, reflected))
    noise = rng.standard_normal((48, 16, receiver, 2)) @ [1, 1j] @ combiner.conj()
    keys = {
        "y": 10**0.5 * direct + reflected + noise / np.sqrt(np.mean(abs(noise) ** 2) * 10 ** (snr_db / 10)),
        "ris_profiles": profiles,
        "carrier_hz": CARRIER,
        "subcarrier_spacing_hz": SPACING,
        "bs_position_m": poses["bs"][0],
        "bs_orientation_deg": poses["bs"][1],
        "room_m": [[-6, -6, 0], [6, 6, 4]],
        "downlink": downlink,
        "ris_tilt_deg": poses["ris"][1][:2],
        "bs_element_positions_m": bs,
    }
    keys |= {"ris_shape": (8, 6), "ris_spacing_wavelengths": 0.25} if ris is None else {"ris_element_positions_m": ris}
    keys |= {} if ue is None else {"ue_element_positions_m": ue}
    keys |= {"precoder": precoder} if sender > 1 else {}
    keys |= {} if chains is None else {"combiner_by_transmission": combiner}
    for device, pattern in (patterns or {}).items():
        keys |= table(device, pattern)
    return keys
