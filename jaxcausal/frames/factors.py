"""The finished value of a formula's factor, checked as a column is and ready for formulaic."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from ..errors import DataError
from ..options import few, nearest
from .rounding import tie
from .tidy import as_labels
from .values import Values, arrays, each, kind


def finish(text: str, values: Values) -> Values:
    """Finite numbers or clean labels. The missing rows hold a copy of a known one."""
    if is_categorical(values.data):
        if len(arrays(values.data)) > 1 or np.ndim(values.data) != 1:
            raise DataError(f"{text!r} must give one label for each row. For two, write a:b.")
        labels = Values.of(each(values.data, lambda part: _labels(text, part, values.missing)))
        values = Values(labels.data, labels.missing | values.missing)
    missing = values.missing | values.infinite
    if missing.any() and not missing.all():
        rows = np.where(missing, np.argmin(missing), np.arange(len(missing)))
        return Values(each(values.take(rows).data, _used), missing)
    return Values(values.data, missing)


def is_categorical(data: Any) -> bool:
    if isinstance(data, FactorValues) and data.__formulaic_metadata__.kind.value == "categorical":
        return True
    return any(kind(part) not in "bif" for part in arrays(data))


def levels_of(data: Any) -> list[Any]:
    return list(pd.unique(arrays(data)[0]))


def with_levels(text: str, data: Any, levels: Sequence[Any]) -> Any:
    """Labels for new rows, as the fitted rows had them."""

    def match(part: Any) -> pd.Series:
        cells, known = pd.Series(part).astype(object), levels
        if kind(part) == "f" and not any(isinstance(level, str) for level in levels):
            both = tie(np.append(np.asarray(levels, float), part))
            known, cells = both[: len(levels)].tolist(), pd.Series(both[len(levels) :])
        codes, found = pd.factorize(cells)
        places = {level: place for place, level in enumerate(known)}
        if strange := [cell for cell in found if cell not in places]:
            raise DataError(
                f"{text!r} is set to {few(strange)}, which the data never have. "
                f"{nearest('', levels)}"
            )
        codes = np.array([places[cell] for cell in found])[codes]
        return pd.Series(pd.Categorical.from_codes(codes, levels))

    return each(data, match)


def _labels(text: str, part: Any, missing: np.ndarray) -> Any:
    if kind(part) in "bif":
        return tie(np.asarray(part)) if kind(part) == "f" else part
    if kind(part) != "O":
        raise DataError(f"{text!r} gives dates or time spans. Turn them into numbers.")
    codes, levels = as_labels(text, part.mask(missing)).named()
    if part.dtype != "category":
        part = pd.Series(pd.Categorical.from_codes(codes, levels))
    if hidden := [x for x in part.cat.categories if isinstance(x, str) and x.startswith("__")]:
        raise DataError(f"{text!r} has the label {few(hidden)}. Remove its leading underscores.")
    return _used(part)


def _used(part: Any) -> Any:
    categorical = isinstance(part, pd.Series) and part.dtype == "category"
    return part.cat.remove_unused_categories() if categorical else part
