"""Adds up the waves element by element, with none of the product's code. A scenario gives it only numbers."""

import numpy as np
from scipy.spatial.transform import Rotation

C = 299_792_458.0


def places(centre, angles, shape, spacing):
    """(elements, 3) in m."""
    local = [
        (0, (y - (shape[0] - 1) / 2) * spacing, (z - (shape[1] - 1) / 2) * spacing)
        for y in range(shape[0])
        for z in range(shape[1])
    ]
    return centre + Rotation.from_euler("xyz", np.array(angles)).apply(local)


def hop(first, second, frequencies, carrier, curved, squint, spreading):
    """(K, len(first), len(second)) the free-space gain between each two elements."""
    offset = second.mean(0) - first.mean(0)
    centres = np.linalg.norm(offset)
    pairs = second[None] - first[:, None]
    distances = np.linalg.norm(pairs, axis=2) if curved else pairs @ offset / centres
    at_arrays = frequencies if squint else np.full(len(frequencies), carrier)
    cycles = (frequencies[:, None, None] * centres + at_arrays[:, None, None] * (distances - centres)) / C
    return C / (4 * np.pi * carrier * (distances if spreading else centres)) * np.exp(-2j * np.pi * cycles)


def ris_count(scenario):
    return np.size(scenario.ris_position) // 3


def paths(scenario, profiles, curved=True, squint=True, spreading=False, bs=0, ue=0, ris=0):
    """The direct and the reflected path (G, K, N_B) at the antennas, for pilots of 1."""
    wavelength, count = C / scenario.carrier, scenario.subcarriers
    frequencies = scenario.carrier + (np.arange(count) - (count - 1) / 2) * scenario.subcarrier_spacing
    antennas = places(
        scenario.bs_positions[bs], scenario.bs_orientations[bs], scenario.bs_shape, scenario.bs_spacing * wavelength
    )
    shape = np.broadcast_to(scenario.ris_shape, (ris_count(scenario), 2))[ris]
    spacing = np.broadcast_to(scenario.ris_spacing, ris_count(scenario))[ris]
    angles = np.broadcast_to(scenario.ris_orientation, (ris_count(scenario), 3))[ris]
    cells = places(np.reshape(scenario.ris_position, (-1, 3))[ris], angles, shape, spacing * wavelength)
    user, options = scenario.ue_positions[[ue]], (frequencies, scenario.carrier, curved, squint, spreading)
    clock = np.exp(-2j * np.pi * frequencies * np.resize(scenario.clock_biases, ue + 1)[ue])[:, None]
    direct = hop(user, antennas, *options)[:, 0] * np.ones((len(profiles), 1, 1))
    reflected = (profiles * hop(user, cells, *options)) @ hop(cells, antennas, *options)
    return direct * clock, reflected.swapaxes(0, 1) * clock


def errors(rng, count, phase_std_deg, gain_std_db):
    phases, gains = rng.standard_normal((2, count))
    return 10 ** (gain_std_db * gains / 20) * np.exp(1j * np.radians(phase_std_deg) * phases)


def samples(scenario, rng, phases=0.0, elements=1.0, chains=1.0, **waves):
    """(G, K, N_B) of a digital BS and a passive RIS, with noise. `phases` (G,) are the oscillators'."""
    each = [
        paths(scenario, ris.profiles * elements, ris=index, **waves) for index, ris in enumerate(scenario.setup.riss)
    ]
    signal = np.sqrt(scenario.tx_power) * (scenario.channel.ue_to_bs_scale * each[0][0] + sum(own for _, own in each))
    noise = np.sqrt(scenario.noise_power / 2) * (rng.standard_normal((*signal.shape, 2)) @ [1, 1j])
    return (signal * np.exp(1j * np.reshape(phases, (-1, 1, 1))) + noise) * chains
