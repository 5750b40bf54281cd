"""What the parametric analysis says when its fit is missing, weak or not unique."""

import numpy as np
import pandas as pd

from ...inference.analysis import Evaluation
from ...numerics.status import Status
from ...options import few
from .layout import Layout
from .loss import FLAT_ABOVE
from .observed import EVENT, WEAK_BELOW

_WIDE_ABOVE = 1.0  # the standard error of a log odds ratio whose interval spans 50-fold
_RIVAL_WITHIN = 5.0  # log-likelihood; a lower local maximum has no bearing on any interval


def no_estimate(found: Evaluation, layout: Layout) -> str:
    observed = layout.observed
    unexposed, exposed = observed.table[EVENT].astype(int).tolist()
    return (
        "The odds ratio has no finite estimate: the likelihood is flat, or rises without end, in "
        f"{few(_flat(found, layout))}. At levels {few(observed.labels, 30)} "
        f"of {observed.factor!r}, the events number {few(exposed, 30)} among the exposed and "
        f"{few(unexposed, 30)} among the unexposed. Either some stratum has too few, or the factor "
        "moves too few subjects." + observed.reversed_order()
    )


def starts_table(found: Evaluation, layout: Layout, ratios: list[str]) -> pd.DataFrame:
    peaks = found.details.peaks
    with np.errstate(over="ignore"):
        estimates = np.exp(peaks.theta[:, layout.effects])
    table = pd.DataFrame(estimates, columns=ratios).rename_axis("start")
    table["log_likelihood"] = -peaks.loss / found.details.scale
    table["converged"] = peaks.status == Status.OK
    return table


def disagreement(starts: pd.DataFrame, ratios: list[str]) -> list[str]:
    below = starts["log_likelihood"].max() - starts["log_likelihood"]
    best = starts.loc[below.idxmin(), ratios].to_numpy(float)
    differs = ~np.isclose(starts[ratios], best, rtol=0.01, atol=0).all(axis=1)
    if (rivals := below[differs & (below < _RIVAL_WITHIN)]).size:
        other = ", ".join(f"{starts.loc[rivals.idxmin(), name]:.3g}" for name in ratios)
        return [
            f"The starts disagree: one ends only {rivals.min():.2g} lower in log-likelihood, with "
            f"an odds ratio of {other}. Wald and bootstrap intervals see only the highest peak. "
            "See diagnostics['starts'] and profile_interval()."
        ]
    if len(starts) > 1 and (~differs).sum() == 1:
        return [
            f"The starts disagree: only one of {len(starts)} reached the highest log-likelihood, "
            "so there may be a higher one. Raise starts."
        ]
    return []


def doubts(found: Evaluation, layout: Layout, ratios: list[str]) -> list[str]:
    """Warnings of separation, of a stratum at its boundary and of weak identification."""
    observed, warnings = layout.observed, []
    if found.details.flat.any():
        warnings.append(
            f"There is no finite estimate of {few(_flat(found, layout))} "
            "(separation, or an empty stratum). The odds ratio is that of the limit."
        )
    inner = np.array(observed.strata[1:-1], int)
    # The parameters after the first are the logs of the gaps between thresholds.
    variances = np.diag(found.details.best.curvature.inverse)[1 : len(inner) + 1]
    if (empty := variances > FLAT_ABOVE).any():
        warnings.append(
            f"The share of stratum {few(inner[empty])} is estimated as 0: exposure does not fall "
            "from that level to the next. Standard errors take it as known. Merge the two levels, "
            "or doubt monotonicity." + observed.reversed_order()
        )
    errors = found.errors[: len(ratios)] / found.values[: len(ratios)]
    reasons = [
        f"the standard error of log({name}) is {error:.2g}"
        for name, error in zip(ratios, errors, strict=True)
        if not error <= _WIDE_ABOVE
    ]
    if observed.strata == range(observed.levels + 1):
        contrast = np.zeros(len(found.values))
        contrast[[len(ratios), len(ratios) + observed.levels - 1]] = 1, -1
        used = contrast != 0
        variance = contrast[used] @ found.covariance[np.ix_(used, used)] @ contrast[used]
        if (gap := contrast[used] @ found.values[used]) ** 2 < WEAK_BELOW * variance:
            reasons.append(f"the factor barely moves exposure (F = {gap**2 / variance:.2g})")
    if reasons:
        warnings.append(
            f"The fit is weakly identified: {' and '.join(reasons)}. The likelihood is then far "
            "from quadratic; compare the Wald interval with profile_interval()."
        )
    return warnings


def _flat(found: Evaluation, layout: Layout) -> np.ndarray:
    return np.array(layout.names)[found.details.flat[-len(layout.names) :]]
