"""Measurements at irregular times, carried forward to chosen ones on each subject's own clock."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..errors import DataError, warn
from ..options import few
from .follow_up import DAYS, as_dates
from .frame import Data, Missing, read
from .rounding import tie
from .source import Source
from .tidy import tidy


def flat_table(data: Data, *needed: Any) -> pd.DataFrame:
    """The data with the `needed` names among their columns, though they were in the index."""
    source = Source(data)
    if source.blocks:
        raise DataError(f"Column {few(source.blocks)} must have one value for each row.")
    table = source.table.copy()
    for name in needed:
        if name is not None:
            column: Any = source.get(name)
            table[name] = column.array
    return table.rename_axis([None] * table.index.nlevels)


class Clock:
    """Time since each subject's origin, which is 0 unless a column gives it."""

    def __init__(self, subjects: pd.DataFrame, origin: Any, unit: str | None) -> None:
        self._origin = None if origin is None else _dated(subjects[origin])
        self._has_dates = types.is_datetime64_any_dtype(self._origin)
        if self._has_dates and unit not in DAYS:
            raise ValueError(
                f"With dates in {origin!r}, unit must say what the lengths of time are in: "
                f"{few(DAYS)}; got {unit!r}."
            )
        if unit is not None and not self._has_dates:
            raise ValueError("unit is for dates. Name the column of dates of entry with origin=.")
        self._unit = pd.Timedelta(days=DAYS[unit or "days"])

    def elapsed(self, column: pd.Series, rows: np.ndarray) -> Any:
        """`rows` has each value's subject, as a position in their table.

        Beside an origin of dates, numbers are taken to be durations already.
        """
        column = _dated(column)
        if not types.is_datetime64_any_dtype(column):
            if self._origin is None or self._has_dates:
                return column.array
            times, origins = (tidy(c.name, c, c.index).numbers() for c in (column, self._origin))
            # The difference of two calendar years has their rounding, which is far above its own.
            return np.round(times - origins[rows], 10)
        if self._origin is None or not self._has_dates:
            raise DataError(
                f"Column {column.name!r} holds dates. Name the subjects' column of dates of entry "
                "with origin=, and pass unit=."
            )
        origin = self._origin.iloc[rows]
        if (origin.dt.tz is None) != (column.dt.tz is None):
            raise DataError(
                f"Of {column.name!r} and {origin.name!r}, only one has a time zone. Give the other "
                "one with .dt.tz_localize(zone), or remove it with tz_localize(None)."
            )
        if origin.dt.tz is not None:  # by the local clock, so that summer time keeps days whole
            column = column.dt.tz_convert(origin.dt.tz).dt.tz_localize(None)
            origin = origin.dt.tz_localize(None)
        return (column.array - origin.array) / self._unit


def _dated(column: pd.Series) -> pd.Series:
    dates = as_dates(column)
    return column if dates is None else dates


class Measurements:
    """Those of the subjects in `names`, whose positions in their own table are `rows`."""

    def __init__(
        self,
        data: Data,
        subject: Any,
        at: Any,
        names: Sequence[Any],
        rows: np.ndarray,
        clock: Clock,
        missing: Missing,
    ) -> None:
        try:
            table = flat_table(data, subject, at)
        except DataError as error:
            raise DataError(
                f"In measurements: {error} They need the subject's column, and one of times that "
                "measured_at= names."
            ) from None
        identified = read(table, {}, subject=subject, missing=missing)
        codes, labels = identified.ids["subject"].labels()
        place = {name: number for number, name in enumerate(names)}
        who = np.array([place.get(label, -1) for label in labels])[codes]
        if (who < 0).all():
            raise DataError(
                f"No {subject!r} in measurements ({few(labels, 3)}) is one in subjects "
                f"({few(names, 3)}). Give both columns the same type and spelling."
            )
        table, who = table.iloc[identified.rows[who >= 0]].copy(), who[who >= 0]
        table[at] = clock.elapsed(table[at], rows[who])
        frame = read(table, {"measured_at": at}, missing=missing)
        self.table = table.iloc[frame.rows].drop(columns=[subject, at]).reset_index(drop=True)
        self._who, self._times, self._names = who[frame.rows], frame[at].numbers(), names

    def carried(self, who: np.ndarray, times: np.ndarray, limit: float | None) -> pd.DataFrame:
        """For each subject and time, each column's last value, if it is no older than `limit`."""
        moments, rank = np.unique(tie(np.append(self._times, times)), return_inverse=True)
        keys = np.append(self._who, who) * len(moments) + rank
        taken, asked = np.split(keys, [len(self._who)])
        order = np.argsort(taken, kind="stable")
        columns, early = {}, {}
        for name, column in self.table.items():
            rows = order[~tidy(name, column, column.index).missing[order]]
            self._refuse_conflicts(column, rows, taken[rows])
            latest = np.append(-1, rows)[np.searchsorted(taken[rows], asked, "right")]
            latest = np.where((latest >= 0) & (self._who[latest] == who), latest, -1)
            if (latest < 0).any():
                early[name] = np.unique(who[latest < 0])
            if limit is not None:
                ages = moments[asked % len(moments)] - moments[rank[latest]]
                ages = tie(np.append(ages, limit))
                latest = np.where(ages[:-1] <= ages[-1], latest, -1)
            columns[name] = column.reindex(latest).reset_index(drop=True)
        if early:
            lacking = np.unique(np.concatenate(list(early.values())))
            warn(
                f"Subject {few(self._names[i] for i in lacking)} has no value of {few(early)} by "
                "time 0, so it is missing until one is measured. A later value is never carried "
                "back: to use one as the baseline, set its time to 0."
            )
        return pd.DataFrame(columns, pd.RangeIndex(len(who)))

    def _refuse_conflicts(self, column: pd.Series, rows: np.ndarray, keys: np.ndarray) -> None:
        codes = pd.factorize(column)[0][rows]
        if (differs := (np.diff(keys) == 0) & (np.diff(codes) != 0)).any():
            names = few(self._names[i] for i in np.unique(self._who[rows[1:][differs]]))
            raise DataError(
                f"Column {column.name!r} has different values at the same time, for subject "
                f"{names}. Keep one measurement, or their mean."
            )
