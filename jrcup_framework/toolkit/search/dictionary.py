"""A link's samples, with the atoms that could explain them. The field's usual estimators are built from these."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from ...errors import EstimationError, UnsupportedSetupError, unknown_name
from ...model.atoms import Aperture, PlanarArray
from ...model.capture import Link
from ...model.effect import Factors
from ...model.estimates import ChannelEstimate
from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import Ray
from ...model.path import NO_RIS, Path
from ...model.reasons import NO_PATH
from ...model.setup import Setup
from ...model.waves import Surface
from ..algebra import TINY, energy, regular_inverse, unit
from ..chance import MARGIN
from ..objections import no_paths
from ..signal.effect_traits import factors_under, labelled
from ..signal.ends import Ends
from ..signal.samples import detection_threshold, whitened
from .axes import Axis, DelayAxis, FixedAxis
from .directions import direction_scan
from .path_search import axes_of_ends
from .search import PathAxes
from .surfaces import PolarAxis

_PARTS = ("varying", "static", "whole")
_FIRST_PATH_SHARE = 0.25
"""The line of sight is the earliest path with this share of the strongest's power. Sidelobes stay below it."""
_NO_POINT = np.zeros(0)
_MAX_KNOWN = 2048

Search = Callable[[Axis, Array], Array]
"""Gives an axis's best point for columns (m, c)."""
Update = Callable[[Axis, Array, Array], Array]
"""Gives a better point, from an axis, a column (m, 1) and the present point."""


class Atom(NamedTuple):
    """One path: its point on each axis, and its gain."""

    ris: int | None
    """The RIS that the path touches, or None."""
    delay: Array
    """(1,) the path's delay in s."""
    at_ris: Array
    """(2,) `ϑ`; (3,) with 1 / the UE's distance in m for a curved wave; or (0,) without a RIS."""
    at_bs: Array
    """(2,) the direction at the BS, or (0,) where it shows none."""
    gain: complex = 0j
    """The path's complex amplitude, in the scale of the whitened samples."""
    at_ue: Array = _NO_POINT
    """(2,) the direction at the UE, or (0,) where it shows none."""


