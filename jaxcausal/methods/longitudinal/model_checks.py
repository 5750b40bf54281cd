"""Checks that the models, the regimes and the roles of the columns describe one estimand."""

from collections.abc import Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import combinations

from ...errors import DataError
from ...frames.expression import Expression
from ...models.glm.visit_model import VisitModel
from ...options import few
from .outcome import Outcome


def check_order(
    models: Sequence[VisitModel],
    regression: VisitModel,
    rules: Mapping[str, Sequence[Expression]],
    outcome: Outcome,
) -> None:
    """Nothing may read what comes after it. `rules` has the conditions that set each treatment."""
    ends = {outcome.name, outcome.competing}
    for model in models:
        if model.numerator is not None:
            raise DataError(
                f"The weight model for {model.name!r} has a numerator. These estimators normalise "
                "their weights at each visit, and take none; remove it."
            )
        if model.name not in {*rules, outcome.censored}:
            raise DataError(
                f"{model.name!r} has a weight model, but no regime sets it. If it marks dropout, "
                "code it as 1 in the row where a subject leaves, and name it in censored=."
            )
        _refuse(f"The weight model for {model.name!r}", _present(model) & ends)
    _refuse("The outcome model", _present(regression) & {*ends, outcome.censored})
    reads = {name: set().union(*(r.present for r in found)) for name, found in rules.items()}
    for name, columns in reads.items():
        _refuse(f"A rule for {name!r}", columns & {*ends, outcome.censored, name})
    _refuse_cycles("rules", reads)
    _refuse_cycles("weight models", _reads(models))


def role_warnings(
    models: Sequence[VisitModel],
    regression: VisitModel,
    treatments: Sequence[str],
    arm: str | None,
    method: str,
    stratify: bool,
) -> list[str]:
    """Warnings, or errors, about columns that a model lacks."""
    reads, warnings = _reads(models), []
    if method != "gcomp" and (bare := [name for name in treatments if name not in reads]):
        raise DataError(
            f"The regimes set {few(bare)}, which has no weight model. Add a WeightModel for it, or "
            'pass method="gcomp".'
        )
    if method != "gcomp":
        warnings += [
            f"Neither of the weight models for {one!r} and {other!r} reads the other column, so "
            "the weights take them as independent choices. Put the earlier in the later one's "
            "formula or where=."
            for one, other in combinations(treatments, 2)
            if one not in reads[other] and other not in reads[one]
        ]
    if stratify:
        return warnings
    warnings += [
        f"The weight model for {model.name!r} lacks the arm {arm!r}. Unless the arm has no effect "
        "of its own on it, the weights are wrong."
        for model in models
        if method != "gcomp"
        and model.name in treatments
        and arm not in (None, *model.inputs, *model.conditions)
    ]
    lacking = [name for name in (arm, *treatments) if name not in (None, *regression.inputs)]
    if lacking and method != "ipw":
        fact = f"The outcome model lacks {few(lacking)}, and so takes it to have no effect."
        remedy = "Put it in the formula, or pass stratify=True."
        if method == "gcomp" and (arm in lacking or set(treatments) <= set(lacking)):
            raise DataError(f"{fact} {remedy}")
        warnings.append(f"{fact} {remedy}")
    return warnings


def _present(model: VisitModel) -> set[str]:
    """The columns that a model reads at a row's own visit."""
    expressions = [*model.factors, *filter(None, [model.where])]
    return set(model.by).union(*(expression.present for expression in expressions))


def _reads(models: Iterable[VisitModel]) -> dict[str, set[str]]:
    reads: dict[str, set[str]] = {}
    for model in models:
        reads.setdefault(model.name, set()).update(_present(model))
    return reads


def _refuse(who: str, later: set) -> None:
    if later:
        name = min(later, key=str)
        raise DataError(
            f"{who} reads {name!r} at its own visit, where the order is covariates, treatment, "
            f"censoring, competing event, event. Take it out, or write lag({name})."
        )


def _refuse_cycles(kind: str, reads: Mapping[str, set[str]]) -> None:
    try:
        TopologicalSorter(reads).prepare()
    except CycleError as error:
        raise DataError(
            f"The {kind} for {few(dict.fromkeys(error.args[1]))} read each other, or themselves, "
            "at the same visit. Only the later choice may read the earlier; for the visit before, "
            "write lag()."
        ) from None
