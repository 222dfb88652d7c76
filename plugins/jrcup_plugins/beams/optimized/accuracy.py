"""The bound on the positions over sampled scenes, as a function of the weights.

The two paths are taken as separable. In transmission g a path gives `t_g ρ_g r_g`: the transmitter's gain, the RIS's,
and the receiver's outputs. Gradients are by the conjugate of the weights, `∂f/∂W̄`.
"""

import math
from typing import NamedTuple

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import SPEED_OF_LIGHT, Array, LinkScene, amplification, free_space_gain

from ..regions import AT_RIS, RECEIVER, SENDER, PathView, ends_of

_SLOPE_OF = np.array([[0, 1, 2, 0, 0, 0, 0], [0, 0, 0, 1, 2, 0, 0], [0, 0, 0, 0, 0, 1, 2]])
"""For the signal and its six derivatives: which row of each end's `derivatives` is a factor of it."""
_PICKS = np.eye(3)[_SLOPE_OF]
_PRIOR = 1e-4
"""In 1/m² and 1/rad², so that a blind scene has a finite cost."""


class Weights(NamedTuple):
    """What multiplies each array's steering vector on one link."""

    sender: Array
    profiles: Array
    """(G, elements)"""
    receiver: Array
    """(1 or G, outputs, elements) with orthonormal rows."""


class PathInformation:
    """What one path tells of its six cosines and its length, in S scenes. `at` must come before `pulled_back`."""

    def __init__(self, request: jf.BeamRequest, view: PathView) -> None:
        (sender, receiver), gains = ends_of(request), free_space_gain(view.legs, request.carrier) ** 2
        self._sender = sender.derivatives(view.cosines[:, SENDER])
        self._receiver = receiver.derivatives(view.cosines[:, RECEIVER])
        self._energy = 2 * request.tx_power * request.subcarriers / request.noise_power * gains.prod(1) * view.is_heard
        self._ris, self._ris_noise = None, np.zeros(len(gains))
        if view.legs.shape[1] > 1:
            elements, incident = request.ris_array.size, request.tx_power * gains[:, 0] + request.ris_noise_power
            boost = amplification(request.ris_power, elements, incident) ** 2
            self._ris, self._energy = request.ris_array.derivatives(view.cosines[:, AT_RIS]), self._energy * boost
            self._ris_noise = request.ris_noise_power / request.noise_power * gains[:, 1] * boost * elements
        wavenumber = math.tau * request.subcarrier_spacing / SPEED_OF_LIGHT
        self._band, self.slopes = wavenumber**2 * (request.subcarriers**2 - 1) / 12, view.slopes

    def at(self, weights: Weights) -> Array:
        """(S, 7, 7)"""
        self._sent = self._sender @ weights.sender.T
        self._bounced = np.eye(3, 1)[None] if self._ris is None else self._ris @ weights.profiles.T
        flat = self._receiver @ weights.receiver.reshape(-1, weights.receiver.shape[2]).T
        self._outputs = flat.reshape(len(flat), 3, *weights.receiver.shape[:2]).swapaxes(1, 2)
        products = self._outputs.conj() @ self._outputs.mT
        # Along the RIS's direction its own noise adds to the receiver's.
        noise = self._ris_noise[:, None] / (1 + self._ris_noise[:, None] * products[..., 0, 0].real)
        self._whitening = np.eye(3) - np.eye(3, 1) * (noise[..., None] * products[..., 0, :])[..., None, :]
        self._heard = products[..., 0, 0].real
        self._products = (products @ self._whitening)[..., _SLOPE_OF[RECEIVER], :][..., _SLOPE_OF[RECEIVER]]
        self._rows = rows = self._sent[:, _SLOPE_OF[SENDER]] * self._bounced[:, _SLOPE_OF[AT_RIS]]
        if len(weights.receiver) == 1:
            self._pairs = (rows.conj() @ rows.mT)[:, None]
        else:
            self._pairs = rows.mT.conj()[..., None] * rows.mT[..., None, :]
        gram = (self._pairs * self._products).sum(1)
        energies, information = gram[:, 0, 0].real + 1e-30, np.zeros(gram.shape)
        # The gain is unknown, so only what lies across the signal counts.
        self._across = np.eye(7, 6, -1) - np.eye(7, 1) * (gram[:, :1, 1:] / energies[:, None, None])
        information[:, :6, :6] = (self._across.conj().mT @ gram @ self._across).real
        information[:, 6, 6] = self._band * energies
        return self._energy[:, None, None] * information

    @property
    def powers(self) -> Array:
        """(G,) what the two ends give this path in each transmission, summed over the scenes."""
        return (self._energy > 0) @ (abs(self._sent[:, 0]) ** 2 * self._heard)

    def pulled_back(self, by_information: Array, by_powers: Array) -> Weights:
        """The gradient of a cost, from those by the information (S, 7, 7) and by the `powers`."""
        by_gram = self._across @ by_information[:, :6, :6] @ self._across.conj().mT
        by_gram[:, 0, 0] += self._band * by_information[:, 6, 6]
        by_gram, by_powers = (self._energy[:, None, None] * by_gram).mT[:, None], np.outer(self._energy > 0, by_powers)
        mixed, is_fixed = by_gram * self._products, self._products.shape[1] == 1
        by_rows = mixed[:, 0] @ self._rows if is_fixed else (mixed * self._rows.mT[..., None, :]).sum(-1).mT
        by_sent = _PICKS[SENDER].T @ (by_rows * self._bounced[:, _SLOPE_OF[AT_RIS]].conj())
        by_sent[:, 0] += by_powers * self._heard * self._sent[:, 0]
        by_bounced = _PICKS[AT_RIS].T @ (by_rows * self._sent[:, _SLOPE_OF[SENDER]].conj())
        by_products = _PICKS[RECEIVER].T @ (by_gram * self._pairs) @ _PICKS[RECEIVER]
        by_products = self._whitening.conj() @ by_products @ self._whitening.mT
        by_heard = by_powers * abs(self._sent[:, 0]) ** 2
        by_products[..., 0, 0] += by_heard.sum(1, keepdims=True) if is_fixed else by_heard
        return Weights(
            np.tensordot(by_sent, self._sender.conj(), ((0, 1), (0, 1))),
            np.zeros(()) if self._ris is None else np.tensordot(by_bounced, self._ris.conj(), ((0, 1), (0, 1))),
            np.tensordot(by_products @ self._outputs, self._receiver.conj(), ((0, 2), (0, 1))),
        )


def unknown_entries(request: jf.BeamRequest) -> tuple[list[int], int]:
    """The columns of a `PathView`'s slopes that are unknown, and how many of them, the first ones, are positions."""
    places_ris = request.has_ris and request.known_ris_position is None
    positions = np.r_[LinkScene.POSITIONS if places_ris else LinkScene.UE].tolist()
    entries = [*positions, LinkScene.BIAS]
    if request.has_ris and request.known_ris_yaw is None:
        entries.append(LinkScene.YAW)
    if request.ue_array.size > 1 and request.known_ue_orientation is None:
        entries += range(LinkScene.SIZE, LinkScene.SIZE + 3)
    return entries, len(positions)


def log_bound(information: Array, positions: int) -> tuple[float, Array]:
    """The mean log of the bound on the first unknowns, and its gradient by the information (S, n, n)."""
    rows = np.linalg.inv(information + _PRIOR * np.eye(information.shape[1]))[:, :positions]
    variances = np.trace(rows, axis1=1, axis2=2)
    return float(np.log(variances).mean() / 2), -rows.mT @ rows / (2 * len(rows) * variances[:, None, None])
