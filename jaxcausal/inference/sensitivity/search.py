"""Searches over the sensitivity parameters: tipping points and worst cases.

Both scan a grid first, since a curve need not be monotone, and then refine. They reuse the
fit's own compiled function.
"""

import itertools
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from ...errors import EstimationError, warn
from ...options import check_choice, check_level, nearest
from ..analysis import Analysis
from ..terms import position

_COLUMNS = ("estimate", "conf_low", "conf_high")
_SCAN = 41
_HALVINGS = 10  # of a step of the scan that may hide a crossing
_EDGE_HALVINGS = 20
_SCAN_BY_DIMENSION = {1: 21, 2: 9, 3: 5}


class _Axis:
    """A parameter's range as [0, 1]. An infinite range is folded in through the tangent."""

    def __init__(self, analysis: Analysis, name: str, ends: Any) -> None:
        if np.shape(ends) != (2,):
            raise ValueError(f"The range of {name} must be a pair (low, high); got {ends!r}.")
        self.low, self.high = (analysis.check(name, end) for end in ends)
        if not self.low < self.high:
            raise ValueError(f"The range of {name} must run from low to high; got {ends!r}.")
        self.folded = not np.isfinite([self.low, self.high]).all()
        self.first, self.last = map(float, np.arctan(ends) if self.folded else ends)

    def at(self, share: float) -> float:
        if not 0 < share < 1:
            return self.low if share <= 0 else self.high
        place = self.first + share * (self.last - self.first)
        return float(np.tan(place) if self.folded else place)

    def stretch(self, share: float) -> float:
        """The derivative of `at`, or 0 at infinity."""
        slope = (self.last - self.first) * (1 + self.at(share) ** 2 if self.folded else 1)
        return slope if np.isfinite(slope) else 0.0


def tipping_point(
    analysis: Analysis,
    term: str,
    parameter: str,
    within: Any,
    null: float | None,
    of: str,
    level: float,
) -> float | None:
    check_choice("of", of, _COLUMNS)
    check_level(level)
    place, axis = position(analysis.terms, term), _Axis(analysis, parameter, within)
    target = analysis.terms[place].null if null is None else null

    @cache
    def look(share: float) -> tuple[float, float, float]:
        """The distance from the target, the estimate and its slope."""
        point = analysis.evaluate(**{parameter: axis.at(share)})
        # Limits may cost a profile likelihood at each point.
        distance = (point.values if of == "estimate" else point.columns(level)[of])[place] - target
        return distance, point.values[place], point.slopes[parameter][place]

    def gap(share: float) -> float:
        return look(share)[0]

    shares = np.linspace(0, 1, _SCAN)
    for halvings in range(_EDGE_HALVINGS + 1):
        gaps, values, slopes = np.array([look(share) for share in shares]).T
        # Next to a stretch with no answer, look right up to its edge.
        halve = np.isnan(gaps[:-1]) != np.isnan(gaps[1:])
        if halvings < _HALVINGS and len(shares) < 4 * _SCAN:
            halve |= _may_hide_a_crossing(gaps, values, slopes)
        if halvings == _EDGE_HALVINGS or not halve.any():
            break
        shares = np.union1d(shares, (shares[:-1] + shares[1:])[halve] / 2)

    roots = list(shares[gaps == 0])
    for left in np.flatnonzero(np.sign(gaps[:-1]) * np.sign(gaps[1:]) < 0):
        try:
            root = optimize.brentq(gap, shares[left], shares[left + 1], xtol=1e-14, disp=False)
        except ValueError:  # no answer somewhere inside
            continue
        # A ratio also changes sign where it passes through infinity.
        if abs(gap(root)) <= np.abs(gaps[left : left + 2]).min():
            roots.append(root)
    if not roots and np.isnan(gaps).any():
        missing = [axis.at(share) for share in shares[np.isnan(gaps)]]
        warn(
            f"{of} of {term} does not exist for some {parameter} between {missing[0]:g} and "
            f"{missing[-1]:g}. It does not tip anywhere else in the range."
        )
    own = np.clip(analysis.assumptions[parameter].value, axis.low, axis.high)
    distance = (lambda x: abs(x - own)) if np.isfinite(own) else (lambda x: -np.sign(own) * x)
    return min((axis.at(root) for root in roots), key=distance, default=None)


