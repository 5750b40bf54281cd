"""Formulas and conditions evaluated on a frame: design matrices, responses and masks."""

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.transforms import TRANSFORMS

from ..errors import DataError
from ..options import few, nearest
from .aliasing import independent_columns
from .column import Column
from .formula import KNOWN_CALLS, REMEMBERED, Expression, Formula
from .frame import Frame
from .history import History
from .splines import spline_transform
from .tidy import tidy

MAX_COLUMNS = 1000
MAX_CELLS = 250_000_000


@dataclass(frozen=True)
class Design:
    """A formula's right-hand side on all the rows of a frame."""

    matrix: np.ndarray
    names: list[str]
    dropped: list[str]  # the constant or aliased columns that were taken out
    formula: Formula
    _spec: Any
    _levels: dict[str, list[Any]]

    def independent(self, rows: np.ndarray | slice = slice(None)) -> "Design":
        """Without the columns that earlier ones determine on these rows."""
        keep = independent_columns(self.matrix[rows])
        names = np.array(self.names, object)
        dropped = [*self.dropped, *names[~keep]]
        return replace(self, matrix=self.matrix[:, keep], names=list(names[keep]), dropped=dropped)

    def on(self, frame: Frame, history: History | None = None) -> np.ndarray:
        """The same columns for other data, with the same knots and levels."""
        for factor in self.formula.factors.values():
            if forgotten := sorted(factor.summaries - REMEMBERED):
                raise DataError(
                    f"In {factor.text!r}, {few(forgotten)} would take another value on the rows "
                    "that the model predicts. Give the number itself, or use center() or scale()."
                )
        table = _environment(frame, self.formula.factors.values())
        for name, levels in self._levels.items():
            if strange := set(table[name].dropna()) - set(levels):
                raise DataError(
                    f"Column {name!r} is set to {few(strange)}, which the data never have. "
                    f"{nearest('', levels)}"
                )
            table[name] = pd.Categorical(table[name].astype(object), levels)
        with _explained(self.formula.text):
            matrix = self._spec.get_model_matrix(table, context=_context(frame, history))
        order = [self._spec.column_names.index(name) for name in self.names]
        return np.asarray(matrix, float)[:, order]

    def report(self, model: str) -> list[str]:
        """A warning about the dropped columns, if there are any."""
        if not self.dropped:
            return []
        return [
            f"{model} leaves out {few(self.dropped, 10)}: constant, or determined by earlier "
            "columns."
        ]


def build_design(
    frame: Frame, formula: Formula, history: History | None = None, rows: np.ndarray | None = None
) -> Design:
    """Every column of the design; see `Design.independent`. It must be finite on `rows`, a mask."""
    context = _context(frame, history)
    for factor in formula.factors.values():
        factor.check_calls(KNOWN_CALLS | set(context))
    table = _environment(frame, formula.factors.values())
    _check_size(formula, table, context)
    with _explained(formula.text):
        built = formula.terms.get_model_matrix(
            table, context=context, na_action="ignore", output="numpy"
        )
    names = list(built.model_spec.column_names)
    matrix = np.asarray(built, float).reshape(len(frame), len(names))
    bad = ~np.isfinite(matrix) & (True if rows is None else rows[:, None])
    if bad.any():
        raise DataError(
            f"In {formula.text!r}, {few(np.array(names)[bad.any(axis=0)])} is not finite in rows "
            f"{few(frame.index[bad.any(axis=1)])}. Look for a log of zero or a division by zero."
        )
    levels = {k: list(v.cat.categories) for k, v in table.items() if v.dtype == "category"}
    return Design(matrix, names, [], formula, built.model_spec, levels)


def response(frame: Frame, formula: Formula, history: History | None = None) -> Column:
    """The formula's left-hand side."""
    left = formula.response
    assert left is not None
    if left.bare:
        return frame[left.text]
    column = tidy(left.text, pd.Series(_evaluate(frame, left, history)), frame.index)
    excused = np.any([frame[name].missing for name in left.columns], axis=0)
    column.refuse(column.missing & ~excused, "no value", "Look for a log of a negative number.")
    return column


def condition(frame: Frame, where: Expression, history: History | None = None) -> np.ndarray:
    """The rows where a condition holds."""
    values = np.broadcast_to(np.asarray(_evaluate(frame, where, history)), len(frame))
    if not (np.isin(values, (0, 1)) | pd.isna(values)).all():
        raise DataError(
            f"The condition {where.text!r} must be true or false; it gives {few(values)}."
        )
    return values == 1


def _evaluate(frame: Frame, expression: Expression, history: History | None) -> Any:
    context = _context(frame, history)
    expression.check_calls(KNOWN_CALLS | set(context))
    return _run(expression, _environment(frame, [expression]), context)


