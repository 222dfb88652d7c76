"""Named parameters. Each entry is known, free, or has a Gaussian prior."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from ..errors import InputError
from .fields import Array
from .geometry import euler_angles, euler_axes, rotated, rotation_matrix, wrap

_NO_PERIOD = 1e300
"""Stands for infinity, which `wrap` would turn into NaN."""


def _real(value: Any) -> Array:
    if np.iscomplexobj(value):
        raise InputError("a parameter is real; declare the real and the imaginary part, or a gain and a phase")
    return np.asarray(value, float)


@attrs.frozen(eq=False)
class Parameter:
    """An array of real numbers. `std`, `scale` and `period` are one number, or one for each entry."""

    value: Array = attrs.field(converter=_real)
    """What is known, the prior's mean, or where the fit of a free entry starts."""
    std: Any = math.inf
    """0 for a known entry, infinity for a free one, or else the prior's standard deviation."""
    scale: Any = 1.0
    """A change that alters the signal by about its own size. Needed only for a free entry far from 1 in its unit."""
    period: Any = _NO_PERIOD
    """What an entry is known modulo, such as 2π for an angle."""
    euler: bool = False
    """Whether each row holds the Euler angles of an orientation."""


class Correlation(NamedTuple):
    """Among the priors of some parameters, whose entries follow each other in the matrix."""

    names: Sequence[str]
    matrix: Array
    sizes: Sequence[int] | None = None
    """How many of each parameter's first entries it covers, if more may be added."""


class Parameters(Mapping[str, Array]):
    """Values by name. `vector` holds them all in a row, and the other flat arrays follow its order."""

    def __init__(self, declared: Mapping[str, Parameter], correlation: "Correlation | None" = None) -> None:
        self.declared, self.correlation = dict(declared), correlation
        ends = np.cumsum([parameter.value.size for parameter in declared.values()]).tolist()
        self._places = {
            name: (slice(end - parameter.value.size, end), parameter.value.shape)
            for (name, parameter), end in zip(declared.items(), ends, strict=True)
        }
        self.mean, self.std, self.scale, self.period = flat = np.empty((4, ends[-1] if ends else 0))
        for name, parameter in declared.items():
            entries, shape = self._places[name]
            for row, given in zip(
                flat, (parameter.value, parameter.std, parameter.scale, parameter.period), strict=True
            ):
                row[entries].reshape(shape)[...] = given
        if not (np.isfinite(self.mean).all() and (self.std >= 0).all()):
            raise InputError(f"among {', '.join(declared)}, a value is not finite, or a std is negative or NaN")
        np.minimum(self.scale, self.std, out=self.scale, where=self.std > 0)
        self.vector: Array = self.mean
        self._set_free(self.std > 0)

    def _set_free(self, free: Array) -> None:
        self.free = free
        """The entries that a fit moves."""
        self.prior_root = self._prior_root()[:, free] if self.correlation else self._independent_root(free)
        """(priors, free entries): the priors' cost is half the squared norm of this times the offset from the means."""
        self.has_priors = bool(len(self.prior_root))
        self._prior_information: list[Array] = []
        rows = [row for name, p in self.declared.items() if p.euler for row in self.index(name).reshape(-1, 3)]
        self._any_rotation = [row for row in rows if (free[row] & np.isinf(self.std[row])).all()]

    def _independent_root(self, chosen: Array) -> Array:
        stds = self.std[chosen]
        told = np.flatnonzero(np.isfinite(stds))
        root = np.zeros((len(told), len(stds)))
        root[np.arange(len(told)), told] = 1 / stds[told]
        return root

    def _prior_root(self) -> Array:
        assert self.correlation is not None
        names, _, sizes = self.correlation
        entries = np.concatenate([self.index(name).ravel()[:size] for name, size in zip_longest(names, sizes or ())])
        varying, correlation = self.std > 0, np.eye(len(self.std))
        correlation[np.ix_(entries, entries)] = self.correlation.matrix
        told = varying & np.isfinite(self.std)
        root = np.zeros((told.sum(), len(told)))
        root[:, varying] = np.linalg.solve(
            np.linalg.cholesky(correlation[np.ix_(told, told)]), self._independent_root(varying)
        )
        return root

    @property
    def prior_information(self) -> Array:
        """(free entries, free entries) the inverse covariance of the priors, with zeros where there is none."""
        if not self._prior_information:
            independent = self.correlation is None
            root = self.prior_root
            self._prior_information.append(np.diag(1 / self.std[self.free] ** 2) if independent else root.T @ root)
        return self._prior_information[0]

    def __getitem__(self, name: str) -> Array:
        return self.part(name, self.vector)

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def __repr__(self) -> str:
        return f"Parameters({dict(self)})"

    def part(self, name: str, flat: Array) -> Array:
        """The entries of `flat` (..., all entries) that belong to a name, in that parameter's shape."""
        entries, shape = self._places[name]
        return flat[..., entries].reshape(flat.shape[:-1] + shape)

    def index(self, name: str) -> Array:
        """Where a parameter's entries stand in `vector`, in its own shape."""
        entries, shape = self._places[name]
        return np.arange(entries.start, entries.stop).reshape(shape)

    def at(self, vector: Array) -> Self:
        """The same parameters with other values."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), vector=vector)
        return copy

    def replace(self, values: Mapping[str, Any]) -> Self:
        """A copy with other values by name. Known entries keep theirs, and unknown names are passed over."""
        vector = self.vector.copy()
        for name in values.keys() & self._places.keys():
            self.part(name, vector)[...] = values[name]
        return self.at(np.where(self.std > 0, vector, self.mean))

    def holding(self, held: Array) -> Self:
        """A copy in which a fit no longer moves the entries of the mask `held`."""
        copy = self.at(self.vector)
        copy._set_free(self.free & ~held)
        return copy

    def all_free(self) -> Self:
        """A copy in which every entry is unknown, for the derivatives by those that are not."""
        copy = self.at(self.vector)
        copy.std, copy.correlation = np.full(len(self.std), np.inf), None
        copy._set_free(np.ones(len(self.std), bool))
        return copy

    def moved(self, step: Array) -> Self:
        """A copy after a `step` (free entries,)."""
        change = np.zeros(len(self.vector))
        change[self.free] = step
        vector = self.vector + change
        # An orientation that is wholly free turns about an axis, and so passes the Euler angles' singularity.
        for row in self._any_rotation:
            angles = self.vector[row]
            vector[row] = euler_angles(rotated(rotation_matrix(angles), euler_axes(angles) @ change[row]))
        return self.at(vector)

    def offset(self, other: Array) -> Array:
        """`vector − other`, with the periodic entries wrapped."""
        return wrap(self.vector - other, self.period)
