"""`y` and `combiner`, which are read together because a last axis of 2 may be two RF chains, or I and Q."""

import numpy as np

from ..errors import InputError
from ..model.fields import Array
from . import iq, packets
from .antennas import SWEPT
from .axes import Fields, Layout, fitted, restored

_REAL = (
    "y is real; give complex baseband values, I + jQ, or I and Q as a last axis of length 2 after that of the RF "
    "chains, and not I and Q interleaved or their size"
)


def read_combiners(fields: Fields, receivers: int | None, elements: int, transmissions: int | None) -> Array | None:
    """(1 or receivers, elements, N), with an axis G before the elements if they sweep; None if the file has none."""
    if SWEPT in fields:
        if "combiner" in fields:
            raise InputError(f"combiner and {SWEPT} are both given; keep the one that was used")
        axes = {"G": transmissions, "N_elements": elements, "N": None}
        return fields.array(SWEPT, {"B": 1, **axes}, {"B": receivers, **axes}, dtype=complex)
    if "combiner" not in fields:
        return None
    value = fields.saved("combiner")
    # (N_B, 1, 2) would also pass for the real weights of two chains, so y decides.
    if iq.may_be_pairs(value) and value.shape[-3] == elements and not _ends_in_two(fields.saved("y")):
        value = iq.from_pairs(value)
    layouts = [{"B": count, "N_B": elements, "N": None} for count in (1, receivers)]
    return restored(value, "combiner", *layouts, dtype=complex)


def read_samples(fields: Fields, bs_count: int, transmissions: int | None, chains: int) -> Array:
    """(B, U, G, K, N), complex, with NaN where the file has it."""
    axes: Layout = {"B": bs_count, "U": None, "G": transmissions, "K": None, "N": chains}
    saved = value = fields.saved("y")
    # A real y is never right, so I and Q go first, unless the axis of 2 is needed for the chains.
    paired = iq.may_be_pairs(saved) and (chains != 2 or _ends_in_two(saved))
    if paired:
        iq.check_signed(saved, "y")
        value = iq.from_pairs(saved)
    try:
        samples = restored(value, "y", axes, dtype=complex, finite=False)
    except InputError as error:
        hints = [f"saved as {saved.shape}, with I and Q last"] if paired else []
        if "combiner" not in fields and SWEPT not in fields:
            hints.append("without combiner, N is the number of elements")
        if (lengths := fitted(value.shape, {**axes, "G": None})) and transmissions not in (None, lengths[2]):
            hints.append(packets.count_hint(fields, lengths[2], transmissions))
        raise InputError(" ".join([str(error), *(f"({hint})" for hint in hints)])) from None
    # Two real subcarriers would pass for a single one of I and Q.
    doubtful = paired and samples.shape[3] == 1 and 1 not in saved.shape[-3:-1] and fitted(saved.shape, axes)
    if doubtful or (_any(samples.real) and not _any(samples.imag)):
        raise InputError(_REAL)
    return samples


def _ends_in_two(y: Array) -> bool:
    """Whether the last axis of `y` has length 2, singleton axes and one of I and Q aside."""
    lengths = [length for length in y.shape if length != 1]
    return (lengths[:-1] if iq.may_be_pairs(y) else lengths)[-1:] == [2]


def _any(values: Array) -> bool:
    return bool(np.nan_to_num(values).any())
