"""From one row a trial to one row a point."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, unknown_name
from ..model.bounds import CHANNEL_QUANTITIES, QUANTITIES, UE_ORIENTATION
from ..model.fields import checked_array
from . import statistics


def groups(frame: pd.DataFrame, columns: Sequence[str]) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    """The rows of each combination, in their order; all rows if there are no columns."""
    if not columns:
        yield {}, frame
        return
    for places in sorted(frame.groupby(list(columns), sort=False).indices.values(), key=lambda places: places[0]):
        # A slice shares the frame's memory, where iterating over a groupby would copy all of it.
        first, last = places[0], places[-1]
        rows = frame.iloc[first : last + 1] if last - first < len(places) else frame.take(places)
        yield {column: rows[column].iloc[:1].tolist()[0] for column in columns}, rows


def check_quantity(quantity: str) -> None:
    if quantity not in QUANTITIES:
        raise unknown_name("quantity", quantity, QUANTITIES)


def summarise(
    trials: pd.DataFrame, swept: Sequence[str], stage: int | None, bounds: Sequence[str], metrics: Sequence[str]
) -> pd.DataFrame:
    """Rows without errors, as of the bounds alone, give only the bounds and the metrics."""
    has_headings = trials.reindex(columns=[f"error_{UE_ORIENTATION}", f"bound_{UE_ORIENTATION}"]).notna().any(axis=None)
    reported = [name for name in QUANTITIES if has_headings or name != UE_ORIENTATION]
    quantities, prefix = (reported, "") if stage is None else (CHANNEL_QUANTITIES, f"stage{stage}_")
    has_errors = f"{prefix}error_{quantities[0]}" in trials
    if stage is not None and not has_errors:
        raise InputError(f"no pipeline has a channel stage {stage!r}; the estimator is 0, its first refiner 1")
    records = []
    for labels, rows in groups(trials, ["pipeline", *swept]):
        if stage is not None and _lacks_stage(rows, stage):
            continue
        errors = _errors(rows, prefix, quantities) if has_errors else [{}] * len(quantities)
        shared = (_outcomes(rows, prefix) if has_errors else {}) | _means(rows, metrics)
        for quantity, of_errors in zip(quantities, errors, strict=True):
            columns = {"": f"bound_{quantity}"} | {f"_{name}": f"bound_{name}_{quantity}" for name in bounds}
            columns |= {f"_{name}": columns[""] for name in bounds[:1]}
            limits = {suffix: np.sqrt((rows[column] ** 2).mean()) for suffix, column in columns.items()}
            record = labels | {"quantity": quantity, "trials": len(rows)} | of_errors
            record |= {f"bound{suffix}": limit for suffix, limit in limits.items()}
            if has_errors:
                record |= {
                    f"ratio{end}": float(statistics.ratio(of_errors["rmse"], limit)) for end, limit in limits.items()
                }
            records.append(record | shared)
    return pd.DataFrame(records)


def _with_interval(name: str, value: float, resampled: np.ndarray) -> dict[str, float]:
    low, high = statistics.interval(resampled)
    return {name: value, f"{name}_low": low, f"{name}_high": high}


def _errors(rows: pd.DataFrame, prefix: str, quantities: Sequence[str]) -> list[dict[str, Any]]:
    """For each quantity. `rmse_all` is NaN where a trial has neither an answer nor a guess."""
    names = [f"{prefix}error_{quantity}" for quantity in quantities]
    errors = [rows[name].to_numpy(float) for name in names]
    scored = [rows.get(f"clipped_{name}", rows[name]).fillna(rows.get(f"guess_{name}", np.nan)) for name in names]
    differing = [index for index, column in enumerate(scored) if not column.equals(rows[names[index]])]
    columns = [*errors, *(scored[index].to_numpy(float) for index in differing)]
    rmse, resampled = map(np.sqrt, statistics.means(columns, statistics.squares))
    records = []
    for index, column in enumerate(errors):
        of_all = len(errors) + differing.index(index) if index in differing else index
        is_defined = np.nan if scored[index].isna().any() else 1.0
        low, high = statistics.median_interval(column)
        records.append(
            {"failures": int(np.isnan(column).sum()), "failure_rate": np.isnan(column).mean()}
            | _with_interval("rmse", rmse[index], resampled[:, index])
            | _with_interval("rmse_all", is_defined * rmse[of_all], is_defined * resampled[:, of_all])
            | {"median": statistics.percentile(column, 0.5), "median_low": low, "median_high": high}
            | {"p90": statistics.percentile(column, 0.9)}
        )
    return records


def _outcomes(rows: pd.DataFrame, prefix: str) -> dict[str, Any]:
    # Results in format 1 lack the first two.
    stages = rows.reindex(columns=["replaced", "estimator_error_lobes", "stage0_seconds", "stage1_seconds"])
    statuses, of_estimator = rows["status"].value_counts(), stages["stage0_seconds"][stages["stage1_seconds"].notna()]
    return {name: int(statuses.get(name, 0)) for name in ("ok", "ambiguous", "unreliable")} | {
        "median_seconds": rows[f"{prefix}seconds"].astype(float).quantile(0.5),
        "median_estimator_seconds": of_estimator.astype(float).quantile(0.5),
        "replaced": stages["replaced"].sum(min_count=1) / len(rows),
        "estimator_error_lobes": stages["estimator_error_lobes"].quantile(0.5, interpolation="lower"),
    }


def _means(rows: pd.DataFrame, metrics: Sequence[str]) -> dict[str, float]:
    """Over the trials in which each is finite."""
    if not metrics:
        return {}
    mean, resampled = statistics.means([rows[name].where(np.isfinite).to_numpy(float) for name in metrics])
    found = [_with_interval(name, mean[index], resampled[:, index]) for index, name in enumerate(metrics)]
    return {key: value for columns in found for key, value in columns.items()}


def honesty(rows: pd.DataFrame) -> tuple[float, int, int]:
    """Of the `ok` fixes with a std: the RMS of the UE's error over that std, how many are past 4, and their number."""
    ok = rows[rows["status"] == "ok"]
    scores = (ok["error_ue_position_m"] / ok["ue_position_std_m"]).dropna()
    return float(np.sqrt((scores**2).mean())), int((scores > 4).sum()), len(scores)


