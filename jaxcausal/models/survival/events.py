"""Times and causes read from a frame, and what can be said where no event was seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError
from ...frames.column import Column
from ...frames.frame import Frame
from ...frames.units import Units, find_units
from ...labels import label
from ...options import few
from ...runtime.rows import Rows
from .causes import Censoring, read_causes
from .product_limit import ProductLimit
from .risk_sets import arrange
from .times import Ties


@dataclass(frozen=True)
class Events:
    """One entry for each row of the frame."""

    units: Units
    time: np.ndarray
    kind: np.ndarray  # 0 if censored, else the cause's place in `causes`, from 1
    group: np.ndarray  # the place in `groups`; -1 for a row that takes no part
    causes: Sequence[Any]
    groups: Sequence[Any]
    censoring: Censoring
    time_name: Any
    group_name: Any = None  # None if the rows are not grouped
    entry: np.ndarray | None = None
    weights: np.ndarray | None = None
    start: float | None = None  # the rows that end by then take no part

    @property
    def origin(self) -> float:
        """When the curves begin."""
        if self.start is not None:
            return self.start
        return 0.0 if self.entry is None else float(self.entry[self.group >= 0].min())

    def starting(self, start: float | None) -> "Events":
        """The events of those who have had none by `start`."""
        if start is None:
            return self
        for ended in np.flatnonzero(self.last <= start):
            raise DataError(
                f"Follow-up ends at {self.last[ended]:g}{self.where(ended)}, so nobody is at risk "
                f"after start={start:g}. Choose an earlier start."
            )
        entry = None if self.entry is None else np.maximum(self.entry, start)
        group = np.where(self.time > start, self.group, -1)
        return replace(self, group=group, entry=entry, start=start)

    def weighted(self, weights: np.ndarray) -> "Events":
        """With other weights. A row of weight 0 takes no part."""
        return replace(self, weights=weights, group=np.where(weights > 0, self.group, -1))

    def taking_part(self) -> "Events":
        """Without the other rows, which are then no units either."""
        rows = self.group >= 0
        return replace(
            self,
            units=find_units(self.units.frame.take(rows)),
            time=self.time[rows],
            kind=self.kind[rows],
            group=self.group[rows],
            entry=None if self.entry is None else self.entry[rows],
            weights=None if self.weights is None else self.weights[rows],
        )

    @cached_property
    def rows(self) -> Rows:
        return Rows.of(self.units.of_row, self.units.row_counts, self.weights)

    @cached_property
    def members(self) -> list[np.ndarray]:
        """Each group's rows."""
        places = pd.Series(self.group).groupby(self.group).indices
        return [places[number] for number in range(len(self.groups))]

    @cached_property
    def last(self) -> np.ndarray:
        """Each group's last follow-up."""
        return np.array([self.time[rows].max() for rows in self.members])

    @cached_property
    def effective_sizes(self) -> np.ndarray:
        """Each group's number of independent units, by Kish's formula if their weights differ."""
        units, sizes = self.units, []
        weights = np.ones(len(self.time)) if self.weights is None else self.weights
        for rows in self.members:
            if units.of_row is None:
                counts, size = units.counts[rows], weights[rows]
            else:
                copies = 1 if units.row_counts is None else units.row_counts[rows]
                size = np.bincount(units.of_row[rows], weights[rows] * copies)
                counts = np.ones(len(size))
            sizes.append((counts @ size) ** 2 / (counts @ size**2))
        return np.array(sizes)

    @cached_property
    def censored(self) -> np.ndarray:
        """The rows that take part and have no event."""
        return np.flatnonzero((self.kind == 0) & (self.group >= 0))

    def table(self) -> pd.DataFrame:
        """Group by kind: how many subjects were censored, and how many had each cause."""
        copies, used = self.units.frame.counts, self.group >= 0
        shape = (len(self.groups), len(self.causes) + 1)
        cells = (self.group * shape[1] + self.kind)[used]
        tally = np.bincount(cells, None if copies is None else copies[used], np.prod(shape))
        return pd.DataFrame(
            tally.reshape(shape).astype(int),
            ["all"] if self.group_name is None else pd.Index(self.groups, name=self.group_name),
            ["censored", *self.causes],
        )

    def product_limit(self, at: np.ndarray) -> ProductLimit:
        """`at` is group by time."""
        try:
            return arrange(
                self.time,
                self.kind,
                self.group,
                at,
                len(self.causes),
                entry=self.entry,
                cluster=self.units.of_row,
            )
        except MemoryError as error:
            raise DataError(
                f"The analysis is too large: {error}. Check that no id stands for the event or "
                "the group, or analyse a few groups at a time."
            ) from None

    def where(self, group: Any) -> str:
        """Words that place a message in a group."""
        grouped = self.group_name is not None
        return f" where {self.group_name} is {label(self.groups[group])}" if grouped else ""

    def past_follow_up(self, at: np.ndarray, what: str = "risks at") -> list[str]:
        return [
            f"Follow-up ends at {last:g}{self.where(group)}, so {what} {few(at[at > last])} "
            "are NaN."
            for group, last in enumerate(self.last)
            if at[-1] > last
        ]


def read_events(
    frame: Frame,
    at: np.ndarray,
    start: float | None,
    *,
    time: Any,
    event: Any,
    by: Any,
    entry: Any,
    censored: Any,
) -> tuple[Events, np.ndarray, float | None]:
    """The events of all the rows; and `at` and `start` as they tie with the times of the data."""
    recorded = [frame[name].numbers() for name in (entry, time) if name is not None]
    kind, causes, censoring = read_causes(frame[event], censored)
    spans = None if entry is None else (recorded[0][kind > 0], recorded[1][kind > 0])
    ties = Ties(np.concatenate(recorded), at if start is None else np.append(at, start), spans)
    exits, at = tied(frame[time], ties), ties(at)
    group, groups = (np.zeros(len(frame), int), [None]) if by is None else frame[by].labels()
    entries = None
    if entry is not None:
        entries = tied(frame[entry], ties)
        frame[entry].refuse(
            (entries > exits) | ((entries == exits) & (kind > 0)),
            f"values that are not before {time!r}",
            "A row is at risk only after its entry. Correct those rows, or drop them.",
        )
    units = find_units(frame)
    events = Events(units, exits, kind, group, causes, groups, censoring, time, by, entries)
    if start is not None:
        start = float(ties(np.array([start]))[0])
        if (at < start).any():
            raise ValueError(f"at must not be before start, {start:g}; got {few(at[at < start])}.")
    return events, at, start


def tied(column: Column, ties: Ties) -> np.ndarray:
    """A column of times, none of them negative by more than rounding."""
    times = ties(column.numbers())
    column.refuse(times < 0, "negative values", "It must be zero or more.")
    return times


def unseen_risk(size: np.ndarray, level: float) -> np.ndarray:
    """Clopper and Pearson's upper limit for a risk when none of `size` subjects had the event."""
    with np.errstate(divide="ignore"):
        return -np.expm1(np.log((1 - level) / 2) / size)
