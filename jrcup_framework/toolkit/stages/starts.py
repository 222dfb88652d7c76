"""From candidates to first fits of their paths, under the effects that the capture declares."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from ...errors import EstimationError
from ...model.capture import Link
from ...model.effect import Effect, Factors
from ...model.estimates import ChannelEstimate
from ...model.fields import Array
from ...model.patterns import check_patterns
from ...model.receiver import check_chain_effects
from ...model.spherical_waves import SphericalWaves
from ..chance import MARGIN
from ..inference.allowance import start_counting
from ..inference.antenna_search import AntennaSearch, search_for
from ..inference.noise import Fitted, LinkNoise
from ..inference.path_model import NO_STEP, ROUGH, LinkRays, ModelFit, PathModel
from ..inference.ray_search import RaySearch
from ..moves.effects import MeasuredPhases
from ..moves.measured_gains import EXACTLY, MEASURED, MeasuredGains, Target, values_following
from ..packets.faults import realigned
from ..search.curvature import curved_starts
from ..search.following import following
from ..search.residual import LinkResidual
from ..signal.effect_traits import declares_drift, labelled, traits_of
from ..signal.layer import can_fit_jumps
from ..signal.rays import Ray, RayKind, RayTable
from ..signal.samples import whitened
from .candidates import effects_of, rays_of

_NOISE_ROUNDS = 4
"""The noise and the fit depend on each other. Noiseless samples lower the noise with every fit."""
_REALIGNMENTS = 3
"""Each may bring more packets into their right lobe, and so give a better fit to align the rest by."""
_SAME_NOISE = 0.1
"""A relative change of the noise that is not worth another fit."""


def search_of_samples(model: PathModel) -> RaySearch:
    """For paths in the first link's samples, with none taken out."""
    link = model.links[0]
    signal, none = link.likelihood.signal(model.factors), RayTable.empty()
    residual = LinkResidual(link.samples, signal.drift[None])
    fitted = Fitted(none.kinds, np.zeros(0), np.zeros(0), none.leads, np.zeros((0, link.samples.rank)), signal.drift)
    return search_for(signal, none, residual, LinkNoise(residual, fitted), np.zeros(0))


def start_of(link: Link, candidate: ChannelEstimate) -> PathModel:
    """The model of a candidate's paths. A path with a `ue_range` asks for spherical waves."""
    setup, samples = link.setup, whitened(link)
    declared = (traits_of(own, setup) for own in setup.effects)
    if any(own.owners and "packet_chains" in own.changes for own in declared) and not can_fit_jumps(setup):
        raise EstimationError(
            "jumps of the chains can be fitted only where each chain has an antenna of its own, and no beam sweeps"
        )
    effects, values = effects_of([candidate], setup)
    ranges = {path.ris_index: path.ue_range for path in candidate.paths if path.ue_range}
    if ranges and not any("wavefront" in traits_of(own, setup).changes for own in effects.values()):
        effects = labelled([*effects.values(), SphericalWaves()], ())
    model = PathModel([LinkRays.in_white_noise(samples, rays_of(candidate))], effects, values)
    rays, factors = model.links[0].rays, model.factors
    check_patterns(factors, setup)
    check_chain_effects(factors.changed_from(Factors.of(setup)), setup)
    at_bs = samples.directions[0] > 1 and not candidate.has_directions
    at_ue = setup.antennas.at_ue.any() and any(path.ue_cosines is None for path in candidate.paths)
    signal = model.links[0].likelihood.signal(factors)
    riss = [ris for ris in rays.heard_riss if signal.needs_geometry(ris)]
    if not (at_bs or at_ue or riss):
        return model
    search = search_of_samples(model)
    if at_bs or at_ue:
        rays = _with_directions(search, rays, at_bs=at_bs, at_ue=bool(at_ue))
    for ris in riss:
        rays = curved_starts(samples, factors, rays, ris, search.straight_gains(ris, rays), ranges.get(ris))[0]
    return model.with_link(0, rays)


def _with_directions(search: RaySearch, rays: RayTable, *, at_bs: bool, at_ue: bool) -> RayTable:
    """With the directions that an estimator did not give, from a search at each path's delay."""
    places, from_ue = rays.places.copy(), rays.main_pairs().from_ue
    for row in np.flatnonzero(rays.kinds != RayKind.INBOUND):
        delay, kind = places[row, Ray.DELAY], rays.kinds[row]
        if isinstance(search, AntennaSearch):
            path = search.best_path(kind, delay, ris=int(rays.riss[row]))
            found = path.place[Ray.BS_COSINES]
            if at_ue and (rays.leads[row] or kind == RayKind.STATIC):
                places[from_ue[row], Ray.UE_COSINES] = path.at_ue
        else:
            peaks = search.bs_peaks(search.residual.at_delay(delay), kind == RayKind.STATIC, search.noise.whitening)
            found = np.array(peaks[0].place)
        places[row, Ray.BS_COSINES] = found if at_bs else places[row, Ray.BS_COSINES]
    return rays._replace(places=places)


