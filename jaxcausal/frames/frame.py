"""The columns that an analysis uses, tidied, with one decision on missing values for all."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..errors import DataError
from ..options import check_choice, few, nearest
from .column import Column
from .misread import row_of_totals
from .source import Source
from .tidy import identifiers, tidy

Data = Any  # a pandas or polars DataFrame, or a dict of arrays
Levels = Mapping[str, Sequence[Any]] | None
Missing = Literal["error", "drop"]


@dataclass(frozen=True)
class Frame:
    """The rows in use, in the caller's order."""

    source: Source
    rows: np.ndarray  # their positions in the source
    columns: Mapping[Any, Column]
    ids: Mapping[str, Column]  # "subject" and "cluster", where given
    counts: np.ndarray | None = None
    dropped: int = 0

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: Any) -> Column:
        return self.columns[name]

    @property
    def index(self) -> pd.Index:
        """The caller's labels of the rows, for output by row."""
        return self.source.table.index[self.rows]

    @property
    def diagnostics(self) -> dict[str, Any]:
        unused = {name: column.unused_levels() for name, column in self.columns.items()}
        return {
            "rows_used": len(self),
            "rows_dropped": self.dropped,
            "unused_levels": {name: levels for name, levels in unused.items() if levels},
        }

    def take(self, rows: np.ndarray) -> "Frame":
        """Some of the rows, by mask or position."""
        return replace(
            self,
            rows=self.rows[rows],
            columns={name: column.take(rows) for name, column in self.columns.items()},
            ids={role: column.take(rows) for role, column in self.ids.items()},
            counts=None if self.counts is None else self.counts[rows],
        )

    def setting(self, values: Mapping[Any, Any]) -> "Frame":
        """The same rows with some columns set to one value each."""
        everyone = np.zeros(len(self), int)
        new = {k: self[k].set_to([value], "at").take(everyone) for k, value in values.items()}
        return replace(self, columns={**self.columns, **new})

    def assign(self, numbers: Mapping[Any, Any]) -> "Frame":
        """The same rows with columns set to numbers: one for all the rows, or one for each."""
        new = {
            name: Column(name, self.index, np.broadcast_to(np.asarray(value, float), len(self)))
            for name, value in numbers.items()
        }
        return replace(self, columns={**self.columns, **new})


def read(
    data: Data,
    roles: Mapping[str, Any],
    *,
    uses: Iterable[Any] = (),
    subject: Any = None,
    cluster: Any = None,
    counts: Any = None,
    weights: Any = None,
    levels: Levels = None,
    missing: Missing = "error",
    visit: Any = None,
    excuse: Callable[[Frame], Mapping[Any, np.ndarray]] | None = None,
) -> Frame:
    """Read the columns that an analysis needs.

    Args:
        roles: The front door's argument names, with the column that each names or None.
        uses: Further columns, such as those of formulas.
        counts: Frequency weights. Rows with a count of 0 are left out.
        weights: Sampling weights. Rows with a weight of 0 are left out.
        levels: Keyed by column or by role.
        visit: The column that orders a subject's rows. With it, dropping a row drops the
            subject's later ones too.
        excuse: Given all the rows, says by column where a missing value is in order.
    """
    check_choice("missing", missing, ("error", "drop"))
    source = Source(data)
    index = source.table.index
    given = {role: name for role, name in roles.items() if name is not None}
    raw = [
        (name, source.get(name))
        for name in (*given.values(), *uses, counts, weights, visit)
        if name is not None
    ]
    orders = _orders(levels, given, source)
    columns = {
        name: tidy(name, column, index, orders.get(name)) for name, column in dict(raw).items()
    }
    ids = {
        role: identifiers(name, source.get(name), index)
        for role, name in {"subject": subject, "cluster": cluster}.items()
        if name is not None
    }
    frame = Frame(source, np.arange(len(index)), columns, ids)
    _refuse_totals(frame, missing)

    gaps = [column.missing for column in (*columns.values(), *ids.values())]
    suspects = np.flatnonzero(np.all([np.ones(len(frame), bool), *gaps], axis=0))
    keep = np.ones(len(frame), bool)
    if suspects.size:
        keep[suspects[source.empty(suspects)]] = False
    if counts is not None:
        keep &= frame[counts].numbers(negative=False, whole=True) != 0
        frame = replace(frame, counts=frame[counts].numbers())
    if weights is not None:
        keep &= frame[weights].numbers(negative=False) != 0
        if not keep.any():
            raise DataError(
                f"Column {weights!r} is zero throughout. Some weights must be positive."
            )
    frame = frame if keep.all() else frame.take(keep)
    excused = excuse(frame) if excuse and len(frame) else {}
    lacking = {k: c.missing & ~excused.get(k, np.False_) for k, c in frame.columns.items()}
    lacking |= {column.name: column.missing for column in frame.ids.values()}
    for column in columns.values():
        if column.stray and missing == "error" and any(gap.any() for gap in lacking.values()):
            raise DataError(column.doubt)  # it is likely to be the cause of the gaps too
    return complete(frame, lacking, missing, visit)


