"""The columns of a frame as expressions see them: numbers, or categoricals."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from ..options import few, nearest
from .column import Column
from .expression import Expression
from .frame import Frame


def variable(
    column: Column, expression: Expression, formula: Collection[Expression] = ()
) -> pd.Series:
    """A column for one expression. How the rest of its formula uses it decides levels' names."""
    name = column.name
    users = [e for e in (expression, *formula) if name in e.columns]
    met = [value for of, value in expression.beside if of == name and column.find(value)]
    labelled = name in expression.by_label | expression.as_text or bool(met)
    labelled |= column.spelt and name in expression.as_groups | expression.categories
    categorical = all(name in e.categories | e.by_label for e in users)
    if name in expression.categories:
        labelled |= any(name in e.by_label for e in users)
    elif expression.bare and len(column.levels) <= 2:
        labelled = any(name in e.by_label for e in users)

    if column.factor or (labelled and column.codes is not None):
        if column.doubt and not (
            categorical or column.declared or name in expression.as_text or met
        ):
            raise DataError(column.doubt)
        codes, levels = column.named()
        # A label may be written in the formula in another way than in the data.
        mentions = [*met, *(text for of, text in expression.mentions if of == name)]
        written = {column.find(text): text for text in mentions}
        levels = tuple(written.get(level, level) for level in levels)
        categories = pd.Categorical.from_codes(codes, levels, ordered=column.ordered)
        return pd.Series(categories.remove_unused_categories())
    values = column.numbers()
    # Whole numbers name their levels as "2", not "2.0".
    whole = (categorical or labelled) and (values % 1 == 0).all() and (abs(values) < 2**53).all()
    return pd.Series(values.astype(np.int64) if whole else values)


def check_meaning(frame: Frame, expression: Expression) -> None:
    """Refuse code that would run, but not on the values that its writer has in mind."""
    for name in expression.dotted & set(frame.source.names):
        raise DataError(f"In {expression.text!r}, write the column {name!r} in backticks.")
    # An old number that meets a recoded column would be taken for the new one.
    stale = {
        name
        for name, value in expression.beside
        if value in frame[name].levels and frame[name].levels.index(value) != value
    }
    for column in (frame[name] for name in expression.ranked | stale):
        if _recoded(column):
            raise DataError(
                f"In {expression.text!r}, the levels {few(column.levels)} of {column.name!r} are "
                "read as 0 and 1. Compare it with those, using ==."
            )
    for name, constant in expression.comparisons:
        _check_comparison(frame[name], constant, name in expression.by_label)


def _recoded(column: Column) -> bool:
    """Whether two numbers that the user ordered are now 0 and 1."""
    numbers = not any(isinstance(level, str) for level in column.levels)
    return column.ordered and not column.factor and column.levels != (0, 1) and numbers


def _check_comparison(column: Column, constant: Any, by_label: bool) -> None:
    """A comparison that can never hold is a slip, and would silently pick no rows."""
    if column.factor or (by_label and column.codes is not None):
        if constant in column.levels or column.find(constant) is not None:
            return
        hint = nearest(constant, column.levels)
    elif isinstance(constant, str):
        hint = "It holds numbers."
    elif constant is None:
        hint = "To find missing values, use .isna()."
    elif column.ordered and constant in column.levels and column.levels.index(constant) != constant:
        hint = f"Its levels {few(column.levels)} are read as 0 and 1; compare it with those."
    elif column.ordered and constant not in (0, 1):
        hint = "Its two levels are read as 0 and 1."
    else:
        return
    raise DataError(
        f"Column {column.name!r} is compared with {constant!r}, which is not its value. {hint}"
    )
