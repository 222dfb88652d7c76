"""What the estimators and refiners say about one link."""

import enum
import weakref
from typing import Any, Self

import attrs
import numpy as np

from ..errors import InputError
from .fields import Array, array_field, as_tuple, checked_array, converted_field, number_field
from .layout import Channel

_STATED_FOR: dict[int, tuple[weakref.ref, Array]] = {}
"""By the address of each living information matrix. A copy of a candidate shares its matrix, and so finds this."""


def _information(value: Any, name: str) -> Array:
    return value if id(value) in _STATED_FOR else checked_array(value, name, ("n", "n"))


class Doubt(enum.StrEnum):
    """Why an estimate's stated uncertainty cannot be trusted. The member is the cause, and its value the sentence."""

    MISFIT = "two paths do not explain the data, which suggests multipath, real waves or hardware, or a wrong set-up"
    NOT_CONVERGED = "the fit stopped before it converged; allow it more iterations"
    WEAK_DIRECT = "the direct path is barely above the noise"
    WEAK_REFLECTED = "the RIS path is barely above the noise"
    NO_PROFILES = "the reflected path hardly follows the RIS profiles, so it may be an echo from elsewhere"
    ALIAS = "other paths fit the data better, so the estimator may have taken an alias"
    SHARED_DELAY = (
        "several RIS paths share one delay and one direction at the BS, which suggests curved waves, mutual coupling "
        "or wrong RIS profiles"
    )
    ECHOES = "echoes are left that the model does not fit"
    EARLIER_PATH = "an echo arrives before the path that was taken for the line of sight"
    OSCILLATORS = (
        "the direct path's gain changes between transmissions, which suggests the oscillators, a gain control or "
        "wrong pilots"
    )
    BS_RESPONSE = (
        "the paths do not follow the BS's array, which suggests uncalibrated RF chains or a wrong combiner; "
        "chain_phase_std_deg and chain_gain_std_db declare the former"
    )
    RIS_RESPONSE = (
        "the RIS's path does not follow its profiles, which suggests errors in the cells, mutual coupling or wrong "
        "profiles; element_phase_std_deg and element_gain_std_db declare the first"
    )
    ALIGNED_ECHOES = (
        "several echoes come the very same way as a line of sight, which suggests a wrong order or spacing of the "
        "subcarriers, wrong pilots or an uncalibrated filter"
    )
    UNMODELLED = "the capture declares an effect that this pipeline does not allow for; use auto"


@attrs.frozen(kw_only=True, eq=False)
class Path:
    """A path besides the two lines of sight."""

    bs_cosines: Array = array_field((2,))
    delay: float = number_field()
    """s, clock bias included."""
    ris_cosines: Array | None = array_field((2,), None)
    """`ϑ`, or None for a path that does not touch the RIS."""
    gain: complex = attrs.field(default=0j, converter=complex)


@attrs.frozen(kw_only=True, eq=False)
class ChannelEstimate:
    """One candidate for a link's direct path and its path by way of the RIS.

    Cosines are the local y and z components of the unit vector towards the source. Delays are in s, clock
    bias included. Only the first five fields are required.
    """

    direct_cosines: Array = array_field((2,))
    direct_delay: float = number_field()
    reflected_cosines: Array = array_field((2,))
    """Of the RIS, seen from the BS."""
    reflected_delay: float = number_field()
    ris_cosines: Array = array_field((2,))
    """`ϑ`: the sum of the cosines of the UE and the BS, seen from the RIS."""
    arrival_cosines: Array | None = array_field((2,), None)
    """Of the UE alone, seen from the RIS. Only mutual coupling tells them apart from the sum."""
    information: Array | None = converted_field(_information, None)
    """The inverse covariance of `vector`. Whoever moves a candidate must state it anew, or set it to None."""
    log_likelihood: float = number_field(0.0)
    """In nats, up to a constant shared by the candidates of one link."""
    direct_found: bool = True
    reflected_found: bool = True
    """False where the path cannot be told from noise, so that its parameters mean nothing."""
    doubt: str = ""
    """Why `information` cannot be trusted, as a `Doubt` or in any other words. Empty when it can."""
    other_paths: tuple[Path, ...] = attrs.field(default=(), converter=as_tuple)

    def __attrs_post_init__(self) -> None:
        size = 8 if self.arrival_cosines is None else 10
        if self.information is not None and self.information.shape != (size, size):
            raise InputError(f"information must have shape ({size}, {size}), not {self.information.shape}")
        if self.information is not None and (key := id(self.information)) not in _STATED_FOR:
            _STATED_FOR[key] = weakref.ref(self.information, lambda _, known=_STATED_FOR: known.pop(key)), self.vector  # type: ignore[misc]

    @property
    def information_at(self) -> Array | None:
        """The `vector` that `information` was first stated for."""
        return _STATED_FOR.get(id(self.information), (None, None))[1]

    @property
    def vector(self) -> Array:
        """(8,) the first five fields in their order; (10,) with `arrival_cosines`."""
        arrival = () if self.arrival_cosines is None else self.arrival_cosines.tolist()
        direct, reflected = self.direct_cosines.tolist(), self.reflected_cosines.tolist()
        return np.array(
            [*direct, self.direct_delay, *reflected, self.reflected_delay, *self.ris_cosines.tolist(), *arrival]
        )

    @classmethod
    def from_vector(cls, vector: Any, **fields: Any) -> Self:
        """The inverse of `vector`; `fields` sets the optional ones."""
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


@attrs.frozen(eq=False)
class LinkEstimate:
    """A link's candidates, best first. With none, `reason` says why."""

    bs_index: int
    ue_index: int
    candidates: tuple[ChannelEstimate, ...] = attrs.field(converter=as_tuple)
    reason: str = ""
