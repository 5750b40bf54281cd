"""A regression over visits before it meets data: its formulas, its groups and its condition."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from ...errors import DataError
from ...frames.expression import Expression
from ...frames.formula import Formula, without_columns
from ...frames.panel.request import Uses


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

    def without(self, columns: Collection[str]) -> "VisitModel":
        """The model with no terms or groups that read those columns; itself if it has none."""
        main = without_columns(self.formula.text, columns)
        stabilizer = None if self.numerator is None else self.numerator.text
        numerator = stabilizer and without_columns(stabilizer, columns)
        by = tuple(name for name in self.by if name not in columns)
        if (main, numerator, by) == (self.formula.text, stabilizer, self.by):
            return self
        controlled = bool(self.controlled) and not self.observed and self.numerator is None
        where = None if self.where is None else self.where.text
        return self.parse(main, by, where, numerator=numerator, controlled=controlled)

    @property
    def inputs(self) -> list[str]:
        """The columns that the main formula's fit is conditional on, but for `where`."""
        return list(dict.fromkeys([*self.formula.predictors, *self.by]))


def modelled_column(formula: Formula) -> str:
    left = formula.response
    if left is None or not left.bare:
        raise DataError(
            f"The left side of {formula.text!r} must be the name of a column. Add it to the data."
        )
    return left.text
