"""Times and causes read from a frame, and what can be said where no event was seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError
from ...frames.column import Column
from ...frames.units import Units
from ...labels import label
from ...options import few
from ...runtime.rows import Rows
from .causes import Censoring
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


def tied(column: Column, ties: Ties) -> np.ndarray:
    """A column of times, none of them negative by more than rounding."""
    times = ties(column.numbers())
    column.refuse(times < 0, "negative values", "It must be zero or more.")
    return times


def unseen_risk(size: np.ndarray, level: float) -> np.ndarray:
    """Clopper and Pearson's upper limit for a risk when none of `size` subjects had the event."""
    with np.errstate(divide="ignore"):
        return -np.expm1(np.log((1 - level) / 2) / size)
