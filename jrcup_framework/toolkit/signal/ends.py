"""What the two ends of a link do to a path: the arrays' responses, the elements' patterns and the beams.

A transmitter's beam multiplies the path's factor over the transmissions. A fixed combiner gives its factor over the RF
chains. A combiner that changes joins the two, so the path is then a sum with one term for each chain.
"""

from typing import NamedTuple

import numpy as np

from ...model.atoms import AnyArray, PlanarArray
from ...model.effect import Factors
from ...model.fields import Array
from ...model.patterns import Pattern, differing_pattern
from ...model.receiver import chain_outputs
from ...model.waves import Waves, centre_phase
from .samples import WhitenedSamples
from .terms import Terms

_PATTERN_STEP = 1e-6
"""In a direction: about the root of the error of a spline, as suits a forward difference."""


class Elements(NamedTuple):
    """An array with the patterns that differ between its elements."""

    array: AnyArray
    pattern: Pattern | None = None

    def gains(self, directions: Array) -> Array:
        """(..., 1 or elements) the patterns' amplitudes."""
        return np.ones(1) if self.pattern is None else self.pattern(self.array.vectors(directions))

    def plane(self, directions: Array) -> Array:
        """(..., elements) the response to plane waves at the carrier, with the phase 0 at the array's centre."""
        response = self.array.steering(directions) / centre_phase(self.array, directions)[..., None]
        return response if self.pattern is None else response * self.gains(directions)

    def response(self, waves: Waves, directions: Array, curvatures: Array, slopes: bool) -> Array:
        """(J, n, 1 or 4, elements) as `Waves.response`, but with the phase 0 at the array's centre."""
        array = self.array
        if waves.plain and isinstance(array, PlanarArray):
            value = array.steering(directions) / centre_phase(array, directions)[:, None]
            rows = (value[:, None] * array.centred_rows[: 4 if slopes else 1])[None]
        else:
            rows = waves.response(array, directions, curvatures, derivatives=slopes)
            rows = rows / centre_phase(array, directions)[:, None, None]
        if self.pattern is None:
            return rows
        gains = self.gains(directions[:, None] + _PATTERN_STEP * np.eye(3, 2, -1)[: 3 if slopes else 1])
        patterned = rows * gains[:, :1]
        if slopes:
            patterned[:, :, 1:3] += rows[:, :, :1] * ((gains[:, 1:] - gains[:, :1]) / _PATTERN_STEP)
        return patterned


class Ends:
    """For one link and one value of the effects' parameters."""

    def __init__(self, samples: WhitenedSamples, factors: Factors) -> None:
        setup, pair = samples.setup, (samples.bs_index, samples.ue_index)
        self.bs = Elements(setup.bs_array, differing_pattern(factors, "bs"))
        self.ue = Elements(setup.ue_array, differing_pattern(factors, "ue"))
        self.riss = [
            Elements(alone.ris_array, differing_pattern(factors, "ris", part))
            for alone, part in zip(setup.by_ris, setup.ris_elements, strict=True)
        ]
        self.are_plain = not (setup.other_antennas or any(end.pattern for end in (self.bs, *self.riss)))
        """Whether a path is no more than the paper's product over profiles, subcarriers and RF chains."""
        self.downlink, transmitter = setup.downlink, setup.antennas.transmitter(*pair)
        self.precoder = transmitter.weights[..., 0].T if transmitter.sweeps else None
        """(elements, G). A beam that never changes only scales each path, and so is left to its gain."""
        self.combiners = samples.combiners
        """(1 or G, elements, r) to the whitened outputs, through the chains' gains and crosstalk."""
        if factors.crosstalk is not None or (factors.chains[samples.bs_index] != 1).any():
            self.combiners = samples.whitened_beams(chain_outputs(setup, factors, *pair))
        self.combiner_sweeps = len(self.combiners) > 1
        self.outputs = np.eye(samples.rank) if self.combiner_sweeps else self.combiners[0]
        """What takes the `space` of `through_beams` to the whitened outputs."""

    @property
    def transmitter(self) -> Elements:
        return self.bs if self.downlink else self.ue

    @property
    def receiver(self) -> Elements:
        return self.ue if self.downlink else self.bs

    def sent(self, responses: Array) -> Array:
        """(n, G or 1) the transmitter's gains, for `responses` (n, elements) at its array."""
        return np.ones((len(responses), 1)) if self.precoder is None else responses @ self.precoder

    def received(self, responses: Array) -> Array:
        """(n, G or 1, r) the whitened outputs, for `responses` (n, elements) at the receiver's array."""
        return (responses @ self.combiners).swapaxes(0, 1)

    def through_beams(self, terms: Terms, at_ue: Array, ue_rows: Array) -> Terms:
        """For `terms` whose `space` is the response at the BS's elements, and whose UE's is `at_ue[ue_rows]`."""
        ends = [(at_ue, ue_rows), (terms.space, terms.space_rows)]
        (sender, sender_rows), (space, space_rows) = reversed(ends) if self.downlink else ends
        terms = terms._replace(space=space, space_rows=space_rows)
        if self.precoder is not None:
            terms = _times_rows(terms, self.sent(sender), sender_rows)
        if not self.combiner_sweeps:
            return terms
        by_chain, rank = self.received(space).swapaxes(1, 2), len(self.outputs)
        chains, split = np.tile(np.arange(rank), len(space_rows)), terms.repeated(rank)
        split = _times_rows(split, by_chain.reshape(-1, by_chain.shape[-1]), split.space_rows * rank + chains)
        return split._replace(space=np.eye(rank), space_rows=chains)


def _times_rows(terms: Terms, gains: Array, rows: Array) -> Terms:
    """With each term's factor over the transmissions multiplied by its row of the `gains` (n, G)."""
    distinct, time_rows = np.unique(terms.time_rows * len(gains) + rows, return_inverse=True)
    of_time, of_gains = np.divmod(distinct, len(gains))
    return terms._replace(time=terms.time[of_time] * gains[of_gains], time_rows=time_rows)
