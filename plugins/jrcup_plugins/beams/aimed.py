"""Profiles that follow the UE, for a loop that a tracker closes."""

from typing import ClassVar

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import (
    Array,
    Channel,
    LinkScene,
    euler_axes,
    link_geometry,
    nearest_phases,
    number_field,
    rotation_matrix,
)

_ASIDE = 0.35
"""In beamwidths. A beam tells most about `ϑ` on its flanks, so the beams lie on a ring around the believed place."""
_VAGUE = 2.0
"""In beamwidths: with this std in `ϑ`, a beam is no likelier to reach the UE than a random profile is."""


@attrs.frozen
class Aimed(jf.BeamDesign):
    """Beams around the place where the tracker expects each UE, spread as widely as it is uncertain.

    At least a `random_share` of the profiles are those of `base`, so that a lost UE is found again. That share grows
    with the uncertainty, and without a belief it is all of them. The combiner is that of `base`. With `bits`, each cell
    takes the nearest of `2^bits` phases.
    """

    uses_belief: ClassVar[bool] = True
    random_share: float = number_field(0.25, at_least=0, at_most=1)
    bits: int | None = number_field(None, whole=True, at_least=1, at_most=16)
    base: jf.BeamDesign = jf.component_field(jf.BeamDesign, "random-unstructured")

    def design(self, request: jf.BeamRequest, rng: np.random.Generator) -> jf.Beams:
        beams = self.base.design(request, rng)
        profiles, widths = beams.ris_profiles.copy(), request.ris_array.beamwidths
        targets = [] if request.belief is None else _targets(request, request.belief)
        # A random order keeps the change of aim from passing for a Doppler shift.
        order = rng.permutation(len(profiles))
        for (centre, covariance), transmissions in zip(targets, np.array_split(order, len(targets) or 1), strict=False):
            vagueness = np.sqrt((covariance.diagonal() / widths**2).max()) / _VAGUE
            aimed = transmissions[: int(len(transmissions) * (1 - np.clip(vagueness, self.random_share, 1)))]
            angles = 2 * np.pi * (rng.random() + np.arange(len(aimed)) / max(len(aimed), 1))
            aims = centre + _ASIDE * widths * np.column_stack([np.cos(angles), np.sin(angles)])
            aims += rng.multivariate_normal(np.zeros(2), covariance, len(aimed), check_valid="ignore")
            # Each beam has a phase of its own, or the RIS's path would not vary, and so look like a static one.
            profiles[aimed] = request.ris_array.steering(aims).conj() * np.exp(2j * np.pi * rng.random((len(aimed), 1)))
        if self.bits is not None:
            profiles = nearest_phases(profiles, self.bits)
        return jf.Beams(beams.combiners, profiles)


def _targets(request: jf.BeamRequest, belief: jf.Solution) -> list[tuple[Array, Array]]:
    """`ϑ` and its covariance (2, 2), for each BS and each UE whose place is believed."""
    ue_count, targets = len(belief.ue_positions), []
    if belief.covariance is None:
        belief = attrs.evolve(belief, covariance=np.zeros((len(belief.vector),) * 2))
    assert belief.covariance is not None
    for ue, position in enumerate(belief.ue_positions):
        entries = np.r_[3 * ue : 3 * ue + 3, 3 * ue_count : 3 * ue_count + 6]
        if not np.isfinite(
            [*belief.vector[entries], *(covariance := belief.covariance[np.ix_(entries, entries)]).flat]
        ).all():
            continue
        for bs, angles in zip(request.bs_positions, request.bs_orientations, strict=True):
            rotations = rotation_matrix(np.array(angles)), rotation_matrix(belief.ris_orientation)
            values, slopes, _ = link_geometry(
                np.array(bs), rotations[0], position, belief.ris_position, rotations[1], np.zeros(())
            )
            slopes = slopes[Channel.RIS_COSINES, : LinkScene.POSE.stop]
            slopes[:, LinkScene.ORIENTATION] @= euler_axes(belief.ris_orientation)
            targets.append((values[Channel.RIS_COSINES], slopes @ covariance @ slopes.T))
    return targets
