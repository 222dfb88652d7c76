"""The two ends of a link: which of them transmits, and through which beams."""

from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np

from ..errors import InputError
from .atoms import AnyArray, PlanarArray
from .fields import Array, checked_array

if TYPE_CHECKING:
    from .setup import Setup

ONE_ANTENNA = PlanarArray((1, 1), 0.5)


class End(NamedTuple):
    """A BS or a UE. A wave with the response `a` at its elements gives `a @ weights[g]` in transmission g."""

    array: AnyArray
    weights: Array
    """(1 or G, elements, outputs): the conjugate combiner of a receiver, or the precoder as one output."""

    @property
    def sweeps(self) -> bool:
        """Whether its beams change between the transmissions."""
        return len(self.weights) > 1

    @property
    def measurable(self) -> Array:
        """(2,) whether the samples show each number of a path's direction here."""
        return self.array.extends & (self.sweeps or self.weights.shape[-1] > 1)


@attrs.frozen(eq=False)
class Antennas:
    """The `End` of each BS and each UE."""

    bss: tuple[End, ...]
    ues: tuple[End, ...]
    downlink: bool
    at_bs: Array
    at_ue: Array
    """(2,) whether any BS, and any UE, shows each number of a direction."""
    sweep: bool
    """Whether no path can be told by being constant over the transmissions: a beam changes, or there is only one."""

    @classmethod
    def of(cls, setup: "Setup") -> "Antennas":
        receivers = [combiner.conj() if combiner.ndim == 3 else combiner.conj()[None] for combiner in setup.combiners]
        precoders = np.ones((1, 1, 1)) if setup.precoders is None else setup.precoders
        transmitters = [
            (precoder[:1] if (precoder == precoder[0]).all() else precoder)[..., None] for precoder in precoders
        ]
        at_bs, at_ue = (transmitters, receivers) if setup.downlink else (receivers, transmitters)
        bss = tuple(End(setup.bs_array, at_bs[bs % len(at_bs)]) for bs in range(setup.bs_count))
        ues = tuple(End(setup.ue_array, at_ue[ue % len(at_ue)]) for ue in range(setup.ue_count))
        measurable = (np.any([end.measurable for end in ends], 0) for ends in (bss, ues))
        sweep = any(end.sweeps for end in bss + ues) or setup.pilots.shape[1] == 1
        return cls(bss, ues, setup.downlink, next(measurable), next(measurable), sweep)

    def receiver(self, bs: int, ue: int) -> End:
        return self.ues[ue] if self.downlink else self.bss[bs]

    def transmitter(self, bs: int, ue: int) -> End:
        return self.bss[bs] if self.downlink else self.ues[ue]


def beyond_the_paper(setup: "Setup") -> str:
    """In words, how the antennas differ from a grid with a fixed combiner that hears one antenna. Else empty."""
    found = {
        "beams that change with each transmission": any(end.sweeps for end in setup.antennas.bss + setup.antennas.ues),
        "an array at the UE": setup.ue_array.size > 1,
        "a BS that transmits with an array": setup.downlink and setup.bs_array.size > 1,
        "elements off a regular grid": not all(
            isinstance(array, PlanarArray) for array in (setup.bs_array, *(ris.ris_array for ris in setup.by_ris))
        ),
    }
    return " and ".join(name for name, holds in found.items() if holds)


def checked_combiners(value: Any, name: str) -> Array:
    """(receivers, elements, N), or (receivers, G, elements, N) for beams that change with each transmission."""
    if checked_array(value, name, None, complex).ndim == 4:
        return checked_array(value, name, ("B", "G", "N_B", "N"), complex)
    return checked_array(value, name, ("B", "N_B", "N"), complex, stacked=True)


def check_antennas(setup: "Setup") -> None:
    ends = [("bs_array", setup.bs_count, "bs_positions"), ("ue_array", setup.ue_count, "pilots")]
    (receiver, receivers, of_receivers), (sender, senders, of_senders) = reversed(ends) if setup.downlink else ends
    combiners, precoders, transmissions = setup.combiners, setup.precoders, len(setup.ris_profiles)
    agreements = [
        ("combiners", len(combiners), "matrices", receivers, of_receivers),
        ("combiners", combiners.shape[-2], "rows", getattr(setup, receiver).size, receiver),
    ]
    if combiners.ndim == 4:
        agreements.append(("combiners", combiners.shape[1], "transmissions", transmissions, "ris_profiles"))
    if precoders is not None:
        agreements += [
            ("precoders", precoders.shape[1], "transmissions", transmissions, "ris_profiles"),
            ("precoders", precoders.shape[2], "columns", getattr(setup, sender).size, sender),
            *[("precoders", len(precoders), "matrices", senders, of_senders)] * (len(precoders) > 1),
        ]
    check_agreements(agreements)
    if precoders is None and (size := getattr(setup, sender).size) > 1:
        raise InputError(f"precoders is missing, but {sender} has {size} elements that transmit; give their weights")
    for name, weights in (("combiners", combiners), ("precoders", precoders)):
        if weights is not None and not weights.reshape(len(weights), -1).any(1).all():
            raise InputError(f"{name} holds only zeros; give the values that were used")
    if not setup.ris_array.is_flat:
        raise InputError("ris_array must be flat: give all elements the same x, as a RIS faces its local +x")
    if setup.known_ue_orientations is not None and setup.ue_array.size == 1:
        raise InputError("known_ue_orientations is given for a UE with one antenna; give ue_array too")


def check_agreements(agreements: list[tuple[str, int, str, int, str]]) -> None:
    """Each is a field, its count of some unit, and the count that another field asks for."""
    for name, count, unit, wanted, source in agreements:
        if count != wanted:
            raise InputError(f"{name} has {count} {unit}, but {source} asks for {wanted}; make them agree")
