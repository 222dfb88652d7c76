"""A link's candidates in the form that the geometry is fitted to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, wrap

from ..estimators.matched_search import global_maxima
from ..shared.algebra import energy
from ..shared.fisher import square_root
from ..shared.likelihood import MARGIN, maximise
from ..shared.objections import too_few_measurements
from ..shared.view import whitened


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

    @property
    def complete(self) -> bool:
        return self.direct_found and self.reflected_found

    @property
    def measurements(self) -> int:
        return 3 * self.direct_found + 5 * self.reflected_found

    @property
    def missing(self) -> str:
        """What is absent, for messages."""
        if self.direct_found == self.reflected_found:
            return "" if self.complete else "no path stands out from the noise"
        return f"the {'RIS' if self.direct_found else 'direct'} path does not stand out from the noise"


def with_information(link: jf.Link, candidate: jf.ChannelEstimate) -> jf.ChannelEstimate:
    """Gives an uncertainty to a candidate from a method that states none.

    Its error is that of the nearest maximum of the likelihood plus its offset δ from there, which are
    independent, so its covariance is `J⁻¹ + δδᵀ`.
    """
    if candidate.information is not None:
        return candidate
    view, vector = whitened(link), candidate.vector[:8]
    (peak,) = maximise(view, [vector])
    assert peak.information is not None
    offset = wrap(vector - peak.vector, view.periods)
    pull = peak.information @ offset
    return jf.ChannelEstimate.from_vector(
        vector,
        information=peak.information - np.outer(pull, pull) / (1 + offset @ pull),
        log_likelihood=peak.log_likelihood,
        direct_found=peak.direct_found and candidate.direct_found,
        reflected_found=peak.reflected_found and candidate.reflected_found,
        doubt=candidate.doubt or peak.doubt,
    )


def _overlooked(link: jf.Link, candidates: Sequence[jf.ChannelEstimate]) -> list[jf.ChannelEstimate]:
    """The peaks of a global search that compete with the candidates, whose own residual cannot show an alias."""
    if candidates[0].doubt or too_few_measurements(link.setup):
        return []
    peaks, periods = global_maxima(link), link.setup.periods[link.ue_index]
    given = np.array([candidate.vector[:8] for candidate in candidates])
    roots = square_root(np.array([candidate.information for candidate in candidates])[:, :8, :8])

    def is_given(peak: jf.ChannelEstimate) -> bool:
        # A candidate's information allows for its offset from its own peak, which is thus within one deviation.
        return bool(energy((roots @ wrap(given - peak.vector, periods)[..., None])[..., 0]).min() < 4)

    return [
        peak for peak in peaks if peak.log_likelihood > candidates[0].log_likelihood - MARGIN and not is_given(peak)
    ]


def gather(capture: jf.Capture, estimate: jf.LinkEstimate) -> Evidence:
    link = capture.link(estimate.bs_index, estimate.ue_index)
    candidates = [with_information(link, candidate) for candidate in estimate.candidates]
    candidates.sort(key=lambda candidate: -candidate.log_likelihood)
    unchecked = all(candidate.information is None for candidate in estimate.candidates)
    others = _overlooked(link, candidates) if unchecked else []
    evidence = _evidence(link, candidates, candidates[0].log_likelihood)
    if others and others[0].log_likelihood >= candidates[0].log_likelihood + 2:
        return evidence._replace(doubt="other paths fit the data better, so the estimator may have taken an alias")
    return evidence._replace(overlooked=_evidence(link, others, candidates[0].log_likelihood) if others else None)


def _evidence(link: jf.Link, candidates: Sequence[jf.ChannelEstimate], top: float) -> Evidence:
    """`top` is the log-likelihood from which the penalties count."""
    best = candidates[0]
    candidates = [c for c in candidates if (c.arrival_cosines is None) == (best.arrival_cosines is None)]
    information = np.array([candidate.information for candidate in candidates])
    if not (best.direct_found and best.reflected_found):
        found = np.where(np.arange(information.shape[1]) < 3, best.direct_found, best.reflected_found)
        information *= np.outer(found, found)
    return Evidence(
        link.bs_index,
        link.ue_index,
        np.array([candidate.vector for candidate in candidates]),
        square_root(information),
        np.array([top - candidate.log_likelihood for candidate in candidates]),
        best.direct_found,
        best.reflected_found,
        best.doubt,
    )
