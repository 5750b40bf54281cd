"""A tidied column, and the checked arrays that it can be read as."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from ..options import few, nearest
from . import text
from .rounding import tie, widen


@dataclass(frozen=True)
class Column:
    """A column has numbers, labels or both: yes and no are both, and so are two ordered levels."""

    name: Any
    index: pd.Index  # the user's row labels, for messages
    values: np.ndarray | None  # as numbers; NaN where missing
    codes: np.ndarray | None = None  # as positions in `levels`; -1 where missing
    levels: tuple[Any, ...] = ()
    ordered: bool = False  # whether the user gave the order of `levels`
    factor: bool = False  # whether a formula takes it as categories
    declared: bool = False  # whether the user made it a categorical
    spelt: bool = False  # whether its numbers cannot tell its labels apart, as with 2.1 and 2.10
    doubt: str = ""  # why it may not be taken as numbers, nor unasked as categories
    stray: bool = False  # whether that doubt is a row of units or notes
    clash: str = ""  # why it may not be taken as labels

    @property
    def missing(self) -> np.ndarray:
        if self.values is None:
            assert self.codes is not None
            return self.codes < 0
        return np.isnan(self.values).reshape(len(self.index), -1).any(axis=1)

    def take(self, rows: np.ndarray) -> "Column":
        values, codes = (None if x is None else x[rows] for x in (self.values, self.codes))
        return replace(self, index=self.index[rows], values=values, codes=codes)

    def set_to(self, values: Sequence[Any], who: str) -> "Column":
        """The column with a row for each of these values, which `who` sets it to.

        A column of numbers may take any number. Otherwise a value must be one that the data have.
        """
        codes, labels = self.labels()
        free = not (self.factor or self.ordered or self.spelt or set(labels) <= {0, 1})
        if free and all(isinstance(value, Real) and np.isfinite(float(value)) for value in values):
            return Column(self.name, pd.RangeIndex(len(values)), widen(np.array(values)))
        rows = []
        for value in values:
            match = np.zeros(len(codes), bool)
            if np.ndim(value) == 0 and value in labels:
                match = codes == labels.index(value)
            elif (level := self.find(value)) is not None:
                match = self.named()[0] == self.levels.index(level)
            elif isinstance(value, Real) and all(isinstance(x, str) for x in labels):
                match = match if self.values is None else self.values == value  # as 0 or 1
            if not match.any():
                raise DataError(
                    f"{who} sets {self.name!r} to {value!r}, which the data never have. "
                    f"{nearest(value, labels)}"
                )
            rows.append(match.argmax())
        return self.take(np.array(rows))

    def zero_for_gaps(self, rows: np.ndarray) -> "Column":
        """The column with 0, or the label that stands for it, in its missing `rows`."""
        gaps = rows & self.missing
        if self.values is None or not gaps.any():
            return self
        codes, zeros = self.codes, np.flatnonzero(self.values == 0)
        if codes is not None and zeros.size:
            codes = np.where(gaps, codes[zeros[0]], codes)
        return replace(self, values=np.where(gaps, 0.0, self.values), codes=codes)

    def find(self, written: Any) -> Any:
        """The level that a text in a formula stands for, or None."""
        if not isinstance(written, str):
            return None
        if written in self.levels:
            return written
        labels = [level for level in self.levels if isinstance(level, str)]
        found = [level for level in labels if text.normal(level) == text.normal(written)]
        if not found and self.values is not None and not self.spelt:
            number = text.value(written)
            found = [x for x in self.levels if number is not None and text.value(str(x)) == number]
        return found[0] if found else None

    def refuse(self, bad: np.ndarray, problem: str, remedy: str) -> None:
        """Raise a `DataError` that shows the `bad` rows, if there are any."""
        rows = np.flatnonzero(bad.reshape(len(bad), -1).any(axis=1))
        if rows.size:
            shown = "" if self.values is None else f" ({few(self.values[bad], 3)})"
            raise DataError(
                f"Column {self.name!r} has {problem}{shown}, in rows "
                f"{few(self.index[rows])}. {remedy}"
            )

    def array(self) -> np.ndarray:
        """Finite numbers of any shape by row; NaN only where a missing value was excused."""
        if self.values is None:
            raise DataError(
                self.doubt
                or f"Column {self.name!r} must hold numbers, but has labels: {few(self.levels)}. "
                f"Recode it, or for two levels pass {self._levels_call()}."
            )
        self.refuse(np.isinf(self.values), "infinite values", "Correct them or drop the rows.")
        return self.values

    def numbers(self, *, negative: bool = True, whole: bool = False) -> np.ndarray:
        """One finite number for each row."""
        values = self.array()
        if values.ndim > 1:
            raise DataError(f"Column {self.name!r} must have one value for each row.")
        if not negative:
            self.refuse(values < 0, "negative values", "It must be zero or more.")
        if whole:
            self.refuse(values % 1 > 0, "fractions", "It must hold whole numbers.")
        return values

    def binary(self, *, both: bool = False) -> np.ndarray:
        """Zeros and ones. With `both`, each must occur."""
        if self.ordered and not self._zero_one():
            codes, levels = self.labels()
            values = np.where(codes < 0, np.nan, codes) if len(levels) == 2 else None
        else:
            values = self.numbers() if self._zero_one() else None
        if values is None:
            levels = self.labels()[1]
            remedy = "Recode it to two levels."
            if len(levels) <= 2:
                remedy = f"Say which is 0 and which is 1, in that order: {self._levels_call()}."
            raise DataError(f"Column {self.name!r} must be binary, but has {few(levels)}. {remedy}")
        if both and not ((values == 0).any() and (values == 1).any()):
            raise DataError(
                f"Column {self.name!r} has only the value {few(self.labels()[1])}, so there is "
                "nothing to compare. Both groups must be in the data."
            )
        return values

    def labels(self) -> tuple[np.ndarray, list[Any]]:
        """Each row's position among the levels that occur (-1 if missing), and those levels.

        They are in the user's order if there is one, and otherwise sorted. Yes and no are 1 and 0.
        """
        labelled = self.values is None or self.factor or self.ordered or self.spelt
        if self.codes is None or not labelled:
            codes, numbers = pd.factorize(tie(self.numbers()), sort=True)
            return codes, [int(x) if x.is_integer() else x for x in numbers.tolist()]
        codes, levels = self.named()
        used = np.unique(codes[codes >= 0])
        return np.where(codes < 0, -1, np.searchsorted(used, codes)), [levels[i] for i in used]

    def ranks(self) -> tuple[np.ndarray, list[Any]]:
        """As `labels`, in the order that the user gave or else in that of the numbers."""
        if self.ordered:
            return self.labels()
        return replace(self, values=self.numbers(), codes=None).labels()

    def keys(self) -> np.ndarray:
        """Numbers that are equal where the column's values are, in any subset of its rows."""
        if self.values is not None and not self.spelt:
            return tie(self.numbers())
        return np.where(self.missing, np.nan, self.named()[0])

    def named(self) -> tuple[np.ndarray, tuple[Any, ...]]:
        """The codes and all the levels, as they were written."""
        assert self.codes is not None
        if self.clash:
            raise DataError(self.clash)
        return self.codes, self.levels

    def unused_levels(self) -> list[Any]:
        if self.codes is None or not self.factor:
            return []
        return [self.levels[i] for i in np.setdiff1d(np.arange(len(self.levels)), self.codes)]

    def _zero_one(self) -> bool:
        return self.values is not None and bool(np.isin(self.values[~self.missing], (0, 1)).all())

    def _levels_call(self) -> str:
        levels = self.labels()[1]
        pair = tuple(levels) if len(levels) == 2 else ("reference", "other")
        return f"levels={{{self.name!r}: {pair!r}}}"
