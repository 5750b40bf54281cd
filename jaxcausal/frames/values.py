"""What a part of an expression gives: something for each row, and which rows have nothing."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from pandas.api import types

from .rounding import as_printed, widen


class Values(NamedTuple):
    """`data` is a Series, an array, or a table of columns. Its missing rows hold anything."""

    data: Any
    missing: np.ndarray

    @classmethod
    def of(cls, raw: Any) -> "Values":
        data = each(raw, _standard)
        parts = [np.asarray(pd.isna(part)) for part in arrays(data)]
        missing = np.any([part.reshape(len(part), -1).any(axis=1) for part in parts], axis=0)
        return cls(each(data, _unmasked), missing)

    def take(self, rows: np.ndarray) -> "Values":
        return Values(take(self.data, rows), self.missing[rows])

    @property
    def infinite(self) -> np.ndarray:
        numbers = [np.asarray(part) for part in arrays(self.data) if kind(part) == "f"]
        found = [np.isinf(part).reshape(len(part), -1).any(axis=1) for part in numbers]
        return np.any([np.zeros_like(self.missing), *found], axis=0)

    @property
    def with_gaps(self) -> Any:
        """The data, with NaN in the missing rows."""

        def blank(part: Any) -> Any:
            if kind(part) == "O":
                return part.mask(self.missing)
            numbers = np.array(part, float)
            numbers[self.missing] = np.nan
            return pd.Series(numbers) if numbers.ndim == 1 else numbers

        return each(self.data, blank) if self.missing.any() else self.data


def each(data: Any, function: Callable[[Any], Any]) -> Any:
    """Apply a function to each array in the data, and keep formulaic's notes on them."""
    if isinstance(data, FactorValues):
        return FactorValues(each(data.__wrapped__, function), data.__formulaic_metadata__)
    if isinstance(data, dict):
        return {key: each(part, function) for key, part in data.items()}
    if isinstance(data, pd.DataFrame):
        return pd.DataFrame({key: function(part) for key, part in data.items()})
    return function(data)


def arrays(data: Any) -> list[Any]:
    data = getattr(data, "__wrapped__", data) if isinstance(data, FactorValues) else data
    if isinstance(data, dict | pd.DataFrame):
        return [array for _, part in data.items() for array in arrays(part)]
    return [data]


def kind(array: Any) -> str:
    """NumPy's letter for the type of an array; "O" for labels, and for all that is no array."""
    dtype = getattr(array, "dtype", None)
    return dtype.kind if isinstance(dtype, np.dtype) else "O"


def take(data: Any, rows: np.ndarray) -> Any:
    return each(data, lambda a: pd.Series(a.array[rows]) if isinstance(a, pd.Series) else a[rows])


def stacked(first: Any, second: Any) -> Any:
    """The rows of one, and then those of the other."""
    others = iter(arrays(second))

    def join(part: Any) -> Any:
        if isinstance(part, pd.Series):
            return pd.concat([part, pd.Series(next(others))], ignore_index=True)
        return np.concatenate([part, next(others)])

    return each(first, join)


def has_rows(raw: Any, rows: int) -> bool:
    """Whether a result has one entry for each row."""
    if isinstance(raw, list):
        return len(raw) == rows and all(np.ndim(cell) == 0 for cell in raw)
    sized = np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray
    parts = arrays(raw)
    return bool(parts) and all(isinstance(a, sized) and a.shape[:1] == (rows,) for a in parts)


def agree(one: Any, other: Any) -> bool:
    """Whether two results are the same, but for rounding."""
    ones, others = ([np.asarray(part) for part in arrays(data)] for data in (one, other))
    if [part.shape for part in ones] != [part.shape for part in others]:
        return False
    for a, b in zip(ones, others, strict=True):
        if a.dtype.kind in "bif" and b.dtype.kind in "bif":
            if not np.allclose(a, b, rtol=1e-12, atol=0, equal_nan=True):
                return False
        else:
            gaps = pd.isna(a)
            if not np.array_equal(gaps, pd.isna(b)) or (a[~gaps] != b[~gaps]).any():
                return False
    return True


def is_discrete(data: Any) -> bool:
    """Whether the data are conditions, labels or whole numbers."""
    return not any(kind(a) == "f" and (np.asarray(a) % 1 > 0).any() for a in arrays(data))


def printed(data: Any) -> Any:
    """The data without the noise that arithmetic leaves in the last digits."""

    def clean(part: Any) -> Any:
        if isinstance(part, float):
            return float(as_printed(np.asarray(part)))
        if kind(part) != "f":
            return part
        numbers = as_printed(np.asarray(part))
        return pd.Series(numbers, part.index) if isinstance(part, pd.Series) else numbers

    return data if isinstance(data, dict) else each(data, clean)


def _standard(part: Any) -> Any:
    """Wide numbers, conditions or labels. A Series has no index to be aligned by."""
    if isinstance(part, np.ma.MaskedArray):
        part = np.ma.filled(part.astype(float), np.nan)
    if np.ndim(part) == 2 and kind(part) != "O" and part.shape[1] == 1:
        return widen(part)
    if not isinstance(part, np.ndarray) or (part.dtype.kind not in "biuf" and part.ndim == 1):
        part = pd.Series(part.array if isinstance(part, pd.Series) else part)
        if part.dtype == object:
            boolean = types.infer_dtype(part) == "boolean"
            part = part.astype("boolean") if boolean else part.infer_objects()
        if kind(part) == "O" and part.dtype.kind in "iuf":
            part = pd.Series(part.to_numpy(float, na_value=np.nan))
    if kind(part) == "c":
        raise TypeError("it gives complex numbers")
    if kind(part) == "f" and part.dtype != float:
        return pd.Series(widen(part.to_numpy())) if isinstance(part, pd.Series) else widen(part)
    return part.astype(np.int64) if kind(part) in "iu" else part


def _unmasked(part: Any) -> Any:
    if isinstance(getattr(part, "dtype", None), pd.BooleanDtype):
        return pd.Series(part.to_numpy(bool, na_value=False))
    return part
