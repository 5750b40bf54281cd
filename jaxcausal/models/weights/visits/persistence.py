"""Weight models that take a treatment as chosen anew at visits where the data show no choice."""

import keyword
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import pdtr

from ....errors import DataError
from ....frames.design import condition
from ....frames.expression import Expression
from ....frames.panel.panel import Panel
from ...glm.grouped import GroupedDesign

_RARE = 0.2  # changes, as a share of those that the model expects
_COINCIDENCE = 1e-3  # the Poisson probability of so few


def persistence_warnings(panel: Panel, denominator: GroupedDesign, own: np.ndarray) -> list[str]:
    """`own` is the fitted probability of each row's own value.

    A model is at fault if it expects many changes from 0, or from 1, and the data have few. One
    that predicts their absence, by separation or otherwise, gives those rows their factor of 1.
    """
    name, values = denominator.model.name, denominator.response
    rows = denominator.group_of >= 0
    before = last_known(panel, values)
    changed = values != before
    expected = np.where(changed, own, 1 - own)
    # A subject's first choice may differ from a value at enrolment, and yet be the only one.
    later = panel.history.past_mean(rows) > 0
    opening = rows & ~later
    if not (changed & later & ~np.isnan(values)).any() and np.ptp(values[opening]) > 0:
        foretold = not changed[opening].any() and bool((own[opening] > 0.999).all())
        if foretold or _too_few(0, expected[rows & later].sum()):
            return [_baseline_warning(panel, denominator, opening, foretold)]
        return []

    if once := _recurrence_warnings(panel, denominator, own, None):
        return once
    starts, stops = (int(changed[rows & (before == value)].sum()) for value in (0, 1))
    stuck = [
        value
        for value, changes in enumerate((starts, stops))
        if _too_few(changes, expected[rows & (before == value)].sum())
    ]
    title, x = f"the weight model for {name!r}", _quoted(name)
    for value in stuck:
        if (starts, stops)[value]:
            continue
        # A subject's first row has no history. It is in question unless all begin alike.
        first, wanted = rows & np.isnan(before), rows & (before == 1 - value)
        begin = values[first] == value
        if begin.any() or not _too_few(0, (1 - own[first]).sum()):
            wanted |= first
        on, off = (x, f"1 - {x}") if value else (f"1 - {x}", x)
        choices = [f"lag({x}) == {1 - value}", f"lag({on}) == 0", f"lag({off}) == 1"]
        # Where the column is not always in question, the last visit may not tell.
        never = f"past_mean({x if value else f'{x}.fillna(1) == 0'}) == 0"
        choices += [never, f"{never} and past_mean({x}.notna()) > 0"]
        return [
            f"{name!r} never {'stops' if value else 'starts'} once it is {value}, yet {title} "
            "weights the later visits as if it could, which biases the estimates. Give that model "
            f"{_where(panel, denominator, choices, wanted)}."
        ]
    if not stuck:
        return _recurrence_warnings(panel, denominator, own, before)
    return [
        f"{name!r} {' or '.join(('starts', 'stops')[value] for value in stuck)} far more rarely "
        f"than {title} expects ({starts:,} starts and {stops:,} stops), so the weights are wrong. "
        f"Add lag({x}) to its formula; or, if its confounders act differently on starting and on "
        f'stopping, use two models, with where="lag({x}) == 0" and where="lag({x}) == 1".'
    ]


