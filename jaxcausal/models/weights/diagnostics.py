"""Diagnostics of inverse-probability weights. All arrays are by row, on the host, unpadded.

`counts` is how many identical rows each row stands for.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_PERCENTILES = {"min": 0, "p1": 1, "p25": 25, "median": 50, "p75": 75, "p99": 99, "max": 100}
_EXTREME = 20.0  # times the mean weight
_MANY_ROWS, _MUCH_WEIGHT = 0.1, 0.1  # the shares that a cap may cut without a warning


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


class Weighted(NamedTuple):
    """Weights by row, before and after truncation."""

    raw: np.ndarray
    used: np.ndarray
    counts: np.ndarray | None = None
    sampling: np.ndarray | None = None  # sampling weights, which are no part of the others

    def take(self, rows: np.ndarray) -> "Weighted":
        others = (None if x is None else x[rows] for x in (self.counts, self.sampling))
        return Weighted(self.raw[rows], self.used[rows], *others)

    @property
    def sizes(self) -> np.ndarray:
        return np.ones(len(self.raw)) if self.counts is None else self.counts

    @property
    def represented(self) -> np.ndarray:
        """How much of the population each row stands for, before it is weighted."""
        return self.sizes if self.sampling is None else self.sizes * self.sampling

    def effective_size(self, rows: np.ndarray | slice = slice(None)) -> float:
        weights = self.used if self.sampling is None else self.used * self.sampling
        return effective_size(weights[rows], self.sizes[rows])

    def warnings(self) -> list[str]:
        return extreme_weights(self.raw, self.used, self.counts)

    def cap_warnings(self, remedy: str, levels: Mapping[str, np.ndarray]) -> list[str]:
        """A warning, if truncation does more than trim a few weights, in all or at some level.

        `levels` has masks of rows, by a phrase such as "at level 1". The heavy weights are those
        of an uncommon level, so a cap can cut much of its weight and little of the whole.
        """
        if not (self.raw > self.used).any():
            return []
        for phrase, mask in {"": np.ones(len(self.raw), bool), **levels}.items():
            part = self.take(mask)
            if not (total := part.represented @ part.raw) > 0:
                continue
            rows = np.average(part.raw > part.used, weights=part.sizes)
            weight = 1 - (part.represented @ part.used) / total
            if weight > _MUCH_WEIGHT or (rows > _MANY_ROWS and not phrase):
                return [
                    f"truncate={self.used.max():g} cuts {rows:.1%} of the rows and {weight:.0%} of "
                    f"the total weight{phrase and ' '}{phrase}. A cap is for a few extreme "
                    "weights; this one brings back confounding, which the intervals do not allow "
                    f"for. {remedy}"
                ]
        return []

    def overall(self, index: pd.Index) -> dict[str, Any]:
        entries = weight_diagnostics(self.raw, self.used, index, self.counts)
        return entries | {"effective_sample_size": self.effective_size()}

    def summary(self) -> dict[str, float]:
        """A row of a table of weights by group."""
        return {
            "rows": int(self.sizes.sum()),
            **distribution(self.used, self.counts),
            "effective_size": self.effective_size(),
            "truncated": int(self.sizes[self.raw != self.used].sum()),
            "raw_max": self.raw.max(),
        }


def seldom_seen(probabilities: np.ndarray, members: np.ndarray, share: Any = 1.0) -> np.ndarray:
    """By group and level, whether a mean's variance hinges on rows that seldom have that level.

    The observed weights cannot show this: intervals are too narrow just when the heavy ones are
    absent. So it takes Satterthwaite's degrees of freedom for the sum of the squared weights, in
    expectation under the fitted `probabilities`, which are row by level. `members` counts the rows
    of each group, and `share` is each row's part in the population.
    """
    inverse, squares = 1 / np.maximum(probabilities, 1e-50), np.reshape(share, (-1, 1)) ** 2
    return (members @ (squares * inverse)) ** 2 < members @ (squares**2 * inverse**3)


def rare_level_warnings(
    probabilities: np.ndarray,
    in_arm: np.ndarray,
    occupied: np.ndarray,
    sizes: np.ndarray,
    role: str,
    share: Any = 1.0,
) -> list[str]:
    """A warning, if some arm and level that is `occupied` is `seldom_seen`."""
    thin = occupied & seldom_seen(probabilities, in_arm.T * sizes, share)
    if not thin.any():
        return []
    smallest = probabilities[in_arm @ thin > 0].min()
    return [
        f"Some subjects have a fitted probability as low as {smallest:.2g} of a level of the "
        f"{role}, so a sample of this size seldom has anyone to stand for them, and the intervals "
        "may be too narrow. Check positivity in diagnostics; restrict the analysis to subjects who "
        "could have any level, or merge rare levels."
    ]
