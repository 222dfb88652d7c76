"""A linear Gaussian chain of states, in square-root information form, after Bierman (1977).

A state has n entries, of which the first d change from step to step. A *belief* is an upper triangular `[R | z]` of
shape (n, n + 1), which says that `R x − z` is white noise. *Rows* `[A | b]` say the same of `A x − b`. A *transition*
holds rows on the d old entries and then the n new ones, with b = 0. Filter, smoother and posterior bound all use this.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ...model.fields import Array


def belief_from(rows: Array) -> Array:
    """From at least n rows."""
    return np.linalg.qr(rows).R[: rows.shape[1] - 1]


def mean_of(belief: Array) -> Array:
    """(n,) the mean of a belief `[R | z]`."""
    return np.linalg.solve(belief[:, :-1], belief[:, -1])


def covariance_of(belief: Array) -> Array:
    """(..., n, n) for beliefs (..., n, n + 1)."""
    root = np.linalg.inv(belief[..., :-1])
    return root @ root.mT


class Chain:
    """From a `prior` belief on state 0, and for each of T further states its transition and its measured rows.

    `pulls` (T, n) add a term that is linear in each of those states to the log-likelihood.
    """

    def __init__(
        self, prior: Array, transitions: Array, measured: Sequence[Array] | Array, pulls: Array | None = None
    ) -> None:
        size, count = len(prior), len(transitions)
        self._changing = changing = transitions.shape[-1] - size
        self.beliefs = np.empty((count + 1, *prior.shape))
        """(T + 1, n, n + 1) on each state, from all that was measured up to it."""
        self._eliminated, self.beliefs[0] = np.empty((count, changing, changing + size + 1)), prior
        upper = np.triu(np.ones(prior.shape))
        for step, (transition, rows) in enumerate(zip(transitions, measured, strict=True)):
            stacked, belief = np.zeros((size + len(transition) + len(rows), changing + size + 1)), self.beliefs[step]
            stacked[:size, :changing], stacked[:size, 2 * changing :] = belief[:, :changing], belief[:, changing:]
            stacked[size : size + len(transition), :-1] = transition
            stacked[size + len(transition) :, changing:] = rows
            # LAPACK's own QR takes a fifth of NumPy's time at this size. It leaves its reflectors below the diagonal.
            triangle = lapack.dgeqrf(stacked)[0]
            self._eliminated[step] = triangle[:changing]
            self.beliefs[step + 1] = belief = triangle[changing : changing + size, changing:] * upper
            if pulls is not None:
                self.beliefs[step + 1, :, -1] += lapack.dtrtrs(belief[:, :-1], pulls[step], trans=1)[0]

    @cached_property
    def _backward(self) -> tuple[Array, Array, Array]:
        """Each state is `gain @ next state + offset + root @ white noise`."""
        changing, size = self._changing, self.beliefs.shape[1]
        roots = np.zeros((len(self._eliminated), size, changing))
        roots[:, :changing] = np.linalg.inv(np.triu(self._eliminated[..., :changing]))
        solved = roots @ self._eliminated[..., changing:]
        return np.diag(np.arange(size) >= changing) - solved[..., :-1], solved[..., -1], roots

    def means(self) -> Array:
        """(T + 1, n) of each state, from all that was measured."""
        (gains, offsets, _), means = self._backward, np.empty(self.beliefs.shape[:2])
        means[-1] = mean_of(self.beliefs[-1])
        for step in reversed(range(len(gains))):
            means[step] = gains[step] @ means[step + 1] + offsets[step]
        return means

    @cached_property
    def covariances(self) -> Array:
        """(T + 1, n, n) likewise."""
        return self._covariances_from(covariance_of(self.beliefs[-1]))

    def covariances_of_changing(self) -> Array:
        """(T + 1, n, n) as they would be if the entries that do not change were known."""
        root = np.zeros((self.beliefs.shape[1], self._changing))
        root[: self._changing] = np.linalg.inv(self.beliefs[-1, : self._changing, : self._changing])
        return self._covariances_from(root @ root.T)

    def _covariances_from(self, last: Array) -> Array:
        gains, _, roots = self._backward
        covariances = np.concatenate([roots @ roots.mT, last[None]])
        for step in reversed(range(len(gains))):
            covariances[step] += gains[step] @ covariances[step + 1] @ gains[step].T
        return covariances

    def variances_of(self, transitions: Array) -> Array:
        """(T, rows) of the transitions' rows, given all that was measured. Before any measurement they are 1."""
        (gains, _, roots), changing = self._backward, self._changing
        on_old, on_new = transitions[..., :changing], transitions[..., changing:]
        by_next, by_noise = on_old @ gains[:, :changing] + on_new, on_old @ roots[:, :changing]
        return np.vecdot(by_next @ self.covariances[1:], by_next) + np.vecdot(by_noise, by_noise)
