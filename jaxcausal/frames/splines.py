"""`rcs`: Harrell's restricted cubic spline, as a formula transform."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from formulaic.transforms import stateful_transform

from ..errors import DataError
from ..options import check_count, few


@stateful_transform
def rcs(x: Any, knots: int | Sequence[float] = 4, _state: Any = None) -> dict[int, np.ndarray]:
    """`x` itself and a cubic column for each knot but two.

    The knots are fixed at first use, allowing for any frequency weights in the state's "counts".
    """
    values = np.asarray(x, float)
    if "knots" not in _state:
        _state["knots"] = _place(values, knots, _state.pop("counts", None))
    t = _state["knots"]

    def cube(knot: float) -> np.ndarray:
        return np.maximum(values - knot, 0) ** 3

    def column(knot: float) -> np.ndarray:
        tails = cube(t[-1]) * (t[-2] - knot) - cube(t[-2]) * (t[-1] - knot)
        return (cube(knot) + tails / (t[-1] - t[-2])) / (t[-1] - t[0]) ** 2

    return dict(enumerate([values, *map(column, t[:-2])]))


def _place(values: np.ndarray, knots: Any, counts: np.ndarray | None) -> np.ndarray:
    if np.ndim(knots) == 0:
        number = check_count("The number of knots in rcs", knots, least=3)
        outer = 0.1 if number == 3 else 0.05 if number < 7 else 0.025
        rows = np.argsort(values)[: np.isfinite(values).sum()]
        ends = np.cumsum(np.ones(len(rows)) if counts is None else counts[rows])
        # The usual interpolated quantiles of the rows, had they been repeated.
        ranks = np.linspace(outer, 1 - outer, number) * (ends[-1] - 1)
        low, high = (
            values[rows[np.searchsorted(ends, r(ranks), "right")]] for r in (np.floor, np.ceil)
        )
        knots = low + ranks % 1 * (high - low)
    distinct = np.unique(np.asarray(knots, float))
    if len(distinct) < 3:
        raise DataError(
            f"rcs needs three different knots, and has {few(distinct)}. Give the knots as a list, "
            "or use the column as it is or in C()."
        )
    return distinct
