"""The treatments that a regime, static or dynamic, would give at each row."""

import ast
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...errors import DataError
from ...options import few
from ..column import Column
from ..design import truth
from ..expression import Expression
from ..frame import Frame
from ..history import History
from .panel import Panel
from .regimes import Rule, listed, set_column


class Decisions(NamedTuple):
    frame: Frame  # with the regime's values from the start on, and all else as observed
    agrees: Mapping[str, np.ndarray]  # by treatment, the rows whose observed value is the regime's


def rules_of(given: Any) -> Iterator[Expression]:
    """The conditions of the rules in what a regime gives one column."""
    given = list(given.values()) if isinstance(given, Mapping) else given
    for value in given if isinstance(given, list | tuple | np.ndarray | pd.Series) else [given]:
        if isinstance(value, Rule):
            yield Expression.parse(value.condition)


def decide(
    panel: Panel,
    regime: Any,
    plan: Mapping[str, Any],
    held: Mapping[str, int],
    asked: Mapping[str, Sequence[Expression]],
) -> Decisions:
    """Follow a regime through each subject's observed covariates.

    Args:
        held: Binary columns that have one value throughout, such as the arm.
        asked: For treatments that are not always in question, the conditions under which they are.
            Where none holds under the regime, the treatment is 0.
    """
    observed = {name: panel.frame[name].binary(both=True) for name in plan}
    schedules = {name: _schedule(panel, regime, name, given) for name, given in plan.items()}
    for rule in (rule for _, rules in schedules.values() for rule, _ in rules):
        _require_no_order(panel, rule)
    frame, values = panel.frame, dict(observed)
    for name, value in held.items():
        frame = _with(frame, panel.frame[name], np.full(len(frame), value))

    # Each round settles at least one more decision, as a rule reads only those before its own.
    for _ in range(len(plan) * len(panel.visits) + 1):
        changed, unknown = False, {}
        for name, (fixed, rules) in schedules.items():
            new = fixed.copy()
            for rule, rows in rules:
                holds, gaps = truth(frame, rule, panel.history)
                new[rows], unknown[rule.text] = holds[rows], gaps & rows
            if name in asked:
                new *= np.any([truth(frame, c, panel.history)[0] for c in asked[name]], axis=0)
            new = np.where(panel.active, new, observed[name])
            changed |= not np.array_equal(new, values[name], equal_nan=True)
            values[name] = new
            frame = _with(frame, panel.frame[name], np.where(panel.active, new, -1))
        if not changed:
            break
    else:
        raise DataError(
            f"The rules of the regime {regime!r} depend on their own later decisions. A rule may "
            "read a treatment only through lag and past_mean."
        )
    for text, rows in unknown.items():
        panel.history.refuse(
            rows,
            f"Under the regime {regime!r}, the rule {text!r} has no value",
            "Make it true or false at every visit, whatever the earlier decisions.",
        )
    return Decisions(frame, {name: values[name] == observed[name] for name in plan})


def _schedule(
    panel: Panel, regime: Any, name: str, given: Any
) -> tuple[np.ndarray, list[tuple[Expression, np.ndarray]]]:
    """By row, the value that the regime fixes; and its rules, each with a mask of its rows."""
    values, column = listed(given, panel.visits), panel.frame[name]
    if values is None:
        raise DataError(
            f"The regime {regime!r} must set {name!r} to one value or Rule, or to one for each of "
            f"the {len(panel.visits)} visits {few(panel.visits)}; got {given!r}."
        )
    one = column.keys()[np.argmax(column.binary() == 1)]
    fixed, ruled = np.zeros(len(panel.frame)), {}
    for value in dict.fromkeys(values):
        places = [place for place, x in enumerate(values, panel.lead) if x == value]
        rows = np.isin(panel.history.visit, places)
        if isinstance(value, Rule):
            ruled[value.condition] = rows
        else:
            fixed[rows] = set_column(column, [value], regime).keys()[0] == one
    return fixed, [(Expression.parse(text), rows) for text, rows in ruled.items()]


def _require_no_order(panel: Panel, rule: Expression) -> None:
    """A running maximum or a shift would pass from one subject's rows to the next one's."""
    if not any(isinstance(node, ast.Call) for node in ast.walk(rule.tree)):
        return
    order = np.random.default_rng(0).permutation(len(panel.frame))
    shuffled = panel.frame.take(order)
    history = History(shuffled, panel.time)
    for name, rows in panel.history.in_question.items():
        history = history.asking(name, rows[order])
    usual = truth(panel.frame, rule, panel.history)[0]
    if not np.array_equal(truth(shuffled, rule, history)[0], usual[order]):
        raise DataError(
            f"The rule {rule.text!r} depends on the order of the rows. Read a subject's history "
            "with lag and past_mean: 'ever ill so far' is past_mean(ill, 0) > 0."
        )


def _with(frame: Frame, column: Column, values: np.ndarray) -> Frame:
    """The frame with a binary column at these values, in its own labels; -1 keeps a row's own."""
    coded = column.binary()
    examples = np.where(values == 1, np.argmax(coded == 1), np.argmax(coded == 0))
    taken = column.take(np.where(values < 0, np.arange(len(frame)), examples))
    return replace(
        frame, columns={**frame.columns, column.name: replace(taken, index=column.index)}
    )
