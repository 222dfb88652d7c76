"""Captures that hold paths in place of samples: the `path_*` keys."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..errors import InputError
from ..model.bare import ALL_AROUND
from ..model.estimates import ChannelEstimate, LinkEstimate
from ..model.fields import Array
from ..model.geometry import wrap
from ..model.layout import OF_DIRECT_PATH, OF_PLANE_WAVES, SEEN_OF_CHANNEL, Seen
from ..model.path import NO_RIS, Path
from ..model.setup import Setup
from ..options import from_si, to_si
from ..toolkit.algebra import pick
from ..toolkit.scene.drawing import in_front
from ..toolkit.scene.evidence import Evidence, root_from
from ..toolkit.select.lines_of_sight import WRAPPED
from .axes import Fields

DELAY = "path_delay_s"
_VALUES = {
    DELAY: ("path_delay_std_s", [Seen.DELAY]),
    "path_bs_azimuth_deg": ("path_bs_azimuth_std_deg", [0]),
    "path_bs_elevation_deg": ("path_bs_elevation_std_deg", [1]),
    "path_ue_azimuth_deg": ("path_ue_azimuth_std_deg", [Seen.UE_COSINES.start]),
    "path_ue_elevation_deg": ("path_ue_elevation_std_deg", [Seen.UE_COSINES.start + 1]),
    "path_ris_cosines": ("path_ris_cosines_std", [*np.r_[Seen.RIS_COSINES]]),
}
"""For each key: that of its stds, and its entries of `Seen`."""
_INDICES = ("path_bs_index", "path_ue_index", "path_ris_index")
_POWER, _CORRELATION = "path_power_db", "path_correlation"
KEYS = [*_VALUES, *(std for std, _ in _VALUES.values()), *_INDICES, _POWER, _CORRELATION]
_MAX_PATHS = 300
"""On one link. No estimator resolves more."""


class PathList(NamedTuple):
    values: Array
    stds: Array
    """(P, 13) with NaN for what is not given. Directions at a BS or a UE are an azimuth and an elevation."""
    owners: Array
    """(P, 3) each path's BS, UE and RIS."""
    gains: Array
    correlation: Array | None
    """Among the given values, path by path."""

    def measures(self, entries: Any) -> bool:
        return bool(np.isfinite(self.values[:, entries]).any())


def read_paths(fields: Fields) -> PathList:
    count = len(fields.array(DELAY, {"P": None}, finite=False))
    values, stds = np.full((2, count, Seen.SIZE), np.nan)
    for key, (std_key, entries) in _VALUES.items():
        if key not in fields:
            if std_key in fields:
                raise InputError(f"{std_key} is given without {key}; give that too")
            continue
        layout = {"P": count, "values": len(entries)}
        values[:, entries] = to_si(key, fields.array(key, layout, finite=False))
        if std_key not in fields:
            raise InputError(
                f"{std_key} is missing; each kind of value needs its std, as one number or one for each path"
            )
        stds[:, entries] = to_si(std_key, fields.array(std_key, {}, layout, {"P": count, "values": 1}, finite=False))
        if np.isinf(values[:, entries]).any():
            raise InputError(f"{key} holds infinity; give numbers, or NaN for what is not measured")
        if not ((stds > 0) & (stds < np.inf))[:, entries][np.isfinite(values[:, entries])].all():
            raise InputError(f"{std_key} must be above 0 and finite wherever {key} has a value")
    if np.nanmax(abs(values[:, Seen.DELAY]), initial=0) >= 1:
        raise InputError(f"{DELAY} is a second or more, which looks like ns or m; give it in s")
    if np.nanmax(abs(values[:, Seen.RIS_COSINES]), initial=0) > 2.1:
        raise InputError("path_ris_cosines passes 2, but each is the sum of two direction cosines; check the unit")
    for azimuth in (Seen.BS_COSINES.start, Seen.UE_COSINES.start):
        # Past the pole, the same direction has the opposite azimuth.
        elevations = wrap(values[:, azimuth + 1], math.tau)
        is_over = abs(elevations) > math.pi / 2
        values[:, azimuth] += math.pi * is_over
        values[:, azimuth + 1] = np.where(is_over, np.sign(elevations) * math.pi - elevations, elevations)
    owners = np.column_stack(
        [fields.array(key, {"P": count}) if key in fields else np.zeros(count) for key in _INDICES]
    )
    for key, column in zip(_INDICES, owners.T, strict=True):
        if (column % 1).any() or column.min() < 0 or column.max() > count:
            raise InputError(f"{key} must hold whole numbers that count from 0")
    owners[np.isnan(values[:, Seen.RIS_COSINES]).all(1), 2] = NO_RIS
    size = int(np.isfinite(values).sum())
    return PathList(
        values,
        stds,
        owners.astype(int),
        np.nan_to_num(10 ** (fields.array(_POWER, {"P": count}, finite=False) / 20))
        if _POWER in fields
        else np.zeros(count),
        fields.array(_CORRELATION, {"rows": size, "columns": size}) if _CORRELATION in fields else None,
    )


