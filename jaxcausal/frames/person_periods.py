"""From a row for each subject, and measurements at any times, to a row for each visit."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, warn
from ..options import few, nearest
from .carrying import Clock, Measurements, flat_table
from .column import Column
from .frame import Data, Levels, Missing, read
from .rounding import as_printed, tie, widen

_CENSORED, _EVENT, _COMPETING = range(3)
_MOST_ROWS = 50_000_000


def person_periods(
    subjects: Data,
    measurements: Data = None,
    *,
    subject: str,
    time: str,
    event: str,
    every: float | None = None,
    end: float | None = None,
    breaks: Sequence[float] | None = None,
    cause: Any = None,
    censored: Any = 0,
    measured_at: str | None = None,
    carry_for: float | None = None,
    origin: str | None = None,
    unit: str | None = None,
    levels: Levels = None,
    missing: Missing = "error",
) -> pd.DataFrame:
    """Cut follow-up into periods, with each measurement as it stood when the period began.

    A period covers (start, stop]. An event on a break is in the period that ends there. A subject
    who is censored on a break has completed that period, and is censored in the next.

    Args:
        subjects: A row for each subject. Its other columns are repeated in each period.
        measurements: Any number of rows for each subject. Each column's last value at or before a
            period's start is carried into it; where there is none, it is missing.
        time, event: When each subject's follow-up ended, and how.
        every: The length of the periods.
        end: With `every`, when the last period ends; later events are ignored. By default it is
            the last break that anyone reaches, or the next if nobody is censored before that.
        breaks: In place of `every`, the periods' bounds, from 0 to the end.
        cause: Where `event` has several causes, the one or more of interest. The rest compete.
        censored: With `cause`, the one or more values that mark censoring; None if none does.
        measured_at: The column of the measurements' times, if it is not named as `time` is.
        carry_for: The greatest age of a value at a period's start. An older one is missing.
        origin: A column of `subjects` with the date or number at which each one's time is 0.
        unit: For dates, that of all the lengths of time: "days", "weeks" or "years".
        missing: "error", or "drop" to leave out the rows with no subject, time or event.

    Returns:
        A new pandas frame, sorted by subject and `visit`, which counts from 1. It has
        `period_start`, `censored`, and with `cause` also `competing`. The `event` column is 0 or 1.
        It and `competing` are missing where `censored` is 1. The column `time` is left out.
    """
    if len({subject, time, event, origin}) < 4:
        raise DataError("subject, time, event and origin must name different columns.")
    table = flat_table(subjects, subject, time, event, origin)
    clock = Clock(table, origin, unit)
    timed = table.copy()
    timed[time] = clock.elapsed(table[time], np.arange(len(table)))
    roles = {"time": time, "event": event}
    frame = read(timed, roles, subject=subject, levels=levels, missing=missing)
    who, names = frame.ids["subject"].labels()
    if len(names) < len(frame):
        repeated = few(names[i] for i in np.flatnonzero(np.bincount(who) > 1))
        raise DataError(
            f"subjects has several rows for subject {repeated}. Keep one for each, and pass what "
            "changes over time as measurements."
        )
    order = np.argsort(who)
    exits = frame[time].numbers(negative=False)[order]
    endings = _endings(frame[event], cause, censored)[order]
    bounds = _bounds(exits, endings, every, end, breaks)
    bounds, exits = np.split(tie(np.append(bounds, exits)), [len(bounds)])

    periods = len(bounds) - 1
    lost = endings == _CENSORED
    reached = np.where(lost, *(np.searchsorted(bounds, exits, side) for side in ("right", "left")))
    lengths = np.clip(reached, 1, periods)
    _check_size(lengths.sum(), "rows")
    final = lengths.max()
    if exits.max() < bounds[final] and lost[lengths == final].any():
        warn(
            f"Nobody is followed to the end of period {final}, at {bounds[final]:g}, so its only "
            "uncensored rows are events and its risk will be overstated. End the periods sooner."
        )
    owner = np.repeat(np.arange(len(names)), lengths)
    period = np.arange(len(owner)) - (np.cumsum(lengths) - lengths)[owner]
    ending = np.where(period + 1 == np.maximum(reached, 1)[owner], endings[owner], -1)

    def indicator(kind: int) -> np.ndarray:
        unseen = ending == _CENSORED
        return np.where(unseen, np.nan, ending == kind) if unseen.any() else 1 * (ending == kind)

    rows = table.iloc[frame.rows[order][owner]].reset_index(drop=True)
    parts = [
        rows[[subject]],
        pd.DataFrame({"visit": period + 1, "period_start": bounds[period]}),
        rows.drop(columns=[subject, time, event]),
        pd.DataFrame({"censored": 1 * (ending == _CENSORED)}),
        pd.DataFrame({} if cause is None else {"competing": indicator(_COMPETING)}, rows.index),
        pd.DataFrame({event: indicator(_EVENT)}),
    ]
    _refuse_clashes([name for part in parts for name in part])
    if measurements is not None:
        at = time if measured_at is None else measured_at
        taken = Measurements(measurements, subject, at, names, frame.rows[order], clock, missing)
        _refuse_clashes([*(name for part in parts for name in part), *taken.table])
        limit = None if carry_for is None else _length("carry_for", carry_for, zero=True)
        parts.insert(3, taken.carried(owner, bounds[period], limit))
    elif measured_at is not None or carry_for is not None:
        raise ValueError("measured_at and carry_for describe measurements, and none are given.")
    return pd.concat(parts, axis=1)


def _endings(column: Column, cause: Any, censored: Any) -> np.ndarray:
    """How each subject's follow-up ended."""
    codes, labels = column.labels()
    if cause is None:
        if len(labels) > 2 or np.ndim(censored) or censored != 0:
            raise DataError(
                f"Column {column.name!r} has {few(labels)}. Name the event of interest with cause= "
                "and the values for censoring with censored=; any others then compete."
            )
        return column.binary().astype(int)

    def places(argument: str, given: Any) -> list[int]:
        found = []
        for value in given if pd.api.types.is_list_like(given) else [given]:
            label = value if value in labels else column.find(value)
            if label not in labels:
                none = " If nobody is censored, pass censored=None." * (argument == "censored")
                raise DataError(
                    f"{argument} names {value!r}, which column {column.name!r} does not have. "
                    f"{nearest(value, labels)}{none}"
                )
            found.append(labels.index(label))
        return found

    wanted, lost = places("cause", cause), places("censored", [] if censored is None else censored)
    if not wanted or set(wanted) & set(lost):
        raise DataError("cause must name one or more values that censored does not.")
    return np.select(
        [np.isin(codes, lost), np.isin(codes, wanted)], [_CENSORED, _EVENT], _COMPETING
    )


