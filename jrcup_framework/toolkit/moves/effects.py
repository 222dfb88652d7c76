"""Moves that allow for an effect, exchange it for a rival, or drop it. Any effect can take part."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import attrs
import numpy as np

from ...model.effect import Effect
from ...model.fields import Array
from ...model.geometry import wrap
from ...model.setup import Setup
from ..algebra import TINY
from ..chance import MARGIN
from ..inference.choice import Move
from ..inference.doubts import SAME_ARRIVAL
from ..inference.likelihood import Likelihood
from ..inference.lines_of_sight import led_by_lines_of_sight
from ..inference.path_model import FINE, Effort, LinkRays, ModelFit, PathModel
from ..inference.prices import price
from ..inference.pruning import LinearisedFit
from ..search.curvature import curved_starts
from ..search.following import following
from ..signal.effect_traits import factors_under, labelled, traits_of
from ..signal.rays import Ray, RayKind, RayTable
from ..signal.terms import Terms

_WAVES = {"wavefront", "frequencies"}
_GEOMETRIES = 3
"""Without a scene, so many of a link's geometries are each a start for curved waves."""
_TRIAL = Effort(1.0, 6)
_SHOWN = 0.1
"""Of what the echoes explain: waves that promise this share in their place are tried."""
_MIMICS, _BESIDE, _FAINT = 2, 0.25, 0.01
"""So many echoes at a line of sight's delay may stand in for an effect. So may others within this many cells of it, if
they have under this share of its energy."""


@attrs.frozen
class EffectMoves:
    """Each of the `families` lists rival effects for one cause, of which the model holds at most one."""

    families: Sequence[Sequence[Effect]]

    def __call__(self, fit: ModelFit) -> Iterator[Move]:
        model, setup = fit.model, fit.model.setup
        declared, tried = setup.effects, list(model.effects.values())[len(setup.effects) :]
        is_declared = {name for effect in declared for name in traits_of(effect, setup).changes}
        size, phases = sum(len(link.rays.kinds) for link in model.links), None
        for number, family in enumerate(self.families):
            changes = traits_of(family[0], setup).changes
            # Oscillators add up, but there is only one wavefront.
            if changes & (is_declared - {"transmissions"}):
                continue
            others = [own for own in tried if traits_of(own, setup).changes != changes]
            held = [repr(own) for own in tried if traits_of(own, setup).changes == changes]
            for choice, option in enumerate([[], *([own] for own in family)]):
                # Rivals without parameters are alike, so the first stands for all until it is kept.
                is_variant = choice > 1 and not held and not traits_of(option[0], setup).unknowns
                if is_variant or list(map(repr, option)) == held:
                    continue
                effects = self._in_order([*others, *option], setup)
                if changes == {"transmissions"}:
                    phases = phases or MeasuredPhases(fit)
                    offers = [phases.under(effects)]
                elif option and traits_of(option[0], setup).unknowns:
                    offers = [_by_one_evaluation(fit, effects)]
                else:
                    offers = list(_by_straight_paths(fit, effects))
                for start, (nats, other) in enumerate(offers):
                    name = "effect", number, choice, start, len(tried), size
                    yield Move(name, nats - price(other) + price(model), other, _TRIAL)

        yield from self._in_place_of_echoes(fit, is_declared, tried)

    def _in_place_of_echoes(self, fit: ModelFit, is_declared: set[str], tried: list[Effect]) -> Iterator[Move]:
        """Echoes at a line of sight's own delay may be mimicking its waves, and then leave those nothing to gain."""
        model, setup = fit.model, fit.model.setup
        held = is_declared.union(*(traits_of(own, setup).changes for own in tried))
        missing = [
            [None, *family]
            for family in self.families
            if (traits := traits_of(family[0], setup)).changes - held and not traits.unknowns
        ]
        if not missing or all(np.count_nonzero(_is_companion(link, SAME_ARRIVAL)) < _MIMICS for link in model.links):
            return
        led = model if model.scene else model.with_link(0, led_by_lines_of_sight(fit))
        tables = []
        for link, point in zip(led.links, fit.points, strict=True):
            is_faint = point.ray_nats < _FAINT * point.ray_nats[link.rays.own_leads]
            tables.append(
                link.rays.take(~(_is_companion(link, SAME_ARRIVAL) | (_is_companion(link, _BESIDE) & is_faint)))
            )
        bare = led.with_rays(tables).fit(Effort(1.0, 2))
        for number, chosen in enumerate(list(product(*missing))[1:]):
            added = [own for own in chosen if own is not None]
            for start, (nats, other) in enumerate(_by_straight_paths(bare, self._in_order([*tried, *added], setup))):
                # From a rough geometry the waves show only a part of what they would explain.
                is_likely = nats > max(MARGIN, _SHOWN * (bare.cost - fit.cost))
                yield Move(
                    ("effects for echoes", number, start, fit.cost),
                    (nats - price(other) + price(model)) * is_likely,
                    other,
                    FINE,
                )

    def _in_order(self, tried: Sequence[Effect], setup: Setup) -> dict[str, Effect]:
        """The declared effects, and then these in the order of the families."""
        order = [traits_of(own, setup).changes for own in [*(family[0] for family in self.families), *tried]]
        return labelled(
            [*setup.effects, *sorted(tried, key=lambda own: order.index(traits_of(own, setup).changes))], ()
        )