def in_own_noise(model: PathModel, *, follows_drift: bool = False) -> ModelFit:
    """The fit, in the noise that it leaves. With `follows_drift`, the effects first take up the measured phases."""
    fit = model.fit(NO_STEP)
    if follows_drift:
        fit = MeasuredPhases(fit.in_new_noise()).under(model.effects)[1].fit(NO_STEP)
    for label, effect in model.effects.items():
        # A declared filter or fault of the chains may be too far from its prior's mean for the fit's steps.
        traits, is_fitted = traits_of(effect, model.setup), any(name.startswith(label) for name in model.values)
        if (
            len(traits.changes) == 1
            and traits.changes <= {"subcarriers", "chain_delays", "packet_chains"}
            and traits.unknowns
            and not is_fitted
        ):
            fit = MeasuredGains(fit.in_new_noise()).under(min(traits.changes), model.effects)[1].fit(NO_STEP)
    for _ in range(_NOISE_ROUNDS):
        before, fit = fit, fit.in_new_noise(ROUGH)
        if (fit.fit.parameters is fit.unknowns.start and before.fit.converged) or _has_same_noise(before, fit):
            break
    return fit


def _has_same_noise(first: ModelFit, second: ModelFit) -> bool:
    pairs = zip(first.model.links, second.model.links, strict=True)
    return all(
        old.noise and new.noise and abs(np.log(new.noise.totals / old.noise.totals)).max() < _SAME_NOISE
        for old, new in pairs
    )


def _with_measured(model: PathModel, measured: Mapping[str, Array], families: Sequence[Sequence[Effect]]) -> PathModel:
    """With effects that follow a link's `measured` factors: the declared ones, or else the richest of a family."""
    setup, pair, effects = model.setup, model.links[0].pair, list(model.effects.values())
    for family in families:
        richest = max(family, key=lambda own: traits_of(own, setup).unknowns)
        changes = traits_of(richest, setup).changes
        if changes <= measured.keys() and not any(changes == traits_of(own, setup).changes for own in effects):
            effects.append(richest)
    named, values = labelled(effects, ()), dict[str, Array]()
    for name, own in measured.items():
        target = Target(np.zeros(shape := getattr(Factors.of(setup), name).shape, own.dtype), np.zeros(shape))
        target.values[pair], target.weights[pair] = own, EXACTLY
        target.weights[pair][~model.links[0].samples.band.pilots.any(1)] = 0
        if name == "transmissions":
            values |= following(named, setup, target.values * target.weights)[0]
        for label, effect in named.items() if name in MEASURED else ():
            if (traits := traits_of(effect, setup)).changes == {name} and traits.unknowns:
                values |= {f"{label}.{key}": value for key, value in values_following(effect, setup, target)[0].items()}
    return model.with_effects(named, values)


def first_fits(
    link: Link,
    candidates: Sequence[ChannelEstimate],
    measured: Mapping[str, Array] | None = None,
    try_effects: Sequence[Sequence[Effect]] = (),
) -> list[ModelFit]:
    """One for each candidate, all in the noise that the best of them leaves. Hopeless ones are not followed far.

    The effects start from the factors that were `measured` before any path was known, with `try_effects` for those
    that no declared effect changes.
    """
    starts = [start_of(link, candidate) for candidate in candidates]
    if measured:
        start_counting((link.bs_index, link.ue_index))
        first = _with_measured(starts[0], measured, try_effects)
        starts = [first.with_link(0, start.links[0].rays) for start in starts]
    best = in_own_noise(starts[0], follows_drift=declares_drift(link.setup) and not (candidates[0].effects or measured))
    for _ in range(_REALIGNMENTS if measured and "packet_delays" in measured else 0):
        if not (again := realigned(best.points[0])):
            break
        best = in_own_noise(_with_measured(best.model, again, ()))
    # The packets' parameters go on settling as the noise falls, so its last estimate may be far too high.
    fits = [best := best.in_new_noise() if measured else best]
    for start in starts[1:]:
        own = best.model.with_link(0, start.links[0].rays)
        model = attrs.evolve(own, effects=start.effects, values={**own.values, **({} if measured else start.values)})
        fits.append(model.fit(ROUGH, min(fit.cost for fit in fits) + 2 * MARGIN))
    if (better := min(fits, key=lambda fit: fit.cost)).cost < best.cost - MARGIN:
        best = in_own_noise(better.model)
        links = best.model.links
        fits = [
            best
            if fit is better
            else attrs.evolve(fit.model, links=[links[0]._replace(rays=fit.points[0].rays)]).fit(
                ROUGH, best.cost + 2 * MARGIN
            )
            for fit in fits
        ]
    return fits
