"""Diagnostics that both analyses share, and those of the single time point."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...frames.design import Design
from ...inference.analysis import Evaluation
from ...models.glm.problem import GlmFit, GlmProblem
from ...models.weights import diagnostics as weighting
from ...options import few

_NEAR_ZERO = 0.01
_FEW_EVENTS = 8  # effective events behind a risk; with about half as many, intervals undercover
_UNEQUAL = 0.5  # the weights' coefficient of variation
_MANY_ROWS, _MUCH_WEIGHT = 0.1, 0.1  # the shares that a cap may cut without a warning


class Weighted(NamedTuple):
    """Weights by row, before and after truncation."""

    raw: np.ndarray
    used: np.ndarray
    counts: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "Weighted":
        counts = None if self.counts is None else self.counts[rows]
        return Weighted(self.raw[rows], self.used[rows], counts)

    @property
    def sizes(self) -> np.ndarray:
        return np.ones(len(self.raw)) if self.counts is None else self.counts

    def effective_size(self, rows: np.ndarray) -> float:
        return weighting.effective_size(*self.take(rows)[1:])

    def warnings(self) -> list[str]:
        return weighting.extreme_weights(*self)

    def cap_warnings(self, remedy: str) -> list[str]:
        """A warning, if truncation does more than trim a few weights."""
        cut = self.raw > self.used
        rows = np.average(cut, weights=self.sizes)
        weight = 1 - (self.sizes @ self.used) / (self.sizes @ self.raw)
        if rows <= _MANY_ROWS and weight <= _MUCH_WEIGHT:
            return []
        return [
            f"truncate={self.used.max():g} cuts {rows:.1%} of the rows and {weight:.0%} of the "
            "total weight. A cap is for a few extreme weights; this one brings back confounding, "
            f"which the intervals do not allow for. {remedy}"
        ]

    def overall(self, index: pd.Index) -> dict[str, Any]:
        return weighting.weight_diagnostics(self.raw, self.used, index, self.counts)

    def summary(self) -> dict[str, float]:
        """A row of a table of weights by group."""
        return {
            "rows": int(self.sizes.sum()),
            **weighting.distribution(self.used, self.counts),
            "truncated": int(self.sizes[self.raw != self.used].sum()),
            "raw_max": self.raw.max(),
        }


def few_events_warnings(found: Evaluation, terms: Sequence[str], weights: np.ndarray) -> list[str]:
    """A warning, if some risk rests on a handful of events whose weights are unequal.

    The sandwich variance is then too small whenever the heavier rows happen to have no event.
    """
    if weights.std() <= _UNEQUAL * weights.mean():
        return []
    places = found.analysis.names.get_indexer(terms)
    risks, errors = found.values[places], found.errors[places]
    with np.errstate(divide="ignore", invalid="ignore"):
        events = np.minimum(risks, 1 - risks) * risks * (1 - risks) / errors**2
    thin = (events > 0) & (events < _FEW_EVENTS)
    if not thin.any():
        return []
    return [
        f"After weighting, {few(np.array(terms)[thin])} rests on the equivalent of as few as "
        f"{events[thin].min():.1f} events (or non-events). Its intervals may be too narrow, those "
        "of differences most of all. Stabilized weights, or a hazard model with fewer terms and "
        "strata, would give it more."
    ]


def rare_level_warnings(
    probabilities: np.ndarray, in_arm: np.ndarray, occupied: np.ndarray, sizes: np.ndarray
) -> list[str]:
    """A warning, if a risk's variance hinges on subjects whom a sample seldom has at that level.

    The observed weights cannot show this: intervals are too narrow just when the heavy ones are
    absent. So it takes Satterthwaite's degrees of freedom for the sum of the squared weights, in
    expectation under the fitted `probabilities`, which are row by level.
    """
    inverse = 1 / np.maximum(probabilities, 1e-50)
    members = in_arm.T * sizes
    thin = occupied & ((members @ inverse) ** 2 < members @ inverse**3)
    if not thin.any():
        return []
    smallest = probabilities[in_arm @ thin > 0].min()
    return [
        f"Some subjects have a fitted probability as low as {smallest:.2g} of a level of the "
        "mediator, so a sample of this size seldom has anyone to stand for them, and the intervals "
        "may be too narrow. Check positivity in diagnostics; restrict the analysis to subjects who "
        "could have any level, or merge rare levels."
    ]


def positivity(chances: np.ndarray, observed: np.ndarray, sizes: np.ndarray) -> dict[str, float]:
    """A row of a table: the fitted chances of one level, over all the rows that could have it."""
    return {
        "rows": int(sizes.sum()),
        "observed": int(sizes[observed].sum()),
        "min": chances.min(),
        "median": np.percentile(chances, 50, method="inverted_cdf", weights=sizes),
        "max": chances.max(),
        "below_0.01": int(sizes[chances < _NEAR_ZERO].sum()),
        "above_0.99": int(sizes[chances > 1 - _NEAR_ZERO].sum()),
    }


def table(rows: Mapping[tuple, Any], names: Sequence[str]) -> pd.DataFrame:
    """One table from rows, or from tables, under their keys."""
    if rows and isinstance(next(iter(rows.values())), pd.DataFrame):
        keys = [(*key, inner) for key, part in rows.items() for inner in part.index]
        values, names = pd.concat(rows.values()), [*names, "covariate"]
    else:
        keys, values = list(rows), pd.DataFrame(list(rows.values()))
    index = pd.MultiIndex.from_tuples(keys, names=names)
    return values.set_axis(index if len(names) > 1 else index.get_level_values(0))


def separated_terms(model: GlmProblem, fit: GlmFit, names: Sequence[str]) -> list[str]:
    """The columns whose coefficients have no finite estimate, at any level of the response."""
    runaway = model.runaway(fit)
    if model.family == "multinomial":
        runaway = runaway.reshape(-1, len(names)).max(axis=0)
    return [name for name, lost in zip(names, runaway, strict=False) if lost]


def cell_diagnostics(
    weighted: Weighted,
    index: pd.Index,
    design: Design,
    chances: np.ndarray,
    group: np.ndarray,
    arms: Sequence[Any],
    level: np.ndarray,
    levels: Sequence[Any],
) -> dict[str, Any]:
    """Weights, positivity and balance by arm and level of the mediator."""
    weights, overlap, balance = {}, {}, {}
    for number, arm in enumerate([(arm,) for arm in arms] or [()]):
        rows = group == number
        within = weighted.take(rows)
        for code, name in enumerate(levels):
            key, has = (*arm, name), level[rows] == code
            overlap[key] = positivity(chances[rows, code], has, within.sizes)
            if has.any():
                weights[key] = within.take(has).summary()
            # With two levels, the first would only mirror the second.
            if has.any() and not has.all() and (code or len(levels) > 2):
                balance[key] = weighting.balance(
                    design.matrix[rows], design.names, has, *within[1:]
                )
    names = ["arm", "level"] if arms else ["level"]
    return weighted.overall(index) | {
        "weights_by_level": table(weights, names),
        "propensity": pd.DataFrame(chances, index, pd.Index(levels, name="level")),
        "positivity": table(overlap, names),
        "balance": table(balance, names),
    }
