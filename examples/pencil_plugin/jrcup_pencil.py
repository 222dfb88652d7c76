"""A matrix-pencil channel estimator, as a plugin package of its own."""

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.toolkit import Atom, PathDictionary


@attrs.frozen
class Pencil(jf.ChannelEstimator):
    """Each path's delay by a matrix pencil (Hua and Sarkar, 1990), and then its directions on a grid."""

    handles_several_riss = False
    oversampling: int = jf.model.number_field(256, whole=True, at_least=4)

    def objection(self, setup: jf.Setup) -> str | None:
        if np.ptp(abs(setup.pilots)) > 1e-6 * abs(setup.pilots).max() or setup.pilots.shape[2] < 4:
            return "it needs pilots of one power on all of at least 4 subcarriers"
        return PathDictionary.objection(setup)

    def estimate(self, link: jf.Link) -> jf.ChannelEstimate:
        reflected = self._strongest(varying := PathDictionary(link, "varying"), link)
        return varying.estimate([*self._strongest(PathDictionary(link, "static", reflected), link), *reflected])

    def _strongest(self, part: PathDictionary, link: jf.Link) -> list[Atom]:
        """The part's one path, if it stands out from the noise."""
        over_band = np.linalg.svd(part.values.reshape(len(part.values), -1), full_matrices=False)[0][:, 0]
        hankel = np.lib.stride_tricks.sliding_window_view(over_band, len(over_band) // 3 + 1)
        signal = np.linalg.svd(hankel, full_matrices=False)[0][:, 0]
        # A shift by one subcarrier turns the signal by exp(−j 2π Δf τ).
        delay = -np.angle(np.vdot(signal[:-1], signal[1:])) / (2 * np.pi * link.band.spacing)
        atom = part.strongest_at(
            np.array([delay]), part.values, lambda axis, own: axis.best_on_grid(own, self.oversampling)
        )
        return [atom] if part.stands_out(atom, part.values) else []


def pencil() -> jf.Pipeline:
    """The matrix pencil, then maximum likelihood and the joint localizer."""
    return jf.PipelineBuilder().estimator("pencil").refiner("maximum-likelihood").localizer("joint").build()


@jf.hookimpl
def jrcup_components() -> dict[str, type]:
    return {"pencil": Pencil}


@jf.hookimpl
def jrcup_pipelines() -> dict:
    return {"pencil": pencil}
