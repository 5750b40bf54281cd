"""A frame with its history and the values of its conditions. It does not change once made."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from ...errors import DataError
from ...options import nearest
from ...runtime.padding import bucket
from ..column import Column
from ..expression import Expression
from ..formula import Formula
from ..frame import Frame
from ..history import History, read_only
from .conditions import Condition, settle
from .request import Request


@dataclass(frozen=True, eq=False)
class Panel:
    """Arrays by row are in the frame's order."""

    frame: Frame
    time: str
    history: History
    lead: int  # how many visits come before the start, and give history only
    restarts: bool  # whether the history that regimes set leaves those visits out
    conditions: Mapping[str, Condition]  # by text

    @classmethod
    def of(cls, frame: Frame, request: Request) -> "Panel":
        history, start = History(frame, request.time), request.start
        if start is not None and start not in history.visits:
            raise DataError(
                f"start={start!r} is not a value of {request.time!r}. {nearest('', history.visits)}"
            )
        lead = 0 if start is None else history.visits.index(start)
        frame, history, conditions = settle(frame, history, history.visit >= lead, request)
        restarts = request.restart and lead > 0
        return cls(frame, request.time, history, lead, restarts, MappingProxyType(conditions))

    @property
    def visits(self) -> list[Any]:
        """The visits from the start on."""
        return self.history.visits[self.lead :]

    @cached_property
    def active(self) -> np.ndarray:
        """A mask of the rows from the start on."""
        return read_only(self.history.visit >= self.lead)

    @cached_property
    def first(self) -> np.ndarray:
        """A mask of each subject's first row."""
        return read_only(self.history.previous < 0)

    @cached_property
    def last(self) -> np.ndarray:
        """A mask of each subject's last row."""
        last = np.ones(len(self.frame), bool)
        last[self.history.previous[~self.first]] = False
        return read_only(last)

    @cached_property
    def entry(self) -> np.ndarray:
        """The position of each subject's first row from the start on."""
        opening = self.first | (self.history.visit == self.lead)
        return read_only(np.flatnonzero(self.active & opening))

    @property
    def shape(self) -> tuple[int, int]:
        """That of a grid of visits by subjects, in which each active row has a cell."""
        return len(self.visits), bucket(len(self.history.subjects))

    @cached_property
    def cell(self) -> np.ndarray:
        """Each active row's place in the flat grid."""
        return read_only((self.history.visit - self.lead) * self.shape[1] + self.history.subject)

    @cached_property
    def regime_history(self) -> History:
        """The history that regimes set."""
        return self.from_start(self.history)

    def from_start(self, history: History) -> History:
        """The part that regimes set of a history with the same visits."""
        return history.restarted(self.lead) if self.restarts else history

    def holds(self, where: Expression | None) -> np.ndarray:
        """A mask of the rows that meet one of the models' conditions; with None, of all."""
        if where is None:
            return np.ones(len(self.frame), bool)
        return self.conditions[where.text].holds

    def rows(self, where: Expression | None) -> np.ndarray:
        """The same from the start on: the rows of a model with that condition."""
        return self.active & self.holds(where)

    def with_column(self, column: Column) -> "Panel":
        """A panel with other values in one column, and in the conditions that read it."""
        if column is self.frame[column.name]:
            return self
        frame = replace(self.frame, columns={**self.frame.columns, column.name: column})
        changed = {
            text: Condition.of(frame, self.history, where)
            for text, (where, _, _) in self.conditions.items()
            if column.name in where.columns
        }
        conditions = MappingProxyType({**self.conditions, **changed})
        return replace(self, frame=frame, conditions=conditions)

    def zeroed(self, names: Iterable[str]) -> "Panel":
        """A panel with 0 in those columns where they are not in question, and have no value."""
        asked = self.history.in_question
        filled = {k: self.frame[k].zero_for_gaps(~asked[k]) for k in names if k in asked}
        frame = replace(self.frame, columns={**self.frame.columns, **filled})
        return replace(self, frame=frame) if filled else self

    def for_design(self, frame: Frame, visit: np.ndarray, formula: Formula) -> Frame:
        """`frame`, such that the visits before the start add no level to a categorical time."""
        factors = formula.factors.values()
        categorical = frame[self.time].factor or any(self.time in f.categories for f in factors)
        if not (self.lead and categorical) or any(self.time in f.past for f in factors):
            return frame
        rows = np.where(visit < self.lead, np.argmax(visit == self.lead), np.arange(len(frame)))
        return replace(frame, columns={**frame.columns, self.time: frame[self.time].take(rows)})
