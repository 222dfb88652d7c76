"""A link's candidates as evidence for the geometry. Those that state no information are checked against the samples."""

from collections.abc import Sequence

import attrs
import numpy as np

from ...model.capture import Capture, Link
from ...model.estimates import ChannelEstimate, LinkEstimate
from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import Seen
from ...model.links import seen_lobes, seen_periods
from ...model.path import NO_RIS, Path
from ...model.reasons import Doubt
from ..algebra import energy
from ..chance import MARGIN, noise_ceiling
from ..information import square_root
from ..likelihood.path_model import FINE, ModelFit
from ..search.first_paths import aligned_link
from ..select.candidates import candidate_of, found_entries, information_on, periods_and_lobes, with_errors
from ..select.doubts import link_doubt
from ..select.path_errors import FittedPath, channel_covariance, close_echoes
from ..select.refining import is_two_plane_paths, plain_doubt
from ..select.starts import first_fits
from ..signal.samples import detection_threshold, whitened
from ..two_paths.fit import maximise_two_paths
from ..two_paths.search import global_maxima
from .evidence import Evidence, evidence_of

_CLEARLY_BETTER = 2.0
"""Nats: more than two fits of one peak differ by."""
_INEFFICIENT, _COARSE = 4.0, 0.02
"""A method may lose so many times the nats that chance would, or be so many main lobes off, and not be doubted."""
_MAX_CHECKED = 32
"""Of a link's candidates, where each needs more than the fit of two plane paths."""


def link_evidence(capture: Capture, estimate: LinkEstimate) -> Evidence | None:
    """A link's candidates, with an uncertainty and a check for aliases where their method gave none; None if empty."""
    setup, given, pair = capture.setup, estimate.candidates, (estimate.bs_index, estimate.ue_index)
    if not given or capture.paths is not None:
        return evidence_of(setup, pair, given) if given else None
    link = capture.link(*pair)
    is_fast, is_unchecked = (
        is_two_plane_paths(link, given[0]),
        all(candidate.information is None for candidate in given),
    )
    if is_fast:
        candidates = [
            _with_two_path_information(link, candidate) if candidate.information is None else candidate
            for candidate in given
        ]
    else:
        unstated = [candidate for candidate in given if candidate.information is None][:_MAX_CHECKED]
        candidates = [candidate for candidate in given if candidate.information is not None] + _with_information(
            link, unstated
        )
    if not candidates:
        return None
    candidates.sort(key=lambda candidate: -candidate.log_likelihood)
    best = candidates[0]
    if best.other_paths and not is_unchecked and all(path.error_root is None for path in best.paths):
        echoes = _with_information(link, [best])[0].other_paths
        candidates[0] = best.replace(paths=[*best.straight_paths.values(), *echoes])
    if (evidence := evidence_of(setup, pair, candidates)) is None:
        return None
    if not is_unchecked and list(map(type, given[0].effects[: len(setup.effects)])) != list(map(type, setup.effects)):
        return attrs.evolve(evidence, doubt=Doubt.UNMODELLED)
    if not (others := _overlooked(link, candidates) if is_unchecked and is_fast else []):
        return evidence
    if others[0].log_likelihood >= best.log_likelihood + _CLEARLY_BETTER:
        return attrs.evolve(evidence, doubt=Doubt.ALIAS)
    return attrs.evolve(evidence, overlooked=evidence_of(setup, pair, others, best.log_likelihood))


def _beside_peak(
    link: Link, given: ChannelEstimate, peak: Array, information: Array, checked: ChannelEstimate
) -> ChannelEstimate:
    """The `given` candidate as it was `checked`, with the uncertainty that follows from the nearest maximum.

    Its error is that of the `peak` plus its offset δ from there, which are independent, so its covariance is
    `J⁻¹ + δδᵀ`. Its place stays its own.
    """
    periods, lobes = periods_and_lobes(link.setup, link.ue_index, checked)
    offset = wrap(checked.vector - peak, periods) * found_entries(checked) * (information.diagonal() > 0)
    pull = information @ offset
    is_off = (
        offset @ pull / 2 > _INEFFICIENT * noise_ceiling(len(offset) / 2, 1) and abs(offset / lobes).max() > _COARSE
    )
    doubt = given.doubt or checked.doubt or (Doubt.OFF_PEAK if is_off else "")
    if doubt and not given.doubt and (is_off or doubt is Doubt.MISFIT):
        # The peak says little of paths that are not there, so each counts as known to a fraction of its lobe.
        return checked.replace(information=np.diag((information.diagonal() > 0) / (_COARSE * lobes) ** 2), doubt=doubt)
    return checked.replace(information=information - np.outer(pull, pull) / (1 + offset @ pull), doubt=doubt)