def _run(expression: Expression, table: pd.DataFrame, context: dict[str, Any]) -> Any:
    quoted = {alias: table[name] for alias, name in expression.aliases.items()}
    columns = {name: table[name] for name in expression.columns}
    with _explained(expression.text):
        return eval(expression.code, {**TRANSFORMS, "Q": table.get, **context, **columns, **quoted})


def _context(frame: Frame, history: History | None) -> dict[str, Any]:
    context: dict[str, Any] = {"rcs": spline_transform(frame.counts)}
    return context | (
        {} if history is None else {"lag": history.lag, "past_mean": history.past_mean}
    )


@contextmanager
def _explained(text: str) -> Iterator[None]:
    """Errors from the user's code, as a `DataError`. Non-finite results are checked afterwards."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except Exception as error:
        cause = error.__cause__ or error
        if isinstance(cause, DataError):
            raise cause from None
        raise DataError(f"{text!r} cannot be evaluated: {cause}") from error


def _environment(frame: Frame, expressions: Collection[Expression]) -> pd.DataFrame:
    """The columns as the expressions should see them: numbers or categoricals."""
    by_label = {name for e in expressions for name in e.by_label}
    table = {}
    for name in dict.fromkeys(name for e in expressions for name in e.columns):
        column = frame[name]
        asked = all(name in e.categories | e.by_label for e in expressions if name in e.columns)
        table[name] = _series(column, name in by_label, asked)
    for expression in expressions:
        _check_meaning(frame, expression)
    for name, constant in (pair for e in expressions for pair in e.comparisons):
        _check_comparison(name, table[name], constant, frame[name])
    return pd.DataFrame(table, index=pd.RangeIndex(len(frame)))


def _series(column: Column, by_label: bool, asked: bool) -> Any:
    if column.factor or (by_label and column.codes is not None):
        if column.doubt and not (asked or column.declared):
            raise DataError(column.doubt)
        categories = pd.Categorical.from_codes(*column.named(), ordered=column.ordered)
        return pd.Series(categories.remove_unused_categories())
    values = column.numbers()
    # Whole numbers name their levels as "2", not "2.0".
    whole = asked and (values % 1 == 0).all() and np.abs(values).max() < 2**53
    return pd.Series(values.astype(np.int64) if whole else values)


def _check_meaning(frame: Frame, expression: Expression) -> None:
    """Refuse code that would run, but not on the numbers that its writer has in mind."""
    if expression.summaries and frame.counts is not None and np.ptp(frame.counts) > 0:
        raise DataError(
            f"In {expression.text!r}, {few(sorted(expression.summaries))} would summarise the rows "
            "and ignore their counts. Give the centre or the knots as numbers, or use rcs."
        )
    for column in (frame[name] for name in expression.ranked):
        recoded = column.ordered and not column.factor and column.levels != (0, 1)
        if recoded and not any(isinstance(level, str) for level in column.levels):
            raise DataError(
                f"In {expression.text!r}, the levels {few(column.levels)} of {column.name!r} are "
                "read as 0 and 1. Compare it with those, using ==."
            )


def _check_comparison(name: str, series: pd.Series, constant: Any, column: Column) -> None:
    """A comparison that can never hold is a slip, and would silently pick no rows."""
    if series.dtype == "category":
        if constant in column.levels:
            return
        hint = nearest(constant, column.levels)
    elif isinstance(constant, str):
        hint = "It holds numbers."
    elif column.ordered and constant in column.levels and column.levels.index(constant) != constant:
        hint = f"Its levels {few(column.levels)} are read as 0 and 1; compare it with those."
    elif column.ordered and constant not in (0, 1):
        hint = "Its two levels are read as 0 and 1."
    else:
        return
    raise DataError(
        f"Column {name!r} is compared with {constant!r}, which is not its value. {hint}"
    )


def _check_size(formula: Formula, table: pd.DataFrame, context: dict[str, Any]) -> None:
    """Refuse a design that is too large before any of it is built."""

    def width(factor: Expression) -> int:
        if factor.bare:
            return table[factor.text].nunique() if table[factor.text].dtype == "category" else 1
        if "C" not in factor.calls:
            return 1
        return pd.Series(_run(factor, table, {**context, "C": lambda x, *_, **__: x})).nunique()

    widths = {text: width(factor) for text, factor in formula.factors.items()}
    sizes = {str(term): prod(widths[f.expr] for f in term.factors) for term in formula.terms}
    total = sum(sizes.values())
    if total > MAX_COLUMNS or total * len(table) > MAX_CELLS:
        widest = max(sizes, key=sizes.__getitem__)
        raise DataError(
            f"The design of {formula.text!r} would have {len(table):,} rows and about {total:,} "
            f"columns, {sizes[widest]:,} of them from {widest}. The limit is {MAX_COLUMNS:,} "
            f"columns and {MAX_CELLS:,} cells. If that is an id, pass it as cluster= instead."
        )
