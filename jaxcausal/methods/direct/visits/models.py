"""How users describe the models of a longitudinal analysis."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from ....errors import DataError
from ....frames.expression import Expression
from ....frames.formula import Formula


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
        object.__setattr__(self, "by", Parsed(self).by)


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
        object.__setattr__(self, "by", Parsed(self).by)


class Parsed:
    """Either kind of model, parsed."""

    def __init__(self, model: WeightModel | HazardModel) -> None:
        self.formula = Formula(model.formula)
        self.name = modelled_column(self.formula)
        self.where = None if model.where is None else Expression.parse(model.where)
        by = [model.by] if isinstance(model.by, str) else model.by
        self.by = tuple(dict.fromkeys(() if by is None else by))

        self.numerator = None
        if (text := getattr(model, "numerator", None)) is not None:
            self.numerator = Formula(text, response="~" in str(text).lstrip()[1:])
            if self.numerator.response and modelled_column(self.numerator) != self.name:
                raise DataError(f"The numerator {text!r} must be a model for {self.name!r} too.")

        formulas = [self.formula, *filter(None, [self.numerator])]
        self.factors = [factor for formula in formulas for factor in formula.factors.values()]
        self._denominator = self.formula if isinstance(model, WeightModel) else None

    def reads_enrolment(self, expression: Expression) -> bool:
        """Whether one of its expressions sees the rows before the start under every option."""
        factors = self._denominator.factors.values() if self._denominator else ()
        return any(expression is own for own in (self.where, *factors))

    @property
    def inputs(self) -> list[str]:
        """The columns that the main formula's fit is conditional on, but for `where`."""
        return list(dict.fromkeys([*self.formula.predictors, *self.by]))

    @property
    def conditions(self) -> list[str]:
        return [] if self.where is None else self.where.columns

    @property
    def columns(self) -> list[str]:
        used = [name for factor in self.factors for name in factor.columns]
        return list(dict.fromkeys([self.name, *used, *self.by, *self.conditions]))


def modelled_column(formula: Formula) -> str:
    left = formula.response
    if left is None or not left.bare:
        raise DataError(
            f"The left side of {formula.text!r} must be the name of a column. Add it to the data."
        )
    return left.text
