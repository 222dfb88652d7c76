"""The first stage of the pipeline `auto`."""

from typing import ClassVar

import attrs

import jrcup_framework as jf
from jrcup_framework.toolkit import global_maxima, too_few_measurements


@attrs.frozen
class TwoPaths(jf.ChannelEstimator):
    """`matched-search` and `maximum-likelihood` in one, where a link shows two paths in full.

    With one antenna, a linear array or several RISs it gives no candidate, for a localizer that searches by itself.
    """

    handles_several_riss: ClassVar[bool] = True

    def estimate(self, link: jf.Link) -> list[jf.ChannelEstimate]:
        if link.setup.other_riss or too_few_measurements(link.setup):
            raise jf.EstimationError("this deployment needs a localizer that works from the samples, such as scene-fit")
        return global_maxima(link)