def _with_two_path_information(link: Link, given: ChannelEstimate) -> ChannelEstimate:
    given = given.replace(arrival_cosines=None) if given.arrival_cosines is not None else given
    (peak,) = maximise_two_paths(whitened(link), [given.vector])
    assert peak.information is not None
    # Where other paths are left in the samples, one that is not found may be only misplaced.
    paths = [path for path in given.paths if path.ris in peak.straight_paths or peak.doubt is Doubt.MISFIT]
    checked = given.replace(paths=paths, log_likelihood=peak.log_likelihood, doubt=peak.doubt)
    return _beside_peak(
        link, given, np.where(found_entries(peak), peak.vector, given.vector), peak.information, checked
    )


def _with_information(link: Link, given: Sequence[ChannelEstimate]) -> list[ChannelEstimate]:
    if not (given := [candidate for candidate in given if candidate.paths]):
        return []
    fits = first_fits(link, given, aligned_link(link).measured if link.setup.effects else {})
    least, checked = min(fit.cost for fit in fits), []
    for candidate, fit in zip(given, fits, strict=True):
        if fit.cost < least + 2 * MARGIN:
            checked.append(_checked(link, candidate, fit.model.fit(FINE), least))
    return checked


def _checked(link: Link, given: ChannelEstimate, fit: ModelFit, least: float) -> ChannelEstimate:
    point, doubt, kept = fit.point, plain_doubt(link_doubt(fit, 0)), given.paths
    paths = np.flatnonzero(point.rays.is_straight(point.pairs)).tolist()
    riss = point.rays.riss[point.pairs.arriving[paths]].tolist()
    if doubt is not Doubt.MISFIT and NO_RIS in riss:
        nats = point.path_nats[paths[riss.index(NO_RIS)]]
        if nats < detection_threshold(fit.model.links[0].samples, reflected=False):
            kept, doubt = kept[1:], "" if doubt is Doubt.WEAK_DIRECT else doubt
    checked = given.replace(paths=kept, log_likelihood=least - fit.cost, doubt=doubt)
    choices = [FittedPath(0.0, fit, path, close_echoes(fit, 0, path)) for path in paths]
    peak = point.rays.channels(link.setup)[checked.entries]
    checked = _beside_peak(link, given, peak, information_on(checked, riss, channel_covariance(choices)), checked)
    if not given.other_paths or checked.doubt:
        return checked
    peaks = with_errors(candidate_of(choices, []), choices).paths
    return checked.replace(paths=_beside_peaks(link, checked.paths, peaks))


def _beside_peaks(link: Link, given: Sequence[Path], peaks: Sequence[Path]) -> list[Path]:
    """The `given` paths, each with the errors of the nearest fitted one, and with its offset from there on top."""
    peaks, found = [peak for peak in peaks if peak.error_root is not None], []
    taken: set[int] = set()
    for index, path in enumerate(given):
        face = max(path.ris, 0)
        periods, lobes = seen_periods(link.setup, link.ue_index, face), seen_lobes(link.setup, link.ue_index, face)
        is_stated = np.ones(Seen.SIZE, bool)
        is_stated[Seen.BS_COSINES] = path.bs_cosines is not None
        is_stated[Seen.UE_COSINES] = path.ue_cosines is not None
        is_stated[Seen.ARRIVAL_COSINES] = path.arrival_cosines is not None
        is_stated[Seen.RIS_CURVATURE] = path.ue_range is not None
        roots = [np.asarray(peak.error_root) * is_stated[:, None] for peak in peaks]
        offsets = wrap(path.seen - np.array([peak.seen for peak in peaks]), periods) * [root.any(1) for root in roots]
        apart = np.where([peak.ris == path.ris for peak in peaks], abs(offsets / lobes).max(1), np.inf)
        if apart[nearest := int(apart.argmin())] > 1 / 2 or nearest in taken:
            found.append(attrs.evolve(path, error_root=None))
            continue
        taken.add(nearest)
        by_path = np.zeros((Seen.SIZE, len(given), Seen.SIZE))
        by_path[:, index] = np.diag(offsets[nearest])
        root = np.hstack([roots[nearest], by_path.reshape(Seen.SIZE, -1)])
        found.append(attrs.evolve(path, error_root=root, nats=peaks[nearest].nats))
    return found


def _overlooked(link: Link, candidates: Sequence[ChannelEstimate]) -> list[ChannelEstimate]:
    """The peaks of a global search that compete with the candidates, whose own residual cannot show an alias."""
    if candidates[0].doubt or len(candidates[0].paths) < 2:
        return []
    peaks, periods = global_maxima(link), link.setup.periods[link.ue_index]
    given = np.array([candidate.vector for candidate in candidates])
    roots = square_root(np.array([candidate.information for candidate in candidates]))

    def is_given(peak: ChannelEstimate) -> bool:
        # A candidate's information allows for its offset from its own peak, which is thus well within two deviations.
        return bool(energy((roots @ wrap(given - peak.vector, periods)[..., None])[..., 0]).min() < 2**2)

    return [
        peak for peak in peaks if peak.log_likelihood > candidates[0].log_likelihood - MARGIN and not is_given(peak)
    ]
