"""The directions at the RIS from the reflected path's gains, for a surface that is plain, close by, or coupled."""

import numpy as np

from ...model.effect import Factors
from ...model.layout import Place
from ...model.waves import Surface
from ..algebra import energy
from ..search.ris_scans import GainScan
from .free_gains import DIRECT, REFLECTED, FreeGains
from .paths import LinkFit


class RisScan(GainScan):
    """For one `path` of one of the fits of `free_gain_paths`, and one `ris`."""

    def __init__(self, paths: FreeGains, found: LinkFit, factors: Factors, path: int = REFLECTED, ris: int = 0) -> None:
        samples, at_bs = paths.model.samples, found.paths.places[[DIRECT, path], Place.AT_BS].ravel()
        weights = np.sqrt(samples.pilots.power.sum(1) * energy(paths.model.noise.whiten(found.space[path][None])))
        super().__init__(samples, Surface(samples.setup, factors, ris), found.time[path] * weights, weights, at_bs)

    def best_score(self) -> float:
        """The best score of `peaks` for plane waves, at a fraction of the cost."""
        return self.peaks(curved=False, limit=1)[0].score
