"""The rows that formulas can use: a value that an expression lacks is missing like any other."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .design import UNDEFINED, finished
from .expression import HISTORY, Expression
from .formula import Formula
from .frame import Data, Frame, Missing, complete, read
from .history import History


def model_frame(
    data: Data,
    roles: Mapping[str, Any],
    formulas: Iterable[Formula | None],
    *,
    uses: Iterable[Any] = (),
    excuse: Callable[[Frame], Mapping[Any, np.ndarray]] | None = None,
    **options: Any,
) -> Frame:
    """As `read`, for an analysis whose formulas need a value in every row."""
    parts = [part for formula in filter(None, formulas) for part in formula.parts]
    needed = {*roles.values(), *uses, *(options.get(k) for k in ("counts", "weights", "visit"))}
    needed |= {name for part in parts for name in part.columns if name not in part.mended}
    columns = [name for part in parts for name in part.columns]

    def excused(frame: Frame) -> dict[Any, np.ndarray]:
        mended = dict.fromkeys(set(columns) - needed, np.ones(len(frame), bool))
        return {**mended, **(excuse(frame) if excuse else {})}

    frame = read(data, roles, uses=[*columns, *uses], excuse=excused, **options)
    visit, history = options.get("visit"), None
    if visit is not None and any(part.calls & HISTORY for part in parts):
        history = History(frame, visit)
    gaps = undefined(frame, [(part, np.True_) for part in parts], history)
    return without(frame, gaps, options.get("missing", "error"), visit)


def undefined(
    frame: Frame, needs: Iterable[tuple[Expression, Any]], history: History | None
) -> dict[str, np.ndarray]:
    """By expression, the rows that lack its value, of those that need it."""
    needed: dict[str, tuple[Expression, Any]] = {}
    for expression, rows in needs:
        if not expression.bare:
            needed[expression.text] = expression, rows | needed.get(expression.text, (0, False))[1]
    return {
        text: finished(frame, expression, history).values.missing & rows
        for text, (expression, rows) in needed.items()
    }


def without(frame: Frame, gaps: Mapping[str, np.ndarray], missing: Missing, visit: Any) -> Frame:
    """The frame without the rows that are `undefined`, or the error that `missing` asks for."""
    return complete(frame, gaps, missing, visit, f"{UNDEFINED} Mend that")
