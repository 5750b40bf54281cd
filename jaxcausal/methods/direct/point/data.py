"""The data of a single time point, with its models bound to them."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ....compose.data import read_arms, row_weights
from ....compose.kernel import Composed
from ....compose.threats import Modelled, PointMethod
from ....errors import DataError
from ....frames.formula import Formula, without_columns
from ....frames.frame import Frame
from ....inference.kernel import Kernel
from ....models.glm.api import Glm
from ....models.glm.counterfactual import Counterfactuals
from ....models.glm.outcome import binary_or_continuous
from ....models.glm.visit_model import modelled_column
from ....models.weights.propensity import bind_propensity, read_levels


class MediatedStudy(PointMethod):
    """The arrays by row, the `bound` models for the diagnostics, and the kernel's `models`.

    `defined` is estimator by arm by level: whether the data have an estimate.
    """

    def __init__(
        self, frame: Frame, outcome: str, arm: str | None, mediator: str, outcome_model: str | None
    ) -> None:
        self.frame, self.outcome, self.arm = frame, outcome, arm
        self.mediator, self.outcome_model = mediator, outcome_model
        self.column = name = modelled_column(Formula(mediator))
        self.sizes = sizes = row_weights(frame)
        self.y, self.binary = binary_or_continuous(frame[outcome])
        level, self.levels = read_levels(frame[name], "mediator")
        self.group, self.arms = read_arms(frame, arm)
        self.in_arm = np.eye(self.group.max() + 1)[self.group]
        self.at_level = np.eye(len(self.levels))[level]
        occupied = self.in_arm.T @ self.at_level > 0

        propensity = bind_propensity(Glm(mediator), frame, "mediator", sizes, level, self.levels)
        self.bound, self.models = {"mediator": propensity}, {"mediator": propensity.prepare({})}
        self.defined = occupied[None]
        if outcome_model is not None:
            given = (outcome, self.y), (name, level), self.binary
            model = Counterfactuals(outcome_model, frame, sizes, *given)
            if not np.isfinite(model.bound.matrices).all():
                raise DataError(f"{outcome_model!r} is not finite at some level of {name!r}.")
            predicted = occupied & (~model.determined @ self.in_arm == 0).T
            self.defined = np.stack([occupied, predicted, predicted])
            self.bound["outcome"] = model.bound
            self.models["outcome"] = model.prepare(predicted[self.group].T, {})

    def _models(self) -> dict[str, tuple[str, Modelled]]:
        modelled = Modelled.of(self.bound["mediator"], self.levels, self.y, self.arms, self.group)
        return {self.column: ("mediator", modelled)}

    def covariates(self, column: str) -> list[str]:
        return [name for name in Formula(self.mediator).predictors if name != self.arm]

    def without(
        self, kernel: Kernel, column: str, covariates: Collection[str]
    ) -> tuple["MediatedStudy", Kernel]:
        assert isinstance(kernel, Composed)
        mediator = without_columns(self.mediator, covariates)
        regression = self.outcome_model and without_columns(self.outcome_model, covariates)
        study = MediatedStudy(self.frame, self.outcome, self.arm, mediator, regression)
        return study, replace(kernel, models=study.models)
