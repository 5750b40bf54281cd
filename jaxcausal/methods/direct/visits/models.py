"""How users describe the models of a longitudinal analysis."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ....errors import DataError
from ....frames.expression import Expression
from ....frames.formula import Formula
from ....frames.panel.request import Uses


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
            A treatment that never stops needs "lag(x) == 0", and one that is given once needs
            its visit, such as "visit == 0".
    """

    formula: str
    _: KW_ONLY
    numerator: str | None = None
    by: str | Sequence[str] = ()
    where: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "by", self._parse().by)

    def _parse(self) -> "VisitModel":
        return VisitModel.parse(self.formula, self.by, self.where, numerator=self.numerator)


@dataclass(frozen=True)
class HazardModel:
    """The marginal structural model: a logistic model for the event at each visit at risk.

    Args:
        formula: Such as "hiv ~ visit + C(site) + past_mean(condom)". It may use the visit, the arm,
            the columns that the regimes set, and baseline covariates. It is run as code.
        by: Columns that split the rows into strata with a model each, such as ["arm", "condom"].
        where: The rows to fit, such as "sex == 1". It must hold under every regime.
    """

    formula: str
    _: KW_ONLY
    by: str | Sequence[str] = ()
    where: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "by", self._parse().by)

    def _parse(self) -> "VisitModel":
        return VisitModel.parse(self.formula, self.by, self.where, controlled=True)


@dataclass(frozen=True, eq=False)
class VisitModel(Uses):
    """A model over visits, parsed."""

    formula: Formula
    numerator: Formula | None

    @classmethod
    def parse(
        cls,
        formula: str,
        by: str | Sequence[str] | None,
        where: str | None,
        *,
        numerator: str | None = None,
        controlled: bool = False,
    ) -> "VisitModel":
        """With `controlled`, the formula reads the history that regimes set. A numerator does."""
        main = Formula(formula)
        name = modelled_column(main)
        condition = None if where is None else Expression.parse(where)
        groups = tuple(dict.fromkeys([by] if isinstance(by, str) else () if by is None else by))
        own, stabilizer = list(main.factors.values()), None
        if numerator is not None:
            stabilizer = Formula(numerator, response="~" in str(numerator).lstrip()[1:])
            if stabilizer.response and modelled_column(stabilizer) != name:
                raise DataError(f"The numerator {numerator!r} must be a model for {name!r} too.")
        stabilizing = list(stabilizer.factors.values()) if stabilizer else []
        reads = ([], own + stabilizing) if controlled else (own, stabilizing)
        return cls(name, groups, condition, *reads, main, stabilizer)

    @property
    def inputs(self) -> list[str]:
        """The columns that the main formula's fit is conditional on, but for `where`."""
        return list(dict.fromkeys([*self.formula.predictors, *self.by]))


def parse_weights(weights: Any) -> list[VisitModel]:
    """A front door's `weights`: a `WeightModel`, a list of them, or None."""
    listed = (
        list(weights) if isinstance(weights, list | tuple) else [weights] * (weights is not None)
    )
    if not all(isinstance(model, WeightModel) for model in listed):
        raise TypeError("weights must be a list of WeightModel, such as WeightModel('use ~ age').")
    return [model._parse() for model in listed]


def modelled_column(formula: Formula) -> str:
    left = formula.response
    if left is None or not left.bare:
        raise DataError(
            f"The left side of {formula.text!r} must be the name of a column. Add it to the data."
        )
    return left.text
