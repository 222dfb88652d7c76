"""The paper's rule under mutual coupling."""

from typing import Any, ClassVar

import attrs

import jrcup_framework as jf
from jrcup_framework.model import Channel
from jrcup_framework.toolkit import WhitenedSamples, two_path_least_squares


def _estimators(given: Any) -> tuple[jf.ChannelEstimator, ...]:
    if not isinstance(given, list | tuple) or not given:
        raise jf.InputError('estimators must be a list, as in ["tensor-esprit", "somp"]')
    return tuple(jf.create(jf.ChannelEstimator, estimator) for estimator in given)


@attrs.frozen
class BestOf(jf.ChannelEstimator):
    """Runs several estimators and keeps the candidate with the lowest least-squares residual.

    Those that cannot work with the set-up, or find nothing, are passed over.
    """

    handles_several_riss: ClassVar[bool] = False
    estimators: tuple[jf.ChannelEstimator, ...] = attrs.field(default=("tensor-esprit", "somp"), converter=_estimators)

    def objection(self, setup: jf.Setup) -> str | None:
        reasons = [estimator.objection(setup) or "" for estimator in self.estimators]
        return "; ".join(dict.fromkeys(reasons)) if all(reasons) else None

    def estimate(self, link: jf.Link) -> jf.ChannelEstimate:
        candidates: list[jf.ChannelEstimate] = []
        reasons = []
        for estimator in self.estimators:
            try:
                found = [] if estimator.objection(link.setup) else estimator.estimate(link)
            except jf.EstimationError as error:
                reasons.append(str(error))
            else:
                candidates += [found] if isinstance(found, jf.ChannelEstimate) else found
        if not candidates:
            raise jf.EstimationError("; ".join(reasons))
        samples = WhitenedSamples(link, whiten=False)
        return min(
            candidates, key=lambda candidate: two_path_least_squares(samples, candidate.vector[Channel.TWO_PATHS]).cost
        )