def _is_companion(link: LinkRays, within: float) -> Array:
    """(n,) marks the echoes that arrive within so many resolution cells of the leading ray of their hop."""
    delays, band = link.rays.places[:, Ray.DELAY], link.samples.band
    cells = abs(wrap(delays - delays[link.rays.own_leads], band.delay_period)) / band.resolution
    return ~link.rays.leads & (cells < within)


def _with_effects(model: PathModel, effects: Mapping[str, Effect], values: Mapping[str, Array]) -> PathModel:
    kept = {name: own for name, own in model.values.items() if name.rpartition(".")[0] in effects}
    return attrs.evolve(model, effects=effects, values={**kept, **values})


def _by_one_evaluation(fit: ModelFit, effects: Mapping[str, Effect]) -> tuple[float, PathModel]:
    """The score test: what one step from the prior's mean promises."""
    other = _with_effects(fit.model, effects, {}).fit(Effort(np.inf, 0))
    return fit.cost - other.cost, other.model


class MeasuredPhases:
    """How each transmission is turned against the fitted lines of sight: against the direct path, and against all."""

    def __init__(self, fit: ModelFit) -> None:
        self._model, self._drift = fit.model, fit.detail.factors.transmissions
        self._products = np.zeros((2, *self._drift.shape), complex)
        self._energies = np.full((2, *self._drift.shape[:2]), TINY)
        for link, residual in zip(fit.model.links, fit.residuals, strict=True):
            rays, pairs, parts = link.rays, residual.pairs, link.likelihood.weighting.by_transmission().parts
            for path in np.flatnonzero(rays.is_straight(pairs)):
                delay, own = rays.path_places(pairs)[path, Ray.DELAY], np.arange(len(pairs.arriving)) == path
                measured = residual.at_delay(delay, own)
                fitted = measured - residual.at_delay(delay)
                weighted = sum(
                    fitted @ part.precision * np.reshape(part.on_varying * part.over_time, (-1, 1)) for part in parts
                )
                references = slice(None) if rays.kinds[pairs.arriving[path]] == RayKind.STATIC else slice(1, None)
                self._products[references, *link.pair] += np.vecdot(weighted, measured)
                self._energies[references, *link.pair] += np.vdot(weighted, fitted).real

    def _gains(self, turns: Array | float) -> Array:
        """(2, B, U) the nats that are won by turning each transmission so."""
        turned, before = (abs((self._products * own).sum(-1)) ** 2 for own in (np.conj(turns), 1))
        return (turned - before) / self._energies

    def under(self, effects: Mapping[str, Effect]) -> tuple[float, PathModel]:
        """The model with these effects set to follow the phases, and the nats that it is expected to gain."""
        # A large drift leaves the RIS's path unfitted, so the direct path alone may be the better reference.
        turns, setup = np.exp(1j * np.angle(self._products)) * (self._products != 0), self._model.setup
        better = self._gains(turns).argmax(0)[None]
        values = following(effects, setup, self._drift * np.take_along_axis(turns, better[..., None], 0)[0])[0]
        model = _with_effects(self._model, effects, values)
        gains = self._gains(np.exp(1j * np.angle(model.factors.transmissions / self._drift)))
        return float(np.take_along_axis(gains, better, 0).sum()), model


