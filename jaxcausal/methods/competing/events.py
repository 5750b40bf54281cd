"""Times and causes read from a frame, and what can be said where no event was seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError
from ...frames import text
from ...frames.column import Column
from ...frames.units import Units
from ...inference.terms import label
from ...numerics.product_limit import ProductLimit
from ...numerics.risk_sets import arrange
from ...numerics.rows import Rows
from ...options import few, nearest


@dataclass(frozen=True)
class Events:
    """One entry for each row of the frame."""

    units: Units
    time: np.ndarray
    kind: np.ndarray  # 0 if censored, else the cause's place in `causes`, from 1
    group: np.ndarray  # the place in `groups`; -1 for a row that takes no part
    causes: Sequence[Any]
    groups: Sequence[Any]
    time_name: Any
    group_name: Any = None  # None if the rows are not grouped
    entry: np.ndarray | None = None
    weights: np.ndarray | None = None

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

    def product_limit(self, at: np.ndarray) -> ProductLimit:
        """`at` is group by time."""
        try:
            return arrange(
                self.time, self.kind, self.group, at, len(self.causes), entry=self.entry,
                cluster=self.units.of_row,
            )  # fmt: skip
        except MemoryError as error:
            raise DataError(
                f"The analysis is too large: {error}. Check that no id stands for the event or "
                "the group, or analyse a few groups at a time."
            ) from None

    def where(self, group: Any) -> str:
        """Words that place a message in a group."""
        grouped = self.group_name is not None
        return f" where {self.group_name} is {label(self.groups[group])}" if grouped else ""

    def past_follow_up(self, at: np.ndarray) -> list[str]:
        return [
            f"Follow-up ends at {last:g}{self.where(group)}, so risks at {few(at[at > last])} "
            "are NaN."
            for group, last in enumerate(self.last)
            if at[-1] > last
        ]


def read_causes(column: Column, censored: Any) -> tuple[np.ndarray, list[Any]]:
    """Each row's kind (0 if censored or missing), and the causes that occur."""
    numeric = column.values is not None and not column.ordered
    if numeric:
        values = column.numbers()
        remedy = "Causes are whole numbers from 1, or labels; censored= names the other value."
        odd = ((values < 0) | (values % 1 > 0)) & (values != _key(censored))
        column.refuse(odd, "values that are no cause", remedy)
    codes, levels = column.labels()
    keys = [_key(level) for level in levels]
    marks = {_key(censored)}
    if censored == 0:
        marks.add("censored")
        # Two ordered levels are 0 and 1, as in any binary column.
        pair = [_key(level) for level in column.levels] if column.ordered else []
        if len(pair) == 2 and "censored" not in pair:
            marks = {pair[0]}
    known = {*keys, *map(_key, column.levels)}
    if censored is not None and not marks & known and not (numeric and censored == 0):
        raise DataError(
            f"Column {column.name!r} has {few(levels)}, and no {censored!r} for censored rows. "
            "Name their value with censored=, or pass censored=None if there are none."
        )
    is_cause = np.array([key not in marks for key in keys], bool)
    causes = [level for level, kept in zip(levels, is_cause, strict=True) if kept]
    if column.doubt and not column.declared and any(isinstance(_key(c), Real) for c in causes):
        raise DataError(column.doubt)
    if not causes:
        raise DataError(f"Column {column.name!r} has no events: every row is censored.")
    return np.append(np.cumsum(is_cause) * is_cause, 0)[codes], causes


def find_causes(argument: str, wanted: Any, causes: Sequence[Any]) -> list[int]:
    """The kinds of one cause or of several."""
    kinds = {_key(cause): kind for kind, cause in enumerate(causes, 1)}
    listed = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
    for cause in listed or [wanted]:
        if not listed or _key(cause) not in kinds:
            raise DataError(
                f"{argument} names {cause!r}, which is no cause in the data. "
                f"{nearest(cause, causes)}"
            )
    return sorted({kinds[_key(cause)] for cause in listed})


def _key(value: Any) -> Any:
    """What two spellings of the same value share."""
    if not isinstance(value, str):
        return value
    readings = text.readings([text.trim(value)])
    return readings[0][0] if len(readings) == 1 else text.fold(text.trim(value))


def read_times(argument: str, given: Any) -> np.ndarray:
    """One time or several, sorted and without repeats."""
    times = np.atleast_1d(given)
    usable = times.ndim == 1 and times.size and times.dtype.kind in "iuf"
    if not usable or not (np.isfinite(times) & (times >= 0)).all():
        raise ValueError(
            f"{argument} takes finite times of zero or more, in the time column's unit; got "
            f"{given!r}."
        )
    return np.unique(times.astype(float))


def unseen_risk(size: np.ndarray, level: float) -> np.ndarray:
    """Clopper and Pearson's upper limit for a risk when none of `size` subjects had the event."""
    with np.errstate(divide="ignore"):
        return -np.expm1(np.log((1 - level) / 2) / size)
