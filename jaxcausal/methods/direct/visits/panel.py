"""The long data of a longitudinal analysis: which values are needed, and the rows of each model."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....errors import DataError
from ....frames.aliasing import independent_columns
from ....frames.column import Column
from ....frames.design import MAX_CELLS, Design, build_design, condition
from ....frames.expression import Expression
from ....frames.formula import Formula
from ....frames.frame import Data, Frame, read
from ....frames.history import History
from ....frames.model_frame import undefined, without
from ....inference.terms import label
from ....options import nearest
from ....runtime.padding import bucket
from .models import Parsed

_MOST_GROUPS = 2000


class Group(NamedTuple):
    """The rows of one regression."""

    name: str
    rows: np.ndarray
    kept: np.ndarray  # which columns of the design are independent on them


@dataclass(frozen=True)
class GroupedDesign:
    """A formula's design, cut into the groups that each get a regression."""

    model: Parsed
    role: str  # "denominator", "numerator" or "hazard"
    design: Design
    response: np.ndarray
    groups: list[Group]
    keys: pd.Index  # of the groups, as `group_keys` gives them

    def names(self, columns: np.ndarray) -> list[str]:
        return list(np.array(self.design.names, object)[columns])

    @cached_property
    def rows(self) -> np.ndarray:
        return np.concatenate([group.rows for group in self.groups])

    @cached_property
    def group_of(self) -> np.ndarray:
        """Each row's group; -1 for a row that is not fitted."""
        numbers = np.full(len(self.response), -1)
        for number, group in enumerate(self.groups):
            numbers[group.rows] = number
        return numbers


class Panel:
    """A frame with its history. Arrays by row are in the frame's order."""

    def __init__(
        self,
        frame: Frame,
        time: str,
        start: Any,
        weights: Sequence[Parsed],
        hazard: Parsed,
        fixed: Collection[str],
        enrolment: str,
    ) -> None:
        self.time, self.history = time, History(frame, time)
        history = self.history
        if start is not None and start not in history.visits:
            raise DataError(
                f"start={start!r} is not a value of {time!r}. {nearest('', history.visits)}"
            )
        self.lead = 0 if start is None else history.visits.index(start)  # visits of history only
        self.visits = history.visits[self.lead :]
        self.active = history.visit >= self.lead
        self.first = history.previous < 0
        self.last = np.ones(len(frame), bool)
        self.last[history.previous[~self.first]] = False
        # Each subject's first row from the start on.
        self.entry = np.flatnonzero(self.active & (self.first | (history.visit == self.lead)))
        self.restarts = enrolment == "confounder" and self.lead > 0
        self.regime_history = self.from_start(frame, history)  # for numerators and hazards
        # A grid of visits by subjects, in which the rows from `start` on each have a cell.
        self.shape = (len(self.visits), bucket(len(history.subjects)))
        self.cell = (history.visit - self.lead) * self.shape[1] + history.subject

        self.frame = frame
        self.inside = history.in_question  # for each modelled column, where it is in question
        for name in dict.fromkeys(model.name for model in weights):
            masks = [self.applies(model) for model in weights if model.name == name]
            if (np.sum(masks, axis=0)[self.active] > 1).any():
                raise DataError(
                    f"Two weight models for {name!r} share some rows, whose weights would count it "
                    "twice. Remove one, or keep them apart with where=."
                )
            self.inside[name] = np.any(masks, axis=0)
            self._forget_codes(name)
        # With no weight model to say so, "sex == 1" in the hazard model shows where condom use is
        # in question. Otherwise dropping the weights would change the histories too.
        if set(hazard.conditions) & set(fixed):
            rows = self.applies(hazard)
            for name in set(fixed) - {*self.inside, *hazard.conditions}:
                known = self.frame[name].take(rows & ~self.frame[name].missing).values
                if known is not None and np.isin(known, (0, 1)).all():
                    self.inside[name] = rows
                    self._forget_codes(name)

    def from_start(self, frame: Frame, history: History) -> History:
        """The history that regimes set: if enrolment is a confounder, it begins at the start."""
        if not self.restarts:
            return history
        # The earlier rows go to a subject of their own.
        codes = 2.0 * history.subject + (history.visit >= self.lead)
        ids = {"subject": Column("subject", frame.index, codes)}
        restarted = History(replace(frame, ids=ids), self.time)
        restarted.in_question = history.in_question
        return restarted

    def _forget_codes(self, name: str) -> None:
        """Outside `where`, a code such as 2 for "undefined" is a missing value."""
        column = self.frame[name]
        if column.values is not None and column.values.ndim == 1:
            coded = ~self.inside[name] & ~column.missing & ~np.isin(column.values, (0, 1))
            if coded.any():
                self.frame = self.frame.assign({name: np.where(coded, np.nan, column.values)})

    def applies(self, model: Parsed) -> np.ndarray:
        if model.where is None:
            return np.ones(len(self.frame), bool)
        return condition(self.frame, model.where, self.history)

    def needed(self, models: Sequence[Parsed], baseline: Collection[str]) -> dict[str, np.ndarray]:
        """For each column of the models, the rows at which it is read."""
        needed: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(self.frame), bool))
        for model in models:
            rows = self.active & self.applies(model)
            for name in (model.name, *model.by):
                needed[name] |= rows
            for expression in [*model.factors, *filter(None, [model.where])]:
                present, past = (
                    expression.present - expression.mended,
                    expression.past - expression.mended,
                )
                for name in present:
                    decides = self.active & self.inside.get(name, np.True_)
                    needed[name] |= decides if expression is model.where else rows
                read = ~self.last
                if self.restarts and not model.reads_enrolment(expression):
                    read = read & self.active
                for name in past:
                    needed[name] |= read & self.inside.get(name, np.True_)
        for name in baseline:
            needed[name] |= self.first
        return needed

    def undefined(self, models: Sequence[Parsed]) -> dict[str, np.ndarray]:
        """By expression, the rows at which a model needs its value and there is none."""
        needs: list[tuple[Expression, np.ndarray]] = []
        restarted: list[tuple[Expression, np.ndarray]] = []
        for model in models:
            rows = self.active & self.applies(model)
            for factor in model.factors:
                whole = not self.restarts or model.reads_enrolment(factor)
                (needs if whole else restarted).append((factor, rows))
            if model.where is not None:  # it simply fails where its column is not in question
                unasked = [
                    self.frame[name].missing & ~self.inside[name]
                    for name in model.where.present & self.inside.keys()
                ]
                needs.append((model.where, self.active & ~np.any(unasked, axis=0)))
        gaps = undefined(self.frame, needs, self.history)
        for text, rows in undefined(self.frame, restarted, self.regime_history).items():
            gaps[text] = gaps.get(text, False) | rows
        return gaps

    def for_design(self, frame: Frame, visit: np.ndarray, formula: Formula) -> Frame:
        """`frame`, such that the visits before `start` add no level to a categorical time."""
        factors = formula.factors.values()
        categorical = frame[self.time].factor or any(self.time in f.categories for f in factors)
        if not (self.lead and categorical) or any(self.time in f.past for f in factors):
            return frame
        rows = np.where(visit < self.lead, np.argmax(visit == self.lead), np.arange(len(frame)))
        return replace(frame, columns={**frame.columns, self.time: frame[self.time].take(rows)})

    def cut(self, model: Parsed, role: str) -> GroupedDesign:
        formula = model.numerator if role == "numerator" else model.formula
        assert formula is not None
        mask = self.active & self.applies(model)
        if not mask.any():
            assert model.where is not None
            raise DataError(f"No row from the start meets the condition {model.where.text!r}.")
        frame = self.for_design(self.frame, self.history.visit, formula)
        history = self.history if role == "denominator" else self.regime_history
        design = build_design(frame, formula, history, mask)
        response = self.frame[model.name].binary()

        rows = self.history.order[mask[self.history.order]]
        keys = group_keys(self.frame, model.by)[rows]
        codes = pd.Series(rows).groupby(list(keys.codes)).ngroup().to_numpy()
        _, examples, sizes = np.unique(codes, return_index=True, return_counts=True)
        keys = keys[examples]
        if len(keys) > _MOST_GROUPS or len(keys) * sizes.max() * len(design.names) > MAX_CELLS:
            raise DataError(
                f"by={list(model.by)!r} makes {len(keys):,} groups of up to {sizes.max():,} rows. "
                f"The limit is {_MOST_GROUPS:,} groups and {MAX_CELLS:,} cells of design. Use it "
                "for a few categories, and put other columns in the formula."
            )
        labels = {name: self.frame[name].labels() for name in model.by}
        groups = []
        for members in np.split(rows[np.argsort(codes, kind="stable")], np.cumsum(sizes)[:-1]):
            parts = [f"{k}={label(names[at[members[0]]])}" for k, (at, names) in labels.items()]
            kept = independent_columns(design.matrix[members])
            if not kept.any():
                raise DataError(f"{formula.text!r} leaves no column to estimate. Add an intercept.")
            groups.append(Group(",".join(parts) or "all", members, kept))
        return GroupedDesign(model, role, design, response, groups, keys)


