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
    trials: pd.DataFrame, swept: Sequence[str], stage: int | None, bounds: Sequence[str] = ()
) -> pd.DataFrame:
    has_headings = trials.reindex(columns=[f"error_{UE_ORIENTATION}", f"bound_{UE_ORIENTATION}"]).notna().any(axis=None)
    reported = [name for name in QUANTITIES if has_headings or name != UE_ORIENTATION]
    quantities, prefix = (reported, "") if stage is None else (CHANNEL_QUANTITIES, f"stage{stage}_")
    columns = [f"{prefix}error_{quantity}" for quantity in quantities]
    if columns[0] not in trials:
        raise InputError(f"no pipeline has a channel stage {stage!r}; the estimator is 0, its first refiner 1")
    records = []
    for labels, rows in groups(trials, ["pipeline", *swept]):
        if stage is not None and _lacks_stage(rows, stage):
            continue
        errors, statuses = [rows[column].to_numpy(float) for column in columns], rows["status"].value_counts()
        mean, resampled = statistics.means(errors, statistics.squares)
        # Results in format 1 lack these columns.
        stages = rows.reindex(columns=["replaced", "estimator_error_lobes"])
        credit = {
            "replaced": stages["replaced"].sum(min_count=1) / len(rows),
            "estimator_error_lobes": stages["estimator_error_lobes"].quantile(0.5, interpolation="lower"),
        }
        for index, quantity in enumerate(quantities):
            column, rmse = errors[index], np.sqrt(mean[index])
            bound, *further = (
                np.sqrt((rows[f"bound_{own}{quantity}"] ** 2).mean())
                for own in ["", *(f"{name}_" for name in bounds[1:])]
            )
            low, high = statistics.interval(np.sqrt(resampled[:, index]))
            records.append(
                labels
                | {
                    "quantity": quantity,
                    "trials": len(rows),
                    "failures": int(np.isnan(column).sum()),
                    "failure_rate": np.isnan(column).mean(),
                    "rmse": rmse,
                    "rmse_low": low,
                    "rmse_high": high,
                    "bound": bound,
                    "ratio": float(statistics.ratio(rmse, bound)),
                    "median": statistics.percentile(column, 0.5),
                    "p90": statistics.percentile(column, 0.9),
                    **{name: int(statuses.get(name, 0)) for name in ("ok", "ambiguous", "unreliable")},
                    "median_seconds": rows[f"{prefix}seconds"].astype(float).quantile(0.5),
                    **credit,
                    **_over_all_trials(rows, f"{prefix}error_{quantity}", (rmse, low, high)),
                }
                | {f"bound_{name}": own for name, own in zip(bounds, [bound, *further], strict=False)}
                | {
                    f"ratio_{name}": float(statistics.ratio(rmse, own))
                    for name, own in zip(bounds, [bound, *further], strict=False)
                }
            )
    return pd.DataFrame(records)


def _over_all_trials(rows: pd.DataFrame, column: str, of_answered: tuple[float, float, float]) -> dict[str, float]:
    """`rmse_all` and its interval. NaN where a trial has neither an answer nor a guess."""
    names, errors = ("rmse_all", "rmse_all_low", "rmse_all_high"), rows[column]
    if errors.notna().all():
        return dict(zip(names, of_answered, strict=True))
    errors = errors.fillna(rows.get(f"guess_{column}", np.nan))
    if errors.isna().any():
        return dict.fromkeys(names, np.nan)
    mean, resampled = statistics.means([errors.to_numpy(float)], statistics.squares)
    return dict(zip(names, (np.sqrt(mean[0]), *statistics.interval(np.sqrt(resampled[:, 0]))), strict=True))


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
