"""Regimes as schedules: the value that each gives to some columns at each visit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError
from ...options import few
from ..column import Column
from ..frame import Frame
from .panel import Panel

Regimes = Mapping[Any, Mapping[str, Any]]  # as the user writes them
Schedule = Mapping[str, Column]  # columns with a row for each visit, those before the start too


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


def _by_visit(panel: Panel, regime: Any, column: Column, given: Any) -> Column:
    """The column under a regime, with a row for each visit, those before the start included."""
    visits = panel.history.visits
    if isinstance(given, Mapping | pd.Series):
        wanted = visits if all(visit in given for visit in visits) else panel.visits
        fits = set(given.keys()) == set(wanted)
        values = [given[visit] for visit in wanted] if fits else []
    else:
        values = list(given) if np.ndim(given) else [given] * len(visits)
    if len(values) == len(panel.visits):
        values = values[:1] * panel.lead + values
    if len(values) != len(visits):
        raise DataError(
            f"The regime {regime!r} must set {column.name!r} to one value, or to one for each of "
            f"the {len(panel.visits)} visits {few(panel.visits)}, with or without all those before "
            f"them; got {given!r}."
        )

    numbers = all(isinstance(value, Real) for value in values)
    if column.spelt and numbers and not np.isin(values, column.numbers()).all():
        column = replace(column, spelt=False)  # a number that no row has is not a code
    return column.set_to(values, f"The regime {regime!r}")
