"""Whether treatment values from before `start`, which no weight covers, confound the regimes."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ....frames.panel.panel import Panel
from ....models.glm.grouped import GroupedDesign
from ....options import few
from .association import orthonormal, predicts_residuals, significant, standardised


def enrolment_warnings(
    panel: Panel,
    parts: Sequence[GroupedDesign],
    hazard: GroupedDesign,
    fixed: Collection[str],
    weights: np.ndarray,
    hazards: np.ndarray,
) -> list[str]:
    """`parts` are the weight models; `weights` and the fitted `hazards` are by row.

    An enrolment value matters if something other than a denominator reads it, and if it is
    associated with the confounders or with the hazard model's residuals.
    """
    history, warnings = panel.history, []
    entry = panel.entry[~panel.first[panel.entry]]
    if not entry.size:
        return []
    enrolled = history.previous[entry]
    numerators = [part for part in parts if part.role == "numerator"]
    for name in fixed:
        models = [p for p in parts if p.role == "denominator" and p.model.name == name]
        if not models:
            continue
        values = np.nan_to_num(models[0].response)
        given = values[enrolled]
        # With a history of the column in `where`, some subjects never get a weight for it.
        gated = any(m.model.where and name in m.model.where.past for m in models)
        exempt = gated & np.all([m.group_of[entry] < 0 for m in models], axis=0)
        exempt &= ~np.isnan(models[0].response[entry])
        read = not panel.restarts and any(
            name in factor.past
            for part in (hazard, *numerators)
            for factor in part.design.formula.factors.values()
        )
        # A value that all subjects keep at the first visit is weighted there.
        read &= bool((given != values[entry]).any())
        if np.ptp(given) == 0 or not (read or exempt.any()):
            continue
        if confounders := _associated(panel, models, hazard, fixed, entry, given):
            evidence = f"is associated with {few(confounders)}"
        elif predicts_residuals(panel, hazard, _by_row(panel, entry, given), weights, hazards):
            evidence = f"predicts {hazard.model.name!r} beyond the hazard model's terms"
        else:
            continue
        fact = f"The value of {name!r} at enrolment (before start) {evidence}"
        if exempt.any() and np.ptp(given[exempt]) == 0:
            warnings.append(
                f"{fact}. For the {exempt.sum():,} subjects in whom it is {given[exempt][0]:g}, "
                "where= leaves it with no weight, which confounds the regimes. Leave those "
                "subjects out of the data; the risks are then those of the others."
            )
        elif read:
            warnings.append(
                f"{fact}. No weight covers that value, yet the hazard model or a numerator reads "
                "it, so the risks and the contrasts between regimes are confounded. Pass "
                'enrolment="confounder", and keep its history in the weight model\'s formula.'
            )
    return warnings


def _by_row(panel: Panel, entry: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Each subject's enrolment value, in all of that subject's rows."""
    subject, value = panel.history.subject, np.zeros(len(panel.history.subjects))
    value[subject[entry]] = given
    return value[subject]


def _associated(
    panel: Panel,
    models: Sequence[GroupedDesign],
    hazard: GroupedDesign,
    fixed: Collection[str],
    entry: np.ndarray,
    given: np.ndarray,
) -> list[str]:
    """The denominators' covariates that predict `given`, beyond the hazard model's own."""
    adjusted = [name for name in hazard.model.inputs if name not in fixed]
    inputs = dict.fromkeys(name for part in models for name in part.model.inputs)
    names = [name for name in inputs if name not in {*adjusted, *fixed, panel.time}]
    base = np.column_stack([np.ones(len(entry)), *(_columns(panel, n, entry) for n in adjusted)])
    basis = orthonormal(base)
    rest = given - basis @ (basis.T @ given)
    if rest @ rest < 1e-9:
        return []
    p_values = {}
    for name in names:
        columns = _columns(panel, name, entry)
        directions = orthonormal(columns - basis @ (basis.T @ columns))
        explained = np.sum((directions.T @ rest) ** 2) / (rest @ rest)
        if directions.size and explained < 1 - 1e-9:  # a copy of the value is no confounder of it
            p_values[name] = chdtrc(directions.shape[1], len(rest) * explained)
    return significant(p_values)


def _columns(panel: Panel, name: str, entry: np.ndarray) -> np.ndarray:
    """A covariate at enrolment, standardised; at the first visit if it was not recorded before."""
    column = panel.frame[name]
    both = column.keys()[[panel.history.previous[entry], entry]]
    values = pd.Series(both[0] if pd.Series(both[0]).nunique() > 1 else both[1])
    return standardised(values, column.factor)
