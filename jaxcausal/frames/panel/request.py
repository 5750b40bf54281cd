"""What an analysis asks of long data, before it meets any."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..expression import Expression

if TYPE_CHECKING:
    from .panel import Panel


@dataclass(frozen=True, eq=False)
class Uses:
    """What one model reads, at the rows from the start on that meet its condition."""

    name: str  # the column that it models
    by: tuple[str, ...]
    where: Expression | None
    observed: Sequence[Expression]  # these read `Panel.history`, as `where` does
    controlled: Sequence[Expression]  # and these `Panel.regime_history`

    @property
    def factors(self) -> list[Expression]:
        return [*self.observed, *self.controlled]

    @property
    def conditions(self) -> list[str]:
        """The columns of `where`."""
        return [] if self.where is None else self.where.columns

    @property
    def columns(self) -> list[str]:
        used = [name for factor in self.factors for name in factor.columns]
        return list(dict.fromkeys([self.name, *used, *self.by, *self.conditions]))


@dataclass(frozen=True, kw_only=True)
class Request:
    """The roles of the columns, and the models that read them.

    Args:
        start: The first visit at risk; by default the first of all.
        restart: Whether the history that regimes set begins at `start`.
        weights: Models for binary columns. Each column is in question where one of its models'
            conditions holds.
        outcomes: The other models.
        fixed: The columns that the regimes set.
        baseline: The columns that are needed at each subject's first row.
        implied: For columns with no weight model, a condition. If the column is binary where that
            holds, it is in question there alone.
        zeroed: Columns that count as 0 where they are not in question, at a row's own visit too.
        unseen: Given a panel, says by column at which rows a modelled value need not be known.
    """

    subject: str
    time: str
    arm: str | None = None
    start: Any = None
    restart: bool = False
    weights: Sequence[Uses] = ()
    outcomes: Sequence[Uses] = ()
    fixed: Sequence[str] = ()
    baseline: Sequence[str] = ()
    implied: Mapping[str, Expression] = field(default_factory=dict)
    zeroed: Sequence[str] = ()
    unseen: Callable[["Panel"], Mapping[str, np.ndarray]] | None = None

    @property
    def models(self) -> list[Uses]:
        return [*self.weights, *self.outcomes]