def read_panel(
    data: Data,
    weights: Sequence[Parsed],
    hazard: Parsed,
    fixed: Collection[str],
    *,
    time: str,
    arm: str | None,
    start: Any,
    enrolment: str,
    **options: Any,
) -> Panel:
    """`fixed` are the columns that the regimes set, and `options` go to `read`."""
    models = [*weights, hazard]
    baseline = [name for name in hazard.inputs if name not in fixed]
    for model in models:
        if model.name in {*model.by, *(c for f in model.factors for c in f.present)}:
            raise DataError(
                f"The model for {model.name!r} has that column among its predictors. Did you mean "
                f"lag({model.name})?"
            )

    def excuse(frame: Frame) -> dict[str, np.ndarray]:
        subject = frame.ids["subject"].labels()[0]
        placed = (subject >= 0) & ~np.isin(subject, subject[frame[time].missing])
        if not placed.any():
            return {}
        panel = Panel(frame.take(placed), time, start, weights, hazard, fixed, enrolment)
        needed = panel.needed(models, baseline)
        excused = {name: placed.copy() for name in frame.columns if name not in (time, arm)}
        for name in excused.keys() & needed.keys():
            excused[name][placed] = ~needed[name]
        return excused

    uses = [*(name for model in models for name in model.columns), *fixed]
    frame = read(data, {"time": time, "arm": arm}, uses=uses, visit=time, excuse=excuse, **options)
    panel = Panel(frame, time, start, weights, hazard, fixed, enrolment)
    for name, rows in panel.needed(models, baseline).items():
        frame[name].refuse(
            panel.frame[name].missing & rows,
            "a code for no value where a model needs one",
            "Give that model a where= that leaves these rows out, or recode them to 0 or 1.",
        )
    kept = without(frame, panel.undefined(models), options["missing"], time)
    if len(kept) < len(frame):
        panel = Panel(kept, time, start, weights, hazard, fixed, enrolment)
    return panel


def group_keys(frame: Frame, by: Sequence[str]) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([np.zeros(len(frame)), *(frame[k].keys() for k in by)])
