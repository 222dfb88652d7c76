"""A slip in the set-up that enough echoes could otherwise explain away."""

import attrs

import jrcup_framework as jf
from jrcup_framework.toolkit import MARGIN, global_maxima


def swapped_shape(link: jf.Link, best: jf.ChannelEstimate) -> str:
    """Names the array whose two sizes, if exchanged, let two paths explain what `best` does not. Else empty."""
    for name in ("bs", "ris"):
        array = getattr(link.setup, f"{name}_array")
        if array.shape[0] == array.shape[1]:
            continue
        setup = attrs.evolve(link.setup, **{f"{name}_array": attrs.evolve(array, shape=array.shape[::-1])})
        rival = global_maxima(attrs.evolve(link, setup=setup))[0]
        if not rival.doubt and rival.reflected_found and rival.log_likelihood > best.log_likelihood + MARGIN:
            return (
                f"two paths explain the data only if {name}_shape is {array.shape[::-1]}; swap it, or order the "
                "elements with z changing fastest"
            )
    return ""
