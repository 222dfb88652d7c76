"""As many paths as the data supports."""

from collections.abc import Sequence
from itertools import product

import attrs
import numpy as np
import scipy.linalg

import jrcup_framework as jf
from jrcup_framework.model import Channel, number_field
from jrcup_framework.toolkit import (
    MARGIN,
    Paths,
    SplitSamples,
    implausible_echoes,
    maximise_two_paths,
    slip_doubt,
    too_few_measurements,
    whitened,
)

from .line_of_sight import doubt_about, lines_of_sight
from .pursuit import KINDS, Pursuit

_MAX_CANDIDATES = 256


@attrs.frozen
class Multipath(jf.Refiner):
    """Fits the echoes too, takes the earliest strong paths as the lines of sight, and reports the others.

    Candidates that already explain the data pass unchanged. Otherwise static paths and RIS paths, up to
    `max_paths` of each, are added greedily and refined jointly. The information allows for the fitted
    echoes being unknown, and for what is left unfitted around the lines of sight.
    """

    max_paths: int = number_field(24, whole=True, at_least=2, at_most=100)

    def objection(self, setup: jf.Setup) -> str | None:
        return too_few_measurements(setup)

    def refine(self, link: jf.Link, candidates: Sequence[jf.ChannelEstimate]) -> list[jf.ChannelEstimate]:
        samples = whitened(link)
        if candidates[0].information is None:
            candidates = maximise_two_paths(samples, [candidate.vector[Channel.TWO_PATHS] for candidate in candidates])
        if candidates[0].doubt is not jf.Doubt.MISFIT:
            return list(candidates)
        if slip := slip_doubt(link):
            return [attrs.evolve(candidate, doubt=slip) for candidate in candidates]
        start = Paths.lines_of_sight(candidates[0].vector[Channel.TWO_PATHS])
        pursuit = Pursuit(SplitSamples(samples, condense=True), start)
        pursuit.run(self.max_paths)
        directs, reflections = (lines_of_sight(pursuit, kind) for kind in KINDS)
        if not (directs and reflections):
            return [attrs.evolve(candidates[0], direct_found=bool(directs), reflected_found=bool(reflections))]
        pairs = sorted(product(directs, reflections), key=lambda pair: pair[0].cost + pair[1].cost)
        least = pairs[0][0].cost + pairs[0][1].cost
        doubt = doubt_about(pursuit, *pairs[0])
        found = [
            jf.ChannelEstimate.from_vector(
                samples.principal(np.concatenate([direct.place, reflection.place])),
                information=scipy.linalg.block_diag(direct.information, reflection.information),
                log_likelihood=least - direct.cost - reflection.cost,
                doubt=doubt,
                other_paths=[path for own in (direct, reflection) for path in own.fit.described(samples, own.echoes)],
            )
            for direct, reflection in pairs[:_MAX_CANDIDATES]
            if direct.cost + reflection.cost < least + 3 * MARGIN
        ]
        doubt = "" if doubt else implausible_echoes(link, found[0])
        return [attrs.evolve(candidate, doubt=doubt) for candidate in found] if doubt else found
