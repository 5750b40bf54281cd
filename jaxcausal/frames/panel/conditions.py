"""The conditions that choose models' rows, and the rows at which a column is in question.

A column such as condom use is in question only where there was sex. Elsewhere a code for
"undefined" is a missing value, and a missing value counts as 0 in histories.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ...errors import DataError
from ..design import truth
from ..expression import Expression
from ..frame import Frame
from ..history import History, read_only
from .request import Request


class Condition(NamedTuple):
    """A condition's value at each row."""

    where: Expression
    holds: np.ndarray
    unknown: np.ndarray  # where it has no value, and so does not hold

    @classmethod
    def of(cls, frame: Frame, history: History, where: Expression) -> "Condition":
        holds, unknown = truth(frame, where, history)
        return cls(where, read_only(holds), read_only(unknown))


def settle(
    frame: Frame, history: History, active: np.ndarray, request: Request
) -> tuple[Frame, History, Mapping[str, Condition]]:
    """The frame without codes for "undefined", a history that knows where each column is in
    question, and by its text the value of each model's condition."""
    reader = _Reader(frame, history)
    for name in dict.fromkeys(model.name for model in request.weights):
        masks = [reader.holds(model.where) for model in request.weights if model.name == name]
        if (np.sum(masks, axis=0)[active] > 1).any():
            raise DataError(
                f"Two weight models for {name!r} share some rows, whose weights would count it "
                "twice. Remove one, or keep them apart with where=."
            )
        reader.restrict(name, np.any(masks, axis=0))
    for name, where in request.implied.items():
        rows, column = reader.holds(where), reader.frame[name]
        known = column.take(rows & ~column.missing).values
        if known is not None and np.isin(known, (0, 1)).all():
            reader.restrict(name, rows)
    conditions = reader.values(model.where for model in request.models)
    return reader.frame, reader.history, conditions


class _Reader:
    """Keeps each condition's value, unless a later step changes the values that it has read."""

    def __init__(self, frame: Frame, history: History) -> None:
        self.frame, self.history = frame, history
        self._kept: dict[str, Condition] = {}

    def value(self, where: Expression) -> Condition:
        if where.text not in self._kept:
            self._kept[where.text] = Condition.of(self.frame, self.history, where)
        return self._kept[where.text]

    def values(self, wheres: Iterable[Expression | None]) -> dict[str, Condition]:
        return {where.text: self.value(where) for where in wheres if where is not None}

    def holds(self, where: Expression | None) -> np.ndarray:
        return np.ones(len(self.frame), bool) if where is None else self.value(where).holds

    def restrict(self, name: str, rows: np.ndarray) -> None:
        """Take the column to be in question at these rows alone."""
        self.history = self.history.asking(name, rows)
        column = self.frame[name]
        gaps, coded = ~rows & column.missing, np.zeros(len(rows), bool)
        if column.values is not None and column.values.ndim == 1:
            coded = ~rows & ~column.missing & ~np.isin(column.values, (0, 1))
            if coded.any():
                self.frame = self.frame.assign({name: np.where(coded, np.nan, column.values)})
        for text, (where, _, _) in list(self._kept.items()):
            if (name in where.columns and coded.any()) or (name in where.past and gaps.any()):
                del self._kept[text]
