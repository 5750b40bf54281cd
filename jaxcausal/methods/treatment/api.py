"""`treatment_effect`: the front door for a treatment given at one time point."""

from dataclasses import replace

import numpy as np

from ...compose.kernel import Composed, evaluate
from ...compose.weighting import cap
from ...frames.frame import Data, Levels, Missing
from ...frames.units import find_units
from ...inference.analysis import Analysis, describe_variance
from ...inference.contrasts import Report
from ...inference.fit import publish
from ...models.weights.inverse import POPULATIONS, Population
from ...options import check_choice
from ...runtime.padding import pad
from ...runtime.rows import Rows
from ...runtime.status import Status
from .data import TreatmentRequest, TreatmentStudy
from .diagnostics import edge_limits, review, review_weights
from .kernel import Means, Method
from .result import TreatmentEffectFit
from .threats import TreatmentThreats

_METHODS = {
    "ipw": "inverse-probability weighting",
    "gcomp": "g-computation",
    "aipw": "augmented inverse-probability weighting",
    "tmle": "targeted maximum likelihood",
}
_AMONG = {"all": "", "treated": " among the treated", "overlap": " in the overlap population"}


def treatment_effect(
    data: Data,
    outcome: str,
    treatment: str,
    *,
    outcome_model: str | None = None,
    observed: str | None = None,
    method: Method | None = None,
    population: Population = "all",
    by: str | None = None,
    weights: str | None = None,
    truncate: float | None = None,
    cluster: str | None = None,
    counts: str | None = None,
    levels: Levels = None,
    missing: Missing = "error",
) -> TreatmentEffectFit:
    """The effect of a treatment at one time point, adjusted for measured confounders.

    `mean[level]` is the mean outcome had the whole population been given that level: for a binary
    outcome, a risk. `difference[level]` and `ratio[level]` compare it with the first level's. It
    assumes no unmeasured confounding, a positive probability of every level, and correct models.
    Standard errors allow for all the fitted models.

    For weighting and g-computation see Hernan and Robins (2020), Causal Inference: What If,
    chapters 12 and 13; for augmented weighting, Robins, Rotnitzky and Zhao (1994), JASA 89:846;
    for TMLE, van der Laan and Rubin (2006), International Journal of Biostatistics 2(1).

    Args:
        outcome: A binary or continuous column.
        treatment: Its model, such as "treated ~ age + sex": logistic for two levels and
            multinomial for more. Formulas are run as code.
        outcome_model: Such as "y ~ treated * age + sex", logistic or linear. TMLE maps a continuous
            outcome to [0, 1] by its range, and its model is then logistic.
        observed: If some outcomes are missing, the right side of a logistic model for having one,
            such as "treated + age". Those rows then stay in the population.
        method: "ipw" (normalised weights), "gcomp", "aipw" (weights not normalised) or "tmle". By
            default "tmle" with an outcome model and "ipw" without. The last two are doubly robust:
            either the outcome model or the models of the weights may be wrong.
        population: "all"; "treated", those at the second of two levels; or "overlap", in which a
            subject counts in proportion to p (1 - p), with p the probability of treatment.
        by: A column of baseline subgroups. It adds `mean[subgroup,level]` and its contrasts. The
            models are fitted to everyone, so put the column and its interactions in them.
        weights: A column of sampling weights, taken as known. They enter every model and mean.
        truncate: The largest inverse-probability weight allowed; a sensitivity parameter.
        cluster, counts, levels, missing: As in `regression`.
    """
    chosen = _method(method, outcome_model)
    check_choice("population", population, POPULATIONS)
    assumptions = {"truncate": cap(truncate)}
    request = TreatmentRequest(outcome, treatment, outcome_model, observed, by)
    request.check()
    frame = request.read(
        data, weights=weights, cluster=cluster, counts=counts, levels=levels, missing=missing
    )
    units, study = find_units(frame), TreatmentStudy(request, frame, chosen, population, weights)

    report = Report.for_outcome(study.y[study.observed], study.binary)
    groups = [(), *((subgroup,) for subgroup in study.subgroups)]
    places = np.arange(len(groups) * len(study.levels)).reshape(len(groups), -1)
    for group, own in zip(groups, places.tolist(), strict=True):
        report.add_means(own, study.levels, *group)
    means = Means(
        at_level=pad(study.at_level.T * 1.0).T,
        divisions=tuple(study.divisions),
        picks=report.picks,
        method=chosen,
        population=population,
        binary=study.binary,
        incomplete="observed" in study.models,
    )
    columns = {"outcome": pad(np.nan_to_num(study.y)), "observed": pad(study.observed)}
    rows = Rows.of(units.of_row, units.row_counts, study.sampling)
    analysis = Analysis(
        kernel=Composed(means, columns, study.models, rows, requirements_first=True),
        terms=report.terms,
        units=units,
        estimand=f"Average effect of {request.column} on {outcome}{_AMONG[population]}"
        + ("" if by is None else f", overall and by {by}")
        + f" ({_METHODS[chosen]})",
        variance=describe_variance("sandwich", cluster)[0] + ", allowing for the fitted models",
        assumptions=assumptions,
        headline=report.named("difference"),
        remedies={
            Status.UNIDENTIFIED: "The outcome model has separation, and cannot predict some rows "
            "at the other levels. Merge its rare levels, or drop some of its terms."
        },
        termwise=True,
        vulnerable=TreatmentThreats(study),
    )
    found = evaluate(analysis).checked()

    weighted = review_weights(study, found)
    diagnostics, warnings = review(study, found, weighted)
    limits = edge_limits(study, weighted, report.picks) if study.binary else None
    warnings += limits.warnings(found) if limits else []
    analysis = replace(found.analysis, limits=limits, context=weighted.context)
    return publish(TreatmentEffectFit, replace(found, analysis=analysis), diagnostics, warnings)


def _method(method: Method | None, outcome_model: str | None) -> Method:
    if method is None:
        return "ipw" if outcome_model is None else "tmle"
    check_choice("method", method, _METHODS)
    if method != "ipw" and outcome_model is None:
        raise ValueError(f"method={method!r} needs outcome_model=, such as 'y ~ treated + age'.")
    return method
