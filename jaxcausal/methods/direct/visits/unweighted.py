"""Whether treatment values from `start` on, which `where` leaves with no weight, are confounded."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ....frames.panel.panel import Panel
from ....labels import label
from ....models.glm.grouped import GroupedDesign
from ....models.glm.setup import distinct_rows
from ....models.weights.visits.persistence import last_known
from ....options import few
from .association import orthonormal, significant, standardised
from .model_checks import Reading, readings


def unweighted_warnings(
    panel: Panel, parts: Sequence[GroupedDesign], hazard: GroupedDesign, fixed: Collection[str]
) -> list[str]:
    """`parts` are the weight models.

    A value needs no weight if it is undefined, if nothing reads it, if the treatments so far
    determine it, or if the confounders do not predict it.
    """
    history, warnings = panel.history, []
    denominators = [part for part in parts if part.role == "denominator"]
    readers = [hazard, *(part for part in parts if part.role == "numerator")]
    for name in fixed:
        models = [part for part in denominators if part.model.name == name]
        if not models:
            continue
        values = models[0].response
        bare = panel.active & ~np.isnan(values) & np.all([m.group_of < 0 for m in models], axis=0)
        if not bare.any() or np.ptp(values[bare]) == 0:
            continue
        rows = np.flatnonzero(bare & _read(panel, name, readers))
        if not rows.size:
            continue
        others = [p.response for p in denominators if p.model.name in {*fixed} - {name}]
        known = [history.visit, last_known(panel, values), history.past_mean(values), *others]
        cells = distinct_rows(*(np.nan_to_num(x[rows], nan=-1) for x in known))[1]
        free = _centred(values[rows], cells)[:, 0] != 0
        rows, cells = rows[free], cells[free]
        if rows.size and (confounders := _confounders(panel, models, hazard, fixed, rows, cells)):
            first = label(history.visits[history.visit[rows].min()])
            warnings.append(
                f"{name!r} varies, and is associated with {few(confounders)}, in {len(rows):,} "
                f"rows that where= leaves with no weight (first at {panel.time} {first}). The "
                "hazard model or a numerator reads those values, so the risks are confounded. "
                "Cover those rows with a weight model; or, if they come before follow-up, pass "
                'the first visit at risk as start=, with enrolment="confounder".'
            )
    return warnings


def _readings(panel: Panel, part: GroupedDesign) -> set[Reading]:
    factors = part.design.formula.factors.values()
    return readings(factors, part.model.by, len(panel.history.visits))


def _read(panel: Panel, name: str, readers: Sequence[GroupedDesign]) -> np.ndarray:
    """A mask of the rows whose value is read at some row of the first reader, the hazard model."""
    previous = panel.history.previous
    read = np.zeros(len(previous), bool)
    for part in readers:
        lags = {lag for column, lag in _readings(panel, part) if column == name}
        rows = np.flatnonzero((part.group_of >= 0) & (readers[0].group_of >= 0))
        for lag in range(max(lags, default=-1) + 1):
            read[rows] |= lag in lags
            rows = previous[rows][previous[rows] >= 0]
    return read


def _confounders(
    panel: Panel,
    models: Sequence[GroupedDesign],
    hazard: GroupedDesign,
    fixed: Collection[str],
    rows: np.ndarray,
    cells: np.ndarray,
) -> list[str]:
    """The denominators' covariates that predict the treatment within `cells`, beyond the hazard
    model's own. The score tests allow for a subject's having several rows."""
    adjusted = [name for name in hazard.model.inputs if name not in fixed]
    base = [_centred(_columns(panel, name, 0, rows), cells) for name in adjusted]
    basis = orthonormal(np.column_stack([np.zeros(len(rows)), *base]))

    def residuals(columns: np.ndarray) -> np.ndarray:
        columns = _centred(columns, cells)
        return columns - basis @ (basis.T @ columns)

    rest = residuals(models[0].response[rows])
    if np.sum(rest**2) < 1e-9:
        return []
    read = sorted(set().union(*(_readings(panel, part) for part in models)), key=lambda x: -x[1])
    p_values = {}
    for name, lag in dict(read).items():  # each at the latest visit that is read
        if name in {*adjusted, *fixed, panel.time}:
            continue
        directions = orthonormal(residuals(_columns(panel, name, lag, rows))) * np.sqrt(len(rows))
        scores = pd.DataFrame(directions * rest).groupby(panel.history.subject[rows]).sum()
        if directions.size and (spanned := orthonormal(scores.to_numpy())).size:
            p_values[name] = chdtrc(spanned.shape[1], np.sum(spanned.sum(axis=0) ** 2))
    return significant(p_values)


def _columns(panel: Panel, name: str, lag: int, rows: np.ndarray) -> np.ndarray:
    """A covariate `lag` visits before those rows, standardised; if missing, its next value."""
    history, column = panel.history, panel.frame[name]
    ordered = pd.Series(column.keys()[history.order], history.order)
    by_subject = history.subject[history.order]
    values = ordered.groupby(by_subject).bfill().groupby(by_subject).shift(lag).loc[rows]
    return standardised(values, column.factor)


def _centred(columns: np.ndarray, cells: np.ndarray) -> np.ndarray:
    table = pd.DataFrame(columns)
    return (table - table.groupby(cells).transform("mean")).to_numpy(float)
