"""The paths of one link as a table, and the fit of them."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.estimates import Path
from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import Channel, Place
from ..signal.samples import WhitenedSamples

VARIES = 0.03
"""A path that has this share of its energy in gains that vary over the transmissions goes by a RIS."""
_SAME_PLACE = 0.2
"""In main lobes: two paths so near are one that the fit has split."""


class PathKind(enum.IntEnum):
    STATIC = 0
    """It does not touch the RIS."""
    REFLECTED = 1
    """It follows the RIS's model, with one unknown gain."""
    FREE_GAINS = 2
    """It has an unknown gain in each transmission, which holds for a RIS path whatever the RIS does."""


class Paths(NamedTuple):
    places: Array
    """(P, 11), with the columns of `Place`."""
    kinds: Array
    """(P,) of `PathKind`."""

    @classmethod
    def of(cls, rows: Sequence[Sequence[float] | Array] = (), kinds: Sequence[int] | Array = ()) -> "Paths":
        """From the first entries of each path's place. The others are 0."""
        places = np.zeros((len(rows), Place.SIZE))
        for place, row in zip(places, rows, strict=True):
            place[: len(row)] = row
        return cls(places, np.array(kinds, int))

    @classmethod
    def lines_of_sight(cls, vector: Array, kind: PathKind = PathKind.REFLECTED) -> "Paths":
        """The direct and the reflected path of a `ChannelEstimate.vector`."""
        return cls.of([vector[Channel.DIRECT], vector[Channel.REFLECTED.start :]], [PathKind.STATIC, kind])

    def take(self, chosen: Array | list[int] | slice) -> "Paths":
        return Paths(self.places[chosen], self.kinds[chosen])

    def first_of_each_kind(self) -> "Paths":
        return self.take(np.unique(self.kinds, return_index=True)[1])

    def joined(self, other: "Paths") -> "Paths":
        return Paths(np.concatenate([self.places, other.places]), np.concatenate([self.kinds, other.kinds]))


class LinkFit(NamedTuple):
    """The likelihood of one link around a table of paths, with the gains at their best."""

    paths: Paths
    cost: float
    """The residual's energy in units of the noise, with any prior on the gains."""
    ascent: Array
    quadrature: Array
    """Like `ascent`, for a step that is imaginary. No move of the paths can make one, but noise and echoes can."""
    information: Array
    """On `places[live]`, and then on the effects' parameters."""
    live: Array
    """(P, 11) the entries of the places that the signal depends on."""
    gains: Array
    """(P,); the RMS for free gains."""
    energies: Array
    """(P,) the nats that each path brings."""
    strengths: Array
    """(P,) the nats that the others could not explain in its place."""
    time: Array
    band: Array
    space: Array
    """(P, G), (P, K) and (P, r): each path as one outer product, with its gain in `time`."""
    terms: tuple[Array, Array] | None = None
    """Where that is not exact: the signal as a sum of products of (T, K) and (T, G, r)."""

    def residual(self, samples: WhitenedSamples) -> Array:
        """(K, G, r) the samples less the paths."""
        band, rest = self.terms or (self.band, self.time[:, :, None] * self.space[:, None])
        signal = np.tensordot(band, rest, (0, 0))
        signal *= np.sqrt(samples.pilots.power.T)[..., None]
        return np.subtract(samples.values, signal, out=signal)

    def without_drift(self, path: int) -> Array:
        """(G,) a path's gains without the oscillators' phases, which a static first path shows."""
        return self.time[path] * (np.exp(-1j * np.angle(self.time[0])) if self.paths.kinds[0] == PathKind.STATIC else 1)

    def varying_nats(self, path: int) -> float:
        """The part of a path's energy that follows the profiles, and that a static path could not have."""
        gains = self.without_drift(path)
        return float(self.energies[path] * gains.var() / (np.mean(abs(gains) ** 2) + 1e-300))

    def with_steady_paths_static(self, samples: WhitenedSamples) -> Paths:
        """A path with free gains may have moved onto a static one. It is then static, unless no RIS path is left.

        Where a static path is fitted too, the free gains stay: they hold its drift.
        """
        places, kinds = self.paths
        apart = lobes_apart(samples, places[:, None], places[kinds == PathKind.STATIC]).max(-1)
        steady = np.array([self.varying_nats(path) < VARIES * nats for path, nats in enumerate(self.energies)])
        steady &= (apart > _SAME_PLACE).all(1)
        settled = np.where(steady & (kinds == PathKind.FREE_GAINS), PathKind.STATIC, kinds)
        return self.paths._replace(kinds=settled if (settled != PathKind.STATIC).any() else kinds)

    def described(self, samples: WhitenedSamples, chosen: Sequence[int] | Array) -> list[Path]:
        """Some of the paths for `ChannelEstimate.other_paths`, strongest first."""
        paths = []
        for index in sorted(chosen, key=lambda index: -self.energies[index]):
            place, kind = (
                wrap(self.paths.places[index, Place.PLANE], samples.periods[Channel.REFLECTED]),
                self.paths.kinds[index],
            )
            paths.append(
                Path(
                    bs_cosines=place[Place.BS_COSINES],
                    delay=place[Place.DELAY] % samples.band.delay_period,
                    ris_cosines=None if kind == PathKind.STATIC else place[Place.RIS_COSINES],
                    gain=self.gains[index] * samples.gain_scale,
                )
            )
        return paths


def lobes_apart(samples: WhitenedSamples, first: Array, second: Array) -> Array:
    """(..., 3) how far two places are apart at the BS and in delay, in main lobes."""
    offsets = first[..., Place.AT_BS] - second[..., Place.AT_BS]
    return abs(wrap(offsets, samples.periods[Channel.DIRECT])) / samples.widths[Channel.DIRECT]
