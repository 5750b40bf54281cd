"""Splitting follow-up where a calendar period ends."""

import datetime
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..errors import DataError
from ..options import check_choice
from .column import Column
from .frame import Data, Levels, Missing, read
from .rounding import tie, widen
from .source import Source

DAYS = {"days": 1.0, "weeks": 7.0, "years": 365.25}


def split_follow_up(
    data: Data,
    *,
    start: str,
    stop: str,
    events: str,
    at: Any,
    period: str = "period",
    time: str = "person_time",
    unit: str = "years",
    levels: Levels = None,
    missing: Missing = "error",
) -> pd.DataFrame:
    """Cut each span of follow-up at a calendar cut-off, for calendar period as an instrument.

    A row covers (`start`, `stop`] and has its `events` at `stop`. One that straddles the cut-off
    becomes two, with the events in the later. An event exactly at the cut-off belongs to the
    earlier period, in which its person-time was spent.

    Args:
        start, stop: Columns of numbers (such as 1995.5) or of dates.
        at: The cut-off, of the same kind. One with no time zone is read in that of the columns.
        period: The name of a new column: 0 before the cut-off and 1 after.
        time: The name of a new column with each piece's length.
        unit: For dates, that column's unit: "years" (of 365.25 days), "weeks" or "days".

    Returns:
        A new pandas frame in the caller's order. Other columns and the index are repeated.
    """
    check_choice("unit", unit, DAYS)
    source = Source(data)
    for name in {period, time} & set(source.names):
        raise DataError(f"The data already have a column {name!r}. Choose another name for it.")
    table = source.table.copy()
    for name in (start, stop):
        if (dates := as_dates(source.get(name))) is not None:
            table[name] = dates.array
    dated = all(types.is_datetime64_any_dtype(table.get(name)) for name in (start, stop))
    if not isinstance(at, str | datetime.date | np.datetime64 if dated else Real) or pd.isna(at):
        kind = "a date, such as '1996-01-01'" if dated else "a number (or the columns dates)"
        raise DataError(f"For the columns {start!r} and {stop!r}, at must be {kind}; got {at!r}.")
    cut = _moment(at, table[start], table[stop]) if dated else widen(np.asarray(at)).item()
    numeric = table.copy()
    if dated:
        for name in (start, stop):
            numeric[name] = (table[name] - cut) / pd.Timedelta(days=DAYS[unit])
    roles = {"start": start, "stop": stop, "events": events}
    frame = read(numeric, roles, levels=levels, missing=missing)
    origin = 0 if dated else cut
    times = tie(np.concatenate([[origin], frame[start].numbers(), frame[stop].numbers()]))
    begin, end = np.split(times[1:] - times[0], 2)
    length = Column(stop, frame.index, end - begin)
    length.refuse(end < begin, f"values before {start!r}", "Follow-up cannot run backwards.")

    rows = np.repeat(np.arange(len(frame)), 1 + ((begin < 0) & (end > 0)))
    second = np.append(False, rows[1:] == rows[:-1])
    first = np.append(second[1:], False)
    pieces = table.iloc[frame.rows[rows]].copy()
    for name, moved in ((start, second), (stop, first)):
        kept = pieces[name] if dated else pd.Series(frame[name].numbers()[rows], pieces.index)
        there = cut.tz_convert(kept.dt.tz) if dated and cut.tz else cut
        if dated and there != there.floor("s"):
            kept = kept.dt.as_unit("ns")
        pieces[name] = kept.mask(moved, there).array
    pieces[events] = np.where(first, 0, event_counts(frame[events])[rows])
    pieces[period] = (~first & (end[rows] > 0)).astype(int)
    pieces[time] = np.where(first, 0, end[rows]) - np.where(second, 0, begin[rows])
    return pieces


def as_dates(column: Any) -> pd.Series | None:
    """The column as pandas' own dates, if it holds dates of any kind."""
    if not isinstance(column, pd.Series) or isinstance(column.dtype, pd.DatetimeTZDtype):
        return None
    if column.dtype.kind not in "OM" or types.is_datetime64_dtype(column.dtype):
        return None
    cells = column.astype(object).where(column.notna(), None)
    if types.infer_dtype(cells) not in ("date", "datetime"):
        return None
    zones = {str(getattr(cell, "tzinfo", None)) for cell in cells.dropna()}
    if len(zones) > 1 and "None" in zones:
        raise DataError(
            f"Only some dates in {column.name!r} have a time zone. Give all or none one."
        )
    return pd.to_datetime(cells, utc=len(zones) > 1)


def _moment(at: Any, start: pd.Series, stop: pd.Series) -> pd.Timestamp:
    """The cut-off, such that it can be compared with both columns."""
    try:
        cut = pd.Timestamp(at)
    except ValueError:
        raise DataError(f"at must be a date, such as '1996-01-01'; got {at!r}.") from None
    zones = [column.dt.tz for column in (start, stop)]
    if zones.count(None) == 1 or (zones[0] is None and cut.tz is not None):
        raise DataError(
            f"Of {start.name!r}, {stop.name!r} and at, only some have a time zone. Give the "
            "columns one with .dt.tz_localize(zone), or remove it with tz_localize(None)."
        )
    if zones[0] is None or cut.tz is not None:
        return cut
    moments = {cut.tz_localize(zone, ambiguous="NaT", nonexistent="NaT") for zone in zones}
    if len(moments) > 1 or pd.NaT in moments:
        raise DataError(
            f"at={at!r} is not one moment in the time zones of {start.name!r} and {stop.name!r}. "
            "Give it a zone, as in '1996-01-01 00:00+01:00'."
        )
    return moments.pop()


def event_counts(column: Column) -> np.ndarray:
    """Each row's number of events. Beyond a small table, all ones and twos are a status code."""
    events = column.numbers(negative=False)
    if len(events) > 8 and set(np.unique(events)) == {1, 2}:
        column.binary()  # refuses them, with the remedy
    return events
