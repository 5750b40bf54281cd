"""One view of whatever the user passed as `data`, detached from their later changes."""

import unicodedata
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from ..options import nearest
from .misread import why_absent
from .rounding import widen

_NO_COLUMN = {
    **dict.fromkeys(["TRUE", "FALSE"], "In a formula, write True and False."),
    "pd": "Formulas know np but not pd; add the result to the data as a column.",
}


class Source:
    """A pandas or polars frame, or a dict of arrays. Columns are converted only when used."""

    table: pd.DataFrame
    blocks: dict[Hashable, np.ndarray]  # arrays with several values for each row

    def __init__(self, data: Any) -> None:
        if isinstance(data, Source):
            self.table, self.blocks = data.table, data.blocks
            return
        self.blocks = {}
        if isinstance(data, pd.DataFrame):
            # From pandas 3, a shallow copy is copied on write.
            self.table = data.copy(deep=pd.__version__.startswith("2."))
        elif type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
            self.table = pd.DataFrame({c.name: _from_polars(c) for c in data.get_columns()})
        elif isinstance(data, Mapping):
            self.table, self.blocks = _from_mapping(data)
        else:
            raise DataError(
                "data must be a pandas or polars DataFrame, or a dict of arrays; got "
                f"{type(data).__name__}."
            )
        if not len(self.table):
            raise DataError("The data have no rows. Check any filter that was applied to them.")

    @property
    def names(self) -> list[Any]:
        return [*self.table.columns, *self.blocks]

    def get(self, name: Any) -> pd.Series | np.ndarray:
        if not isinstance(name, Hashable):
            raise DataError(f"Expected the name of a column; got a {type(name).__name__}.")
        if name in self.blocks:
            return self.blocks[name]
        if name not in self.table.columns:
            if name is not None and name in self.table.index.names:
                return self.table.index.get_level_values(name).to_series()
            # Python normalises the names in a formula, and a file may spell an accent either way.
            alike = [other for other in self.names if _same_letters(name, other)]
            if len(alike) == 1:
                return self.get(alike[0])
            hint = (
                _NO_COLUMN.get(str(name))
                or why_absent(name, self.table)
                or nearest(name, self.names)
            )
            raise DataError(f"There is no column {name!r}. {hint}")
        column = self.table[name]
        if isinstance(column, pd.DataFrame):
            raise DataError(f"Several columns are named {name!r}. Rename or drop all but one.")
        return column

    def empty(self, rows: np.ndarray) -> np.ndarray:
        """Which of these rows have nothing in any column."""
        blank = (
            self.table.iloc[rows].astype(object).map(lambda v: isinstance(v, str) and not v.strip())
        )
        empty = (blank.to_numpy(bool) | self.table.iloc[rows].isna().to_numpy(bool)).all(axis=1)
        for block in self.blocks.values():
            empty &= pd.isna(block[rows]).reshape(len(rows), -1).all(axis=1)
        return empty


def _same_letters(one: Any, other: Any) -> bool:
    names = [unicodedata.normalize("NFKC", x) for x in (one, other) if isinstance(x, str)]
    return len(names) == 2 and names[0] == names[1]


def _unmasked(values: Any) -> Any:
    """An array in which whatever was masked is missing."""
    if isinstance(values, list | tuple) and any(cell is np.ma.masked for cell in values):
        return [None if cell is np.ma.masked else cell for cell in values]
    if isinstance(values, np.ma.MaskedArray):
        mask, values = np.ma.getmaskarray(values), values.data
        if values.dtype.kind == "f" or values.ndim > 1:
            return np.where(mask, np.nan, widen(values))
        return np.where(mask, None, values.astype(object)) if mask.any() else values
    return np.asarray(values) if hasattr(values, "device") else values


def _from_polars(column: Any) -> pd.Series:
    if type(column.dtype).__name__ == "Enum":
        return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories.to_list(), True))
    if column.dtype.is_integer() and column.null_count():
        return pd.Series(column.to_list(), dtype="Int64")  # floats would round long ids
    values = column.to_numpy()
    return pd.Series(values if values.ndim == 1 else list(values))


def _from_mapping(data: Mapping[Any, Any]) -> tuple[pd.DataFrame, dict[Hashable, np.ndarray]]:
    data = {name: _unmasked(values) for name, values in data.items()}
    lengths = {name: np.shape(values)[:1] for name, values in data.items()}
    if len(set(lengths.values())) > 1 or () in lengths.values():
        found = ", ".join(f"{k!r} has {n[0] if n else 'no length'}" for k, n in lengths.items())
        raise DataError(f"Every array in data needs one entry for each row, but {found}.")
    indexes = [values.index for values in data.values() if isinstance(values, pd.Series)]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise DataError("The Series in data have different indexes. Join them in one DataFrame.")
    blocks = {name: np.array(values) for name, values in data.items() if np.ndim(values) > 1}
    columns = {name: pd.Series(v).array for name, v in data.items() if name not in blocks}
    index = indexes[0] if indexes else pd.RangeIndex(*next(iter(lengths.values()), (0,)))
    return pd.DataFrame(columns, index=index, copy=True), blocks
