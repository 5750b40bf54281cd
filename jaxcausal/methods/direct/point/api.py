"""Controlled direct effects at a single time point (Section 5)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ....compose.data import read_for
from ....compose.kernel import Composed, evaluate
from ....compose.weighting import WeightReview, cap
from ....errors import DataError
from ....frames.formula import Formula
from ....frames.frame import Data, Levels, Missing
from ....frames.units import find_units
from ....inference.analysis import Analysis, Assumption, Evaluation, describe_variance
from ....inference.contrasts import EdgeLimits, Report
from ....inference.fit import publish
from ....inference.terms import label
from ....inference.threats import Confounding
from ....models.glm.api import BoundGlm, Glm
from ....models.glm.fitted import PreparedGlm
from ....models.glm.separation import separated_terms
from ....models.glm.visit_model import modelled_column
from ....options import few
from ....runtime.padding import pad
from ....runtime.rows import Rows
from ....runtime.status import Status
from ..result import DirectEffectFit
from .data import MediatedStudy
from .kernel import MediatedRisks


def direct_effect(
    data: Data,
    *,
    outcome: str,
    mediator: str,
    arm: str | None = None,
    normalize: bool = True,
    truncate: float | None = None,
    confounding: float = 0.0,
    outcome_model: str | None = None,
    cluster: str | None = None,
    counts: str | None = None,
    levels: Levels = None,
    missing: Missing = "error",
) -> DirectEffectFit:
    """The effect of a randomized arm, had everyone's mediator been held at one level.

    `risk[arm,level]` is the mean outcome had all subjects been given that arm and that level. It
    weights the subjects who had both by 1/p, where p is the fitted probability of their level. That
    assumes no unmeasured confounding of mediator and outcome, a positive probability of every
    level, and a correct mediator model. Confounders may themselves be affected by the arm. The
    source is Section 5 of Rosenblum et al. (2007), Analyzing direct effects in randomized trials
    with secondary interventions.

    `risk_ratio[level]` and `risk_difference[level]` compare the arms; `mediator_ratio[arm,level]`
    and `mediator_difference[arm,level]` compare a level with the first; `itt_` terms ignore the
    mediator. Standard errors allow for the estimated weights.

    Args:
        outcome: A binary or continuous column. For the latter, a "risk" is a mean.
        mediator: Its model, such as "use ~ arm + age + gel": logistic for two levels and
            multinomial for more. It is run as code.
        arm: A binary column. Without it, the terms are `risk[level]` and its contrasts with the
            first level: the average effect of the modelled column.
        normalize: Divide by the sum of the weights (Hajek), or else by the size of the arm
            (Horvitz-Thompson).
        truncate: The largest weight allowed; a sensitivity parameter.
        confounding: A sensitivity parameter: `Confounding` of the mediator, at all levels and in
            both arms alike. That largely cancels in a ratio; `allowing` can single out one cell.
        outcome_model: Such as "y ~ arm * use + age + gel", logistic or linear. It adds
            g-computation (`gcomp_`) and doubly robust (`dr_`) versions of the terms.
        cluster: The column of independent units; by default each row is one.
        counts: A column of frequency weights: each row stands for that many identical rows.
        levels: The order of a column's values, as in {"arm": ("placebo", "active")}.
        missing: "error", or "drop" to leave out the rows with missing values.
    """
    assumptions = {"confounding": Assumption(confounding), "truncate": cap(truncate)}
    formula = Formula(mediator)
    regression = None if outcome_model is None else Formula(outcome_model)
    name = modelled_column(formula)
    warnings = _check_roles(formula, regression, outcome, arm)
    frame = read_for(
        data,
        [Glm(model.text) for model in (formula, regression) if model is not None],
        {"outcome": outcome, "arm": arm, "mediator": name},
        cluster=cluster,
        counts=counts,
        levels=levels,
        missing=missing,
    )
    units, study = find_units(frame), MediatedStudy(frame, outcome, arm, mediator, outcome_model)
    y, binary, names, arms = study.y, study.binary, study.levels, study.arms
    bound, models, defined = study.bound, study.models, study.defined
    in_arm, at_level = study.in_arm, study.at_level
    for role, fitted in bound.items():
        warnings += fitted.design.report(f"The {role} model {fitted.model.formula!r}")

    report = Report.for_outcome(y, binary)
    places = np.arange(defined.size).reshape(defined.shape)
    for prefix, block in zip(("", "gcomp_", "dr_"), places, strict=False):
        report.add_risks(block, arms, names, within="mediator", prefix=prefix)
    if arms:
        report.add_risks(places.size + np.arange(2)[:, None], arms, [], prefix="itt_")
    risks = MediatedRisks(
        in_arm=pad(in_arm),
        at_level=pad(at_level),
        defined=defined,
        picks=report.picks,
        normalize=np.asarray(bool(normalize)),
        binary=binary,
    )
    rows = Rows.of(units.of_row, units.row_counts)
    kernel = Composed(risks, {"outcome": pad(y)}, models, rows, requirements_first=True)
    coded = f", {label(arms[1])} against {label(arms[0])}," if arms else ""
    analysis = Analysis(
        kernel=kernel,
        terms=report.terms,
        units=units,
        estimand=(
            f"Controlled direct effect of {arm}{coded} on {outcome} with {name} held fixed"
            if arms
            else f"Average effect of {name} on {outcome}"
        )
        + f" ({'normalised' if normalize else 'Horvitz-Thompson'} weights)",
        variance=describe_variance("sandwich", cluster)[0] + ", allowing for the fitted weights",
        assumptions=assumptions,
        headline=report.named("risk_ratio" if binary else "risk_difference"),
        remedies={
            Status.NOT_FINITE: "A weight overflows; bring confounding nearer to 0.",
            Status.UNIDENTIFIED: "The outcome model has separation; merge its rare levels.",
        },
        vulnerable=study,
        threats={"confounding": Confounding(name)},
    )
    found = evaluate(analysis.opening(["confounding"] if confounding else [])).checked()

    review = WeightReview(
        bound["mediator"], found.details.own, frame, names, group=study.group, arms=arms
    )
    warnings += review.warnings("mediator", _separation_warnings(found, bound, models))
    if lost := [n for n in found.analysis.names[np.isnan(found.values)] if "risk[" in n]:
        warnings.append(
            f"There is no estimate of {few(lost)}: nobody in that arm has that level of {name!r}"
            + (", or the outcome model cannot predict it." if regression else ".")
        )

    limits = None
    if binary:
        cells = [
            review.weighted.effective_size(in_arm[:, a] * at_level[:, c] > 0)
            for a, c in np.ndindex(defined.shape[1:])
        ]
        limits = EdgeLimits(
            report.picks, np.concatenate([*[cells] * len(defined), study.sizes @ in_arm])
        )
        warnings += limits.warnings(found)
    found = replace(found, analysis=replace(found.analysis, limits=limits, context=review.context))
    diagnostics = review.diagnostics | {"dropped_columns": bound["mediator"].design.dropped}
    return publish(DirectEffectFit, found, frame.diagnostics | diagnostics, warnings)


def _check_roles(formula: Formula, regression: Formula | None, outcome: str, arm: Any) -> list[str]:
    name = modelled_column(formula)
    if len({name, outcome, arm}) < 3:
        raise DataError("The outcome, the arm and the mediator must be three different columns.")
    for column in {name, outcome} & set(formula.predictors):
        raise DataError(f"The mediator model may not have {column!r} on its right side.")
    if regression is not None:
        if modelled_column(regression) != outcome or outcome in regression.predictors:
            raise DataError(
                f"outcome_model must have {outcome!r} on its left side, and only there."
            )
        if name not in regression.predictors:
            raise DataError(f"outcome_model must have the mediator {name!r} on its right side.")
    return [
        f"The model {model.text!r} lacks the arm {arm!r}. Unless the arm has no effect of its own "
        f"on {modelled_column(model)!r}, the estimates are biased."
        for model in (formula, regression)
        if model is not None and arm is not None and arm not in model.predictors
    ]


def _separation_warnings(
    found: Evaluation, bound: Mapping[str, BoundGlm], models: Mapping[str, PreparedGlm]
) -> list[str]:
    states = found.details.states
    return [
        f"The model {model.model.formula!r} has separation in {few(terms)}: some fitted "
        "probabilities are 0 or 1, and the estimates are the limits that this gives. Check "
        "positivity."
        for role, model in bound.items()
        if (terms := separated_terms(models[role].problem, states[role].fit, model.design.names))
    ]