def outage(trials: pd.DataFrame, swept: Sequence[str], sizes: Any, quantity: str) -> pd.DataFrame:
    check_quantity(quantity)
    if not ((sizes := checked_array(np.atleast_1d(sizes), "the size of an error", ("n",))) > 0).all():
        raise InputError(f"the size of an error must be above 0, not {sizes.min():g}")
    records = []
    for labels, rows in groups(trials, ["pipeline", *swept]):
        for size in sizes.tolist():
            count = int((~(rows[f"error_{quantity}"] <= size)).sum())
            low, high = statistics.share_interval(count, len(rows))
            found = {"probability": count / len(rows), "probability_low": low, "probability_high": high}
            records.append(labels | {"quantity": quantity, "size": size, "trials": len(rows), "over": count} | found)
    return pd.DataFrame(records)


def _lacks_stage(rows: pd.DataFrame, stage: int) -> bool:
    """Whether the pipeline ran, but with no stage after this one."""
    return bool(rows["stage0_seconds"].notna().any() and rows[f"stage{stage + 1}_seconds"].isna().all())


def pair(trials: pd.DataFrame, swept: Sequence[str], names: tuple[str, str], quantity: str) -> pd.DataFrame:
    check_quantity(quantity)
    for name in names:
        if name not in set(trials["pipeline"].unique()):
            raise unknown_name("pipeline", name, trials["pipeline"].unique())
    records = []
    for labels, rows in groups(trials, swept):
        # In an unfinished study one pipeline may have trials that the other lacks.
        each = [rows[rows["pipeline"] == name].set_index("trial")[f"error_{quantity}"] for name in names]
        if not len(errors := pd.concat(each, axis=1, join="inner").to_numpy(float)):
            continue
        failed = np.isnan(errors)
        first, second = np.where(failed, np.inf, errors).T
        both = np.where(failed.any(1, keepdims=True), np.nan, statistics.squares(errors))
        # Two methods that reach the same optimum differ only by rounding.
        wins = np.where(np.isclose(first, second, rtol=1e-6, atol=0), 0.5, first < second)
        mean, resampled = statistics.means([*both.T, wins])
        record = labels | {"quantity": quantity, "trials": len(errors)}
        record |= {"failures_first": int(failed[:, 0].sum()), "failures_second": int(failed[:, 1].sum())}
        record |= {"rmse_first": np.sqrt(mean[0]), "rmse_second": np.sqrt(mean[1])}
        every = np.vstack([mean, resampled])
        for name, values in [
            ("rmse_difference", np.sqrt(every[:, 0]) - np.sqrt(every[:, 1])),
            ("rmse_ratio", np.sqrt(statistics.ratio(every[:, 0], every[:, 1]))),
            ("win_rate", every[:, 2]),
        ]:
            low, high = statistics.interval(values[1:])
            record |= {name: values[0], f"{name}_low": low, f"{name}_high": high}
        records.append(record)
    return pd.DataFrame(records)
