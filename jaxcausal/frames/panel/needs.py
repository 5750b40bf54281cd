"""Where the models need a value: of each column, and of each expression."""

from collections import defaultdict

import numpy as np

from ..expression import Expression
from ..model_frame import undefined
from .panel import Panel
from .request import Request


def needed_rows(panel: Panel, request: Request) -> dict[str, np.ndarray]:
    """For each column of the models, a mask of the rows at which it is read."""
    needed: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(panel.frame), bool))
    in_question = panel.history.in_question

    def note(expression: Expression, rows: np.ndarray | None, earlier: np.ndarray) -> None:
        """`rows` is None for a condition, which reads a column wherever that is in question."""
        for name in expression.present - expression.mended:
            needed[name] |= panel.active & in_question.get(name, True) if rows is None else rows
        for name in expression.past - expression.mended:
            needed[name] |= earlier & in_question.get(name, True)

    before_last, unseen = ~panel.last, request.unseen(panel) if request.unseen else {}
    for model in request.models:
        rows = panel.rows(model.where)
        for name in (model.name, *model.by):
            needed[name] |= rows & ~unseen.get(name, np.False_)
        for factor in model.observed:
            note(factor, rows, before_last)
        for factor in model.controlled:
            note(factor, rows, before_last & panel.active if panel.restarts else before_last)
        if model.where is not None:
            note(model.where, None, before_last)
    for name in request.baseline:
        needed[name] |= panel.first
    for name in request.zeroed:
        needed[name] &= in_question.get(name, True)
    return dict(needed)


def undefined_rows(panel: Panel, request: Request) -> dict[str, np.ndarray]:
    """By expression, a mask of the rows at which a model needs its value and there is none."""
    panel = panel.zeroed(request.zeroed)
    whole: list[tuple[Expression, np.ndarray]] = []
    restarted: list[tuple[Expression, np.ndarray]] = []
    for model in request.models:
        rows = panel.rows(model.where)
        whole += [(factor, rows) for factor in model.observed]
        (restarted if panel.restarts else whole).extend((f, rows) for f in model.controlled)
        if model.where is not None:
            whole.append((model.where, _asked(panel, model.where)))

    # The conditions have their values already.
    factors = [need for need in whole if need[0].text not in panel.conditions]
    found = undefined(panel.frame, factors, panel.history)
    gaps: dict[str, np.ndarray] = {}
    for expression, rows in whole:
        if not expression.bare:
            text = expression.text
            lacking = found[text] if text in found else panel.conditions[text].unknown & rows
            gaps[text] = gaps.get(text, False) | lacking
    for text, rows in undefined(panel.frame, restarted, panel.regime_history).items():
        gaps[text] = gaps.get(text, False) | rows
    return gaps


def _asked(panel: Panel, where: Expression) -> np.ndarray:
    """The rows that need a condition's value. It simply fails where a column that it reads is
    missing and not in question."""
    in_question = panel.history.in_question
    unasked = [panel.frame[k].missing & ~in_question[k] for k in where.present & in_question.keys()]
    return panel.active & ~np.any(unasked, axis=0)
