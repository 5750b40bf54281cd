"""Diagnostics that both analyses share, and those of the single time point."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...frames.design import Design
from ...inference import weighting
from ...numerics.glm import Glm, GlmFit

_NEAR_ZERO = 0.01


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


def separated_terms(model: Glm, fit: GlmFit, names: Sequence[str]) -> list[str]:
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
