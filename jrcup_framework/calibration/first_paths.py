"""Where the captures' paths roughly are, before anything is calibrated."""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from ..errors import EstimationError
from ..model.capture import Capture
from ..model.effect import Effect, Factors
from ..model.fields import Array
from ..model.layout import Channel
from ..model.links import LinkMap
from ..model.setup import Setup
from ..registry import create
from ..toolkit.algebra import energy, unit
from ..toolkit.geometry.evidence import Evidence
from ..toolkit.geometry.observability import unobservable
from ..toolkit.objections import has_element_patterns, too_few_measurements
from ..toolkit.released.free_gains import free_gain_paths
from ..toolkit.released.paths import PathKind
from ..toolkit.released.rough_paths import link_paths
from ..toolkit.search.delays import delay_spectrum
from ..toolkit.search.phase_reference import phase_reference
from ..toolkit.search.two_path_search import global_maxima
from ..toolkit.signal.effect_traits import factors_under, labelled
from ..toolkit.signal.rays import NO_RIS, RayTable
from ..toolkit.stages.candidates import rays_of
from ..toolkit.stages.finding import find_paths
from ..toolkit.stages.refining import refine_paths
from .hardware import Hardware
from .observations import LinkState, has_bs_chains, pinned, unknown_chains, with_misfit, without_tolerances

FIRST_MISFIT = 0.1
"""What nominal cell states miss of a real RIS's path, roughly. Only the very first fits assume it."""
_FIRST_EFFECTS = ("spherical-waves", "beam-squint", {"name": "frequency-offset", "std_deg": 180})
"""What a strong direct path may show, and what would then hide the RIS's path under swept beams."""
JUDGES = 12
"""So many captures are enough to decide what holds for all of them."""
_MAX_ECHOES = 4
_CLUTTER = 0.01
"""Of the strongest static path's energy: further static paths with more pull it aside by more than they are worth."""
_INCOHERENT, _COHERENT = 0.7, 0.9
"""A path's match with its response, for phase errors of about 50° and of 25°."""


class Rough(NamedTuple):
    """One capture without the oscillators' phases, and its links."""

    name: str
    capture: Capture
    links: list[LinkState]
    evidence: list[Evidence]


class _Found(NamedTuple):
    link: LinkState
    evidence: Evidence
    phases: Array
    """(G,) the oscillators' phase in each transmission."""


def spread(count: int, most: int) -> list[int]:
    """Up to `most` of `count` indices, evenly."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int)).tolist()


def rough_chains(captures: Sequence[Capture]) -> Array | None:
    """(B, N) the chains' gains from surveyed direct paths, if without them no direction would be found."""
    setup = captures[0].setup
    placed = [own for own in captures if are_told(own.setup, "ue_positions")]
    if not (placed and has_bs_chains(setup) and _shows_free_gains(setup)):
        return None
    gains = np.ones(setup.combiners.shape[::2], complex)
    for bs in range(setup.bs_count):
        seen, expected = [], []
        for capture in (placed[index] for index in spread(len(placed), JUDGES)):
            link, own = capture.link(bs), capture.setup
            rows = (link.samples * link.pilots.conj()[..., None]).swapaxes(0, 1)
            spectrum = delay_spectrum(link.band, rows, 2)
            seen.append(np.linalg.svd(spectrum[energy(spectrum).sum(1).argmax()], full_matrices=False)[2][0])
            cosines = LinkMap(own, [(bs, 0)]).geometry(own.parameters).parameters[0, Channel.DIRECT_COSINES]
            expected.append(unit(link.bs.response(cosines)))
        matches = np.conj(expected) * seen
        found = np.exp(1j * np.angle(np.linalg.svd(matches)[2][0]))
        if np.median(abs(matches.sum(1))) < _INCOHERENT and np.median(abs(matches @ found.conj())) > _COHERENT:
            gains[bs] = found
    return gains if (gains != 1).any() else None


def is_cluttered(captures: Sequence[Capture], hardware: Hardware) -> bool:
    """Whether most have several static paths, while the RIS's path alone could place a UE."""
    setup = captures[0].setup
    if not _shows_free_gains(setup):
        return False
    # Only a RIS that cannot show the height is taken to be told it.
    heights = None if min(setup.ris_array.shape) > 1 else np.tile([np.nan, np.nan, 0], (setup.ue_count, 1))
    told = pinned(setup, setup.parameters, ues=False)
    told.update(known_ue_positions=heights, known_ue_position_std=0.0)
    later = attrs.evolve(setup, **told)
    used = setup.pilots != 0
    regular = (used == used.any(2, keepdims=True) * used.any(1, keepdims=True)).all()
    if not regular or unobservable(later, np.broadcast_to([False, True], (setup.bs_count, setup.ue_count, 2))):
        return False
    votes = []
    for index in spread(len(captures), JUDGES):
        try:
            best = free_gain_paths(hardware.corrected(captures[index]).link(), None, _MAX_ECHOES).fits[0]
        except EstimationError:
            continue
        static = np.sort(best.strengths[best.paths.kinds == PathKind.STATIC])
        votes.append(static[:-1].sum() > _CLUTTER * static[-1])
    return 2 * sum(votes) > len(votes)


