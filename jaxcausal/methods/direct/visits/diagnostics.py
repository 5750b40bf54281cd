"""Diagnostics of the longitudinal analysis. Tables by row hold the rows from the start on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.special import expit

from ....errors import EstimationError
from ....frames.panel.panel import Panel
from ....frames.panel.regimes import followers
from ....inference.analysis import Evaluation
from ....models.glm.grouped import GroupedDesign
from ....models.glm.visit_model import VisitModel
from ....models.weights.diagnostics import Weighted
from ....models.weights.tables import table
from ....models.weights.visits.diagnostics import Stacks, factors_by_row, weight_model_diagnostics
from ....models.weights.visits.persistence import persistence_warnings
from ....options import few
from ....runtime.status import Status
from ..diagnostics import separated_terms
from .data import Study
from .enrolment import enrolment_warnings
from .kernel import Longitudinal, VisitDetails
from .model_checks import numerator_warnings
from .result import RiskTable
from .unweighted import unweighted_warnings

_FEW_EVENTS = 8  # effective events behind a risk; with about half as many, intervals undercover
_UNEQUAL = 0.4  # the weights' coefficient of variation


class VisitReview(NamedTuple):
    diagnostics: dict[str, Any]
    warnings: list[str]
    weighted: Weighted  # by row
    observed: pd.DataFrame  # the columns that have a weight model


def review(study: Study, kernel: Longitudinal, found: Evaluation, layout: RiskTable) -> VisitReview:
    """What the full fit shows of the weights and the models; an error if there is no estimate."""
    panel, hazard, used = study.panel, study.hazard, study.used
    parts = [part for stack in study.stacks for part in stack]
    factors = factors_by_row(study.stacks, found.details.weights)
    warnings, faults = list(study.warnings), []
    treatments = {*study.fixed, *(model.name for model in study.models)}
    for part in parts:
        if part.role == "denominator":
            faults += persistence_warnings(panel, part, 1 / factors[part.model, part.role])
    _require_estimate(found, faults)

    raw = found.details.weights.raw.ravel()[panel.cell]
    weighted = Weighted(raw, np.minimum(raw, found.assumptions["truncate"]))
    fitted = weighted.used, fitted_hazards(hazard, kernel, found.details)
    for part in parts:
        if part.role == "numerator":
            warnings += numerator_warnings(panel, part, hazard, treatments, fitted)
    followed = np.stack([followers(panel, schedule) for schedule in study.schedules])
    diagnostics = visit_diagnostics(panel, weighted, used, study.group, layout, followed)
    more, observed = weight_model_diagnostics(panel, weighted, study.stacks, factors)
    stacks = [*study.stacks, [hazard]]
    diagnostics["models"], notes = model_diagnostics(stacks, kernel, found.details)
    if panel.lead:
        warnings += enrolment_warnings(panel, parts, hazard, study.fixed, *fitted)
    warnings += unweighted_warnings(panel, parts, hazard, study.fixed)
    warnings += [*faults, *study.scenarios.warnings, *notes, *weighted.take(used).warnings()]
    levels = {
        f"where {part.model.name!r} is {value}": part.response[used] == value
        for part in parts
        for value in (0, 1)
        if part.model.name in study.fixed
    }
    warnings += weighted.take(used).cap_warnings(_cap_remedy(study.models), levels)
    return VisitReview(panel.frame.diagnostics | diagnostics | more, warnings, weighted, observed)


def _require_estimate(found: Evaluation, faults: Sequence[str]) -> None:
    """If there is no estimate, a fault in the weight models is the likeliest cause."""
    if faults and found.status != Status.OK:
        raise EstimationError(f"There is no estimate. {' '.join(faults)}")
    found.checked()


def _cap_remedy(models: Sequence[VisitModel]) -> str:
    if bare := dict.fromkeys(model.name for model in models if model.numerator is None):
        return (
            f"Unstabilized weights grow with every visit: give the model for {few(bare)} a "
            'numerator, such as numerator="1", and raise or remove the cap.'
        )
    return "Raise or remove the cap, and check positivity in diagnostics."


def visit_diagnostics(
    panel: Panel,
    weighted: Weighted,
    used: np.ndarray,
    group: np.ndarray,
    layout: RiskTable,
    followed: np.ndarray,
) -> dict[str, Any]:
    """The weights, and the subjects at risk who have kept to each regime, by arm and visit.

    Summaries are of the `used` rows, the hazard model's: a row of dropout has a large, idle weight.
    """
    weights, counts = {}, {}
    for number, arm in enumerate([(arm,) for arm in layout.arms] or [()]):
        for place, visit in enumerate(panel.visits, panel.lead):
            rows = (group == number) & (panel.history.visit == place)
            counts[*arm, visit] = followed[:, rows].sum(axis=1)
            if (rows & used).any():
                weights[*arm, visit] = weighted.take(rows & used).summary()
    names = ["arm", "visit"] if layout.arms else ["visit"]
    regimes = pd.Index(layout.regimes, name="regime", tupleize_cols=False)
    by_row = pd.DataFrame({"raw": weighted.raw, "truncated": weighted.used}, panel.frame.index)
    return weighted.take(used).overall(panel.frame.index[used]) | {
        "weights": by_row.iloc[panel.active],
        "weights_by_visit": table(weights, names),
        "followers": table(counts, names).set_axis(regimes, axis=1),
    }


def fitted_hazards(
    hazard: GroupedDesign, kernel: Longitudinal, details: VisitDetails
) -> np.ndarray:
    """The hazard model's probability at each row; NaN at those that it does not fit."""
    stack, hazards = kernel.hazards.regressions.stack, np.full(len(hazard.response), np.nan)
    for number, group in enumerate(hazard.groups):
        fitted = expit(stack.model(number).design @ details.hazards.theta[number])
        by_row = fitted if stack.pool is None else fitted[np.asarray(stack.pool)[number]]
        hazards[group.rows] = by_row[: len(group.rows)]
    return hazards


