"""The rows that record a subject's leaving the study, and so are no follow-up."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ....frames.column import Column
from ....frames.panel.panel import Panel
from ....frames.panel.regimes import Schedule
from ....frames.tidy import tidy
from ....models.glm.visit_model import VisitModel

_EVIDENCE = 5  # rows or expected events, below which a pattern may be a coincidence
_FEW_RETURNS = 0.2  # subjects who come back, for each who does not
_SOONER = 3  # how many times as often as other rows, those that may be dropout are a subject's last


def set_dropout_aside(
    panel: Panel, weights: Sequence[VisitModel], hazard: VisitModel, plans: Sequence[Schedule]
) -> tuple[Panel, np.ndarray, list[str]]:
    """The panel without dropout's codes in its outcome; a mask of the rows of dropout; and warnings
    of rows that may or may not be such."""
    held = {name: np.concatenate([plan[name].keys() for plan in plans]) for name in plans[0]}
    dropout, doubtful = _dropout_rows(panel, weights, hazard, held)
    outcome = _without_codes(panel, hazard.name, dropout & ~panel.holds(hazard.where))
    panel.history.require_last(np.where(dropout, 0, outcome.binary()), hazard.name)
    warnings = [
        f"The rows that {name!r} keeps out of the hazard model look like dropout, but some "
        "subjects come back, so the itt_ terms count them as follow-up. If no outcome was observed "
        f"there, those risks are too low: set {hazard.name!r} to missing in those rows."
        for name in doubtful
    ]
    return panel.with_column(outcome), dropout, warnings


def _dropout_rows(
    panel: Panel, weights: Sequence[VisitModel], hazard: VisitModel, held: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, list[str]]:
    """A mask of the rows at which some column has a value that ends follow-up, and the columns
    of which the data cannot tell.

    The column is one that the hazard model's `where` or all the regimes hold at another value, or
    one with a weight model. `held` has the values that the regimes give to each of their columns.
    """
    fitted = panel.rows(hazard.where)
    outcome, dropout, doubtful = panel.frame[hazard.name], np.zeros(len(fitted), bool), {}
    for name in {*hazard.conditions, *held, *(model.name for model in weights)} - {hazard.name}:
        values = panel.frame[name].keys()
        known = panel.active & ~np.isnan(values)
        # A column that only the hazard model's condition holds needs no further evidence.
        declared = name in hazard.conditions and name not in held
        if name in held or declared:
            kept = np.unique(held[name] if name in held else values[fitted])
            candidates = [known & (values != kept[0])] if len(kept) == 1 else []
        else:
            candidates = [known & (values == value) for value in (0, 1)]
        for rows in candidates:
            ends = _ends_follow_up(panel, rows, outcome, declared) if rows.any() else False
            if ends:
                dropout |= rows
            elif ends is None and name in hazard.conditions:
                doubtful[name] = rows & ~outcome.missing
    return dropout, sorted(name for name, rows in doubtful.items() if (rows & ~dropout).any())


def _ends_follow_up(panel: Panel, rows: np.ndarray, outcome: Column, declared: bool) -> bool | None:
    """Whether those rows are of subjects who have left, if only for a time; None if in doubt."""
    history = panel.history
    early = panel.active & (history.visit < len(history.visits) - 1)
    if panel.last[rows].all():
        return bool(declared or (rows & early).sum() >= _EVIDENCE)
    after = history.lag(rows) == 1
    returns = (~rows & after).sum()
    if not returns:
        return _unobserved(panel, rows, outcome, declared)

    # Abstinence ends a subject's rows about as often as anything else does; dropout, far oftener.
    ended, others = panel.last[rows & early], panel.last[~rows & early]
    usual = others.sum() / max(len(others), 1)
    sooner = ended.sum() >= _EVIDENCE and ended.mean() > min(_SOONER * usual, (1 + usual) / 2)
    if sooner and (~ended).sum() <= _FEW_RETURNS * ended.sum() and declared:
        return True
    if not _unobserved(panel, rows, outcome, declared):
        return False
    if sooner:
        return True if ended.mean() > 0.5 else None
    # Rows that fill out the schedule, with a few returns, are also those of lasting abstinence.
    gone = (rows & panel.last & (early | after)).sum()
    return None if returns <= _FEW_RETURNS * gone else False


def _unobserved(panel: Panel, rows: np.ndarray, outcome: Column, declared: bool) -> bool:
    """Whether the outcome in those rows is a mere code. If it varies as the others' does, they are
    of subjects who stopped adhering, and whose follow-up went on."""
    values = outcome.keys()
    others = pd.Series(values[panel.active & ~rows]).value_counts()
    shared = others.index.isin(values[rows])
    if others.empty or shared.sum() > 1:  # with no others, a regime's value is new to the data
        return False
    expected = rows.sum() * others[~shared].sum() / max(others.sum(), 1)
    return bool(declared or not shared.any() or expected >= _EVIDENCE)


def _without_codes(panel: Panel, name: Any, rows: np.ndarray) -> Column:
    """The outcome, missing where `rows` have a code such as 9 or "lost" that no other row has."""
    frame, column = panel.frame, panel.frame[name]
    values = column.keys()
    coded = rows & ~column.missing & ~np.isin(values, values[~rows])
    if not coded.any() or len(np.unique(values[~column.missing])) <= 2:
        return column
    if column.ordered:
        assert column.codes is not None
        return replace(column, values=None, codes=np.where(coded, -1, column.codes))
    given = pd.Series(frame.source.get(name)).iloc[frame.rows].astype(object)
    return tidy(name, given.mask(coded).infer_objects(), frame.index)


def follow_up(panel: Panel, outcome: np.ndarray, dropout: np.ndarray) -> np.ndarray:
    """The rows at risk. A missing outcome censors, unless the subject has a later one."""
    history = panel.history
    seen = np.where(np.isnan(outcome) | dropout, -1, history.visit)
    latest = np.full(len(history.subjects), -1)
    np.maximum.at(latest, history.subject, seen)
    return panel.active & (history.visit <= latest[history.subject])