def _recurrence_warnings(
    panel: Panel, part: GroupedDesign, own: np.ndarray, before: np.ndarray | None
) -> list[str]:
    """For a value that subjects have at one visit only or, given `before`, in one spell only."""
    name, values = part.model.name, part.response
    x, rows = _quoted(name), part.group_of >= 0
    for value, had in ((1, x), (0, f"{x}.fillna(1) == 0")):
        again = rows & (panel.history.past_mean(values == value) > 0)
        choices = [f"past_mean({had}) == 0"]
        if before is not None:
            again &= before != value
            choices = [f"{choices[0]} or lag({had}) == 1"]
        observed = int((values[again] == value).sum())
        expected = np.where(values == value, own, 1 - own)[again].sum()
        if not _too_few(observed, expected):
            continue
        if before is not None and (frozen := _frozen_warnings(panel, part, before, again)):
            return frozen
        if not observed:
            fact = "at one visit at most" if before is None else "in one spell at most"
            return [
                f"{name!r} is {value} {fact} for each subject, yet its weight model weights the "
                "later visits as if that could recur, which biases the estimates. Give that model "
                f"{_where(panel, part, choices, ~again)}."
            ]
        if before is not None:
            return [
                f"{name!r} returns to {value} far more rarely than its weight model expects "
                f"({observed:,} times for {expected:,.0f}), so the weights are wrong. Add "
                f"lag({x}) and I(past_mean({had}) > 0) to its formula."
            ]
    return []


def _frozen_warnings(
    panel: Panel, part: GroupedDesign, before: np.ndarray, rows: np.ndarray
) -> list[str]:
    """A warning, if those rows have no change because nobody changes at their visits."""
    history, fitted = panel.history, part.group_of >= 0
    frozen = np.setdiff1d(history.visit[fitted], history.visit[fitted & (part.response != before)])
    if not np.isin(history.visit[rows], frozen).all():
        return []
    visits = [_literal(history.visits[place]) for place in frozen]
    choice = " and ".join(f"{_quoted(panel.time)} != {visit}" for visit in visits)
    return [
        f"{part.model.name!r} never changes at {panel.time} {', '.join(visits)}, yet its weight "
        "model weights those visits as if it could, which biases the estimates. Give that model "
        f"{_where(panel, part, [choice], ~np.isin(history.visit, frozen))}."
    ]


def _baseline_warning(panel: Panel, part: GroupedDesign, first: np.ndarray, foretold: bool) -> str:
    """For a column that no subject changes after the `first` row, where alone it needs a weight."""
    name = part.model.name
    x, opening = _quoted(name), f"{_quoted(panel.time)} == {_literal(panel.visits[0])}"
    unseen = f"past_mean({x}.notna()) == 0"
    choices = [opening, unseen, f"({opening}) or ({unseen})"]
    where = _where(panel, part, choices, first)
    fault = (
        "predicts it from its own past and adjusts for nothing. Take its lag and past_mean out of "
        "that model, and give the model"
        if foretold
        else "weights it again at every visit, which biases the estimates. To weight it once, "
        "give that model"
    )
    return f"{name!r} never changes during follow-up, yet its weight model {fault} {where}."


def last_known(panel: Panel, values: np.ndarray) -> np.ndarray:
    """Each row's latest earlier value that is not missing; NaN where there is none."""
    history = panel.history
    filled = np.empty(len(values))
    order = history.order
    filled[order] = pd.Series(values[order]).groupby(history.subject[order]).ffill()
    return np.where(panel.first, np.nan, filled[history.previous])


def _too_few(observed: int, expected: float) -> bool:
    return bool(observed < _RARE * expected and pdtr(observed, expected) < _COINCIDENCE)


def _where(panel: Panel, part: GroupedDesign, choices: Sequence[str], wanted: np.ndarray) -> str:
    """The argument, as text, whose condition keeps the model to the `wanted` rows."""

    def mistakes(text: str) -> int:
        try:
            chosen = condition(panel.frame, Expression.parse(text), panel.history)
        except DataError:
            return len(wanted) + 1
        return int((chosen != wanted)[part.rows].sum())

    best = min(choices, key=mistakes)
    if part.model.where is not None:
        best = f"({part.model.where.text}) and ({best})"
    return f"where={best!r}" if '"' in best else f'where="{best}"'


def _quoted(name: str) -> str:
    return name if str(name).isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _literal(value: Any) -> str:
    return repr(value.item() if isinstance(value, np.generic) else value)
