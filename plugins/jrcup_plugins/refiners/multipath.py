"""As many paths as the data supports."""

from collections.abc import Sequence
from itertools import product

import attrs
import numpy as np
import scipy.linalg

import jrcup_framework as jf
from jrcup_framework.model import number_field, wrap

from ..echoes.condensed import Condensed
from ..echoes.paths import PLACE, Paths
from ..echoes.pursuit import Pursuit
from ..echoes.sight import Sight, doubt_about, sights
from ..echoes.swapped import swapped_shape
from ..shared.diagnosis import MISFIT
from ..shared.likelihood import MARGIN, maximise, principal
from ..shared.objections import too_few_measurements
from ..shared.view import View, whitened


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
        view = whitened(link)
        if candidates[0].information is None:
            candidates = maximise(view, [candidate.vector[:8] for candidate in candidates])
        if candidates[0].doubt != MISFIT:
            return list(candidates)
        if slip := swapped_shape(link, candidates[0]):
            return [attrs.evolve(candidate, doubt=slip) for candidate in candidates]
        first = candidates[0].vector
        pursuit = Pursuit(Condensed(view), Paths(np.array([[*first[:3], 0, 0], first[3:8]]), np.array([False, True])))
        pursuit.run(self.max_paths)
        directs, reflections = (sights(pursuit, reflected=kind) for kind in (False, True))
        if not (directs and reflections):
            return [
                attrs.evolve(c, direct_found=bool(directs), reflected_found=bool(reflections)) for c in candidates[:1]
            ]
        pairs = sorted(product(directs, reflections), key=lambda pair: pair[0].cost + pair[1].cost)
        least = pairs[0][0].cost + pairs[0][1].cost
        doubt = doubt_about(pursuit, *pairs[0])
        return [
            jf.ChannelEstimate.from_vector(
                principal(view, np.concatenate([direct.place, reflection.place])),
                information=scipy.linalg.block_diag(direct.information, reflection.information),
                log_likelihood=least - direct.cost - reflection.cost,
                doubt=doubt,
                other_paths=_others(view, direct) + _others(view, reflection),
            )
            for direct, reflection in pairs[:256]
            if direct.cost + reflection.cost < least + 3 * MARGIN
        ]


def _others(view: View, sight: Sight) -> list[jf.Path]:
    """The other paths of the same kind, strongest first."""
    fit, periods = sight.fit, view.periods[PLACE]
    reflected = fit.paths.reflected[sight.path]
    others = [i for i in np.argsort(-fit.energies) if i != sight.path and fit.paths.reflected[i] == reflected]
    return [
        jf.Path(
            bs_cosines=place[:2],
            delay=place[2] % periods[2],
            ris_cosines=place[3:] if reflected else None,
            gain=gain * view.gain_scale,
        )
        for place, gain in zip(wrap(fit.paths.places[others], periods), fit.gains[others], strict=True)
    ]
