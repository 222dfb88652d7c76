"""From candidates to first fits of their paths, under the effects that the capture declares."""

from collections.abc import Collection, Mapping, Sequence
from itertools import chain

import attrs
import numpy as np

from ...errors import EstimationError
from ...model.capture import Link
from ...model.effect import Effect, Factors
from ...model.estimates import ChannelEstimate
from ...model.fields import Array
from ...model.layout import Ray
from ...model.motion import doppler_phases
from ...model.path import NO_RIS
from ...model.patterns import check_patterns
from ...model.receiver import check_chain_effects
from ...model.spherical_waves import SphericalWaves
from ..chance import MARGIN
from ..likelihood.evaluation import Evaluation
from ..likelihood.measured_gains import EXACTLY, MeasuredGains, Target, values_of_all
from ..likelihood.path_model import NO_STEP, ROUGH, LinkRays, ModelFit, PathModel
from ..search.curvature import curved_starts
from ..search.path_search import OPEN, PathSearch
from ..signal.alignment import Packets
from ..signal.effect_traits import labelled, traits_of
from ..signal.layer import can_fit_jumps
from ..signal.rays import RayKind, RayTable
from ..signal.samples import whitened
from .candidates import rays_of
from .effects import effects_of
from .progress import ALLOWANCE

Families = Sequence[Sequence[Effect]]
"""Each lists rival effects for one cause, of which a model holds at most one."""

_NOISE_ROUNDS = 4
"""The noise and the fit depend on each other. Noiseless samples lower the noise with every fit."""
_REALIGNMENTS = 3
"""Each may bring more packets into their right lobe, and so give a better fit to align the rest by."""
_SAME_NOISE = 0.4
"""A relative change of the noise that is not worth another fit."""
_FAR_FROM_PRIOR = ("transmissions", "subcarriers", "chain_delays", "packet_chains")
"""The factors whose declared effects may lie too far from their priors' means for a fit's steps."""


def start_of(link: Link, candidate: ChannelEstimate) -> PathModel:
    """The model of a candidate's paths. A path with a `ue_range` asks for spherical waves."""
    setup, samples = link.setup, whitened(link)
    declared = (traits_of(effect, setup) for effect in setup.effects)
    if any(traits.owners and "packet_chains" in traits.changes for traits in declared) and not can_fit_jumps(setup):
        raise EstimationError(
            "jumps of the chains can be fitted only where each chain has an antenna of its own, and no beam sweeps"
        )
    effects, values = effects_of([candidate], setup)
    ranges = {path.ris: path.ue_range for path in candidate.paths if path.ue_range}
    if ranges and not any("wavefront" in traits_of(effect, setup).changes for effect in effects.values()):
        effects = labelled([*effects.values(), SphericalWaves()], ())
    model = PathModel([LinkRays.in_white_noise(samples, rays_of(candidate))], effects, values)
    rays, factors = model.rays, model.factors
    check_patterns(factors, setup)
    check_chain_effects(factors.changed_from(Factors.of(setup)), setup)
    lacks_bs = samples.directions[0] > 1 and not candidate.has_directions
    lacks_ue = bool(setup.antennas.at_ue.any()) and any(path.ue_cosines is None for path in candidate.paths)
    signal = model.links[0].likelihood.signal(factors)
    riss = [ris for ris in rays.detected_riss if signal.needs_geometry(ris)]
    if not (lacks_bs or lacks_ue or riss):
        return model
    search = PathSearch.of_samples(samples, factors)
    if lacks_bs or lacks_ue:
        rays = _with_directions(search, rays, at_bs=lacks_bs, at_ue=lacks_ue)
    for ris in riss:
        rays = curved_starts(samples, factors, rays, ris, search.straight_gains(rays, ris), ranges.get(ris))[0]
    return model.with_rays(rays)


def _with_directions(search: PathSearch, rays: RayTable, *, at_bs: bool, at_ue: bool) -> RayTable:
    """With the directions that an estimator did not give, from a search at each path's delay."""
    places, pairs = rays.places.copy(), rays.main_pairs()
    is_open = np.zeros(Ray.SIZE, bool)
    is_open[Ray.BS_COSINES], is_open[Ray.UE_COSINES] = at_bs, at_ue
    for row, place in enumerate(rays.path_places(pairs)):
        if rays.kinds[row] != RayKind.INBOUND:
            ris = int(rays.riss[row])
            sought = np.where(is_open & search.samples.lobes.is_measured[ris], OPEN, place)
            found = search.paths(ris, [place[Ray.DELAY]], sought)[0][0].place
            places[row, Ray.BS_COSINES] = found[Ray.BS_COSINES]
            if rays.is_line_of_sight[row] or ris == NO_RIS:
                places[pairs.from_ue[row], Ray.UE_COSINES] = found[Ray.UE_COSINES]
    return rays._replace(places=places)


