"""What the estimators and refiners say about one link."""

from collections.abc import Iterable
from functools import cache
from typing import Any, Self

import attrs
import numpy as np

from ..errors import InputError
from .effect import Effect
from .fields import Array, array_field, as_tuple, checked_array, converted_field, flag_field, number_field
from .layout import Channel
from .outliers import Outliers


class _Information(np.ndarray):
    """An information matrix that remembers which `vector` it was first stated for."""

    stated_for: Array | None = None

    def __array_wrap__(self, result: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(result)[()] if return_scalar else np.asarray(result)


def _information(value: Any, name: str) -> Array:
    is_stated = getattr(value, "stated_for", None) is not None
    return value if is_stated else checked_array(value, name, ("n", "n")).view(_Information)


@attrs.frozen(kw_only=True, eq=False)
class Path:
    """One path of a link: its delay, and whatever else the link can measure of it."""

    bs_cosines: Array | None = array_field((2,), None)
    """Its direction at the BS, or None where that was not measured, as with one antenna.

    For an array that is not flat, this and `ue_cosines` hold the azimuth and the elevation in rad.
    """
    delay: float = number_field()
    """The path's delay in s, clock bias included."""
    ris_cosines: Array | None = array_field((2,), None)
    """(2,) `ϑ`, the sum of the path's two directions at a RIS; None for a path that touches none."""
    gain: complex = attrs.field(default=0j, converter=complex)
    """The path's complex amplitude, in the scale of the samples."""
    ris_index: int = number_field(0, whole=True, at_least=0)
    """The RIS that the path touches, counted from 0."""
    ue_range: float | None = number_field(None, above=0)
    """The UE's distance from the RIS in m, where the wave is curved enough to show it."""
    arrival_cosines: Array | None = array_field((2,), None)
    """(2,) the UE's direction at the RIS, where mutual coupling tells it apart from the sum `ϑ`."""
    line_of_sight: bool = flag_field(False)
    """Marks the direct path, or a RIS's straight one. Where none is marked, the earliest is taken."""
    rays: tuple[int, int] | None = None
    """For an echo by way of a RIS: numbers for its ray from the UE and its ray to the BS, with 0 for a line of sight.

    Paths with the same number share that ray.
    """
    curvatures: Array | None = array_field((3,), None)
    """For an echo of curved waves, in 1/m: at the BS, as it leaves the RIS, and as it reaches the RIS."""
    doppler: float | None = number_field(None)
    """Its shift in Hz, or in turns a transmission where the set-up gives no times. None for a path that stands still.

    The oscillator's offset adds to all paths alike, so only the differences within a link tell of motion.
    """
    ue_cosines: Array | None = array_field((2,), None)
    """(2,) the path's direction at a UE that has an array: towards the BS, the RIS or the echo's scatterer."""

    def __attrs_post_init__(self) -> None:
        if self.ris_cosines is None and (self.ris_index or self.ue_range or self.arrival_cosines is not None):
            raise InputError("ris_index, ue_range and arrival_cosines are for a RIS's path; give ris_cosines too")


@attrs.frozen(kw_only=True, eq=False)
class ChannelEstimate:
    """One candidate for a link's paths. `from_paths` makes one in any deployment, and `paths` lists them.

    The first five fields are the paper's eight numbers: the direct path, and the one straight by way of the first RIS.
    Cosines are the local y and z components of the unit vector towards the source. Delays (s) include the clock bias.
    """

    direct_cosines: Array = array_field((2,))
    """(2,) the direct path's direction at the BS."""
    direct_delay: float = number_field()
    """The direct path's delay in s."""
    reflected_cosines: Array = array_field((2,))
    """(2,) the RIS's direction at the BS."""
    reflected_delay: float = number_field()
    """The delay in s of the path by way of the RIS."""
    ris_cosines: Array = array_field((2,))
    """(2,) `ϑ`: the sum of the cosines of the UE and the BS, seen from the RIS."""
    arrival_cosines: Array | None = array_field((2,), None)
    """(2,) the UE's direction at the RIS, where mutual coupling tells it apart from the sum `ϑ`."""
    information: Array | None = converted_field(_information, None)
    """The inverse covariance of `vector`. Whoever moves a candidate must state it anew, or set it to None."""
    log_likelihood: float = number_field(0.0)
    """How well the candidate fits, in nats, up to a constant shared by the candidates of one link."""
    direct_found: bool = True
    """False where the direct path is absent or lost in the noise, so that its parameters mean nothing."""
    reflected_found: bool = True
    """False where the RIS's path is absent or lost in the noise, so that its parameters mean nothing."""
    doubt: str = ""
    """Why `information` cannot be trusted, as a `Doubt` or in any other words. Empty when it can."""
    other_paths: tuple[Path, ...] = attrs.field(default=(), converter=as_tuple)
    """The echoes, each as a `Path`."""
    other_riss: tuple[Path, ...] = attrs.field(default=(), converter=as_tuple)
    """The straight path by way of each further RIS that is heard."""
    ue_range: float | None = number_field(None, above=0)
    """The UE's distance from the first RIS in m, where the wave is curved enough to show it."""
    has_directions: bool = True
    """False where the directions at the BS were not measured, so that their cosines mean nothing."""
    direct_gain: complex = 0j
    """The direct path's complex amplitude, in the scale of the samples."""
    reflected_gain: complex = 0j
    """The complex amplitude of the RIS's path, in the scale of the samples."""
    direct_doppler: float | None = number_field(None)
    """The direct path's shift, in the unit of `Path.doppler`. None if it stands still."""
    reflected_doppler: float | None = number_field(None)
    """The shift of the RIS's path, in the unit of `Path.doppler`. None if it stands still."""
    direct_ue_cosines: Array | None = array_field((2,), None)
    """(2,) the BS's direction at a UE that has an array."""
    reflected_ue_cosines: Array | None = array_field((2,), None)
    """(2,) the RIS's direction at a UE that has an array."""
    effects: tuple[Effect, ...] = attrs.field(default=(), converter=as_tuple)
    """The effects that the paths were fitted under, with their fitted `values`. The declared ones come first."""
    outliers: Outliers = attrs.field(default=Outliers(), validator=attrs.validators.instance_of(Outliers))
    """What was left out of the link's samples. The built-in localizers leave it out too, and name it."""

    def __attrs_post_init__(self) -> None:
        if self.information is None:
            return
        if self.information.shape != (size := len(vector := self.vector), size):
            raise InputError(f"information must have shape ({size}, {size}), not {self.information.shape}")
        if self.information_at is None:
            self.information.stated_for = vector  # type: ignore[attr-defined]

    @property
    def information_at(self) -> Array | None:
        """The `vector` that `information` was first stated for."""
        return getattr(self.information, "stated_for", None)

    @property
    def vector(self) -> Array:
        """(8,) the first five fields in their order.

        Then follow, where they are given, `arrival_cosines`, `1 / ue_range` and `reflected_ue_cosines`; for each of
        `other_riss` its cosines at the BS, its delay, `ϑ`, and those three again; and `direct_ue_cosines`.
        """
        direct, reflected = self.direct_cosines.tolist(), self.reflected_cosines.tolist()
        values = [
            *direct,
            self.direct_delay,
            *reflected,
            self.reflected_delay,
            *self.ris_cosines.tolist(),
            *_close_up(self, self.reflected_ue_cosines),
        ]
        for path in self.other_riss:
            values += [*_direction(path), path.delay, *np.asarray(path.ris_cosines), *_close_up(path, path.ue_cosines)]
        return np.array(values + _listed(self.direct_ue_cosines))

    @property
    def entries(self) -> tuple[Array, Array]:
        """For each entry of `vector`: the RIS that it belongs to, and which entry of `jf.model.Channel` it is."""
        paths: list[tuple[int, Any, Any]] = [(0, self, self.reflected_ue_cosines)]
        paths += [(path.ris_index, path, path.ue_cosines) for path in self.other_riss]
        given = (
            (ris, own.arrival_cosines is not None, bool(own.ue_range), at_ue is not None) for ris, own, at_ue in paths
        )
        return _entries(tuple(given), self.direct_ue_cosines is not None)

    @property
    def paths(self) -> tuple[Path, ...]:
        """All paths that were found: the direct path, each RIS's straight path, and then the echoes."""
        at_bs = (self.direct_cosines, self.reflected_cosines) if self.has_directions else (None, None)
        direct = Path(
            bs_cosines=at_bs[0],
            delay=self.direct_delay,
            gain=self.direct_gain,
            doppler=self.direct_doppler,
            ue_cosines=self.direct_ue_cosines,
            line_of_sight=True,
        )
        reflected = Path(
            bs_cosines=at_bs[1],
            delay=self.reflected_delay,
            ris_cosines=self.ris_cosines,
            gain=self.reflected_gain,
            doppler=self.reflected_doppler,
            ue_cosines=self.reflected_ue_cosines,
            ue_range=self.ue_range,
            arrival_cosines=self.arrival_cosines,
            line_of_sight=True,
        )
        return *[direct] * self.direct_found, *[reflected] * self.reflected_found, *self.other_riss, *self.other_paths

    @property
    def moves(self) -> bool:
        """Whether any of its paths has a Doppler shift."""
        others = (path.doppler for path in (*self.other_riss, *self.other_paths))
        return any(own is not None for own in (self.direct_doppler, self.reflected_doppler, *others))

    @classmethod
    def from_paths(cls, paths: Iterable[Path], **fields: Any) -> Self:
        """A candidate from any paths, in any order; `fields` sets the optional fields.

        Among the paths without a RIS, and among each RIS's, the line of sight is the one that is marked so, or else the
        earliest. Give the delays so that no wrap lies between them.
        """
        paths = list(paths)
        if not paths or not all(isinstance(path, Path) for path in paths):
            raise InputError("from_paths needs a list of jf.Path; where there is none, raise jf.EstimationError")
        straight: dict[int | None, Path] = {}
        for path in sorted(paths, key=lambda path: (not path.line_of_sight, path.delay)):
            straight.setdefault(None if path.ris_cosines is None else path.ris_index, path)
        echoes = [path for path in paths if not any(path is own for own in straight.values())]
        absent = Path(delay=0, ris_cosines=np.zeros(2))
        direct, reflected = straight.get(None, absent), straight.get(0, absent)
        own: dict[str, Any] = {
            "direct_cosines": _direction(direct),
            "direct_delay": direct.delay,
            "direct_gain": direct.gain,
            "direct_doppler": direct.doppler,
            "direct_ue_cosines": direct.ue_cosines,
            "direct_found": direct is not absent,
            "reflected_cosines": _direction(reflected),
            "reflected_delay": reflected.delay,
            "reflected_gain": reflected.gain,
            "reflected_doppler": reflected.doppler,
            "reflected_ue_cosines": reflected.ue_cosines,
            "reflected_found": reflected is not absent,
            "ris_cosines": reflected.ris_cosines,
            "arrival_cosines": reflected.arrival_cosines,
            "ue_range": reflected.ue_range,
            "other_riss": [attrs.evolve(straight[ris], line_of_sight=True) for ris in sorted(filter(None, straight))],
            "other_paths": echoes,
            "has_directions": all(path.bs_cosines is not None for path in straight.values()),
        }
        return cls(**(own | fields))

    @classmethod
    def from_vector(cls, vector: Any, **fields: Any) -> Self:
        """The candidate whose `vector` this is; `fields` sets the optional fields."""
        if len(vector) not in (8, 10):
            raise InputError(f"a vector of channel parameters has 8 or 10 entries, not {len(vector)}")
        return cls(
            direct_cosines=vector[Channel.DIRECT_COSINES],
            direct_delay=vector[Channel.DIRECT_DELAY],
            reflected_cosines=vector[Channel.REFLECTED_COSINES],
            reflected_delay=vector[Channel.REFLECTED_DELAY],
            ris_cosines=vector[Channel.RIS_COSINES],
            arrival_cosines=vector[Channel.ARRIVAL_COSINES] if len(vector) == 10 else None,
            **fields,
        )


@cache
def _entries(riss: tuple[tuple[int, bool, bool, bool], ...], direct_at_ue: bool) -> tuple[Array, Array]:
    entries = [(0, entry) for entry in np.r_[Channel.DIRECT]]
    for ris, has_arrival, has_range, at_ue in riss:
        own = np.r_[Channel.REFLECTED.start : (Channel.ARRIVAL_COSINES if has_arrival else Channel.REFLECTED).stop]
        entries += [(ris, entry) for entry in [*own, *[Channel.INCOMING_CURVATURE] * has_range]]
        entries += [(ris, entry) for entry in np.r_[Channel.REFLECTED_UE_COSINES]] * at_ue
    entries += [(0, entry) for entry in np.r_[Channel.DIRECT_UE_COSINES]] * direct_at_ue
    table = np.transpose(entries)
    table.flags.writeable = False
    return table[0], table[1]


def _direction(path: Path) -> Array:
    return np.zeros(2) if path.bs_cosines is None else path.bs_cosines


def _listed(cosines: Array | None) -> list[float]:
    return [] if cosines is None else cosines.tolist()


def _close_up(path: Path | ChannelEstimate, at_ue: Array | None) -> list[float]:
    """What coupling, curved waves and an array at the UE add to a RIS's path."""
    return _listed(path.arrival_cosines) + ([1 / path.ue_range] if path.ue_range else []) + _listed(at_ue)


@attrs.frozen(eq=False)
class LinkEstimate:
    """What the estimator and the refiners have made of one link."""

    bs_index: int
    """The link's BS, counted from 0."""
    ue_index: int
    """The link's UE, counted from 0."""
    candidates: tuple[ChannelEstimate, ...] = attrs.field(converter=as_tuple)
    """The sets of paths that may explain the link, best first."""
    reason: str = ""
    """Why there is no candidate; empty if there is one."""
