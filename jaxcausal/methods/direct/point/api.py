"""Controlled direct effects at a single time point (Section 5)."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ....compose.weighting import Context, cap
from ....errors import DataError
from ....frames.design import Design, build_design
from ....frames.formula import Formula
from ....frames.frame import Data, Frame, Levels, Missing
from ....frames.model_frame import model_frame
from ....frames.units import find_units
from ....inference.analysis import Analysis, Assumption, Evaluation, describe_variance
from ....inference.contrasts import EdgeLimits, Report
from ....inference.fit import publish
from ....inference.terms import label
from ....models.glm.setup import prepare
from ....models.glm.visit_model import modelled_column
from ....models.weights.diagnostics import Weighted, rare_level_warnings
from ....models.weights.tables import cell_diagnostics
from ....options import few
from ....runtime.padding import pad
from ....runtime.rows import Rows
from ....runtime.status import Status
from ..diagnostics import separated_terms
from ..result import DirectEffectFit
from .kernel import SingleTime, Standardizer

_MOST_LEVELS = 20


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
    weights the subjects who had both by 1/p, where p is the fitted chance of their level. That
    assumes no unmeasured confounding of mediator and outcome, a positive chance of every level,
    and a correct mediator model. Confounders may themselves be affected by the arm.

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
        confounding: A sensitivity parameter: the weight is 1 + exp(confounding * y) (1 - p) / p.
            If positive, subjects at other levels would have had higher outcomes than p allows for.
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
    frame = model_frame(
        data,
        {"outcome": outcome, "arm": arm, "mediator": name},
        [formula, regression],
        cluster=cluster,
        counts=counts,
        levels=levels,
        missing=missing,
    )
    units = find_units(frame)
    y, binary = _outcome(frame, outcome)
    level, names = _mediator(frame, name)
    group, arms = np.zeros(len(frame), int), []
    if arm is not None:
        group, arms = frame[arm].binary(both=True).astype(int), frame[arm].labels()[1]
    in_arm, at_level = np.eye(group.max() + 1)[group], np.eye(len(names))[level]
    occupied = in_arm.T @ at_level > 0

    design = build_design(frame, formula).independent()
    family = "binomial" if len(names) == 2 else "multinomial"
    model = prepare(family, design.matrix, level, weights=frame.counts)
    warnings += design.report(f"The mediator model {mediator!r}")
    defined, standardizer, columns = [occupied], None, None
    if regression is not None:
        columns = build_design(frame, regression)
        standardizer, known = Standardizer.of(frame, columns, y, binary, name, level)
        defined += [occupied & (in_arm.T @ ~known == 0)] * 2
        warnings += columns.independent().report(f"The outcome model {outcome_model!r}")

    report = Report("logit" if binary else "identity", "log" if y.min() >= 0 else "identity")
    places = np.arange(len(defined) * occupied.size).reshape(-1, *occupied.shape)
    for prefix, block in zip(("", "gcomp_", "dr_"), places, strict=False):
        report.add_risks(block, arms, names, within="mediator", prefix=prefix)
    if arms:
        report.add_risks(places.size + np.arange(2)[:, None], arms, [], prefix="itt_")
    kernel = SingleTime(
        model, standardizer, Rows.of(units.of_row, units.row_counts), pad(y), pad(in_arm),
        pad(at_level, fill=None), np.stack(defined), report.picks, np.asarray(bool(normalize)),
        binary,
    )  # fmt: skip
    coded = f", {label(arms[1])} against {label(arms[0])}," if arms else ""
    found = Analysis(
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
    ).solve()

    details, size = found.details, len(frame)
    raw = details.weights[:size]
    weighted = Weighted(raw, np.minimum(raw, found.assumptions["truncate"]), frame.counts)
    chances = details.chances[:size]
    diagnostics = cell_diagnostics(
        weighted, frame.index, design, chances, group, arms, level, names, np.ones(size, bool)
    )
    doubts = weighted.warnings() + _fit_warnings(found, design, columns)
    warnings += doubts or rare_level_warnings(chances, in_arm, occupied, weighted.sizes, "mediator")
    warnings += weighted.cap_warnings("Raise or remove it, and check positivity in diagnostics.")
    if lost := [n for n in found.analysis.names[np.isnan(found.values)] if "risk[" in n]:
        warnings.append(
            f"There is no estimate of {few(lost)}: nobody in that arm has that level of {name!r}"
            + (", or the outcome model cannot predict it." if regression else ".")
        )

    limits = None
    if binary:
        cells = [
            weighted.effective_size(in_arm[:, a] * at_level[:, c] > 0)
            for a, c in np.ndindex(occupied.shape)
        ]
        totals = in_arm.T @ (np.ones(size) if frame.counts is None else frame.counts)
        limits = EdgeLimits(report.picks, np.concatenate([*[cells] * len(defined), totals]))
        warnings += limits.warnings(found)
    context = Context(pd.DataFrame(at_level, columns=names), frame.counts)
    found = replace(found, analysis=replace(found.analysis, limits=limits, context=context))
    diagnostics["dropped_columns"] = design.dropped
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


def _outcome(frame: Frame, name: str) -> tuple[np.ndarray, bool]:
    """The outcome, and whether it is binary."""
    column = frame[name]
    kinds = len(column.labels()[1])
    # Two values that are not 0 and 1 are a binary outcome whose coding has to be stated.
    y = column.binary() if kinds == 2 and not column.doubt else column.numbers()
    return y, bool(np.isin(y, (0, 1)).all())


def _mediator(frame: Frame, name: str) -> tuple[np.ndarray, list[Any]]:
    column = frame[name]
    if column.doubt and not column.declared:
        raise DataError(column.doubt)
    codes, levels = column.labels()
    if len(levels) <= 2 and not column.declared:
        column.binary(both=True)
    if not 2 <= len(levels) <= _MOST_LEVELS:
        raise DataError(
            f"The mediator {name!r} has {len(levels):,} levels ({few(levels)}), and needs from 2 "
            f"to {_MOST_LEVELS}. Cut a continuous mediator into categories."
        )
    return codes, levels


def _fit_warnings(found: Evaluation, design: Design, outcome: Design | None) -> list[str]:
    kernel, details = found.analysis.kernel, found.details
    assert isinstance(kernel, SingleTime)
    models = [(kernel.mediator, details.mediator, design)]
    if kernel.standardizer is not None and outcome is not None:
        models.append((kernel.standardizer.model, details.outcome, outcome.independent()))
    return [
        f"The model {columns.formula.text!r} has separation in {few(terms)}: some fitted chances "
        "are 0 or 1, and the estimates are the limits that this gives. Check positivity."
        for model, fit, columns in models
        if (terms := separated_terms(model, fit, columns.names))
    ]
