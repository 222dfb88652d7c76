"""As many paths as the data supports."""

from collections.abc import Sequence
from itertools import product

import attrs
import numpy as np
import scipy.linalg

import jrcup_framework as jf
from jrcup_framework.model import Channel, Place, number_field, wrap
from jrcup_framework.toolkit import (
    MARGIN,
    RayKind,
    implausible_echoes,
    maximise_two_paths,
    slip_doubt,
    too_few_measurements,
    whitened,
)

from .fitter import Fitter
from .line_of_sight import doubt_about, lines_of_sight
from .pursuit import pursue

_MAX_CANDIDATES = 256


@attrs.frozen
class Multipath(jf.Refiner):
    """Fits the echoes too, takes each hop's first strong ray as its line of sight, and reports the other paths.

    Candidates that already explain the data pass unchanged. Otherwise up to `max_paths` rays are added to each of the
    three hops, and refined jointly. What they leave is diffuse power, which weights the fit. The information allows for
    it, and for the fitted rays being unknown.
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
        fitter = pursue(samples, candidates[0].vector[Channel.TWO_PATHS], self.max_paths)
        directs, reflections = lines_of_sight(fitter)
        paths = _described(fitter)
        pairs = sorted(product(directs, reflections), key=lambda pair: pair[0].cost + pair[1].cost)
        least = pairs[0][0].cost + pairs[0][1].cost
        doubt = doubt_about(fitter, *pairs[0])
        found = [
            jf.ChannelEstimate.from_vector(
                samples.principal(np.concatenate([direct.place, reflection.place])),
                information=scipy.linalg.block_diag(direct.information, reflection.information),
                log_likelihood=least - direct.cost - reflection.cost,
                doubt=doubt,
                other_paths=[path for index, path in paths.items() if index not in (direct.path, reflection.path)],
            )
            for direct, reflection in pairs[:_MAX_CANDIDATES]
            if direct.cost + reflection.cost < least + 3 * MARGIN
        ]
        doubt = "" if doubt else implausible_echoes(link, found[0])
        return [attrs.evolve(candidate, doubt=doubt) for candidate in found] if doubt else found


def _described(fitter: Fitter) -> dict[int, jf.Path]:
    """The fitted paths by their index, strongest first."""
    fit, data = fitter.fit, fitter.data
    places, gains = fit.rays.paths(fit.pairs)
    gains, places = gains * data.phases(places) * data.samples.gain_scale, wrap(places, data.periods)
    static = fit.rays.kinds[fit.pairs.arriving] == RayKind.STATIC
    return {
        index: jf.Path(
            bs_cosines=places[index, Place.BS_COSINES],
            delay=places[index, Place.DELAY] % data.periods[Place.DELAY],
            ris_cosines=None if static[index] else places[index, Place.RIS_COSINES],
            gain=gains[index],
        )
        for index in np.argsort(-fit.path_energies).tolist()
    }
