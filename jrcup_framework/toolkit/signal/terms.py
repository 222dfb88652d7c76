"""Signals as sums of outer products over transmissions, subcarriers and RF chains.

A plane path is one such term, and so is each of its derivatives. Squint and curvature add a few more. The inner product
of two terms is the product of three short ones, so no Jacobian is ever formed.
"""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ...model.fields import Array
from ...model.layout import Ray

NO_ENTRY = -1
_LABELS = ("time_rows", "band_rows", "space_rows", "paths", "by_arriving", "by_inbound")
"""The fields of `Terms` that have an entry for each term."""


class Terms(NamedTuple):
    """T terms `time[time_rows[t]] ⊗ band[band_rows[t]] ⊗ space[space_rows[t]]`, for paths of unit gain."""

    time: Array
    """(a, G) the distinct factors over the transmissions."""
    band: Array
    """(b, K) those over the subcarriers."""
    space: Array
    """(c, r) those over the receiver's outputs."""
    time_rows: Array
    """(T,) each term's row of `time`."""
    band_rows: Array
    """(T,) its row of `band`."""
    space_rows: Array
    """(T,) its row of `space`."""
    paths: Array
    """(T,) the path that each term belongs to."""
    by_arriving: Array
    """(T,) as `by_inbound`, for the ray that arrives at the BS."""
    by_inbound: Array
    """(T,) the entry of `Ray` by which the term is a derivative, in each of its path's two rays; or `NO_ENTRY`.

    The path's own signal is its derivative by `Ray.GAIN`.
    """

    @classmethod
    def joined(cls, parts: Sequence["Terms"]) -> "Terms":
        """All their terms in one."""
        if len(parts) == 1:
            return parts[0]
        factors, rows = [], []
        for name in ("time", "band", "space"):
            # Parts that hold the very same factor go on sharing it.
            distinct = {id(factor): factor for factor in (getattr(part, name) for part in parts)}
            starts = dict(zip(distinct, accumulate(map(len, distinct.values()), initial=0), strict=False))
            factors.append(np.concatenate(list(distinct.values())))
            rows.append(
                np.concatenate([getattr(part, f"{name}_rows") + starts[id(getattr(part, name))] for part in parts])
            )
        labels = ([getattr(part, name) for part in parts] for name in ("paths", "by_arriving", "by_inbound"))
        return cls._make([*factors, *rows, *map(np.concatenate, labels)])

    @property
    def is_value(self) -> Array:
        """(T,) marks the terms of the paths themselves, as against their derivatives."""
        return self.by_arriving == Ray.GAIN

    def take(self, chosen: Array) -> "Terms":
        """Some of the terms, with only the factors that they use."""
        factors, rows = [], []
        for factor, factor_rows in [
            (self.time, self.time_rows),
            (self.band, self.band_rows),
            (self.space, self.space_rows),
        ]:
            used = np.zeros(len(factor), bool)
            used[factor_rows[chosen]] = True
            factors.append(factor[used])
            rows.append(np.cumsum(used)[factor_rows[chosen]] - 1)
        return Terms._make([*factors, *rows, self.paths[chosen], self.by_arriving[chosen], self.by_inbound[chosen]])

    def times(self, weights: Array) -> "Terms":
        """With each term multiplied by its entry of `weights` (T,)."""
        return self._replace(band=weights[:, None] * self.band[self.band_rows], band_rows=np.arange(len(weights)))

    def repeated(self, count: int) -> "Terms":
        """With `count` copies of each term in a row."""
        return self._replace(**{name: getattr(self, name).repeat(count) for name in _LABELS})

    def changes_to(self, factors: Mapping[str, Array]) -> list["Terms"]:
        """To first order, the parts of the difference to the same terms with slightly other `factors`, by name."""
        parts = []
        for name, factor in factors.items():
            difference = factor - getattr(self, name)
            if (has_changed := difference.any(1)).any():
                # The other two factors stay whole, so that `joined` sees them as shared.
                chosen = has_changed[getattr(self, f"{name}_rows")]
                labels = {label: getattr(self, label)[chosen] for label in _LABELS}
                labels[f"{name}_rows"] = np.cumsum(has_changed)[labels[f"{name}_rows"]] - 1
                parts.append(self._replace(**labels, **{name: difference[has_changed]}))
        return parts

    def delayed(self, phases: Array) -> "Terms":
        """For paths that share their one factor over the band: a copy of all for each of the `phases` (n, K)."""
        copies = np.arange(len(phases))[:, None]
        tiled = {
            name: np.tile(getattr(self, name), len(phases))
            for name in ("time_rows", "space_rows", "by_arriving", "by_inbound")
        }
        return self._replace(
            band=phases * self.band[0],
            band_rows=np.repeat(copies, len(self.paths)),
            paths=(copies * (self.paths.max() + 1) + self.paths).ravel(),
            **tiled,
        )

    def signal(self, weights: Array) -> Array:
        """(K, G, r) the sum of the terms, each times its entry of `weights` (T,)."""
        steady, varying = self._groups()
        band, planes, spaces = self.band[self.band_rows] * weights[:, None], [], []
        for group in varying:
            planes.append((band[group].T @ self.time[self.time_rows[group]]).ravel())
            spaces.append(self.space[self.space_rows[group[0]]])
        shape = self.band.shape[1], self.time.shape[1], self.space.shape[1]
        signal = (np.array(planes).T @ np.array(spaces)).reshape(shape) if planes else np.zeros(shape, complex)
        for group in steady:
            channel = band[group].T @ self.space[self.space_rows[group]]
            signal += self.time[self.time_rows[group[0]], :, None] * channel[:, None]
        return signal

    def matched(self, values: Array) -> Array:
        """(T,) each term's inner product with `values` (K, G, r)."""
        steady, varying = self._groups()
        matched = np.empty(len(self.paths), complex)
        for group in steady:
            channel = self.time[self.time_rows[group[0]]].conj() @ values
            matched[group] = np.vecdot(
                self.space[self.space_rows[group]], self.band[self.band_rows[group]].conj() @ channel
            )
        for group, by_transmission in zip(varying, self._by_transmission(varying, values), strict=True):
            matched[group] = by_transmission.sum(1)
        return matched

    def matched_by_transmission(self, values: Array) -> Array:
        """(T, G) the share of each transmission in `matched`."""
        groups, matched = _grouped(self.space_rows), np.empty((len(self.paths), values.shape[1]), complex)
        for group, by_transmission in zip(groups, self._by_transmission(groups, values), strict=True):
            matched[group] = by_transmission
        return matched

    def _by_transmission(self, groups: list[Array], values: Array) -> list[Array]:
        """For groups of terms that each share one factor over the chains."""
        if not groups:
            return []
        spaces = self.space[self.space_rows[[own[0] for own in groups]]]
        beams = (spaces.conj() @ values.reshape(-1, values.shape[2]).T).reshape(len(groups), *values.shape[:2])
        band, time, matched = self.band.conj(), self.time.conj(), []
        for group, beam in zip(groups, beams, strict=True):
            low, high = self.band_rows[group].min(), self.band_rows[group].max() + 1
            rows = self.band_rows[group]
            filtered = (band[low:high] @ beam)[rows - low] if high - low < len(group) else band[rows] @ beam
            matched.append(filtered * time[self.time_rows[group]])
        return matched

    def _groups(self) -> tuple[list[Array], list[Array]]:
        """The terms in groups that share a factor over time, as static paths do; and the rest by that over the chains.

        Each group costs one pass over the samples.
        """
        sharing = np.bincount(self.time_rows)[self.time_rows] > np.bincount(self.space_rows)[self.space_rows]
        steady, varying = np.flatnonzero(sharing), np.flatnonzero(~sharing)
        return (
            [steady[group] for group in _grouped(self.time_rows[steady])],
            [varying[group] for group in _grouped(self.space_rows[varying])],
        )


def _grouped(labels: Array) -> list[Array]:
    """The indices of each label."""
    order = np.argsort(labels, kind="stable")
    edges = [0, *(np.flatnonzero(np.diff(labels[order])) + 1).tolist(), len(order)] if len(order) else []
    return [order[start:end] for start, end in zip(edges, edges[1:], strict=False)]  # noqa: RUF007