def _may_hide_a_crossing(gaps: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The steps of a scan in which the curve may cross the target and yet end on the same side."""
    with np.errstate(all="ignore"):
        # A ratio that passes through infinity ends up against its slope at both ends.
        rise = np.diff(values)
        pole = (slopes[:-1] * rise < 0) & (slopes[1:] * rise < 0)
        pole &= np.abs(rise) > 1e-9 * np.abs(values[1:])
        # Or the curve comes near the target and turns back.
        padded = np.pad(gaps, 1, constant_values=np.nan)
        before, after = padded[:-2] / gaps, padded[2:] / gaps
        near = (np.fmin(before, after) >= 1) & (np.fmax(before, after) > 1.1)
    return pole | near[:-1] | near[1:]


def worst_case(
    analysis: Analysis, term: str, box: Mapping[str, Any], of: str, level: float
) -> pd.DataFrame:
    check_choice("of", of, _COLUMNS)
    place = position(analysis.terms, term)
    held = {name: analysis.check(name, value) for name, value in box.items() if np.ndim(value) == 0}
    axes = {name: _Axis(analysis, name, ends) for name, ends in box.items() if name not in held}
    if not axes:
        raise ValueError(
            f"Give a sensitivity parameter a range (low, high). {nearest('', analysis.assumptions)}"
        )

    def visit(shares: np.ndarray) -> tuple[dict[str, float], np.ndarray]:
        """The summary's row there, and the estimate's gradient."""
        pairs = list(zip(axes.items(), shares, strict=True))
        values = held | {name: axis.at(share) for (name, axis), share in pairs}
        point = analysis.evaluate(**values)
        row = values | {name: column[place] for name, column in point.columns(level).items()}
        slopes = [point.slopes[name][place] * axis.stretch(share) for (name, axis), share in pairs]
        return row, np.nan_to_num(slopes, posinf=0, neginf=0)

    side = np.linspace(0, 1, _SCAN_BY_DIMENSION.get(len(axes), 3))
    grid = np.array(list(itertools.product(side, repeat=len(axes))))
    heights = np.array([visit(shares)[0][of] for shares in grid])
    if np.isnan(heights).all():
        raise EstimationError(f"{of} of {term} does not exist anywhere in the box.")
    if np.isnan(heights).any():
        warn(f"{of} of {term} does not exist in part of the box; the extremes are over the rest.")
    finite = heights[np.isfinite(heights)]
    size = (np.ptp(finite) if finite.size else 0.0) or 1.0

    def extreme(sign: float) -> dict[str, float]:
        def objective(shares: np.ndarray) -> Any:
            row, gradient = visit(shares)
            value = np.nan_to_num(sign * row[of] / size, nan=1e10, posinf=1e10, neginf=-1e10)
            return (value, sign * gradient / size) if of == "estimate" else value

        starts = grid[np.argsort(sign * heights)[:3]]
        options = {"ftol": 1e-13, "gtol": 1e-9, "maxiter": 50}
        bounds = [(0, 1)] * len(axes)
        ends = [
            optimize.minimize(
                objective, start, jac=of == "estimate", bounds=bounds, options=options
            ).x
            for start in starts
        ]
        rows = [visit(shares)[0] for shares in (starts[0], *ends)]
        return rows[np.nanargmin([sign * row[of] for row in rows])]

    index = pd.Index(["minimum", "maximum"], name="extreme")
    return pd.DataFrame([extreme(1.0), extreme(-1.0)], index=index)