def _orders(levels: Levels, roles: Mapping[str, Any], source: Source) -> dict[Any, Sequence[Any]]:
    if not isinstance(levels, Mapping | None):
        raise DataError("levels must be a dict, such as levels={'arm': ('placebo', 'active')}.")
    orders = {}
    for key, order in (levels or {}).items():
        if key not in source.names and key not in roles:
            raise DataError(
                f"levels names {key!r}, which is no column. {nearest(key, source.names)}"
            )
        orders[key if key in source.names else roles[key]] = order
    return orders


def complete(
    frame: Frame,
    gaps: Mapping[Any, np.ndarray],
    missing: Missing,
    visit: Any,
    remedy: str = "Impute them",
) -> Frame:
    """The frame without the rows that have gaps, or the error that `missing` asks for."""
    bad = np.any([np.zeros(len(frame), bool), *gaps.values()], axis=0)
    if bad.any() and missing == "error":
        counts = ", ".join(f"{gap.sum():,} in {name!r}" for name, gap in gaps.items() if gap.any())
        raise DataError(
            f"There are missing values ({counts}), in rows {few(frame.index[bad])}. {remedy}, "
            "or pass missing='drop' to leave those rows out."
        )
    if bad.any() and visit is not None and "subject" in frame.ids:
        subjects, visits = frame.ids["subject"].labels()[0], frame[visit].ranks()[0]
        # A row with no visit could stand anywhere, so its subject has no history left.
        first_gap = pd.Series(np.where(bad, visits, np.inf)).groupby(subjects).transform("min")
        bad |= visits >= first_gap.to_numpy()
    if bad.all():
        empty = [name for name, gap in gaps.items() if len(gap) and gap.all()]
        raise DataError(
            "No rows are left once empty ones and those with missing values are gone."
            + (f" No row has a value of {few(empty)}." if empty else "")
        )
    return replace(frame.take(~bad), dropped=frame.dropped + int(bad.sum())) if bad.any() else frame


def _refuse_totals(frame: Frame, missing: Missing) -> None:
    """A row of totals is no observation. With a gap, `missing="drop"` leaves it out anyway."""
    table, columns = frame.source.table, [*frame.columns.values(), *frame.ids.values()]
    numbers = [c.values for c in columns if c.values is not None and c.values.ndim == 1]
    row = row_of_totals(table, numbers)
    if row is None:
        return
    dropped = missing == "drop" and any(column.missing[row] for column in columns)
    if not dropped or any(column.doubt for column in columns):
        raise DataError(
            f"Row {few(table.index[[row]])} holds the totals of the other rows. Drop it; if it "
            "ends the file, read that with skipfooter=1."
        )
