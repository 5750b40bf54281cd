"""Preparing visit data as Section 7 of Rosenblum et al. (2007) does.

Each function returns a new pandas frame, sorted by subject and visit and with a fresh index.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, warn
from ..options import check_count, few
from .frame import Data, Frame, Levels, read
from .history import History, irregular
from .rounding import tie, widen
from .source import Source
from .tidy import tidy


def fill_missed_visits(
    data: Data,
    *,
    subject: str,
    time: str,
    visits: Sequence[float] | None = None,
    carry: str | Sequence[str] = (),
    missed: str = "missed",
    levels: Levels = None,
) -> pd.DataFrame:
    """Add a row for each visit that a subject skipped, as a copy of the last one attended.

    This follows Section 7 of Rosenblum et al. (2007).
    No row is added before a subject's first visit or after the last.

    Args:
        time: The column of visits: numbers, or ordered labels.
        visits: The schedule, as numbers. By default it is every visit that anyone has.
        carry: Columns whose missing values in attended rows are filled from the past as well.
        missed: The name of a column that is 1 in the added rows. If the data have it, their own
            rows keep their values.
    """
    frame, table = _read(data, subject, time, levels)
    place, schedule = _schedule(frame, time, visits)
    who, names = frame.ids["subject"].labels()
    order = np.lexsort((place, who))
    who, place = who[order], place[order]
    steps = np.append(np.where(who[1:] == who[:-1], np.diff(place), 1), 1)
    if (steps == 0).any():
        raise DataError(
            f"Column {time!r} repeats a visit, for subject "
            f"{few(names[i] for i in np.unique(who[steps == 0]))}. Keep one row for each visit."
        )

    if visits is None and (advice := irregular(steps, len(schedule))):
        warn(advice)

    rows = np.repeat(np.arange(len(order)), steps)
    since = np.arange(len(rows)) - (np.cumsum(steps) - steps)[rows]
    filled = table.iloc[order[rows]].reset_index(drop=True)
    filled[time] = schedule.iloc[place[rows] + since].array
    earlier = _binary(filled, missed, None) == 1 if missed in filled else False
    filled[missed] = (earlier | (since > 0)).astype(int)
    for name in _names(frame.source, carry):
        present = ~tidy(name, filled[name], filled.index).missing
        own = pd.Series(np.arange(len(filled)))
        last = own.where(present).groupby(who[rows]).ffill().fillna(own)
        filled[name] = filled[name].iloc[last.to_numpy(int)].array
    return filled


def event_at_midpoint(
    data: Data,
    *,
    subject: str,
    time: str,
    event: str,
    visits: Sequence[float] | None = None,
    missed: str = "missed",
    levels: Levels = None,
) -> pd.DataFrame:
    """Move each event to the visit that covers the midpoint of its last negative and first
    positive test, and end the subject's rows there (Rosenblum et al. 2007, Section 7).

    A visit covers the time since the one before. A visit has no test if it was skipped, if it is
    flagged in `missed`, or if `event` is missing. Skipped visits are added as `fill_missed_visits`
    adds them, so the two may be called in either order. `event` comes back as 0 or 1, and stays
    missing after the last test of a subject who never has the event.
    """
    filled = fill_missed_visits(
        data, subject=subject, time=time, visits=visits, missed=missed, levels=levels
    )
    frame, _ = _read(filled, subject, time, levels)
    history = History(frame, time)
    result, untested = _binary(filled, event, levels), filled[missed].to_numpy() == 1
    column = frame[time]
    clock = history.visit.astype(float) if column.ordered else tie(column.numbers())

    def by_subject(rows: np.ndarray, how: str) -> np.ndarray:
        times = pd.Series(np.where(rows, clock, np.nan))
        return times.groupby(history.subject).transform(how).to_numpy()

    positive = by_subject(result == 1, "min")
    negative = by_subject((result == 0) & ~untested & ~(clock > positive), "max")
    # An event at a visit with no test has been placed already, as by an earlier call.
    placed = by_subject((result == 1) & untested, "min") == positive
    midpoint = (np.where(np.isnan(negative) | placed, positive, negative) + positive) / 2
    moved = by_subject(clock >= midpoint - 1e-9 * (positive - np.fmin(negative, positive)), "min")
    outcome = np.where(np.isnan(moved) & ~(clock <= negative), np.nan, clock == moved)
    filled[event] = outcome if np.isnan(outcome).any() else outcome.astype(int)
    return filled[~(clock > moved)].reset_index(drop=True)


def lag_measurements(
    data: Data,
    *,
    subject: str,
    time: str,
    columns: str | Sequence[str],
    k: int = 1,
    levels: Levels = None,
) -> pd.DataFrame:
    """Replace some columns by their values `k` visits before (Rosenblum et al. 2007, Section 7).

    This is for an outcome that shows only after a delay, such as an antibody test. Each subject's
    first `k` rows have no earlier values, and are left out. No visit may be skipped.
    """
    frame, table = _read(data, subject, time, levels)
    names = _names(frame.source, columns)
    if not names or {subject, time} & set(names):
        raise DataError("columns must name the measurements to lag, and not the subject or time.")
    history = History(frame, time)
    earlier = history.order
    for _ in range(min(check_count("k", k), len(history.visits))):
        earlier = np.where(earlier < 0, -1, history.previous[earlier])
    if (earlier < 0).all():
        raise DataError(f"No subject has more than {k} visits, so no rows would be left.")
    lagged = table.iloc[history.order[earlier >= 0]].reset_index(drop=True)
    for name in names:
        lagged[name] = table[name].iloc[earlier[earlier >= 0]].array
    return lagged


def _read(data: Data, subject: str, time: str, levels: Levels) -> tuple[Frame, pd.DataFrame]:
    """The frame, and all the columns of its rows."""
    source = Source(data)
    if source.blocks:
        raise DataError(f"Column {few(source.blocks)} must have one value for each row.")
    indexed = [name for name in (subject, time) if name not in source.names]
    for name in indexed:
        source.get(name)  # an error, unless it is a level of the index
    table = source.table.reset_index(indexed) if indexed else source.table
    named = {key: order for key, order in (levels or {}).items() if key in (time, "time")}
    try:
        frame = read(table, {"time": time}, subject=subject, levels=named)
    except DataError as error:
        # A row with no subject or visit cannot be placed, and here there is no option to drop it.
        raise DataError(str(error).replace("pass missing='drop' to ", "")) from None
    return frame, table.iloc[frame.rows]


def _schedule(
    frame: Frame, time: str, visits: Sequence[float] | None
) -> tuple[np.ndarray, pd.Series]:
    """Each row's place in the schedule, and the schedule as the column writes it."""
    column = frame[time]
    if visits is None:
        place = column.ranks()[0]
        examples = frame.rows[np.unique(place, return_index=True)[1]]
        return place, frame.source.table[time].iloc[examples]
    schedule = np.unique(visits)
    if column.ordered or not np.issubdtype(schedule.dtype, np.number):
        raise DataError(f"visits is for a column {time!r} of numbers, and must list numbers.")
    planned, times = np.split(tie(np.append(widen(schedule), column.numbers())), [len(schedule)])
    remedy = "Add them to visits=, or for irregular times use jc.person_periods."
    column.refuse(~np.isin(times, planned), "visits off the schedule", remedy)
    return np.searchsorted(planned, times), pd.Series(schedule)


def _names(source: Source, columns: str | Sequence[str]) -> list[Any]:
    names = [columns] if isinstance(columns, str) else list(dict.fromkeys(columns))
    for name in names:
        source.get(name)
    return names


def _binary(table: pd.DataFrame, name: str, levels: Levels) -> np.ndarray:
    order = (levels or {}).get(name, (levels or {}).get("event"))
    return tidy(name, Source(table).get(name), table.index, order).binary()
