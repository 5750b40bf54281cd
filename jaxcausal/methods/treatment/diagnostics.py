"""The diagnostics and warnings of a treatment's effect."""

from typing import Any

import numpy as np
import pandas as pd

from ...compose.data import row_weights
from ...compose.kernel import Composed
from ...compose.weighting import WeightReview
from ...frames.units import find_units
from ...inference.analysis import Evaluation
from ...inference.contrasts import EdgeLimits, Picks
from ...inference.fit import few_units
from ...models.weights.diagnostics import seldom_seen
from ...options import few
from .data import TreatmentStudy
from .kernel import TreatmentDetails

_MISFIT = 3.5  # standard errors of a sum of residuals; a right model seldom strays so far


def review_weights(study: TreatmentStudy, found: Evaluation) -> WeightReview:
    return WeightReview(
        study.bound["treatment"],
        found.details.own.weighing,
        study.frame,
        study.levels,
        group=study.subgroup,
        arms=study.subgroups,
        title="subgroup",
        sampling=study.sampling,
        kept=study.observed,
    )


def edge_limits(study: TreatmentStudy, weights: WeightReview, picks: Picks) -> EdgeLimits:
    groups = [np.True_, *(study.subgroup == g for g in range(len(study.subgroups)))]
    sizes = [weights.weighted.effective_size(g & rows) for g in groups for rows in study.at_level]
    return EdgeLimits(picks, np.array(sizes))


def review(
    study: TreatmentStudy, found: Evaluation, weights: WeightReview
) -> tuple[dict[str, Any], list[str]]:
    """The diagnostics and the warnings."""
    kernel, frame, size = found.analysis.kernel, study.frame, len(study.frame)
    assert isinstance(kernel, Composed)
    fitted: TreatmentDetails = found.details.own
    models, warnings, separation = {}, list[str](), list[str]()
    for name, model in study.bound.items():
        models[name], messages = model.review(kernel.models[name], found.details.states[name])
        dropped = bool(model.design.dropped)
        warnings += messages[:dropped]
        # A group whose outcomes are all observed is no trouble; one that has none is seen below.
        separation += messages[dropped:] if name != "observed" else []

    # Levels of unequal size have weights of unequal size, so each level is judged by itself.
    extreme = [
        f"Where {study.request.column!r} is {level!r}: {text}"
        for level, rows in zip(study.levels, study.at_level, strict=True)
        for text in weights.weighted.take(rows).warnings()
        if study.method != "gcomp"
    ]
    share = np.asarray(fitted.share)[:size]
    warnings += extreme + separation or weights.positivity_warnings("treatment", share)
    warnings += weights.cap_warnings() if study.method != "gcomp" else []
    warnings += _lost_terms(study, found) + _subgroup_warnings(study, fitted, weights)
    warnings += few_units(found, max(len(model["coefficients"]) for model in models.values()))

    diagnostics = weights.diagnostics | {
        "method": study.method,
        "models": models,
        "dropped_columns": models["treatment"]["dropped_columns"],
        "outcomes_missing": int(weights.weighted.sizes[~study.observed].sum()),
    }
    if fitted.observed is not None:
        probability = np.asarray(fitted.observed)[:size]
        diagnostics["probability_observed"] = pd.Series(probability, frame.index)
        warnings += _observed_warnings(study, probability, weights.weighted.sizes, share)
    return frame.diagnostics | diagnostics, warnings


def _lost_terms(study: TreatmentStudy, found: Evaluation) -> list[str]:
    lost = [name for name in found.analysis.names[np.isnan(found.values)] if name[:5] == "mean["]
    if not lost:
        return []
    causes = []
    if not (study.at_level @ np.eye(study.subgroup.max() + 1)[study.subgroup]).all():
        causes.append("nobody in the subgroup has that level and an outcome")
    if not study.determined.all():
        causes.append("the outcome model cannot predict some rows at that level")
    causes = causes or ["nobody in the subgroup belongs to the population"]
    return [f"There is no estimate of {few(lost)}: {', or '.join(causes)}."]


def _observed_warnings(
    study: TreatmentStudy, probability: np.ndarray, counts: np.ndarray, share: np.ndarray
) -> list[str]:
    request, warnings = study.request, []
    if seldom_seen(probability[:, None], counts, share).any():
        warnings.append(
            f"Some subjects have a fitted probability as low as {probability.min():.2g} of an "
            "observed outcome, so hardly anyone stands for them. See probability_observed in "
            "diagnostics; restrict the analysis, or merge rare levels in observed=."
        )
    levels = study.level == np.arange(len(study.levels))[:, None]
    residuals, variances = study.observed - probability, probability * (1 - probability)
    if study.method != "gcomp" and _misfits(study, levels * residuals, levels * variances):
        warnings.append(
            f"The share of observed outcomes differs between the levels of {request.column!r} by "
            f"more than observed= explains, which can bias the estimates. Add C({request.column})."
        )
    return warnings


def _subgroup_warnings(
    study: TreatmentStudy, fitted: TreatmentDetails, weights: WeightReview
) -> list[str]:
    """A warning, if the one model that the method rests on does not fit the subgroups."""
    if not study.subgroups or study.method not in ("ipw", "gcomp"):
        return []
    by, column = study.request.by, study.request.column
    members = (study.subgroup == np.arange(len(study.subgroups))[:, None])[:, None]
    if fitted.predictions is None:
        means, name, remedy = weights.probabilities.T, "treatment", f"C({by})"
        residuals = (study.level == np.arange(len(means))[:, None]) - means
        variances = means * (1 - means)
    else:
        means = np.asarray(fitted.predictions)[:, : len(study.y)]
        name, remedy = "outcome", f"C({column}) * C({by})"
        residuals = np.where(study.at_level, study.y - means, 0.0)
        spread = np.sum(study.sizes * residuals**2) / study.sizes[study.observed].sum()
        variances = study.at_level * (means * (1 - means) if study.binary else spread)
    if not _misfits(study, members * residuals, members * variances):
        return []
    return [
        f"The {name} model does not fit the subgroups of {by!r}, so their estimates may be "
        f"biased. Add {remedy} to it."
    ]


def _misfits(study: TreatmentStudy, residuals: np.ndarray, variances: np.ndarray) -> bool:
    """Whether the residuals of some cell, which are its last axis, sum to far from 0.

    The sum's variance is the greater of the model's and the one among the independent units.
    """
    units, size = find_units(study.frame), len(study.frame)
    scores = residuals.reshape(-1, size) * study.sizes
    expected = variances.reshape(-1, size) @ (study.sizes**2 / row_weights(study.frame))
    if units.of_row is not None:
        scores = np.stack([np.bincount(units.of_row, cell) for cell in scores])
    variance = np.maximum(expected, scores**2 @ (1 / units.counts))
    rounding = 1e-9 * study.sizes.sum()
    return bool((np.abs(scores.sum(axis=1)) > _MISFIT * np.sqrt(variance) + rounding).any())
