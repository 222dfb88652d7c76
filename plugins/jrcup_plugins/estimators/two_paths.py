"""A search and a fit in one stage."""

import attrs

import jrcup_framework as jf


@attrs.frozen
class TwoPaths(jf.ChannelEstimator):
    """`matched-search` and `maximum-likelihood` in one."""

    def estimate(self, link: jf.Link) -> list[jf.ChannelEstimate]:
        search = jf.create(jf.ChannelEstimator, "matched-search")
        if reason := search.objection(link.setup):
            raise jf.EstimationError(reason)
        return jf.create(jf.Refiner, "maximum-likelihood").refine(link, search.estimate(link))
