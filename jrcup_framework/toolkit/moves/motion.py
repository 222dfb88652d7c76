"""Moves that give a Doppler shift to the rays that show one, and that tell a moving echo from a RIS's path."""

from collections.abc import Iterator

import attrs
import numpy as np

from ...model.fields import Array
from ..algebra import TINY
from ..inference.choice import Move
from ..inference.path_model import ModelFit
from ..inference.prices import PRICE_OF_A_SHIFT, price
from ..inference.pruning import LINEAR
from ..inference.ray_search import FoundPath, RaySearch
from ..inference.shifts import measured_shifts
from ..signal.rays import AT_THE_PATH, NO_RIS, Ray, RayKind, RayTable, lobes_apart

_FEWEST_TRANSMISSIONS = 5
"""The gains of fewer hold no more than a path's own gain, `ϑ` and the static part."""


@attrs.frozen
class Motion:
    """Without `direct_moves`, the direct path's shift is left to the effect that stands for the oscillators."""

    direct_moves: bool

    def __call__(self, fit: ModelFit) -> Iterator[Move]:
        model = fit.model
        chosen = [self._may_move(link.rays) for link in model.links]
        if len(model.setup.ris_profiles) < _FEWEST_TRANSMISSIONS or not any(own.any() for own in chosen):
            return
        links, rows, values, covariance = measured_shifts(fit, chosen)
        held = np.array(
            [model.links[link].rays.places[row, Ray.DOPPLER] for link, row in zip(links, rows, strict=True)]
        )
        best, lost = _without_needless(values, covariance)
        if ((best == 0) == (still := held == 0)).all():
            return
        width, tables = model.setup.doppler_resolution, [link.rays.places.copy() for link in model.links]
        shifts = np.where(best == 0, 0, np.clip(best * width, held - LINEAR * width, held + LINEAR * width))
        for link, row, shift in zip(links, rows, shifts, strict=True):
            tables[link][row, Ray.DOPPLER] = shift
        other = model.with_rays([link.rays._replace(places=own) for link, own in zip(model.links, tables, strict=True)])
        gained = values[still] @ np.linalg.lstsq(covariance[np.ix_(still, still)], values[still])[0] / 2 - lost
        name = "motion", len(model.effects), *(best != 0).tolist()
        yield Move(name, gained - price(other) + price(model), other)

    def _may_move(self, rays: RayTable) -> Array:
        """A RIS's straight path has only one shift, which is that of its inbound ray."""
        return ~rays.leads | rays.is_reference | ((rays.kinds == RayKind.STATIC) & self.direct_moves)


def mistaken_for_ris(fit: ModelFit) -> Iterator[Move]:
    """A moving echo varies as a RIS's path does, and may be far stronger. Taken for one, it leaves diffuse power."""
    for index, link in enumerate(fit.model.links):
        rays = link.rays
        for row in np.flatnonzero(rays.leads & (rays.kinds == RayKind.OUTBOUND)).tolist() if link.is_diffuse else ():
            search, delay = fit.search(index), rays.places[row, Ray.DELAY]
            path = search.moving_path(delay, search.residual.pairs.arriving == row)
            if path is None or not _is_at(search, path, row):
                continue
            # The RIS's other rays were found as partners of this one, so they go with it.
            other = search.with_found(RayKind.STATIC, path, rays.take(rays.riss != rays.riss[row]))
            score = path.nats / search.noise.levels[RayKind.INBOUND]
            if fit.model.scene is None:
                yield Move(
                    ("moving echo", index, round(delay / link.samples.band.resolution)),
                    score,
                    fit.model.with_link(index, other),
                )


def _is_at(search: RaySearch, path: FoundPath, row: int) -> bool:
    """Whether a path lies at a ray's own place, and is no sidelobe of another, such as a drifting direct path."""
    place, loud = search.rays.places[row], np.array(search.loud_delays(RayKind.INBOUND, 1))
    aside = lobes_apart(search.samples, NO_RIS, path.place, place)[Ray.BS_COSINES].max()
    return bool(max(aside, search.residual.cells_from(place[Ray.DELAY, None], loud)[0]) < AT_THE_PATH)


def _without_needless(values: Array, covariance: Array) -> tuple[Array, float]:
    """The shifts once those that do not bring their price are held at 0, cheapest first; and the nats that are lost."""
    moves, lost = np.ones(len(values), bool), 0.0
    while moves.any():
        losses = np.where(moves, values**2 / (2 * abs(covariance.diagonal()) + TINY), np.inf)
        if losses[cheapest := losses.argmin()] > PRICE_OF_A_SHIFT:
            break
        pull = covariance[cheapest] / (covariance[cheapest, cheapest] + TINY)
        values, covariance = values - pull * values[cheapest], covariance - np.outer(pull, covariance[cheapest])
        moves[cheapest], lost = False, lost + losses[cheapest]
    return values * moves, lost
