"""Regimes as schedules: the value that each gives to some columns at each visit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError
from ...options import few
from ..column import Column
from ..expression import Expression
from ..frame import Frame
from .panel import Panel

Regimes = Mapping[Any, Mapping[str, Any]]  # as the user writes them
Schedule = Mapping[str, Column]  # columns with a row for each visit, those before the start too


@dataclass(frozen=True)
class Rule:
    """A dynamic regime's value of a binary treatment: 1 where a condition holds, and otherwise 0.

    Args:
        condition: Such as "(cd4 < 350) | (lag(haart) == 1)". It reads the covariates as observed,
            and the arm and the treatments as the regime has set them. It is run as code.
    """

    condition: str

    def __post_init__(self) -> None:
        Expression.parse(self.condition)


def fixed_columns(regimes: Regimes, reserved: Sequence[Any]) -> list[str]:
    """The columns that the regimes set."""
    plans = list(regimes.values()) if isinstance(regimes, Mapping) else []
    if not plans or not all(isinstance(plan, Mapping) and plan for plan in plans):
        raise DataError(
            "regimes must name each regime and the values that it sets, as in "
            "{'never': {'condom': 0}, 'always': {'condom': 1}}."
        )
    if odd := {name for plan in plans for name in plan.keys() ^ plans[0].keys()}:
        raise DataError(f"Every regime must set the same columns, but only some set {few(odd)}.")
    for name in set(plans[0]) & set(reserved):
        raise DataError(f"A regime cannot set {name!r}: it is the subject, time, arm or outcome.")
    return list(plans[0])


def read_schedules(panel: Panel, regimes: Regimes) -> dict[Any, Schedule]:
    """Each regime's schedule, by its name."""
    return {
        regime: {k: _by_visit(panel, regime, panel.frame[k], given) for k, given in plan.items()}
        for regime, plan in regimes.items()
    }


def under(frame: Frame, schedule: Schedule, visit: np.ndarray) -> Frame:
    """`frame` with the schedule's values. `visit` is each row's position among the visits."""
    columns = {name: column.take(visit) for name, column in schedule.items()}
    return replace(frame, columns={**frame.columns, **columns})


def followers(panel: Panel, schedule: Schedule) -> np.ndarray:
    """A mask of the rows up to which the subject has kept to the schedule, from the start on."""
    history = panel.history
    strays = [panel.frame[k].keys() != v.keys()[history.visit] for k, v in schedule.items()]
    return history.past_mean(np.any(strays, axis=0) & panel.active, 0) == 0


def listed(given: Any, visits: Sequence[Any]) -> list[Any] | None:
    """What a regime gives a column, as a value for each of these visits; None if it has others."""
    if isinstance(given, Mapping | pd.Series):
        return [given[visit] for visit in visits] if set(given.keys()) == set(visits) else None
    values = list(given) if np.ndim(given) else [given] * len(visits)
    return values if len(values) == len(visits) else None


def set_column(column: Column, values: Sequence[Any], regime: Any) -> Column:
    """The column with a row for each of a regime's values."""
    numbers = all(isinstance(value, Real) for value in values)
    if column.spelt and numbers and not np.isin(values, column.numbers()).all():
        column = replace(column, spelt=False)  # a number that no row has is not a code
    return column.set_to(values, f"The regime {regime!r}")


def _by_visit(panel: Panel, regime: Any, column: Column, given: Any) -> Column:
    """The column under a regime, with a row for each visit, those before the start included."""
    values = listed(given, panel.history.visits)
    if values is None and (later := listed(given, panel.visits)) is not None:
        values = later[:1] * panel.lead + later
    if values is None:
        raise DataError(
            f"The regime {regime!r} must set {column.name!r} to one value, or to one for each of "
            f"the {len(panel.visits)} visits {few(panel.visits)}, with or without all those before "
            f"them; got {given!r}."
        )
    if any(isinstance(value, Rule) for value in values):
        raise DataError(
            f"The regime {regime!r} has a Rule, which a marginal structural hazard model cannot "
            "follow. Use longitudinal_effect."
        )
    return set_column(column, values, regime)
