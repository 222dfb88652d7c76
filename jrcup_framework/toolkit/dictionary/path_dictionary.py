"""A link's samples, with the atoms that could explain them."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from ...errors import EstimationError, unknown_name
from ...model.atoms import Aperture
from ...model.capture import Link
from ...model.estimates import ChannelEstimate, Path
from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import Channel
from ...model.reasons import NO_PATH
from ...model.setup import Setup
from ...model.waves import Surface
from ..algebra import TINY, energy, regular_inverse, unit
from ..chance import MARGIN
from ..objections import no_paths
from ..search.diagnosis import detection_threshold
from ..signal.effect_traits import factors_under, labelled
from ..signal.samples import whitened
from .axes import Axis, DelayAxis, DirectionAxis, FixedAxis
from .polar import PolarAxis

_PARTS = ("varying", "static", "whole")
_AXES = ("delay", "at_ris", "at_bs")
_FIRST_PATH_SHARE = 0.25
"""The line of sight is the earliest path with this share of the strongest's power. Sidelobes stay below it."""

Search = Callable[[Axis, Array], Array]
"""Gives an axis's best point for columns (m, c)."""
Update = Callable[[Axis, Array, Array], Array]
"""Gives a better point, from an axis, a column (m, 1) and the present point."""


class Atom(NamedTuple):
    """One path: its point on each of the three axes, and its gain."""

    ris: int | None
    """The RIS that the path touches, or None."""
    delay: Array
    """(1,) the path's delay in s."""
    at_ris: Array
    """(2,) `ϑ`; (3,) with 1 / the UE's distance in m for a curved wave; or (0,) without a RIS."""
    at_bs: Array
    """(2,) the cosines at the BS, or (0,) with one RF chain."""
    gain: complex = 0j
    """The path's complex amplitude, in the scale of the whitened samples."""