def estimates_of(paths: PathList, setup: Setup) -> tuple[LinkEstimate, ...]:
    """For every link of the set-up."""
    for key, column, count in zip(
        _INDICES, paths.owners.T, (setup.bs_count, setup.ue_count, setup.ris_count), strict=True
    ):
        if column.max() >= count:
            raise InputError(f"{key} holds {column.max()}, but there are {count} of them, counted from 0")
    is_given, estimates = np.isfinite(paths.values), []
    for bs, ue in np.ndindex(setup.bs_count, setup.ue_count):
        of_link = np.flatnonzero((paths.owners[:, :2] == (bs, ue)).all(1) & is_given.any(1))
        if len(of_link) > _MAX_PATHS:
            raise InputError(f"{DELAY} has {len(of_link)} paths on one link; keep the {_MAX_PATHS} strongest")
        candidates = [_candidate(paths, of_link, setup.bands[0].delay_period)] if len(of_link) else []
        estimates.append(LinkEstimate(bs, ue, candidates, "" if candidates else "the list has no path"))
    return tuple(estimates)


def _candidate(paths: PathList, own: Array, period: float) -> ChannelEstimate:
    values, is_given = paths.values[own], np.isfinite(paths.values)
    rows = (np.cumsum(is_given).reshape(is_given.shape) - 1)[own][is_given[own]]
    try:
        root = np.eye(len(rows)) if paths.correlation is None else np.linalg.cholesky(pick(paths.correlation, rows))
    except np.linalg.LinAlgError:
        raise InputError(f"{_CORRELATION} must be positive definite") from None
    errors, found = np.zeros((*values.shape, len(rows))), []
    errors[is_given[own]] = paths.stds[own][is_given[own], None] * root
    delays = np.nan_to_num(values[:, Seen.DELAY])
    lags = ((delays - delays[paths.gains[own].argmax()]) / period + WRAPPED) % 1
    for index, (seen, ris) in enumerate(zip(np.nan_to_num(values), paths.owners[own, 2].tolist(), strict=True)):
        at_bs, at_ue = (seen[end] if paths.measures(end) else None for end in (Seen.BS_COSINES, Seen.UE_COSINES))
        by_ris: dict[str, Any] = {} if ris == NO_RIS else {"ris_cosines": seen[Seen.RIS_COSINES], "ris_index": ris}
        is_first = index == np.where(paths.owners[own, 2] == ris, lags, np.inf).argmin()
        found.append(
            Path(
                bs_cosines=at_bs,
                ue_cosines=at_ue,
                delay=seen[Seen.DELAY],
                gain=paths.gains[own[index]],
                error_root=errors[index],
                line_of_sight=bool(is_first),
                **by_ris,
            )
        )
    candidate = ChannelEstimate(paths=found)
    riss, entries = candidate.entries
    of_leads = np.zeros((len(entries), len(rows)))
    for row, (ris, entry) in enumerate(zip(riss, entries, strict=True)):
        if lead := candidate.straight_paths.get(NO_RIS if OF_DIRECT_PATH[entry] else ris):
            of_leads[row] = errors[found.index(lead), SEEN_OF_CHANNEL[entry]]
    shown, information = np.flatnonzero(of_leads.any(1)), np.zeros((len(entries),) * 2)
    information[np.ix_(shown, shown)] = (inverse := root_from(of_leads[shown])).T @ inverse
    return candidate.replace(information=information)


def path_variables(setup: Setup, links: Sequence[Evidence]) -> dict[str, Any]:
    """The keys for each link's best candidate. A flat array's cosines become an azimuth and an elevation."""
    values, covariances, owners = [], [], [route[:3] for link in links for route in link.routes]
    for link in links:
        seen, slopes = link.by_path(), np.tile(np.eye(Seen.SIZE), (len(link.routes), 1, 1))
        seen[:, np.setdiff1d(np.arange(Seen.SIZE), OF_PLANE_WAVES)] = np.nan
        for array, end in ((setup.bs_array, Seen.BS_COSINES), (setup.ue_array, Seen.UE_COSINES)):
            if array.is_flat and link.measured[:, end].any():
                if not link.measured[:, end].any(0).all():
                    raise InputError("a line of antennas measures a cone, and no azimuth, so its paths cannot be saved")
                vectors = in_front(array, np.nan_to_num(seen[:, end]))
                seen[:, end] = np.where(np.isnan(seen[:, end]), np.nan, ALL_AROUND.directions(vectors))
                along = np.concatenate(
                    [-vectors[:, None, 1:] / vectors[:, None, :1], np.tile(np.eye(2), (len(seen), 1, 1))], 1
                )
                slopes[:, end, end] = ALL_AROUND.direction_slopes(vectors) @ along
        paths, stated = np.nonzero(np.isfinite(seen))
        chain = slopes[paths[:, None], stated[:, None], link.entries] * (paths[:, None] == link.paths)
        values.append(seen)
        covariances.append(chain @ link.covariance @ chain.T)
    table, covariance = np.concatenate(values), block_diag(*covariances)
    stds, spreads = np.full(table.shape, np.nan), np.sqrt(covariance.diagonal())
    stds[np.isfinite(table)] = spreads
    variables = dict(zip(_INDICES, np.maximum(owners, 0).T, strict=True))
    variables[_CORRELATION] = (covariance / np.outer(spreads, spreads) + 1e-10 * np.eye(len(spreads))) / (1 + 1e-10)
    for key, (std_key, entries) in _VALUES.items():
        if key == DELAY or np.isfinite(table[:, entries]).any():
            given = entries[0] if len(entries) == 1 else entries
            variables |= {key: from_si(key, table[:, given]), std_key: from_si(std_key, stds[:, given])}
    return variables