def in_own_noise(model: PathModel, *, anew: Collection[str] = ()) -> ModelFit:
    """The fit, in the noise that it leaves.

    An effect that has no values yet, or that changes a factor in `anew`, first follows what is measured of its factor.
    """
    fit, setup = model.fit(NO_STEP), model.setup
    for name in _FAR_FROM_PRIOR:
        acting = [
            label
            for label, effect in model.effects.items()
            if (traits := traits_of(effect, setup)).changes == {name} and traits.unknowns
        ]
        if any(name in anew or not any(key.startswith(f"{label}.") for key in model.values) for label in acting):
            fit = MeasuredGains(fit.reestimate_noise()).started(name, model.effects).fit(NO_STEP)
    for _ in range(_NOISE_ROUNDS):
        before, fit = fit, fit.reestimate_noise(ROUGH)
        has_stayed = fit.fit.parameters is fit.unknowns.start and not fit.detail.packet_values
        if (has_stayed and before.fit.converged) or _has_same_noise(before, fit):
            break
    return fit


def _has_same_noise(first: ModelFit, second: ModelFit) -> bool:
    pairs = zip(first.model.links, second.model.links, strict=True)
    return all(
        old.noise and new.noise and abs(np.log(new.noise.totals / old.noise.totals)).max() < _SAME_NOISE
        for old, new in pairs
    )


def _with_measured(model: PathModel, measured: Mapping[str, Array], families: Families) -> PathModel:
    """With effects that follow a link's `measured` factors: the declared ones, or else the richest of a family."""
    setup, pair, effects = model.setup, model.links[0].pair, list(model.effects.values())
    for family in families:
        richest = max(family, key=lambda effect: traits_of(effect, setup).unknowns)
        changes = traits_of(richest, setup).changes
        if changes <= measured.keys() and not any(changes == traits_of(held, setup).changes for held in effects):
            effects.append(richest)
    named, values = labelled(effects, ()), dict[str, Array]()
    for name, factor in measured.items():
        shape = getattr(Factors.of(setup), name).shape
        target = Target(np.zeros(shape, factor.dtype), np.zeros(shape))
        target.values[pair], target.weights[pair] = factor, EXACTLY
        target.weights[pair][~model.links[0].samples.band.pilots.any(1)] = 0
        values |= values_of_all(named, setup, name, target)[0]
    return model.with_effects(named, values)


def _realigned(point: Evaluation) -> dict[str, Array]:
    """The packets' factors anew, against a fitted signal, if that puts any packet into another lobe. Else empty.

    In a packet in which the RIS's path was the stronger, it may have been aligned with the direct path of the others.
    """
    samples, factors = point.signal.samples, point.signal.factors
    pair, expected = (samples.bs_index, samples.ue_index), point.paths.signal(point.path_weights)
    packets = Packets.of(samples)
    steps = packets.delays(expected) * packets.sent.any(0)
    if abs(steps).max() < samples.band.resolution / 2:
        return {}
    gains = packets.shifted(steps).gains(expected)[:, 0]
    gains = np.where(gains != 0, gains, 1) * factors.packet_gains[pair] * factors.transmissions[pair]
    delays = factors.packet_delays[pair] + steps
    return {"packet_delays": delays, "packet_gains": abs(gains), "transmissions": gains / abs(gains)}


def _from_direct_path(model: PathModel, families: Families) -> PathModel:
    """One link cannot tell the direct path's shift from the oscillators' offset. It counts as that, if there is one."""
    rays, setup = model.rays, model.setup
    shift = rays.places[rays.is_line_of_sight & (rays.kinds == RayKind.STATIC), Ray.DOPPLER].sum()
    possible = chain(model.effects.values(), *families)
    if not shift or not any(traits_of(effect, setup).changes == {"transmissions"} for effect in possible):
        return model
    places = rays.places.copy()
    places[rays.kinds != RayKind.OUTBOUND, Ray.DOPPLER] -= shift
    turns = model.factors.transmissions[model.links[0].pair] * doppler_phases(shift, setup.burst_times)
    return _with_measured(model.with_rays(rays._replace(places=places)), {"transmissions": turns}, families)


def first_fits(
    link: Link, candidates: Sequence[ChannelEstimate], measured: Mapping[str, Array], families: Families = ()
) -> list[ModelFit]:
    """One for each candidate, all in the noise that the best of them leaves. Hopeless ones are not followed far.

    The effects start from the factors that were `measured` before any path was known, with the `families` for those
    that no declared effect changes.
    """
    starts = [_from_direct_path(start_of(link, candidate), families) for candidate in candidates]
    if measured:
        first = _with_measured(starts[0], measured, families)
        starts = [first.with_rays(start.rays) for start in starts]
    best = in_own_noise(starts[0])
    for _ in range(_REALIGNMENTS if "packet_delays" in measured else 0):
        if not (again := _realigned(best.point)):
            break
        best = in_own_noise(_with_measured(best.model, again, ()))
    fits = [best]
    for start in starts[1:]:
        if sum(fit.unknowns.work for fit in fits) > ALLOWANCE / 2:
            break
        values = {**best.model.values, **({} if measured else start.values)}
        model = attrs.evolve(best.model.with_rays(start.rays), effects=start.effects, values=values)
        fits.append(model.fit(ROUGH, min(fit.cost for fit in fits) + 2 * MARGIN))
    better = min(fits, key=lambda fit: fit.cost)
    if better.cost > best.cost - MARGIN:
        return fits
    best = in_own_noise(better.model)
    limit = best.cost + 2 * MARGIN
    return [best if fit is better else fit.model.in_noise_of(best.model).fit(ROUGH, limit) for fit in fits]
