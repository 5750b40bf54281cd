"""The rows of a frame and their history, as an expression reads them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from .expression import Expression
from .frame import Frame
from .history import History
from .values import Values
from .variables import variable


@dataclass(frozen=True)
class FrameScope:
    """The rows of a frame, as one expression of a formula sees them."""

    expression: Expression
    frame: Frame
    history: History | None = None
    formula: Collection[Expression] = ()

    def __len__(self) -> int:
        return len(self.frame)

    def column(self, name: str, in_history: bool) -> Values:
        column = self.frame[name]
        in_question = self.history.in_question if in_history and self.history else {}
        if name in in_question and name not in self.expression.tested:
            column = column.zero_for_gaps(~in_question[name])
        return Values(variable(column, self.expression, self.formula), column.missing)

    def look_back(self, function: str, values: Values, options: Mapping[str, Any]) -> Values:
        look = getattr(self.history, function)
        if np.ndim(values.data) != 1:
            raise DataError(f"{function} takes one column. Write rcs({function}(x), 4), say.")
        gaps = values.missing | (values.infinite if function == "past_mean" else False)
        numbers = look(Values(values.data, gaps).with_gaps, **options)
        return Values(pd.Series(numbers), look(gaps, **options) > 0 if gaps.any() else gaps)
