"""The data of a treatment's effect: read, checked, and with its models bound to them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...compose.data import read_for, row_weights
from ...errors import DataError
from ...frames.formula import Formula, has_outcome
from ...frames.frame import Data, Frame, complete
from ...models.base import Prepared
from ...models.glm.api import BoundGlm, Glm
from ...models.glm.counterfactual import Counterfactuals
from ...models.glm.outcome import binary_or_continuous
from ...models.glm.visit_model import modelled_column
from ...models.weights.inverse import Population
from ...models.weights.propensity import bind_propensity, read_levels
from ...options import few
from ...runtime.padding import pad
from .kernel import Groups, Method

_MOST_SUBGROUPS = 50


@dataclass(frozen=True)
class TreatmentRequest:
    """The columns and formulas that the caller named."""

    outcome: str
    treatment: str
    outcome_model: str | None
    observed: str | None
    by: str | None

    @property
    def column(self) -> str:
        """The treatment's."""
        return modelled_column(Formula(self.treatment))

    def check(self) -> None:
        if not has_outcome(self.treatment):
            raise DataError(
                f"treatment must be a formula, such as 'treated ~ age + sex'; got "
                f"{self.treatment!r}. With nothing to adjust for, write 'treated ~ 1'."
            )
        outcome, column = self.outcome, self.column
        if not isinstance(self.by, str | int | None):
            raise DataError("by takes one column. To cross several, make a column that joins them.")
        if len({outcome, column, self.by}) < 3:
            raise DataError("The outcome, the treatment and by= must be different columns.")
        for name in {outcome, column} & set(Formula(self.treatment).predictors):
            raise DataError(f"The treatment model may not have {name!r} on its right side.")
        if self.observed is not None and outcome in Formula(self.observed, response=False).columns:
            raise DataError(f"observed= may not have the outcome {outcome!r} in it.")
        if self.outcome_model is not None:
            formula = Formula(self.outcome_model)
            if modelled_column(formula) != outcome or outcome in formula.predictors:
                raise DataError(
                    f"outcome_model must have {outcome!r} on its left side, and only there."
                )
            if column not in formula.predictors:
                raise DataError(
                    f"outcome_model must have the treatment {column!r} on its right side."
                )

    def read(self, data: Data, **options: Any) -> Frame:
        """The same rows for every method, whichever of the models it uses."""
        formulas = (self.treatment, self.outcome_model, self.observed)
        models = [Glm(formula) for formula in formulas if formula is not None]
        roles = {"treatment": self.column, "outcome": self.outcome, "by": self.by}
        frame = read_for(data, models, roles, optional=[self.outcome], **options)
        gaps = {self.outcome: frame[self.outcome].missing}
        if self.observed is not None and not gaps[self.outcome].all():
            return frame
        remedy = "Model who has an outcome with observed=, impute them"
        return complete(frame, gaps, options["missing"], None, remedy)


class TreatmentStudy:
    """The arrays by row, the `bound` models for the diagnostics, and the kernel's `models`."""

    def __init__(
        self,
        request: TreatmentRequest,
        frame: Frame,
        method: Method,
        population: Population,
        weights: str | None,
    ) -> None:
        self.request, self.frame, self.method, self.population = request, frame, method, population
        self.weights, self.sizes = weights, row_weights(frame, weights)
        self.sampling = None if weights is None else frame[weights].numbers()
        self.level, self.levels = read_levels(frame[request.column], "treatment")
        self.observed = ~frame[request.outcome].missing
        self.y = np.full(len(frame), np.nan)
        outcome = frame[request.outcome].take(self.observed)
        self.y[self.observed], self.binary = binary_or_continuous(outcome)
        self.at_level = (self.level == np.arange(len(self.levels))[:, None]) & self.observed
        self.subgroup, self.subgroups = self._subgroups()
        self._check_levels()

        self.bound = {"treatment": self._bind("treatment", self.level, self.levels)}
        if not self.observed.all():
            self.bound["observed"] = self._bind("observed", self.observed, [0, 1])
        self.models: dict[str, Prepared] = {k: m.prepare({}) for k, m in self.bound.items()}
        self.determined = np.ones_like(self.at_level)  # level by row; true too where none is needed
        if method != "ipw":
            self._add_outcome_model()
        self.divisions = [self._division("targeting", np.zeros(len(frame), int))]
        if self.subgroups:
            self.divisions.append(self._division("targeting of subgroups", self.subgroup))

    def _subgroups(self) -> tuple[np.ndarray, list[Any]]:
        if (by := self.request.by) is None:
            return np.zeros(len(self.frame), int), []
        column = self.frame[by]
        if column.doubt and not column.declared:
            raise DataError(column.doubt)
        codes, labels = column.labels()
        if not 2 <= len(labels) <= _MOST_SUBGROUPS:
            raise DataError(
                f"by= needs from 2 to {_MOST_SUBGROUPS} subgroups, and {by!r} has {len(labels):,} "
                f"({few(labels)})." + " Cut it into categories." * (len(labels) > 1)
            )
        return codes, labels

    def _check_levels(self) -> None:
        column, levels = self.request.column, self.levels
        if self.population == "treated" and len(levels) > 2:
            raise DataError(
                f"population='treated' needs two levels, and {column!r} has {few(levels)}. Keep "
                "the rows of the two that you are comparing, with the treated as the second."
            )
        for code in np.flatnonzero(~self.at_level.any(axis=1)):
            raise DataError(
                f"No outcome is observed where {column!r} is {levels[code]!r}, so there is nothing "
                "to compare. Drop that level."
            )

    def _bind(self, name: str, codes: np.ndarray, levels: list[Any]) -> BoundGlm:
        model = Glm(getattr(self.request, name))
        return bind_propensity(model, self.frame, name, self.sizes, codes, levels)

    def _add_outcome_model(self) -> None:
        request, y, given = self.request, self.y, dict[str, Any]()
        assert request.outcome_model is not None
        if self.method == "tmle" and not self.binary:  # each replicate does this by its own range
            y = (y - np.nanmin(y)) / (np.ptp(y[self.observed]) or 1.0)
            given["response"] = y
        model = Counterfactuals(
            request.outcome_model,
            self.frame,
            self.sizes,
            (request.outcome, y),
            (request.column, self.level),
            logistic=self.binary or self.method == "tmle",
        )
        needed = self.at_level | (self.level == 1) | (self.population != "treated")
        self.determined = model.determined | ~needed
        if not self.determined.all(axis=1).any():
            raise DataError(
                f"The outcome model {request.outcome_model!r} cannot predict rows "
                f"{few(self.frame.index[~self.determined.all(axis=0)])} at every level of "
                f"{request.column!r}: no row with an outcome is like them, or the formula is not "
                "finite there. Merge rare levels, or drop terms that the treatment determines."
            )
        self.bound["outcome"], self.models["outcome"] = model.bound, model.prepare(needed, given)

    def _division(self, name: str, group: np.ndarray) -> Groups:
        members = np.eye(group.max() + 1)[group]
        occupied = self.at_level @ members > 0
        defined = occupied & (~self.determined @ members == 0)
        intercepts = np.where(occupied, np.cumsum(occupied).reshape(occupied.shape) - 1, 0)
        if self.method == "tmle":
            cells = replace(self.frame, columns={}).assign({"cell": intercepts[self.level, group]})
            model = Glm("~ 0 + C(cell)")._bind(cells, name, self.sizes * self.observed)
            self.models[name] = model.prepare({"response": None, "offset": None})
        return Groups(pad(members), defined, intercepts.astype(np.int32), name)