def _by_straight_paths(fit: ModelFit, effects: Mapping[str, Effect]) -> Iterator[tuple[float, PathModel]]:
    """For an effect without parameters: what the residual holds of its change to the lines of sight."""
    model = _with_effects(fit.model, effects, {})
    factors = factors_under(effects, model.values, model.setup)
    starts = [[link.rays] for link in model.links]
    if model.scene is None and factors.changed_from(fit.detail.factors) & _WAVES and not fit.points[0].signal.curved:
        starts = [_curved(fit, link, model) for link in range(len(starts))]
    for tables in list(product(*starts))[:_GEOMETRIES]:
        nats = 0.0
        for link, point, rays in zip(model.links, fit.points, tables, strict=True):
            pairs, linear = point.pairs.take(straight := rays.is_straight(point.pairs)), LinearisedFit(point)
            before = point.paths.take(straight[point.paths.paths])
            before = before._replace(paths=np.cumsum(straight)[before.paths] - 1)
            terms = _beyond(link.likelihood, link.likelihood.signal(factors).terms(rays, pairs, slopes=False), before)
            ascents, cross = link.likelihood.beside(point, terms)
            cross, sizes = cross * linear.scale[:, None], link.likelihood.path_gram(terms).diagonal().real
            # The part of each changed path that the fitted unknowns cannot take up, and the residual's energy there.
            new = (sizes - (cross * (linear.covariance @ cross)).sum(1).mean(1) / 2).clip(1e-12 * sizes)
            shown = (((ascents - linear.mean @ cross) / 2) ** 2).sum(1) / (new + TINY)
            changed = new * abs(rays.path_gains(point.pairs)[straight]) ** 2
            nats += np.where(
                shown < changed / 4,
                2 * np.sqrt(changed * shown) - changed,
                np.minimum(shown, 2 * np.sqrt(changed * shown)),
            ).sum()
        yield nats, model.with_rays(tables)


def _beyond(likelihood: Likelihood, after: Terms, before: Terms) -> Terms:
    """Each path `after` a change, less the multiple of itself `before` that is nearest to it."""
    count = before.paths.max() + 1
    gram = likelihood.path_gram(Terms.joined([before, after._replace(paths=after.paths + count)]))
    shares = (gram.diagonal(count) / gram.diagonal()[:count])[before.paths]
    band = -shares[:, None] * before.band[before.band_rows]
    return Terms.joined([after, before._replace(band=band, band_rows=np.arange(len(band)))])


def _curved(fit: ModelFit, link: int, model: PathModel) -> list[RayTable]:
    """One table of the link's rays for each geometry of its last RIS. Any other RIS takes its likeliest one."""
    # The geometry follows from the lines of sight, and an echo may be stronger than those.
    search, tables = fit.search(link), [led_by_lines_of_sight(fit)]
    for ris in search.rays.heard_riss:
        tables = curved_starts(search.samples, model.factors, tables[0], ris, search.straight_gains(ris, tables[0]))
    return tables
