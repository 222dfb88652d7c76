"""How the terms of a link's paths change with the effects' parameters, by differences of the signal itself."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from ...model.effect import Factors
from ...model.waves import Accuracy
from .ends import Ends
from .layer import OUTSIDE_PATHS, undone_changes
from .ray_signal import RaySignal, drift_of
from .rays import Pairs, RayTable
from .terms import Terms

_CELL_SLOPES = Accuracy(0.01, 0.01)
"""Of the derivatives by the errors of the RIS's cells. There are hundreds, and each term more is a term for each."""


def changed_terms(signal: RaySignal, rays: RayTable, pairs: Pairs, nudged: Sequence[Factors]) -> list[list[Terms]]:
    """How the paths' terms change under each of some slightly other factors, as parts that add up."""
    of_cells = [not signal.waves.plain and other.changed_from(signal.factors) == {"elements"} for other in nudged]
    exact = _changes(
        signal, rays, pairs, [other for other, is_cell in zip(nudged, of_cells, strict=True) if not is_cell]
    )
    if not any(of_cells):
        return list(exact)
    coarse = signal.coarser(_CELL_SLOPES)
    # This fills its store of hops, which the nudged signals then share.
    coarse.terms(rays, pairs, slopes=False)
    by_cells = _changes(coarse, rays, pairs, list(compress(nudged, of_cells)))
    return [next(by_cells if is_cell else exact) for is_cell in of_cells]


def _changes(signal: RaySignal, rays: RayTable, pairs: Pairs, nudged: Sequence[Factors]) -> Iterator[list[Terms]]:
    # What multiplies all paths alike acts on the finished terms, so those need not be formed again.
    bare, samples = signal.bare(signal.factors).terms(rays, pairs, slopes=False), signal.samples
    base = bare._replace(
        time=bare.time * signal.drift, band=bare.band * signal.response, space=bare.space @ signal.outputs
    )
    for factors in nudged:
        changed, terms, new = factors.changed_from(signal.factors), bare, {}
        of_chains = changed & {"chains", "crosstalk"}
        if in_paths := changed - OUTSIDE_PATHS or (signal.ends.combiner_sweeps and of_chains):
            terms = signal.bare(factors).terms(rays, pairs, slopes=False)
        if in_paths or changed & {"transmissions", "packet_gains"}:
            new["time"] = terms.time * drift_of(samples, factors)
        if in_paths or "subcarriers" in changed:
            new["band"] = terms.band * factors.subcarriers[samples.bs_index, samples.ue_index]
        if in_paths or of_chains:
            new["space"] = terms.space @ Ends(samples, factors).outputs
        parts = base.changes_to(new)
        for time, band, chains in undone_changes(samples, signal.factors, factors, changed):
            space = samples.of_chains(samples.at_chains(base.space) * chains) if np.ndim(chains) else base.space
            time, band = (old * by if np.ndim(by) else old for old, by in ((base.time, time), (base.band, band)))
            parts.append(base._replace(time=time, band=band, space=space))
        yield parts or [base.take(base.paths[:0])]
