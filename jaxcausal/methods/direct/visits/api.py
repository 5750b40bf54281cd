"""Controlled direct effects over visits, by a marginal structural hazard model (Section 6)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ....compose.weighting import cap
from ....errors import DataError, EstimationError
from ....frames.frame import Data, Levels, Missing
from ....frames.units import find_units
from ....inference.analysis import Analysis, Evaluation, describe_variance
from ....inference.contrasts import EdgeLimits, Report
from ....inference.fit import publish
from ....inference.terms import label
from ....models.weights.diagnostics import Weighted
from ....options import check_choice, few
from ....runtime.rows import Rows
from ....runtime.status import Status
from .diagnostics import (
    factors_by_row,
    few_events_warnings,
    fitted_hazards,
    model_diagnostics,
    visit_diagnostics,
    weight_model_diagnostics,
)
from .dropout import follow_up, set_dropout_aside
from .enrolment import enrolment_warnings
from .kernel import Factors, Hazards, Longitudinal
from .model_checks import check_roles, numerator_warnings
from .models import HazardModel, Parsed, WeightModel
from .panel import GroupedDesign, Panel, read_panel
from .persistence import persistence_warnings
from .regimes import Regimes, Scenarios, fixed_columns, lay_out
from .result import LongitudinalDirectEffectFit, RiskTable, VisitContext


def longitudinal_direct_effect(
    data: Data,
    *,
    subject: str,
    time: str,
    weights: WeightModel | Sequence[WeightModel] | None,
    hazard: HazardModel,
    regimes: Regimes,
    arm: str | None = None,
    start: Any = None,
    enrolment: Literal["regime", "confounder"] = "regime",
    truncate: float | None = None,
    cluster: str | None = None,
    levels: Levels = None,
    missing: Missing = "error",
) -> LongitudinalDirectEffectFit:
    """The effect of a randomized arm on an event, had everyone followed one regime throughout.

    `risk[arm,regime]` is the risk by the last visit had all subjects been given that arm and kept
    to that regime. The hazard model is fitted with inverse-probability weights, multiplied over
    the visits so far, and its risks are averaged over all subjects' baseline values. That assumes
    no unmeasured confounding at any visit, a positive probability of following each regime, and
    correct weight and hazard models. Confounders may be affected by the arm and by past behaviour.

    `risk_ratio[regime]` and `risk_difference[regime]` compare the arms; `regime_ratio[arm,regime]`
    and `regime_difference[arm,regime]` compare a regime with the first; `itt_` terms are unweighted
    Kaplan-Meier risks, in which a row of dropout is no follow-up. Standard errors allow for the
    estimated weights, and the bootstrap resamples subjects and refits every model.

    The method is that of Rosenblum et al. (2007), "Detailed version: Analyzing direct effects in
    randomized trials with secondary interventions", U.C. Berkeley Division of Biostatistics Working
    Paper 225, Section 6: the weights are their (15), the hazard model (10) and the risks (16).

    Args:
        data: A row for each subject and visit, up to the event or the end of follow-up.
        time: The column of visits: numbers, or ordered labels.
        weights: A `WeightModel` for each column that the regimes set, and for staying in the study
            if dropout is informative. `None` or an empty list gives the unweighted analysis.
        hazard: The marginal structural model.
        regimes: By name, the values that each gives to some columns, as in
            {"never": {"condom": 0}, "late": {"condom": [0, 0, 1, 1]}}. A list, or a dict by visit,
            has a value for each visit; if it begins at `start`, its first value holds before that.
        arm: A binary column. Without it, the terms are `risk[regime]` and its contrasts with the
            first regime: a plain marginal structural model.
        start: The first visit at risk. Earlier rows only give history and baseline values.
        enrolment: What a treatment's values before `start` are. With "regime", as in the paper,
            the regimes set them too, though no weight covers them. With "confounder", which is
            recommended, only the weights' denominators read them: in the numerators and the
            hazard model, histories begin at `start`.
        truncate: The largest weight allowed; a sensitivity parameter. It is for stabilized weights.
        cluster: The column of independent units; by default each subject is one.
        levels: The order of a column's values, as in {"arm": ("placebo", "active")}.
        missing: "error", or "drop" to end a subject's rows at the first with a missing value.
    """
    check_choice("enrolment", enrolment, ("regime", "confounder"))
    assumptions = {"truncate": cap(truncate)}
    models, structural = _parse(weights, hazard)
    fixed = fixed_columns(regimes, [subject, time, arm, structural.name])
    panel = read_panel(
        data,
        models,
        structural,
        fixed,
        time=time,
        arm=arm,
        start=start,
        enrolment=enrolment,
        subject=subject,
        cluster=cluster,
        levels=levels,
        missing=missing,
    )
    warnings = check_roles(models, structural, fixed, arm)
    dropout = set_dropout_aside(panel, models, structural, regimes)
    frame, history = panel.frame, panel.history
    units = find_units(frame)
    group, arms = np.zeros(len(frame), int), []
    if arm is not None:
        group, arms = frame[arm].binary(both=True).astype(int), frame[arm].labels()[1]
        history.require_constant(group, arm)

    # Formulas with the same groups and role have models of like size, and share a stack.
    stacks: dict[tuple, list[GroupedDesign]] = {}
    for model in models:
        for role in ("denominator", "numerator")[: 1 + bool(model.numerator)]:
            stacks.setdefault((role, frozenset(model.by)), []).append(panel.cut(model, role))
    strata = panel.cut(structural, "hazard")
    scenarios = lay_out(panel, strata, regimes, arm)
    tallies = _tallies(panel, strata.response, dropout, group)
    defined = _defined(scenarios, tallies, structural)

    layout = RiskTable(panel.visits, arms, list(regimes))
    report = layout.report(panel.visits[-1:])
    unit = None if cluster is None else history.require_constant(np.asarray(units.of_row), cluster)
    kernel = Longitudinal(
        tuple(Factors.of(panel, parts) for parts in stacks.values()),
        Hazards.of(panel, strata, scenarios),
        Rows.of(unit),
        tallies,
        defined,
        report.picks,
    )
    event = f"{structural.name} by {time} {label(panel.visits[-1])}"
    held = " and ".join(map(str, fixed))
    coded = f", {label(arms[1])} against {label(arms[0])}," if arms else ""
    found = Analysis(
        kernel=kernel,
        terms=report.terms,
        units=units,
        estimand=(
            f"Controlled direct effect of {arm}{coded} on {event} with {held} held fixed"
            if arms
            else f"Effect of regimes of {held} on {event}"
        )
        + (f" from {time} {label(panel.visits[0])} on" if panel.restarts else "")
        + f" ({'weighted' if models else 'unweighted'} marginal structural model)",
        variance=describe_variance("sandwich", cluster or subject)[0]
        + (", allowing for the fitted weights" if models else ""),
        assumptions=assumptions,
        headline=report.named("risk_ratio"),
        remedies={
            Status.UNIDENTIFIED: (
                "The hazard model has too few events for its terms, and its predictions under some "
                "regime are arbitrary. Use fewer terms or strata."
            ),
        },
    ).evaluate()

    parts = list(stacks.values())
    factors = factors_by_row(parts, found.details)
    faults, treatments = [], {*fixed, *(model.name for model in models)}
    for part in (part for stack in parts for part in stack):
        if part.role == "numerator":
            warnings += numerator_warnings(panel, part, strata, treatments)
        else:
            faults += persistence_warnings(panel, part, 1 / factors[part.model, part.role])
    _require_estimate(found, faults)

    raw = found.details.weights.raw.ravel()[panel.cell]
    weighted = Weighted(raw, np.minimum(raw, found.assumptions["truncate"]))
    used = panel.active & panel.applies(structural)
    diagnostics = visit_diagnostics(panel, weighted, used, group, layout, scenarios.followed)
    more, observed = weight_model_diagnostics(panel, weighted, parts, factors)
    diagnostics["models"], notes = model_diagnostics([*parts, [strata]], kernel, found.details)
    if panel.lead:
        hazards = fitted_hazards(strata, kernel, found.details)
        fitted = [part for stack in parts for part in stack]
        warnings += enrolment_warnings(panel, fitted, strata, fixed, weighted.used, hazards)
    warnings += [*faults, *scenarios.warnings, *notes, *weighted.take(used).warnings()]
    warnings += weighted.take(used).cap_warnings(_cap_remedy(models))
    warnings += few_events_warnings(found, report.named("risk"), weighted.used[used])
    if lost := [n for n in found.analysis.names[np.isnan(found.values)] if "risk[" in n]:
        warnings.append(
            f"There is no estimate of {few(lost)}: the data have no rows, or no variation, from "
            "which to predict the hazard at some visit of that arm and regime."
        )

    sizes = _effective_sizes(strata, scenarios, weighted, tallies)
    limits = EdgeLimits(report.picks, sizes)
    context = VisitContext(
        observed, None, layout, sizes, _coefficients(strata, len(defined)), time, arm
    )
    found = replace(found, analysis=replace(found.analysis, limits=limits, context=context))
    diagnostics = frame.diagnostics | diagnostics | more
    return publish(
        LongitudinalDirectEffectFit, found, diagnostics, warnings + limits.warnings(found)
    )


def _parse(weights: Any, hazard: Any) -> tuple[list[Parsed], Parsed]:
    listed = (
        list(weights) if isinstance(weights, list | tuple) else [weights] * (weights is not None)
    )
    if not all(isinstance(model, WeightModel) for model in listed):
        raise TypeError("weights must be a list of WeightModel, such as WeightModel('use ~ age').")
    if not isinstance(hazard, HazardModel):
        raise TypeError("hazard must be a HazardModel, such as HazardModel('event ~ visit + use').")
    return [Parsed(model) for model in listed], Parsed(hazard)


def _require_estimate(found: Evaluation, faults: Sequence[str]) -> None:
    """If there is no estimate, a fault in the weight models is the likeliest cause."""
    if faults and found.status != Status.OK:
        raise EstimationError(f"There is no estimate. {' '.join(faults)}")
    found.checked()


def _cap_remedy(models: Sequence[Parsed]) -> str:
    if bare := dict.fromkeys(model.name for model in models if model.numerator is None):
        return (
            f"Unstabilized weights grow with every visit: give the model for {few(bare)} a "
            'numerator, such as numerator="1", and raise or remove the cap.'
        )
    return "Raise or remove the cap, and check positivity in diagnostics."


def _tallies(
    panel: Panel, outcome: np.ndarray, dropout: np.ndarray, group: np.ndarray
) -> np.ndarray:
    """Events and rows at risk, by visit by arm by subject."""
    rows = follow_up(panel, outcome, dropout)
    tallies = np.zeros((2, panel.shape[0], group.max() + 1, panel.shape[1]))
    visit, subject = np.divmod(panel.cell[rows], panel.shape[1])
    tallies[0, visit, group[rows], subject] = outcome[rows] == 1
    tallies[1, visit, group[rows], subject] = 1
    return tallies


def _defined(scenarios: Scenarios, tallies: np.ndarray, hazard: Parsed) -> np.ndarray:
    """Which of the kernel's risks have an estimate."""
    if not tallies[0].any():
        raise DataError(f"Column {hazard.name!r} has no events from the start on.")
    used = np.unique(scenarios.kind[scenarios.kind >= 0])
    known = np.moveaxis(scenarios.stratum[..., used], 2, 0) >= 0
    predicted = np.logical_and.accumulate(known.all(axis=-1))
    if not predicted[-1].any():
        raise DataError(
            f"The data cannot predict the hazard under any regime: some stratum of "
            f"by={list(hazard.by)!r} has no rows, or in it {hazard.formula.text!r} has a term that "
            "does not vary. Use fewer terms or strata, or end follow-up sooner."
        )
    followed = np.logical_or.accumulate(tallies[1].any(axis=-1)[::-1])[::-1]
    return np.append(predicted, followed)


def _effective_sizes(
    hazard: GroupedDesign, scenarios: Scenarios, weighted: Weighted, tallies: np.ndarray
) -> np.ndarray:
    """For each risk, how many subjects its rows are worth if followed for as many visits."""
    by_stratum = np.array([*(weighted.effective_size(g.rows) for g in hazard.groups), 0.0])
    arms, regimes, visits, _ = scenarios.stratum.shape
    sizes = np.zeros((visits, arms, regimes))
    for visit, arm, regime in np.ndindex(sizes.shape):
        strata = np.unique(scenarios.stratum[arm, regime, : visit + 1])
        sizes[visit, arm, regime] = by_stratum[strata].sum() / (visit + 1)
    return np.append(sizes, tallies[1].sum(axis=-1))


def _coefficients(hazard: GroupedDesign, offset: int) -> Report:
    """The terms of the hazard model itself. They follow the risks in the kernel's estimates."""
    report = Report()
    for number, group in enumerate(hazard.groups):
        for column, name in enumerate(hazard.names(group.kept)):
            place = offset + number * len(hazard.design.names) + column
            report.add(f"{group.name}:{name}" if hazard.model.by else name, place)
    return report
