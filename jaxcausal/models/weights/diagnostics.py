"""Diagnostics of inverse-probability weights. All arrays are by row, on the host, unpadded.

`counts` is how many identical rows each row stands for.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

_PERCENTILES = {"min": 0, "p1": 1, "p25": 25, "median": 50, "p75": 75, "p99": 99, "max": 100}
_EXTREME = 20.0  # times the mean weight


def effective_size(weights: np.ndarray, counts: np.ndarray | None = None) -> float:
    """Kish's effective sample size: how many equal weights would be as precise."""
    counts = np.ones(len(weights)) if counts is None else counts
    squares = counts @ weights**2
    return float((counts @ weights) ** 2 / squares) if squares > 0 else 0.0


def distribution(weights: np.ndarray, counts: np.ndarray | None = None) -> dict[str, float]:
    """The mean, standard deviation, percentiles and effective sample size of some weights."""
    counts = np.ones(len(weights)) if counts is None else counts
    mean = np.average(weights, weights=counts)
    variance = counts @ (weights - mean) ** 2 / max(counts.sum() - 1, 1)
    cuts = np.percentile(
        weights, list(_PERCENTILES.values()), method="inverted_cdf", weights=counts
    )
    return {
        "mean": float(mean),
        "sd": float(np.sqrt(variance)),
        **dict(zip(_PERCENTILES, cuts.tolist(), strict=True)),
        "effective_size": effective_size(weights, counts),
    }


def weight_diagnostics(
    raw: np.ndarray, used: np.ndarray, index: pd.Index, counts: np.ndarray | None = None
) -> dict[str, object]:
    """The entries that every weighted method puts in `diagnostics`, but for `balance`."""
    kinds = {"raw": raw, "truncated": used}
    cut = raw != used
    return {
        "weights": pd.DataFrame(kinds, index=index),
        "weight_summary": pd.DataFrame({k: distribution(w, counts) for k, w in kinds.items()}).T,
        "truncated": int(cut.sum() if counts is None else counts[cut].sum()),
        "effective_sample_size": effective_size(used, counts),
    }


def extreme_weights(
    raw: np.ndarray, used: np.ndarray, counts: np.ndarray | None = None
) -> list[str]:
    """A warning, if some weight in use is more than 20 times their mean."""
    mean = np.average(used, weights=counts)
    if used.max() <= _EXTREME * mean:
        return []
    rows = len(used) if counts is None else counts.sum()
    before = f" ({raw.max():.3g} before truncation)" if raw.max() > used.max() else ""
    return [
        f"Some weights are extreme: the largest is {used.max():.3g}{before} against a mean of "
        f"{mean:.3g}, and {rows:,.0f} rows count as {effective_size(used, counts):,.0f}. Check "
        "positivity in diagnostics, and see how the result moves with truncate=."
    ]


def balance(
    covariates: np.ndarray,
    names: Sequence[str],
    group: np.ndarray,
    weights: np.ndarray,
    counts: np.ndarray | None = None,
) -> pd.DataFrame:
    """By covariate: the standardised mean difference of `group` (a mask) from the other rows.

    Both columns, "unweighted" and "weighted", divide by the unweighted pooled standard deviation.
    Constant covariates are left out.
    """
    counts = np.ones(len(weights)) if counts is None else counts
    varying = np.ptp(covariates, axis=0) > 0
    x = covariates[:, varying] - covariates[:, varying].mean(axis=0)

    def means(values: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.stack([size[g] @ values[g] / size[g].sum() for g in (group, ~group)])

    with np.errstate(divide="ignore", invalid="ignore"):
        plain, weighted = means(x, counts), means(x, counts * weights)
        spread = np.sqrt(np.maximum(means(x**2, counts) - plain**2, 0).mean(axis=0))
        table = {
            "unweighted": (plain[0] - plain[1]) / spread,
            "weighted": (weighted[0] - weighted[1]) / spread,
        }
    return pd.DataFrame(table, index=pd.Index(np.array(names, object)[varying], name="covariate"))
