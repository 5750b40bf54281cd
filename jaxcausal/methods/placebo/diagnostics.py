"""What a fit warns of."""

import numpy as np
import pandas as pd

from ...inference.analysis import Evaluation
from .choices import Unchosen

# The normal approximation's bias in a rate, on the link's scale, is worth a warning if it is
# large; or if it is noticeable and also half of the line's standard error.
_LARGE_BIAS, _NOTICEABLE_BIAS = 0.05, 0.025
_FEW_COHORTS = 30


def target_warnings(target: str) -> list[str]:
    if not isinstance(target, Unchosen):
        return []
    return [
        "No target was chosen, so the intervals are for the cohorts' line (target='line'). They "
        "leave out the trial's own distance from that line, and hold its placebo rate and efficacy "
        "far less often than stated. Pass target='trial' for those, or target='line' to keep the "
        "paper's intervals."
    ]


def boundary_warnings(found: Evaluation, boundary: list[str], allowed_for: bool) -> list[str]:
    """`allowed_for` says that the headline intervals average over the residual variance."""
    if not boundary:
        return []
    vanished = [name for name in boundary if name != "correlation"]
    where = " and ".join(f"{name} is {found[name]:g}" for name in vanished or boundary)
    message = f"The likelihood's maximum is on the boundary: {where}"
    if vanished:
        message += ", so the marker takes no part in the placebo rate"
        if "correlation" in boundary:
            message += " and the correlation, shown as 0, is not determined"
    if allowed_for:
        return [
            f"{message}. The intervals of the placebo rate and efficacy do not take this as known, "
            "but the other standard errors do."
        ]
    return [
        f"{message}. The standard errors take this as known, and may be too small. Compare "
        "method='working', or fits with correlation= fixed."
    ]


def small_counts_warnings(cohorts: pd.DataFrame, residual_variance: float) -> list[str]:
    """For counts that were put on the link's scale and taken as normal.

    A count that is high by chance also gets a small variance, and so too much weight. To first
    order that biases a weighted mean by half the weighted mean of the sampling variances. Least
    squares has about the same bias, downwards.
    """
    for side in ("outcome", "marker"):
        variances = cohorts[f"{side}_variance"].dropna()
        weights = 1 / (variances + residual_variance)
        bias, error = (weights * variances).sum() / weights.sum() / 2, weights.sum() ** -0.5
        if bias > min(_LARGE_BIAS, max(_NOTICEABLE_BIAS, error / 2)):
            return [
                f"The cohorts have too few {side} events each for the normal approximation, which "
                f"may bias their mean rate by about {np.expm1(bias):.0%}. Pass method='counts' "
                "with their events and person-time, for the exact likelihood."
            ]
    return []


def resampling_warnings(cohorts: int) -> list[str]:
    """For percentiles of replicates that are to hold the trial's own rate."""
    if cohorts >= _FEW_COHORTS:
        return []
    return [
        f"Resamples of {cohorts} cohorts understate the residual variance, so bootstrap intervals "
        "for target='trial' are too narrow. Report the summary of a fit with the default "
        "efficacy_interval, which allows for few cohorts."
    ]