class PathDictionary:
    """One part of a link's whitened samples (K, G, r), and the atoms `delay ⊗ at_ris ⊗ at_bs` that it may hold.

    A direct path can be a million times stronger than a RIS's. So the RISs' paths are sought first, in what varies over
    the transmissions, and the others then in what is static. The atoms have the declared effects at their priors'
    means, but neither squint nor coupling.

    Args:
        part: "varying" holds the RISs' paths, "static" the others, and "whole" both.
        reflected: For the static part, the RISs' paths. Their means over the transmissions are taken out of it.
        polar: Whether a surveyed RIS also has atoms for a near UE.
    """

    def __init__(
        self,
        link: Link,
        part: Literal["varying", "static", "whole"] = "whole",
        reflected: Sequence[Atom] = (),
        *,
        polar: bool = True,
    ) -> None:
        if part not in _PARTS:
            raise unknown_name("part", part, _PARTS)
        self._link, self._part, self._samples = link, part, whitened(link)
        matched, power = self._samples.matched, self._samples.pilots.power.T
        if part == "static":
            whole = PathDictionary(link, polar=polar)
            self._varying_residual = whole._varying(residual := whole.residual(reflected))
            matched, power = (residual / whole._scale).sum(1, keepdims=True), power.sum(1, keepdims=True)
        self._amplitudes = np.sqrt(power.sum(0) + TINY)
        """(G,) the root of each transmission's pilot energy."""
        self._scale: Array = 1 / self._amplitudes[:, None]
        self._shares = (len(power) * power / self._amplitudes**2)[..., None]
        """(K, G, 1) each pilot's power over the mean of its transmission."""
        self.values = self._varying(matched * self._scale) if part == "varying" else matched * self._scale
        """(K, G, r) the samples, scaled so that an atom's inner product with them is its matched filter."""
        self.delay_axis: Axis = DelayAxis(link.band)
        self.bs_axis: Axis = DirectionAxis(self._samples.bs, 1) if self._samples.rank > 1 else FixedAxis(np.ones(1))
        self.ris_axes: dict[int | None, list[Axis]] = {}
        """For each RIS, and under None for no RIS: the axis of plane waves, that of curved ones, or both."""
        if part != "varying":
            self.ris_axes[None] = [FixedAxis(self._amplitudes)]
        if part != "static":
            self.ris_axes |= self._axes_of_riss(polar)

    @staticmethod
    def objection(setup: Setup) -> str | None:
        """Why these atoms cannot be told apart in the set-up, or None if they can."""
        if len(setup.ris_profiles) == 2:
            return "what varies over two transmissions holds no direction; it needs at least 3 profiles"
        return no_paths(setup)

    def _axes_of_riss(self, polar: bool) -> dict[int | None, list[Axis]]:
        setup, axes = self._link.setup, dict[int | None, list[Axis]]()
        factors = factors_under(labelled(setup.effects, ()), {}, setup)
        for ris, own in enumerate(setup.by_ris):
            profiles = Surface(setup, factors, ris).profiles
            if self._part == "varying":
                profiles = profiles - np.average(profiles, 0, self._amplitudes**2)
            aperture = Aperture(own.ris_array, self._amplitudes[:, None] * profiles)
            axes[ris] = [DirectionAxis(aperture, 2)]
            if polar and own.ris_is_surveyed and own.ris_array.size > 1:
                curved = PolarAxis(aperture, own, self._link.bs_index)
                axes[ris] = [*axes[ris], curved] if factors.wavefront is None else [curved]
        return axes

    def _axes(self, atom: Atom) -> dict[str, Axis]:
        (at_ris,) = (axis for axis in self.ris_axes[atom.ris] if len(axis.lobes) == len(atom.at_ris))
        return dict(zip(_AXES, (self.delay_axis, at_ris, self.bs_axis), strict=True))

    def _factors(self, atoms: Sequence[Atom]) -> list[Array]:
        """Over the subcarriers (n, K), the transmissions (n, G) and the RF chains (n, r)."""
        rows = [[axis.response(getattr(own, name)[None])[0] for name, axis in self._axes(own).items()] for own in atoms]
        band, time, space = map(np.array, zip(*rows, strict=True))
        return [band, time / len(self.values), space]

    def _varying(self, values: Array) -> Array:
        """(K, G, r) without what a static path could explain: each subcarrier's mean over the transmissions."""
        weighted = self._shares * self._amplitudes[:, None]
        return values - weighted * (self._amplitudes @ values / (self._amplitudes @ weighted + TINY))[:, None]

    def signal(self, atoms: Sequence[Atom]) -> Array:
        """(K, G, r) the sum of these paths, in the scale of `values`."""
        if not atoms:
            return np.zeros(self.values.shape, complex)
        band, time, space = self._factors(atoms)
        gains = np.array([atom.gain for atom in atoms])
        return self._shares * ((band.T[:, None] * time.T * gains) @ space)

    def residual(self, atoms: Sequence[Atom]) -> Array:
        """(K, G, r) what these paths leave of `values`."""
        left = self.values - self.signal(atoms)
        # Where the pilots' pattern differs between subcarriers, so does a path's mean over the transmissions.
        return self._varying(left) if self._part == "varying" and not self._samples.pilots.are_separable else left

    def cost(self, residual: Array) -> float:
        """The negative log-likelihood in nats, up to a constant, in white noise of unknown power."""
        return residual.size * math.log(float((energy(residual) / (self._shares[..., 0] + TINY)).sum()) + TINY)

    def strongest(self, residual: Array, search: Search, riss: Iterable[int | None] | None = None) -> Atom:
        """The atom that explains most of a residual, by one axis after another: no grid over all of them is formed.

        The delay comes first, from the power summed over the transmissions and RF chains. `riss` limits the choice.
        """
        delay = search(self.delay_axis, residual.reshape(len(residual), -1))
        atom = self.strongest_at(delay, residual, search, riss)
        return self.updated(atom, residual, lambda axis, column, _: search(axis, column), ["delay"])

    def strongest_at(
        self, delay: Array, residual: Array, search: Search, riss: Iterable[int | None] | None = None
    ) -> Atom:
        """The atom that explains most of a residual at a given delay (1,) in s."""
        matrix = np.tensordot(self.delay_axis.response(delay[None])[0].conj(), residual, 1)
        gains = np.linalg.svd(matrix, full_matrices=False)[0][:, :1]
        options = [(ris, *self._at_ris(ris, gains, search)) for ris in (self.ris_axes if riss is None else riss)]
        ris, at_ris, _ = max(options, key=lambda option: option[-1])
        atom = Atom(ris, delay, at_ris, np.zeros(len(self.bs_axis.lobes)))
        return self.updated(atom, residual, lambda axis, column, _: search(axis, column), ["at_bs"])

    def _at_ris(self, ris: int | None, gains: Array, search: Search) -> tuple[Array, float]:
        """The best point for unit `gains` (G, 1), and their share that it explains."""
        axes = self.ris_axes[ris]
        points = [search(axis, gains) if axis.lobes.any() else axis.lobes for axis in axes]
        shares = [float(axis.power(point[None], gains)[0]) for axis, point in zip(axes, points, strict=True)]
        # One more parameter explains a little more of anything, so a curved wave must gain more than chance would.
        is_curved = (shares[-1] - shares[0]) * (len(gains) - len(points[-1])) > MARGIN * (1 - shares[-1])
        return (points[-1], shares[-1]) if is_curved else (points[0], shares[0])

    def updated(self, atom: Atom, values: Array, update: Update, names: Sequence[str] = _AXES) -> Atom:
        """The atom with each of its points in turn replaced by `update`, and then with the gain that fits `values`."""
        factors = dict(zip(_AXES, (rows[0] for rows in self._factors([atom])), strict=True))
        for name, axis in self._axes(atom).items():
            if name in names and axis.lobes.any():
                point: Any = update(axis, _matched(values, name, **factors)[:, None], getattr(atom, name))
                atom, factors[name] = atom._replace(**{name: point}), axis.response(point[None])[0]
        band, time, space = (rows[0] for rows in self._factors([atom]))
        matched = np.vdot(band, _matched(values, "delay", band, time, space))
        return atom._replace(gain=matched / (energy(band) * energy(time) * energy(space) + TINY))

    def with_gains(self, atoms: Sequence[Atom]) -> list[Atom]:
        """The atoms with the gains that fit `values` best together."""
        if not atoms:
            return []
        band, time, space = self._factors(atoms)
        grid = (band[:, :, None] * time[:, None]).reshape(len(atoms), -1)
        gram = (grid.conj() * self._shares.ravel()) @ grid.T * (space.conj() @ space.T)
        matched = np.vecdot(space, grid.conj() @ self.residual(atoms).reshape(grid.shape[1], -1))
        steps = regular_inverse(gram) @ matched
        return [atom._replace(gain=atom.gain + step) for atom, step in zip(atoms, steps, strict=True)]

    def with_riss_apart(self, atoms: Sequence[Atom], search: Search) -> list[Atom]:
        """If the last atom is a further RIS's first, each RIS's first is searched again with the others cancelled.

        The RISs' profiles are not orthogonal, so each was found a little aside while the others were still there.
        """
        atoms, riss = list(atoms), [atom.ris for atom in atoms]
        if len(atoms) < 2 or riss[-1] in riss[:-1]:
            return atoms
        # Twice, as the first round still cancels paths that lie aside.
        for ris in [*dict.fromkeys(riss)] * 2:
            atom = atoms[first := riss.index(ris)]
            own = self.residual(atoms) + self.signal([atom])
            atoms[first] = self.updated(atom, own, lambda axis, column, _: search(axis, column))
        return atoms

    def stands_out(self, atom: Atom, residual: Array, found: Sequence[Atom] = (), dynamic_range_db: float = 0) -> bool:
        """A test at a constant false-alarm rate for an atom of this `residual`.

        The noise is measured in the atom's own beam at the BS, as an active RIS adds to it in one direction. An atom
        must also be within the dynamic range of those `found` on its RIS, below which their errors would pass for
        paths.
        """
        band, time, space = (factor[0] for factor in self._factors([atom]))
        power = abs(atom.gain) ** 2 * energy(band) * energy(time) * energy(space)
        others = self._varying_residual if self._part == "static" else residual - self.signal([atom])
        in_beam = others @ unit(space).conj()
        noise = float(energy(in_beam.ravel())) / in_beam.size
        if self._part == "static":
            # What is left of a RIS's path has a static share too, at that path's delay.
            noise = max(noise, float(energy(unit(band).conj() @ in_beam)) / in_beam.shape[1])
        strongest = max((abs(other.gain) for other in found if other.ris == atom.ris), default=0)
        threshold = detection_threshold(self._samples, reflected=atom.ris is not None)
        noise = max(noise, self._samples.noise_floor / len(band))
        return bool(power > threshold * noise and abs(atom.gain) > strongest * 10 ** (-dynamic_range_db / 20))

    def leaves_only_noise(self, atoms: Sequence[Atom]) -> bool:
        """Whether no further atom stands out, however faint."""
        residual = self.residual(atoms)
        return not self.stands_out(self.strongest(residual, lambda axis, own: axis.best_on_grid(own, 1)), residual)

    def estimate(self, atoms: Sequence[Atom]) -> ChannelEstimate:
        """The atoms as a candidate. Each line of sight is the earliest within 6 dB of the strongest of its kind."""
        if not atoms:
            raise EstimationError(NO_PATH)
        paths, period = [], self._link.band.delay_period
        for ris in dict.fromkeys(atom.ris for atom in atoms):
            own = sorted((atom for atom in atoms if atom.ris == ris), key=lambda atom: -abs(atom.gain))
            strong = [atom for atom in own if abs(atom.gain / own[0].gain) ** 2 >= _FIRST_PATH_SHARE]
            first = min(strong, key=lambda atom: wrap(atom.delay - own[0].delay, period)[0])
            paths += [self._path(atom, is_straight=atom is first) for atom in own]
        return ChannelEstimate.from_paths(paths)

    def _path(self, atom: Atom, *, is_straight: bool) -> Path:
        curvature = atom.at_ris[2:].sum() if is_straight else 0
        periods = self._link.setup.by_ris[atom.ris or 0].periods[self._link.ue_index]
        return Path(
            delay=atom.delay[0] % periods[Channel.DIRECT_DELAY],
            bs_cosines=wrap(atom.at_bs, periods[Channel.DIRECT_COSINES]) if len(atom.at_bs) else None,
            ris_cosines=None if atom.ris is None else wrap(atom.at_ris[:2], periods[Channel.RIS_COSINES]),
            ris_index=atom.ris or 0,
            ue_range=1 / curvature if curvature > 0 else None,
            gain=atom.gain * self._samples.gain_scale,
            line_of_sight=is_straight,
        )


def _matched(values: Array, name: str, delay: Array, at_ris: Array, at_bs: Array) -> Array:
    """The `values` matched to an atom's factors on the other two axes, which leaves a vector along the named one."""
    if name == "at_bs":
        return at_ris.conj() @ np.tensordot(delay.conj(), values, 1)
    in_beam = (values.reshape(-1, len(at_bs)) @ at_bs.conj()).reshape(values.shape[:2])
    return in_beam @ at_ris.conj() if name == "delay" else delay.conj() @ in_beam
