"""The whole cost, by the phases of every set of weights."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import AnyArray, Array

from ..regions import AT_RIS, RECEIVER, SENDER, PathView, ends_of
from .accuracy import PathInformation, Weights, log_bound, unknown_entries
from .aliases import AliasPenalty

_ALIAS_WEIGHT = 0.5
_CONDITIONING_WEIGHT = 0.05
"""The bound depends only on a combiner's span. This keeps its columns apart, as hardware needs."""


class Phases(NamedTuple):
    """In rad. A BS has weights of its own, and all UEs share one set."""

    combiners: Array
    """(receivers, 1 or G, elements, chains)"""
    profiles: Array
    """(G, N_R)"""
    precoders: Array
    """(transmitters, G, elements)"""


class Objective:
    """The mean log of the bound over the scenes in which every BS hears what it should, with the penalties."""

    def __init__(self, request: jf.BeamRequest, views: Sequence[tuple[PathView, PathView]]) -> None:
        is_kept = np.any([paths[request.has_ris].is_heard for paths in views], 0)
        views = [
            (PathView(*(part[is_kept] for part in direct)), PathView(*(part[is_kept] for part in via)))
            for direct, via in views
        ]
        self._request, (self._entries, self._positions) = request, unknown_entries(request)
        self._links = [[PathInformation(request, view) for view in paths] for paths in views]
        (sender, receiver), at_bss, at_ue = ends_of(request), [[view] for view in views], [views]
        senders, receivers = (at_bss, at_ue) if request.downlink else (at_ue, at_bss)
        sweeps = request.transmissions if request.swept_combiner else 1
        self.shapes = (
            (len(receivers), sweeps, receiver.size, request.chains),
            (request.transmissions, request.ris_array.size),
            (len(senders), request.transmissions, sender.size),
        )
        # One output tells no direction, and with a chain for each element the combiner changes nothing.
        has_aliases = sweeps * request.chains > 1 and request.chains < receiver.size
        self._at_receivers = [_aliases(receiver, links, RECEIVER, 1.0) if has_aliases else None for links in receivers]
        self._at_senders = [_aliases(sender, links, SENDER, 1.0) for links in senders]
        self._at_ris = _aliases(request.ris_array, [paths[1:] for paths in views], AT_RIS, 2.0)

    def __call__(self, phases: Phases) -> tuple[float, Phases]:
        """With the gradient."""
        combiners, profiles, precoders = (np.exp(1j * part) for part in phases)
        precoders = precoders / math.sqrt(precoders.shape[2])
        bases, triangles = np.linalg.qr(combiners)
        beams, spread = bases.conj().mT, _CONDITIONING_WEIGHT / math.prod(triangles.shape[:3])
        total, (by_precoders, by_profiles, by_beams) = self._of_weights(Weights(precoders, profiles, beams))
        for weights, gradients, penalties in [
            (precoders, by_precoders, self._at_senders),
            (beams, by_beams, self._at_receivers),
        ]:
            for index, aliases in enumerate(penalties):
                if aliases:
                    penalty, by_weights = aliases.cost(weights[index].reshape(-1, weights.shape[-1]))
                    total += _ALIAS_WEIGHT / len(penalties) * penalty
                    gradients[index] += _ALIAS_WEIGHT / len(penalties) * by_weights.reshape(weights.shape[1:])
        total -= 2 * spread * np.log(abs(triangles.diagonal(0, -2, -1))).sum()
        # Only what leaves the span changes the projector on it.
        by_combiners = (np.linalg.pinv(triangles) @ (by_beams - by_beams @ bases @ beams - spread * beams)).conj().mT
        pairs = (combiners, by_combiners), (profiles, by_profiles), (precoders, by_precoders)
        return total, Phases(*(2 * (weights.conj() * gradient).imag for weights, gradient in pairs))

    def bound(self, weights: Weights) -> tuple[float, Array]:
        """For weights with a first axis over the transmitters and the receivers. See `log_bound`."""
        information = np.zeros(())
        for bs, paths in enumerate(self._links):
            sender, receiver = self._owners(bs)
            for path in paths:
                slopes = path.slopes[..., self._entries]
                of_link = Weights(weights.sender[sender], weights.profiles, weights.receiver[receiver])
                information = information + slopes.mT @ path.at(of_link) @ slopes
        return log_bound(information, self._positions)

    def _owners(self, bs: int) -> tuple[int, int]:
        return (bs, 0) if self._request.downlink else (0, bs)

    def _of_weights(self, weights: Weights) -> tuple[float, Weights]:
        """The bound, and the aliases at the RIS, where each profile counts as far as the two ends light it."""
        (total, by_information), gradients = self.bound(weights), Weights(*map(np.zeros_like, weights))
        powers = np.sum([reflected.powers for _, reflected in self._links], 0) + 1e-30
        by_powers = np.zeros(len(powers))
        if self._at_ris:
            penalty, by_lit = self._at_ris.cost(lit := weights.profiles * np.sqrt(powers)[:, None])
            total, by_powers = total + _ALIAS_WEIGHT * penalty, _ALIAS_WEIGHT * np.vecdot(by_lit, lit).real / powers
            gradients.profiles[:] = _ALIAS_WEIGHT * by_lit * np.sqrt(powers)[:, None]
        for bs, paths in enumerate(self._links):
            sender, receiver = self._owners(bs)
            for path, of_powers in zip(paths, (np.zeros(len(powers)), by_powers), strict=True):
                slopes = path.slopes[..., self._entries]
                pulled = path.pulled_back(slopes @ by_information @ slopes.mT, of_powers)
                gradients.sender[sender] += pulled.sender
                gradients.profiles[:] += pulled.profiles
                gradients.receiver[receiver] += pulled.receiver
        return total, gradients


def _aliases(array: AnyArray, links: Sequence[Sequence[PathView]], end: int, radius: float) -> AliasPenalty | None:
    probes = np.concatenate([view.seen_at(end) for paths in links for view in paths])
    return AliasPenalty(array, probes, radius) if array.size > 1 and len(probes) else None
