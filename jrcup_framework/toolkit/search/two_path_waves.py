"""The scores of spherical waves and of squint for two plane paths, at a fraction of the general fit's cost."""

from collections.abc import Sequence

import numpy as np

from ...model.capture import Link
from ...model.effect import Factors
from ...model.estimates import ChannelEstimate
from ...model.fields import Array
from ...model.geometry import link_geometry, rotation_matrix
from ...model.layout import Channel, Place
from ...model.scene import Solution
from ...model.setup import Setup
from ...model.spherical_waves import SphericalWaves
from ...model.waves import Accuracy, Waves
from ..algebra import unit
from ..signal.samples import WhitenedSamples, whitened

_WORTH_FITTING = 2.5
"""Nats, to first order. The full fit asks for 4, and where the effect is absent this is passed one time in 80."""
_MAX_SOLUTIONS = 4


def hints_at_real_waves(
    setup: Setup, links: Sequence[tuple[Link, ChannelEstimate]], solutions: Sequence[Solution]
) -> bool:
    """Whether spherical waves or squint, in one of the solutions, would explain the samples better than plane waves."""
    waves = Waves(setup, SphericalWaves().apply(Factors.of(setup), {}, setup), Accuracy(1.0, 1.0))
    for solution in solutions[:_MAX_SOLUTIONS]:
        placed = [
            link
            for link, own in links
            if own.direct_found and own.reflected_found and np.isfinite(solution.ue_positions[link.ue_index]).all()
        ]
        if placed and np.sum([_gains(whitened(link), waves, solution) for link in placed], 0).max() > _WORTH_FITTING:
            return True
    return False


def _gains(samples: WhitenedSamples, waves: Waves, solution: Solution) -> Array:
    """The log-likelihood ratios (2,) of curvature and of squint, `2 Re δᴴr − |δ|²`, to first order.

    δ is the effect's change of the signal, less what the paths' own parameters can take up. The curvature is that of
    each array on its own, so that δ is a sum of outer products.
    """
    setup, bs, ue, ris = samples.setup, samples.bs_index, solution.ue_positions[samples.ue_index], solution.ris_position
    station, rotation = setup.bs_positions[bs], rotation_matrix(solution.ris_orientation)
    channel = link_geometry(
        station, setup.bs_rotations[bs], ue, ris, rotation, solution.clock_biases[samples.ue_index]
    ).parameters
    at_bs, ris_cosines, arrival = (
        channel[Channel.AT_BS].reshape(2, -1),
        channel[Channel.RIS_COSINES],
        channel[Channel.ARRIVAL_COSINES],
    )
    cosines, (direct_range, outgoing, incoming) = (
        at_bs[:, Place.BS_COSINES],
        np.linalg.norm([ue - station, ris - station, ue - ris], axis=1),
    )

    # Each factor has the rows: value, derivatives, the change by curvature, and the change by squint.
    space, time = samples.bs.derivatives(cosines), samples.ris.derivatives(ris_cosines)
    bent = waves.response(setup.bs_array, cosines, 1 / np.array([direct_range, outgoing]))[0] @ samples.bs.weights.T
    space = np.concatenate([space, bent - space[:, :1], cosines[:, None] @ space[:, 1:]], 1).reshape(10, -1)
    on_ris = waves.response(
        setup.ris_array, np.array([arrival, ris_cosines - arrival]), 1 / np.array([incoming, outgoing])
    )
    time = np.vstack(
        [np.ones(time.shape[1]), time, samples.ris.weights @ on_ris[0, :, 0].prod(0) - time[0], ris_cosines @ time[1:]]
    )
    band = samples.band.response(at_bs[:, Place.DELAY])[:, None] * np.array(
        [np.ones(len(setup.subcarrier_offsets)), setup.subcarrier_offsets / setup.carrier]
    )
    time, band, space = time[_TIME], band.reshape(4, -1)[_BAND], space[_SPACE]

    pilots, to_ris = samples.pilots, unit(space[_REFLECTED])
    over_samples = (
        (time.conj() * pilots.over_time[:, None]) @ time.T * ((band.conj() * pilots.over_band[:, None]) @ band.T)
    ).sum(0)
    filtered = (time.conj()[:, None] @ np.tensordot(band.conj(), samples.matched, 1))[:, 0]
    # The noise along the RIS's direction and across it, from what the two paths' time-band signals leave.
    taken = filtered[_PATHS].T @ np.linalg.solve(over_samples[_PATHS, _PATHS], filtered[_PATHS]).conj()
    left = (samples.covariance - taken) / pilots.used
    along = np.vdot(to_ris, left @ to_ris).real
    across = max((left.trace().real - along) / max(samples.rank - 1, 1), samples.noise_floor)
    weighted = (space - (1 - across / max(along, across)) * np.outer(space @ to_ris.conj(), to_ris)).conj() / across
    gram, matched = over_samples * (weighted @ space.T), (weighted * filtered).sum(1)

    gains = np.linalg.solve(gram[_PATHS, _PATHS], matched[_PATHS])
    mixing = _MIXING * gains[_OWNER]
    information = 2 * (mixing.conj() @ gram @ mixing.T).real
    ascent = 2 * (mixing.conj() @ (matched - gram[:, _PATHS] @ gains)).real
    own, effects = slice(-2), slice(-2, None)
    scale = np.sqrt(information.diagonal()[own, None] + 1e-300)
    shares = (
        np.linalg.solve(
            information[own, own] / scale / scale.T + 1e-12 * np.eye(len(scale)), information[own, effects] / scale
        )
        / scale
    )
    return (
        ascent[effects]
        - ascent[own] @ shares
        - (information[effects, effects] - information[effects, own] @ shares).diagonal() / 2
    )


# The columns, each as (path, row of time, row of band, row of space), and the real parameter that each belongs to.
_COLUMNS = {
    "gains": [(0, 0, 0, 0), (1, 1, 2, 5)],
    "direct": [(0, 0, 0, 1), (0, 0, 0, 2), (0, 0, 1, 0)],
    "reflected": [(1, 1, 2, 6), (1, 1, 2, 7), (1, 1, 3, 5), (1, 2, 2, 5), (1, 3, 2, 5)],
    "curvature": [(0, 0, 0, 3), (1, 1, 2, 8), (1, 4, 2, 5)],
    "squint": [(0, 0, 1, 4), (1, 1, 3, 9), (1, 5, 3, 5)],
}
_OWNER, _TIME, _BAND, _SPACE = np.concatenate(list(_COLUMNS.values())).T
_PATHS, _REFLECTED = slice(0, 2), 1
_GROUP = np.repeat(list(_COLUMNS), [len(columns) for columns in _COLUMNS.values()])
_EACH = np.eye(len(_GROUP)) * np.where(_BAND % 2, 1j, 1)
"""A delay's derivative is the band's slope times j."""
_MIXING = np.vstack(
    [
        1j * _EACH[_PATHS],
        _EACH[np.isin(_GROUP, ["gains", "direct", "reflected"])],
        _GROUP == "curvature",
        _GROUP == "squint",
    ]
)
