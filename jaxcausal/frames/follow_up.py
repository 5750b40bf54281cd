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
from .source import Source

_DAYS = {"days": 1.0, "weeks": 7.0, "years": 365.25}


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
        at: The cut-off, of the same kind.
        period: The name of a new column: 0 before the cut-off and 1 after.
        time: The name of a new column with each piece's length.
        unit: For dates, that column's unit: "years" (of 365.25 days), "weeks" or "days".

    Returns:
        A new pandas frame in the caller's order. Other columns and the index are repeated.
    """
    check_choice("unit", unit, _DAYS)
    source = Source(data)
    for name in {period, time} & set(source.names):
        raise DataError(f"The data already have a column {name!r}. Choose another name for it.")
    table = source.table.copy()
    for name in (start, stop):
        if types.infer_dtype(source.get(name)) in ("date", "datetime"):
            table[name] = pd.to_datetime(table[name].astype(object))
    dated = all(types.is_datetime64_any_dtype(table.get(name)) for name in (start, stop))
    if not isinstance(at, str | datetime.date | np.datetime64 if dated else Real) or pd.isna(at):
        kind = "a date, such as '1996-01-01'" if dated else "a number (or the columns dates)"
        raise DataError(f"For the columns {start!r} and {stop!r}, at must be {kind}; got {at!r}.")
    cut = pd.Timestamp(at) if dated else at
    numeric = table.copy()
    if dated:
        for name in (start, stop):
            numeric[name] = (table[name] - cut) / pd.Timedelta(days=_DAYS[unit])
    roles = {"start": start, "stop": stop, "events": events}
    frame = read(numeric, roles, levels=levels, missing=missing)
    begin, end = (frame[name].numbers() - (0 if dated else cut) for name in (start, stop))
    length = Column(stop, frame.index, end - begin)
    length.refuse(end < begin, f"values before {start!r}", "Follow-up cannot run backwards.")

    rows = np.repeat(np.arange(len(frame)), 1 + ((begin < 0) & (end > 0)))
    second = np.append(False, rows[1:] == rows[:-1])
    first = np.append(second[1:], False)
    pieces = table.iloc[frame.rows[rows]].copy()
    for name, moved in ((start, second), (stop, first)):
        kept = pieces[name] if dated else pd.Series(frame[name].numbers()[rows], pieces.index)
        pieces[name] = kept.mask(moved, cut).array
    pieces[events] = np.where(first, 0, event_counts(frame[events])[rows])
    pieces[period] = (~first & (end[rows] > 0)).astype(int)
    pieces[time] = np.where(first, 0, end[rows]) - np.where(second, 0, begin[rows])
    return pieces


def event_counts(column: Column) -> np.ndarray:
    """Each row's number of events. Beyond a small table, all ones and twos are a status code."""
    events = column.numbers(negative=False)
    if len(events) > 8 and set(np.unique(events)) == {1, 2}:
        column.binary()  # refuses them, with the remedy
    return events
