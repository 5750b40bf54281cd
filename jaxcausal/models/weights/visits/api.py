"""How users describe a weight model, and its designs on a panel."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ....frames.panel.panel import Panel
from ...glm.grouped import GroupedDesign, grouped_design
from ...glm.visit_model import VisitModel


@dataclass(frozen=True)
class WeightModel:
    """Logistic models for a binary column: a treatment, a mediator, or staying in the study.

    At each visit a row's weight gains the factor numerator / denominator, where each is the fitted
    probability of the value that the row has. Formulas and conditions are run as code, and may use
    `lag(x, k=1)` and `past_mean(x, k=1)`.

    Args:
        formula: The denominator, with the confounders: "condom ~ age + gel + lag(condom)".
        numerator: A right-hand side that stabilizes the weights, such as "lag(condom)" or "1". It
            may read only the columns, and the earlier visits, that the hazard model does. By
            default the weights are not stabilized.
        by: Columns that split the rows into groups with a model each, such as ["arm", "visit"].
        where: The rows at which the column is in question, such as "sex == 1". Others get a factor
            of 1; there, anything but 0 or 1 is taken as missing, and counts as 0 in histories.
            A treatment that never stops needs "lag(x) == 0"; one that is decided once needs its
            visit, such as "visit == 0"; and a single dose at any visit needs "past_mean(x) == 0".
    """

    formula: str
    _: KW_ONLY
    numerator: str | None = None
    by: str | Sequence[str] = ()
    where: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "by", self._parse().by)

    def _parse(self) -> VisitModel:
        return VisitModel.parse(self.formula, self.by, self.where, numerator=self.numerator)


def parse_weights(weights: Any) -> list[VisitModel]:
    """A front door's `weights`: a `WeightModel`, a list of them, or None."""
    listed = (
        list(weights) if isinstance(weights, list | tuple) else [weights] * (weights is not None)
    )
    if not all(isinstance(model, WeightModel) for model in listed):
        raise TypeError("weights must be a list of WeightModel, such as WeightModel('use ~ age').")
    return [model._parse() for model in listed]


def weight_designs(panel: Panel, models: Sequence[VisitModel]) -> list[list[GroupedDesign]]:
    """Formulas with the same groups and role have models of like size, and share a stack."""
    stacks: dict[tuple, list[GroupedDesign]] = {}
    for model in models:
        for role in ("denominator", "numerator")[: 1 + bool(model.numerator)]:
            design = grouped_design(panel, model, role)
            stacks.setdefault((role, frozenset(model.by)), []).append(design)
    return list(stacks.values())
