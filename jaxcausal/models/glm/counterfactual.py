"""An outcome regression that predicts every row at each level of a treatment or a mediator."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...frames.frame import Frame
from ...runtime.padding import pad
from .api import BoundGlm, Glm
from .fitted import PreparedGlm


@dataclass(frozen=True, kw_only=True)
class _AtEachLevel(Glm):
    column: str
    level: np.ndarray
    observed: np.ndarray

    def _rows(self, frame: Frame) -> np.ndarray:
        return self.observed

    def _settings(self, frame: Frame) -> list[Frame]:
        examples = np.unique(self.level, return_index=True)[1]
        columns = (frame[self.column].take(np.full(len(frame), row)) for row in examples)
        return [replace(frame, columns={**frame.columns, self.column: x}) for x in columns]


class Counterfactuals:
    """The regression of `y`, where it is not NaN, with `at` for each `level` of a column.

    `determined` is level by row: whether the data give that prediction.
    """

    def __init__(
        self,
        formula: str,
        frame: Frame,
        sizes: np.ndarray,
        outcome: tuple[str, np.ndarray],
        setting: tuple[str, np.ndarray],
        logistic: bool,
    ) -> None:
        """`outcome` is a column's name with `y`, and `setting` another's with each row's level."""
        (name, y), (column, level) = outcome, setting
        model = _AtEachLevel(
            formula,
            family="binomial" if logistic else "gaussian",
            column=column,
            level=level,
            observed=~np.isnan(y),
        )
        self.bound: BoundGlm = model._bind(frame.assign({name: y}), "outcome", sizes)
        self.determined = self.bound.known[1:]

    def prepare(self, needed: np.ndarray, given: Mapping[str, Any]) -> PreparedGlm:
        """A replicate fails if it leaves a prediction undetermined that is in the mask `needed`."""
        model = self.bound.prepare(given)
        assert model.settings is not None
        known = pad((needed & self.determined).T).T
        return replace(model, settings=model.settings._replace(known=known), always_checked=True)