def rough_paths(name: str, capture: Capture, hardware: Hardware) -> Rough:
    """Raises `EstimationError` if no link hears the RIS."""
    setup, samples, links, evidence = capture.setup, capture.samples.copy(), [], []
    search = _with_free_gains if _shows_free_gains(setup) else _with_nominal_response
    for pair in np.ndindex(setup.bs_count, setup.ue_count):
        if samples[pair].any() and (found := search(capture, pair, hardware)):
            samples[pair] *= np.exp(-1j * found.phases)[:, None, None]
            links.append(found.link)
            evidence.append(found.evidence)
    if not any(link.reflected for link in links):
        raise EstimationError("the RIS's path does not stand out from the noise")
    return Rough(name, capture if (samples == capture.samples).all() else Capture(setup, samples), links, evidence)


def _shows_free_gains(setup: Setup) -> bool:
    """Whether the search that needs no model of the RIS takes these antennas. Under swept beams no search could."""
    return not (setup.other_antennas or has_element_patterns(setup))


def _with_free_gains(capture: Capture, pair: tuple[int, int], hardware: Hardware) -> _Found | None:
    """Finds the RIS's path whatever its response is. In a surveyed scene it is taken to be there."""
    link, placed = hardware.corrected(capture).link(*pair), is_placed(capture.setup)
    best = None if hardware.without_static or too_few_measurements(link.setup) else global_maxima(link)[0]
    phases = np.zeros(len(link.samples))
    if not hardware.without_static and (reference := phase_reference(link, best)):
        link, best, phases = reference.link, next(iter(reference.candidates), None), reference.phases
    echoes = 0 if hardware.without_static or (best and not best.doubt) else _MAX_ECHOES
    free = free_gain_paths(link, None if best is None else best.vector, echoes)
    term, (evidence,), _ = link_paths(link, [], free, Factors.of(link.setup), not placed, not hardware.without_static)
    if not (term.heard.any() or placed):
        return None
    channel, rays = evidence.vectors[0, Channel.TWO_PATHS], RayTable.empty()
    rays = rays.with_path(NO_RIS, channel[Channel.DIRECT]) if term.direct else rays
    rays = rays.with_path(0, channel[Channel.REFLECTED]) if term.reflected[0] or placed else rays
    free_gains = len(rays.kinds) + np.flatnonzero(term.echoes.kinds == PathKind.FREE_GAINS)
    for place in term.echoes.places:
        rays = rays.with_path(NO_RIS, place)
        rays.leads[-1] = False
    return _Found(LinkState(*pair, rays, channel, free_gains.tolist()), evidence, phases)


def _with_nominal_response(capture: Capture, pair: tuple[int, int], hardware: Hardware) -> _Found | None:
    """By the stages of `auto`, with the chains unknown and with what the nominal response misses taken as noise."""
    setup = capture.setup
    effects = without_tolerances(setup) + (unknown_chains(),) * has_bs_chains(setup)
    link = hardware.corrected(capture, effects, corrections=with_misfit(setup, FIRST_MISFIT)).link(*pair)
    families = [[create(Effect, own)] for own in _FIRST_EFFECTS]
    candidates = refine_paths(link, find_paths(link), try_effects=families, max_echoes=_MAX_ECHOES)
    if not len((rays := rays_of(best := candidates[0])).kinds):
        return None
    drift = factors_under(labelled(best.effects, ()), {}, link.setup).transmissions[pair]
    state = LinkState(*pair, rays, rays.channels(setup)[0, Channel.TWO_PATHS])
    return _Found(state, Evidence.of(link, candidates), np.angle(drift))


def are_told(setup: Setup, *names: str) -> bool:
    """Whether every entry of these parameters is known or has a prior."""
    return all(np.isfinite(setup.parameters.part(name, setup.parameters.std)).all() for name in names)


def is_placed(setup: Setup) -> bool:
    return are_told(setup, "ue_positions", "ris_positions", "ris_orientations")
