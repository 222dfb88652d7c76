"""The lines of sight that a perfect estimator would report."""

import numpy as np

from ..model.layout import Channel
from ..model.links import LinkMap
from ..model.path import Path
from .knowledge import true_factors
from .scenario import Scenario


def true_paths(scenario: Scenario, bs: int = 0, ue: int = 0) -> list[Path]:
    """Those that are not blocked. With curved waves, the path of a surveyed RIS has the UE's range."""
    realization, scene, setup = scenario.realization, scenario.scene, scenario.realization.truth
    is_heard, period = realization.line_of_sight_gains[bs, ue] != 0, setup.bands[ue].delay_period
    is_curved, has_directions = (
        true_factors(realization.effects, setup).wavefront is not None,
        setup.measurable[Channel.DIRECT_COSINES].any(),
    )
    paths, shifts = [], realization.line_of_sight_dopplers
    dopplers = [None] * len(is_heard) if shifts is None else shifts[bs, ue]
    for ris, alone in enumerate(setup.by_ris):
        channel = LinkMap(setup, [(bs, ue, ris)]).geometry(scene.parameters(setup), curved=True).parameters[0]
        at_ue = channel[Channel.UE_COSINES].reshape(2, -1) if setup.antennas.at_ue.any() else [None] * 2
        if not ris and is_heard[0]:
            at_bs = channel[Channel.DIRECT_COSINES] if has_directions else None
            paths.append(
                Path(
                    bs_cosines=at_bs,
                    delay=channel[Channel.DIRECT_DELAY] % period,
                    doppler=dopplers[0],
                    ue_cosines=at_ue[0],
                    line_of_sight=True,
                )
            )
        if is_heard[1 + ris]:
            distance = float(np.linalg.norm(scene.ue_positions[ue] - scene.ris_positions[setup.face_owners[ris]]))
            paths.append(
                Path(
                    bs_cosines=channel[Channel.REFLECTED_COSINES] if has_directions else None,
                    delay=channel[Channel.REFLECTED_DELAY] % period,
                    ris_cosines=channel[Channel.RIS_COSINES],
                    ris_index=ris,
                    ue_range=distance if is_curved and alone.departure_is_known else None,
                    doppler=dopplers[1 + ris],
                    ue_cosines=at_ue[1],
                    line_of_sight=True,
                )
            )
    return paths