class PathDictionary:
    """One part of a link's whitened samples (K, G, r), and its atoms, which have a factor on each axis.

    A direct path can be a million times stronger than a RIS's. So the RISs' paths are sought first, in what varies over
    the transmissions, and the others then in what is static. Where beams sweep, nothing is static. The atoms have the
    declared effects at their priors' means, but neither squint nor coupling.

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
        if part != "whole" and link.setup.antennas.sweep:
            raise UnsupportedSetupError("where beams sweep, no part is static; use PathDictionary.pursued")
        self._link, self._part, self._samples = link, part, whitened(link)
        self._known: dict[tuple[int, bytes], Array] = {}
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
        factors = factors_under(labelled(link.setup.effects, ()), {}, link.setup)
        self.delay_axis: Axis = DelayAxis(link.band)
        """Over the subcarriers."""
        self._sender, self._receiver = ("at_bs", "at_ue") if link.setup.downlink else ("at_ue", "at_bs")
        self._ends = dict(
            zip((self._sender, self._receiver), axes_of_ends(Ends(self._samples, factors), 3), strict=True)
        )
        self.ris_axes: dict[int | None, list[Axis]] = {}
        """For each RIS, and under None for no RIS: the axis of plane waves, that of curved ones, or both."""
        if part != "varying":
            self.ris_axes[None] = [FixedAxis(self._amplitudes)]
        if part != "static":
            self.ris_axes |= self._axes_of_riss(factors, polar)

    @staticmethod
    def objection(setup: Setup) -> str | None:
        """Why these atoms cannot be told apart in the set-up, or None if they can."""
        if len(setup.ris_profiles) == 2:
            return "what varies over two transmissions holds no direction; it needs at least 3 profiles"
        return no_paths(setup)

    @classmethod
    def pursued(cls, link: Link, pursue: Callable[["PathDictionary"], list[Atom]], *, polar: bool = True) -> list[Atom]:
        """The atoms that a method finds in each part in turn, or in the whole where beams sweep."""
        if link.setup.antennas.sweep:
            return pursue(cls(link, polar=polar))
        reflected = pursue(cls(link, "varying", polar=polar))
        return [*pursue(cls(link, "static", reflected, polar=polar)), *reflected]

    def room(self, max_paths: int) -> int:
        """How many atoms this part may hold, with `max_paths` on each hop. A RIS has two hops."""
        return max_paths * sum(1 if ris is None else 2 for ris in self.ris_axes)

    def _axes_of_riss(self, factors: Factors, polar: bool) -> dict[int | None, list[Axis]]:
        setup, axes = self._link.setup, dict[int | None, list[Axis]]()
        for ris, alone in enumerate(setup.by_ris if setup.ris_count else ()):
            profiles = Surface(setup, factors, ris).profiles
            if self._part == "varying":
                profiles = profiles - np.average(profiles, 0, self._amplitudes**2)
            aperture = Aperture(alone.ris_array, self._amplitudes[:, None] * profiles)
            axes[ris] = [direction_scan(aperture, 2.0, 3 if setup.antennas.sweep else 4)]
            if (
                polar
                and alone.departure_is_known
                and alone.ris_array.size > 1
                and isinstance(alone.ris_array, PlanarArray)
            ):
                curved = PolarAxis(aperture, alone, self._link.bs_index)
                axes[ris] = [*axes[ris], curved] if factors.wavefront is None else [curved]
        return axes

    def _axes(self, atom: Atom) -> dict[str, Axis]:
        (at_ris,) = (axis for axis in self.ris_axes[atom.ris] if len(axis.lobes) == len(atom.at_ris))
        return {"delay": self.delay_axis, "at_ris": at_ris, **self._ends}

    def _responses(self, atom: Atom) -> dict[str, Array]:
        return {name: self._response(axis, getattr(atom, name)) for name, axis in self._axes(atom).items()}

    def _response(self, axis: Axis, point: Array) -> Array:
        """A round of a pursuit asks for each atom's factors half a dozen times."""
        if (key := (id(axis), point.tobytes())) not in self._known:
            if len(self._known) > _MAX_KNOWN:
                self._known.clear()
            self._known[key] = axis.response(point[None])[0]
        return self._known[key]

    def _signature(self, responses: Mapping[str, Array]) -> Array:
        """(G, r) the product of all factors but the delay's."""
        over_time = responses["at_ris"] * responses[self._sender] / len(self.values)
        return over_time[:, None] * responses[self._receiver].reshape(-1, self.values.shape[2])

    def _factors(self, atoms: Sequence[Atom]) -> tuple[Array, Array]:
        """Over the subcarriers (n, K), and over the transmissions and outputs (n, G r)."""
        responses = list(map(self._responses, atoms))
        return np.array([one["delay"] for one in responses]), np.array(
            [self._signature(one).ravel() for one in responses]
        )

    def _varying(self, values: Array) -> Array:
        """(K, G, r) without what a static path could explain: each subcarrier's mean over the transmissions."""
        weighted = self._shares * self._amplitudes[:, None]
        return values - weighted * (self._amplitudes @ values / (self._amplitudes @ weighted + TINY))[:, None]

    def signal(self, atoms: Sequence[Atom]) -> Array:
        """(K, G, r) the sum of these paths, in the scale of `values`."""
        if not atoms:
            return np.zeros(self.values.shape, complex)
        band, signatures = self._factors(atoms)
        signal = ((band.T * [atom.gain for atom in atoms]) @ signatures).reshape(self.values.shape)
        return signal if self._samples.pilots.are_even else self._shares * signal

    def residual(self, atoms: Sequence[Atom]) -> Array:
        """(K, G, r) what these paths leave of `values`."""
        left = self.values - self.signal(atoms)
        # Where the pilots' pattern differs between subcarriers, so does a path's mean over the transmissions.
        return self._varying(left) if self._part == "varying" and not self._samples.pilots.are_separable else left

    def cost(self, residual: Array) -> float:
        """The negative log-likelihood in nats, up to a constant, in white noise of unknown power."""
        return residual.size * math.log(float((energy(residual) / (self._shares[..., 0] + TINY)).sum()) + TINY)

    def strongest(self, residual: Array, search: Search, riss: Iterable[int | None] | None = None) -> Atom:
        """The atom that explains most of a residual. No grid over all axes is formed.

        The delay comes first, from the power summed over the transmissions and RF chains. `riss` limits the choice.
        """
        delay = search(self.delay_axis, residual.reshape(len(residual), -1))
        atom = self.strongest_at(delay, residual, search, riss)
        return self.updated(atom, residual, lambda axis, column, _: search(axis, column), ["delay"])

    def strongest_at(
        self, delay: Array, residual: Array, search: Search, riss: Iterable[int | None] | None = None
    ) -> Atom:
        """The atom that explains most of a residual at a given delay (1,) in s.

        The shared search finds the right lobes, and `search` then places the atom on one axis after another.
        """
        matrix = np.tensordot(self.delay_axis.response(delay[None])[0].conj(), residual, 1)
        # Its steps end at a small part of a nat, so the samples must count as far above the noise.
        matrix *= 100 / math.sqrt(energy(matrix.ravel()) + TINY)
        options = [self._best_match(ris, delay, matrix) for ris in (self.ris_axes if riss is None else riss)]
        _, atom = max(options, key=lambda option: option[0])
        return self.updated(atom, residual, lambda axis, column, _: search(axis, column), ["at_ris", "at_bs", "at_ue"])

    def _best_match(self, ris: int | None, delay: Array, matrix: Array) -> tuple[float, Atom]:
        """The energy that it explains, and the atom without its gain."""
        sender, receiver, (count, rank) = self._ends[self._sender], self._ends[self._receiver], matrix.shape
        matches, is_swept = [], rank == 1 and len(self._samples.combiners) > 1
        for axis in self.ris_axes[ris]:
            over_time, outputs = (
                ([sender, receiver, axis], FixedAxis(np.ones(1))) if is_swept else ([sender, axis], receiver)
            )
            axes = PathAxes(over_time, outputs, np.ones(count), np.eye(rank)[None])
            (match,) = axes.search(matrix[None])[0]
            matches.append((match, float(energy(axes.gains(matrix, match)))))
        # One more parameter explains a little more of anything, so a curved wave must gain more than chance would.
        (plane, _), (curved, total) = matches[0], matches[-1]
        is_curved = (curved.nats - plane.nats) * (count - 3) > MARGIN * (total - curved.nats)
        match = curved if is_curved else plane
        at_sender, *others = match.points
        at_receiver, at_ris = others[:2] if is_swept else others[::-1]
        ends: dict[str, Any] = {self._sender: at_sender, self._receiver: at_receiver}
        return match.nats, Atom(ris, delay, at_ris, **ends)

    def updated(self, atom: Atom, values: Array, update: Update, names: Sequence[str] | None = None) -> Atom:
        """The atom with each of its points in turn replaced by `update`, and then with the gain that fits `values`.

        `names` limits that to some of its fields.
        """
        responses, rows = self._responses(atom), values.reshape(len(values), -1)
        matrix = None
        for name, axis in self._axes(atom).items():
            if axis.lobes.any() and (names is None or name in names):
                if name == "delay":
                    weighted, column = axis, rows @ self._signature(responses).conj().ravel()
                else:
                    matrix = responses["delay"].conj() @ rows if matrix is None else matrix
                    weighted, column = self._along(name, axis, responses, matrix.reshape(values.shape[1:]))
                point: Any = update(weighted, column[:, None], getattr(atom, name))
                atom, responses[name] = atom._replace(**{name: point}), self._response(axis, point)
        matrix = responses["delay"].conj() @ rows if matrix is None else matrix
        signature = self._signature(responses).ravel()
        return atom._replace(gain=np.vdot(signature, matrix) / (energy(responses["delay"]) * energy(signature) + TINY))

    def _along(self, name: str, axis: Axis, responses: Mapping[str, Array], matrix: Array) -> tuple[Axis, Array]:
        """One axis as the atom's other factors weight it, and the `matrix` (G, r) matched to those."""
        others = self._signature({**responses, name: np.ones(len(responses[name]))})
        if name != self._receiver:
            sizes = np.sqrt(energy(others)) + TINY
            column = np.vecdot(others, matrix) / sizes
            return (axis.weighted(sizes / sizes.max()) if self._link.setup.antennas.sweep else axis), column
        if len(self._samples.combiners) > 1:
            return axis.weighted(others.ravel() / abs(others).max()), matrix.ravel()
        return axis, others[:, 0].conj() @ matrix

    def cycled(self, atoms: Sequence[Atom], update: Update) -> list[Atom]:
        """After one round, in which each atom is `updated` against the samples less all the others."""
        residual, moved = self.residual(atoms), list[Atom]()
        for atom in atoms:
            # One product takes out the atom that has just moved, and puts back the next.
            residual += self.signal([atom, *(last._replace(gain=-last.gain) for last in moved[-1:])])
            moved.append(self.updated(atom, residual, update))
        return moved

    def with_gains(self, atoms: Sequence[Atom]) -> list[Atom]:
        """The atoms with the gains that fit `values` best together."""
        if not atoms:
            return []
        band, signatures = self._factors(atoms)
        if self._samples.pilots.are_even:
            gram = (band.conj() @ band.T) * (signatures.conj() @ signatures.T)
        else:
            by_transmission = signatures.reshape(len(atoms), *self.values.shape[1:]).swapaxes(0, 1)
            over_band = (band.conj() * self._shares.T[0, :, None]) @ band.T
            gram = (over_band * (by_transmission.conj() @ by_transmission.mT)).sum(0)
        matched = np.vecdot(signatures, band.conj() @ self.residual(atoms).reshape(len(self.values), -1))
        steps = regular_inverse(gram) @ matched
        return [atom._replace(gain=atom.gain + step) for atom, step in zip(atoms, steps, strict=True)]

    def with_riss_apart(self, atoms: Sequence[Atom], search: Search) -> list[Atom]:
        """If the last atom is the first of its kind, each kind's first is searched again with the others cancelled.

        The RISs' profiles are not orthogonal, so each was found a little aside while the others were still there.
        """
        atoms, riss = list(atoms), [atom.ris for atom in atoms]
        if len(atoms) < 2 or riss[-1] in riss[:-1]:
            return atoms
        # Twice, as the first round still cancels paths that lie aside.
        for ris in [*dict.fromkeys(riss)] * 2:
            atom = atoms[first := riss.index(ris)]
            alone = self.residual(atoms) + self.signal([atom])
            atoms[first] = self.updated(atom, alone, lambda axis, column, _: search(axis, column))
        return atoms

    def stands_out(
        self, atom: Atom, residual: Array, found: Sequence[Atom] = (), dynamic_range_db: float = math.inf
    ) -> bool:
        """A test at a constant false-alarm rate for an atom of this `residual`.

        The noise is measured in the atom's own beam at the receiver, as an active RIS adds to it in one direction. An
        atom must also be within the dynamic range of those `found` on its RIS.
        """
        responses = self._responses(atom)
        band, beam = responses["delay"], unit(responses[self._receiver].reshape(-1, self.values.shape[2]))
        power = abs(atom.gain) ** 2 * energy(band) * energy(self._signature(responses).ravel())
        in_beam = np.vecdot(beam, self._varying_residual if self._part == "static" else residual - self.signal([atom]))
        noise = float(energy(in_beam.ravel())) / in_beam.size
        if self._part == "static":
            # What is left of a RIS's path has a static share too, at that path's delay.
            noise = max(noise, float(energy(unit(band).conj() @ in_beam)) / in_beam.shape[1])
        strongest = max((abs(other.gain) for other in found if other.ris == atom.ris), default=0)
        threshold = detection_threshold(self._samples, reflected=atom.ris is not None)
        noise = max(noise, self._samples.noise_floor / len(band))
        return bool(power > threshold * noise and abs(atom.gain) > strongest * 10 ** (-dynamic_range_db / 20))

    def estimate(self, atoms: Sequence[Atom]) -> ChannelEstimate:
        """The atoms as a candidate. Each line of sight is the earliest within 6 dB of the strongest of its kind."""
        if not atoms:
            raise EstimationError(NO_PATH)
        paths, period = [], self._link.band.delay_period
        for ris in dict.fromkeys(atom.ris for atom in atoms):
            alike = sorted((atom for atom in atoms if atom.ris == ris), key=lambda atom: -abs(atom.gain))
            strong = [atom for atom in alike if abs(atom.gain) ** 2 >= _FIRST_PATH_SHARE * abs(alike[0].gain) ** 2]
            first = min(strong, key=lambda atom: wrap(atom.delay - alike[0].delay, period)[0])
            paths += [self._path(atom, is_straight=atom is first) for atom in alike]
        return ChannelEstimate(paths=paths)

    def _path(self, atom: Atom, *, is_straight: bool) -> Path:
        curvature = atom.at_ris[2:].sum() if is_straight else 0
        periods = self._samples.lobes.periods[NO_RIS if atom.ris is None else atom.ris]
        return Path(
            delay=atom.delay[0] % periods[Ray.DELAY],
            bs_cosines=wrap(atom.at_bs, periods[Ray.BS_COSINES]) if len(atom.at_bs) else None,
            ue_cosines=wrap(atom.at_ue, periods[Ray.UE_COSINES]) if len(atom.at_ue) else None,
            ris_cosines=None if atom.ris is None else wrap(atom.at_ris[:2], periods[Ray.RIS_COSINES]),
            ris_index=atom.ris or 0,
            ue_range=1 / curvature if curvature > 0 else None,
            gain=atom.gain * self._samples.gain_scale,
            line_of_sight=is_straight,
        )
