"""A link's candidates in the form that the geometry is fitted to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.capture import Capture, Link
from ...model.estimates import ChannelEstimate, Doubt, LinkEstimate
from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import Channel
from ..algebra import energy
from ..information import square_root
from ..objections import too_few_measurements
from ..search.peaks import MARGIN
from ..search.two_path_search import global_maxima
from ..search.two_paths import maximise_two_paths
from ..signal.samples import whitened

_CLEARLY_BETTER = 2.0
"""Nats: more than two fits of one peak differ by."""


class Evidence(NamedTuple):
    """n candidates of m = 8 or 10 parameters, best first."""

    bs: int
    ue: int
    vectors: Array
    roots: Array
    """(n, m, m) square roots of the information, with none on a path that was not found."""
    penalties: Array
    """(n,) nats behind the best."""
    direct_found: bool
    reflected_found: bool
    doubt: str
    overlooked: "Evidence | None" = None
    """Aliases that fit about as well, but that the estimator did not give. They never supply the position."""
    ris: int = 0
    """With several RISs a link has one `Evidence` for each, and only the first holds the direct path."""

    @classmethod
    def of(cls, link: Link, candidates: Sequence[ChannelEstimate], top: float | None = None) -> "Evidence":
        """From candidates with information, best first. The penalties count from the log-likelihood `top`."""
        best = candidates[0]
        candidates = [c for c in candidates if (c.arrival_cosines is None) == (best.arrival_cosines is None)]
        information = np.array([candidate.information for candidate in candidates])
        if not (best.direct_found and best.reflected_found):
            found = np.full(information.shape[1], best.reflected_found)
            found[Channel.DIRECT] = best.direct_found
            information *= np.outer(found, found)
        top = best.log_likelihood if top is None else top
        return cls(
            link.bs_index,
            link.ue_index,
            np.array([candidate.vector for candidate in candidates]),
            square_root(information),
            np.array([top - candidate.log_likelihood for candidate in candidates]),
            best.direct_found,
            best.reflected_found,
            best.doubt,
        )

    @property
    def complete(self) -> bool:
        return self.direct_found and self.reflected_found

    @property
    def measurements(self) -> int:
        """A direction and a delay for each path, and `ϑ`, as far as the arrays show them."""
        return int(self.roots[0, :, Channel.TWO_PATHS].any(0).sum())

    @property
    def missing(self) -> str:
        """What is absent, for messages."""
        if self.direct_found == self.reflected_found:
            return "" if self.complete else "no path stands out from the noise"
        return f"the {'RIS' if self.direct_found else 'direct'} path does not stand out from the noise"

    def misfits(self, implied: Array, periods: Array) -> Array:
        """(..., n) the squared distance of each candidate from implied parameters (..., 10), in its own metric."""
        periods = periods[: self.vectors.shape[1]]
        # In periods and in place, as a search for starts asks for millions.
        rows = implied.reshape(-1, implied.shape[-1])[:, : len(periods)]
        misses = (self.vectors / periods)[..., None] - (rows / periods).T
        misses -= np.rint(misses)
        misses = self.roots * periods @ misses
        return np.einsum("nmk,nmk->kn", misses, misses).reshape(*implied.shape[:-1], len(self.vectors))


def usable_links(links: Sequence[Evidence]) -> list[Evidence]:
    """The links that say something about a UE that can be placed: by a whole link, or by two direct paths."""
    placed = {link.ue for link in links if link.complete}
    placed |= {link.ue for link in links if sum(other.direct_found and other.ue == link.ue for other in links) > 1}
    return [link for link in links if link.ue in placed and link.measurements]


def _with_information(link: Link, candidate: ChannelEstimate) -> ChannelEstimate:
    """Gives an uncertainty to a candidate from a method that states none.

    Its error is that of the nearest maximum of the likelihood plus its offset δ from there, which are
    independent, so its covariance is `J⁻¹ + δδᵀ`.
    """
    if candidate.information is not None:
        return candidate
    samples, vector = whitened(link), candidate.vector[Channel.TWO_PATHS]
    (peak,) = maximise_two_paths(samples, [vector])
    assert peak.information is not None
    offset = wrap(vector - peak.vector, samples.periods)
    pull = peak.information @ offset
    return ChannelEstimate.from_vector(
        vector,
        information=peak.information - np.outer(pull, pull) / (1 + offset @ pull),
        log_likelihood=peak.log_likelihood,
        direct_found=peak.direct_found and candidate.direct_found,
        reflected_found=peak.reflected_found and candidate.reflected_found,
        doubt=candidate.doubt or peak.doubt,
    )


def _overlooked(link: Link, candidates: Sequence[ChannelEstimate]) -> list[ChannelEstimate]:
    """The peaks of a global search that compete with the candidates, whose own residual cannot show an alias."""
    if candidates[0].doubt or too_few_measurements(link.setup):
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


def gather_evidence(capture: Capture, estimate: LinkEstimate) -> Evidence:
    """A link's candidates, with an uncertainty and a check for aliases where their method gave none."""
    link = capture.link(estimate.bs_index, estimate.ue_index)
    candidates = [_with_information(link, candidate) for candidate in estimate.candidates]
    candidates.sort(key=lambda candidate: -candidate.log_likelihood)
    evidence, top = Evidence.of(link, candidates), candidates[0].log_likelihood
    if capture.setup.effects or (capture.setup.corrections and capture.setup.corrections.misfit):
        return evidence._replace(doubt=Doubt.UNMODELLED)
    unchecked = all(candidate.information is None for candidate in estimate.candidates)
    if not (others := _overlooked(link, candidates) if unchecked else []):
        return evidence
    if others[0].log_likelihood >= top + _CLEARLY_BETTER:
        return evidence._replace(doubt=Doubt.ALIAS)
    return evidence._replace(overlooked=Evidence.of(link, others, top))
