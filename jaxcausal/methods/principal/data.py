"""What is observed in each row, checked: the factor's level, exposure, censoring and outcome."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from ...errors import DataError
from ...frames.formula import Formula
from ...frames.frame import Data, Frame
from ...frames.model_frame import model_frame
from ...options import check_choice, few

Encourages = Literal["low", "high"]

NO_EVENT, EVENT, CENSORED = range(3)  # how a row ends
WEAK_BELOW = 10.0  # the usual rule for a first stage's F statistic
_MOST_LEVELS = 30


@dataclass(frozen=True)
class Observed:
    """Levels run from 1, the most encouraging. Stratum s is exposed at levels 1 to s."""

    frame: Frame
    factor: Any
    labels: list[Any]  # the factor's values, in the order of the levels
    level: np.ndarray
    exposed: np.ndarray
    ending: np.ndarray

    @property
    def levels(self) -> int:
        return len(self.labels)

    @property
    def counts(self) -> np.ndarray:
        return np.ones(len(self.frame)) if self.frame.counts is None else self.frame.counts

    @property
    def cell(self) -> np.ndarray:
        """Each row's flat position in a table of ending by exposure by level."""
        return (2 * self.ending + self.exposed) * self.levels + self.level - 1

    @property
    def table(self) -> np.ndarray:
        """The counts, ending by exposure by level."""
        return np.bincount(self.cell, self.counts, 6 * self.levels).reshape(3, 2, -1)

    @property
    def strata(self) -> range:
        """Those that can have members. With one-sided noncompliance, an outer one has none."""
        return range(
            self.level[self.exposed == 0].min() - 1, self.level[self.exposed == 1].max() + 1
        )

    @property
    def movable(self) -> range:
        """The strata whose exposure depends on the factor."""
        return range(max(self.strata.start, 1), min(self.strata.stop, self.levels))

    @property
    def diagnostics(self) -> dict[str, Any]:
        table = self.table
        rows = table.sum(axis=(0, 1))
        by_level = {
            "value": self.labels,
            "rows": rows.astype(int),
            "exposed": table[:, 1].sum(axis=0) / rows,
            "events": table[EVENT].sum(axis=0).astype(int),
            "censored": table[CENSORED].sum(axis=0).astype(int),
        }
        return self.frame.diagnostics | {
            "levels": pd.DataFrame(by_level, pd.RangeIndex(1, self.levels + 1, name="level")),
            "empty_strata": [s for s in range(self.levels + 1) if s not in self.strata],
        }

    def reversed_order(self) -> str:
        """Advice for when the level said to encourage most has less exposure than the last."""
        first, last = self.diagnostics["levels"]["exposed"].iloc[[0, -1]]
        if first >= last:
            return ""
        return (
            f" Exposure is {first:.1%} where {self.factor!r} is {self.labels[0]!r}, taken as the "
            f"most encouraging, and {last:.1%} where it is {self.labels[-1]!r}: check encourages=."
        )


def observe(
    data: Data,
    factor: str,
    exposure: str,
    outcome: str,
    censored: str | None,
    encourages: Encourages,
    formulas: Iterable[Formula] = (),
    **options: Any,
) -> Observed:
    """Read the four roles. `options` are those of `frames.frame.read`."""
    check_choice("encourages", encourages, ("low", "high"))
    roles = {"factor": factor, "exposure": exposure, "outcome": outcome, "censored": censored}
    for role, name in roles.items():
        if name is None and role != "censored":
            raise DataError(f"{role} must name a column.")
    if outcome in (factor, exposure, censored) or censored in (factor, exposure):
        raise DataError(f"The outcome and censoring each need a column of their own; got {roles}.")

    def excuse(frame: Frame) -> dict[Any, np.ndarray]:
        return {} if censored is None else {outcome: frame[censored].binary() == 1}

    frame = model_frame(data, roles, formulas, excuse=excuse, **options)
    ending = np.nan_to_num(frame[outcome].binary()).astype(int)
    if censored is not None:
        lost = frame[censored].binary() == 1
        frame[outcome].refuse(
            lost & (ending == EVENT),
            f"events where {censored!r} is 1",
            "A censored row has no known outcome; if it is known, the row is not censored.",
        )
        ending[lost] = CENSORED
    if (ending == CENSORED).all():
        raise DataError(f"Column {censored!r} is 1 in every row, so no outcome is known.")

    column = frame[factor]
    if column.values is None and not column.ordered:
        raise DataError(
            column.doubt
            or f"The levels of {factor!r} have no order. Give it, lowest first, as in "
            f"levels={{{factor!r}: {tuple(column.labels()[1])!r}}}, or use an ordered categorical."
        )
    codes, labels = column.ranks()
    if not 2 <= len(labels) <= _MOST_LEVELS:
        raise DataError(
            f"Column {factor!r} has {len(labels):,} distinct values ({few(labels)}). The factor "
            f"needs from 2 to {_MOST_LEVELS} levels; group a continuous one, as with pandas.cut."
        )
    if encourages == "high":
        codes, labels = len(labels) - 1 - codes, labels[::-1]
    exposed = frame[exposure].binary(both=True).astype(int)
    return Observed(frame, factor, labels, codes + 1, exposed, ending)