def model_diagnostics(
    stacks: Stacks, kernel: Longitudinal, details: VisitDetails
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each regression, and warnings of separation and of columns that none could use."""
    rows, warnings = [], []
    holders = [*(part.regressions for part in kernel.factors), kernel.hazards.regressions]
    for parts, holder, fits in zip(
        stacks, holders, [*details.weights.fits, details.hazards], strict=True
    ):
        number = 0
        for part in parts:
            separated: dict[str, list[str]] = {}
            for group in part.groups:
                fit = jax.tree.map(lambda x, number=number: x[number], fits)
                terms = separated_terms(holder.stack.model(number), fit, part.names(group.kept))
                if terms:
                    separated[group.name] = terms
                rows.append(
                    {
                        "model": part.model.name,
                        "role": part.role,
                        "group": group.name,
                        "rows": len(group.rows),
                        "observed": int(part.response[group.rows].sum()),
                        "iterations": int(fit.steps),
                        "dropped": part.names(~group.kept),
                        "separated": terms,
                    }
                )
                number += 1
            warnings += _warnings(part, separated)
    return pd.DataFrame(rows), warnings


def _warnings(part: GroupedDesign, separated: dict[str, list[str]]) -> list[str]:
    title = f"The {part.role} model for {part.model.name!r}"
    warnings = []
    if unused := part.names(~np.any([group.kept for group in part.groups], axis=0)):
        warnings.append(
            f"{title} leaves out {few(unused, 10)}: constant, or determined by earlier columns."
        )
    if separated:
        terms = dict.fromkeys(term for terms in separated.values() for term in terms)
        where = f", in the groups {few(separated, 3)}" if part.model.by else ""
        warnings.append(
            f"{title} has separation in {few(terms)}{where}. Some fitted probabilities are 0 or "
            "1, and the estimates use those limits; see diagnostics['models']."
        )
    return warnings


def few_events_warnings(found: Evaluation, terms: Sequence[str], weights: np.ndarray) -> list[str]:
    """A warning, if some risk rests on a handful of events whose weights are unequal.

    The sandwich variance is then too small whenever the heavier rows happen to have no event.
    """
    if weights.std() <= _UNEQUAL * weights.mean():
        return []
    places = found.analysis.names.get_indexer(terms)
    risks, errors = found.values[places], found.errors[places]
    with np.errstate(divide="ignore", invalid="ignore"):
        events = np.minimum(risks, 1 - risks) * risks * (1 - risks) / errors**2
    thin = (events > 0) & (events < _FEW_EVENTS)
    if not thin.any():
        return []
    return [
        f"After weighting, {few(np.array(terms)[thin])} rests on the equivalent of as few as "
        f"{events[thin].min():.1f} events (or non-events). Its intervals may be too narrow, those "
        "of differences most of all. Stabilized weights, or a hazard model with fewer terms and "
        "strata, would give it more."
    ]