def _bounds(
    exits: np.ndarray, endings: np.ndarray, every: Any, end: Any, breaks: Any
) -> np.ndarray:
    if (every is None) == (breaks is None) or (breaks is not None and end is not None):
        raise ValueError("Give either every, with or without end, or breaks.")
    if breaks is not None:
        given = np.asarray(breaks)
        bounds = tie(widen(given)) if given.dtype.kind in "iuf" and given.ndim == 1 else np.zeros(0)
        rising = len(bounds) > 1 and (np.diff(bounds) > 0).all() and np.isfinite(bounds[-1])
        if not rising or bounds[0] != 0:
            raise ValueError(
                "breaks must be finite numbers that rise from 0 to the end of the last period, "
                f"such as [0, 90, 365]; got {breaks!r}."
            )
        return bounds

    every = _length("every", every)
    last = exits.max() if end is None else _length("end", end)
    _check_size(last / every, "periods")
    periods = max(int(np.ceil(as_printed(np.asarray(last / every)))), 1)
    bounds = as_printed(every * np.arange(periods + 1))
    if end is not None:
        return np.append(bounds[:-1], last)
    bounds, exits = np.split(tie(np.append(bounds, exits)), [len(bounds)])
    # Censoring in a period that nobody completes would leave it nothing but events.
    if exits.max() >= bounds[-1] or not (exits[endings == _CENSORED] >= bounds[-2]).any():
        return bounds
    if periods == 1:
        raise DataError(
            f"every={every:g} is longer than the longest follow-up, {last:g}. Give it in the same "
            "unit as the times."
        )
    if later := np.sum((endings != _CENSORED) & (exits > bounds[-2])):
        warn(
            f"The periods end at {bounds[-2]:g}, since nobody completes another; {later:,} later "
            "events are left out. Pass end= to choose the end yourself."
        )
    return bounds[:-1]


def _length(argument: str, value: Any, zero: bool = False) -> float:
    number = isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)
    if not number or not (0 < value < np.inf or (zero and value >= 0)):
        raise ValueError(
            f"{argument} must be a positive number, in the unit of the times; got {value!r}."
        )
    return widen(np.asarray(value)).item()


def _check_size(count: float, what: str) -> None:
    if count > _MOST_ROWS:
        raise DataError(
            f"There would be {count:,.0f} {what}, and the limit is {_MOST_ROWS:,}. Use longer "
            "periods, in the same unit as the times."
        )


def _refuse_clashes(names: list[Any]) -> None:
    columns = pd.Index(names, tupleize_cols=False)
    if columns.has_duplicates:
        raise DataError(
            f"The result would have two columns named {few(columns[columns.duplicated()].unique())}"
            ". Rename or drop one: subjects and measurements may share only the subject and the "
            "time, and visit, period_start, censored and competing are the new columns' names."
        )
