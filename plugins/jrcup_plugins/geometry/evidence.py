"""A link's candidates in the form that the geometry is fitted to."""

from typing import NamedTuple

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, wrap

from ..estimators.matched_search import MatchedSearch
from ..shared.fisher import square_root
from ..shared.likelihood import maximise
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


def _cross_checked(link: jf.Link, best: jf.ChannelEstimate) -> jf.ChannelEstimate:
    """Doubts a candidate that sits on an alias, which its own residual is too coarse to show."""
    if best.doubt or too_few_measurements(link.setup):
        return best
    rival = maximise(whitened(link), [candidate.vector for candidate in MatchedSearch().estimate(link)])[0]
    if rival.log_likelihood < best.log_likelihood + 2:
        return best
    return attrs.evolve(best, doubt="other paths fit the data better, so the estimator may have taken an alias")


def gather(capture: jf.Capture, estimate: jf.LinkEstimate) -> Evidence:
    link = capture.link(estimate.bs_index, estimate.ue_index)
    candidates = [with_information(link, candidate) for candidate in estimate.candidates]
    candidates.sort(key=lambda candidate: -candidate.log_likelihood)
    if all(candidate.information is None for candidate in estimate.candidates):
        candidates[0] = _cross_checked(link, candidates[0])
    best = candidates[0]
    candidates = [c for c in candidates if (c.arrival_cosines is None) == (best.arrival_cosines is None)]
    information = np.array([candidate.information for candidate in candidates])
    if not (best.direct_found and best.reflected_found):
        found = np.where(np.arange(information.shape[1]) < 3, best.direct_found, best.reflected_found)
        information *= np.outer(found, found)
    return Evidence(
        estimate.bs_index,
        estimate.ue_index,
        np.array([candidate.vector for candidate in candidates]),
        square_root(information),
        np.array([best.log_likelihood - candidate.log_likelihood for candidate in candidates]),
        best.direct_found,
        best.reflected_found,
        best.doubt,
    )
