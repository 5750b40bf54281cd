"""Profile-likelihood limits, and when a summary reports them in place of Wald's."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ...errors import warn
from ...inference.analysis import Evaluation
from ...inference.intervals import critical_value
from ...inference.profile import profile_limit
from ...runtime.status import Status
from .data import WEAK_BELOW
from .kernel import PrincipalKernel
from .layout import Parameters
from .likelihood import OUTCOME
from .search import ROUGH, SAME_HEIGHT

_WIDE_ABOVE = 1.0  # the standard error of a log odds ratio whose interval spans 50-fold
_CHECKED_ABOVE = 0.7  # and one above which Wald's interval is checked against the profile's
_APART_ABOVE = 0.1  # the gap between their limits, as a share of Wald's half-width
_ACCEPTED_WITHIN = special.ndtri(0.975) ** 2 / 2  # log-likelihood
_FURTHEST = 30.0  # log odds from the estimate; a profile still high there has no limit
_STRIDE = 3.0  # log odds; the longest first step, and the first value tried short of infinity
_LOOSE = 1e-2  # a decrement that is small enough, unless the value is near the limit
_REACHED_WITHIN = 1e-6  # of the root of the deviance
_MOST_BRANCHES = 10


def parts(found: Evaluation) -> tuple[PrincipalKernel, Parameters]:
    kernel = found.analysis.kernel
    assert isinstance(kernel, PrincipalKernel)
    return kernel, found.analysis.context


def shortfalls(found: Evaluation) -> np.ndarray:
    """How far below the highest log-likelihood each start ended; infinite if it was not tried."""
    details = found.details
    return (details.ends.loss - details.best.loss) / details.scale


def elsewhere(found: Evaluation) -> np.ndarray:
    """Which starts ended at other odds ratios than the estimate."""
    logs = found.details.logs
    best = logs[np.argmax(found.details.ends.loss == found.details.best.loss)]
    return ~np.isclose(logs, best, rtol=0, atol=0.01, equal_nan=True).all(axis=1)


def weaknesses(found: Evaluation) -> dict[int, list[str]]:
    """By the place of an odds ratio among the terms: why Wald's interval is not to be trusted."""
    (kernel, layout), details = parts(found), found.details
    observed, names, count = layout.observed, found.analysis.names, len(kernel.odds_ratios.axes)
    common = []
    if observed.strata == range(observed.levels + 1):
        outer, signs = [count, count + observed.levels - 1], np.array([1, -1])
        variance = signs @ found.covariance[np.ix_(outer, outer)] @ signs
        variance /= found.analysis.inflation
        if (gap := signs @ found.values[outer]) ** 2 < WEAK_BELOW * variance:
            common.append(f"the factor barely moves exposure (F = {gap**2 / variance:.2g})")
    if (elsewhere(found) & (shortfalls(found) < _ACCEPTED_WITHIN)).any():
        common.append("another local maximum is nearly as high")

    modelled = np.diag(details.best.curvature.inverse)[kernel.effects] * details.scale
    reasons = {}
    for place, precision in enumerate(kernel.model.precision[kernel.effects]):
        own = []
        if details.flat[place]:
            own.append(f"{names[place]} has no finite estimate")
        else:
            error = found.errors[place] / found.values[place] / np.sqrt(found.analysis.inflation)
            if not error <= _WIDE_ABOVE:
                own.append(f"the standard error of log({names[place]}) is {error:.2g}")
            elif precision and 1 / modelled[place] - precision < _WIDE_ABOVE**-2:
                own.append(f"the data alone say little of {names[place]}")
            elif error > _CHECKED_ABOVE and not common:
                log = kernel.odds_ratios.places(place)[1]
                if not _gap(found, log, np.sqrt(modelled[place])) <= _APART_ABOVE:
                    own.append(f"the profile likelihood of {names[place]} parts from Wald's")
        if own or common:
            reasons[place] = own + common
    return reasons


def _gap(found: Evaluation, place: int, error: float) -> float:
    """How far a coefficient's 95% profile limits are from Wald's, in Wald's half-widths."""
    critical = float(critical_value(0.95))
    reaches = np.abs(np.array(profile_limits(found, place, critical)) - found.values[place])
    return float(np.abs(reaches / (critical * error) - 1).max())


def summary_limits(found: Evaluation, level: float) -> dict[str, tuple[float, float]]:
    """The profile limits of each weakly identified odds ratio, and of its log."""
    analysis, odds_ratios, limits = found.analysis, parts(found)[0].odds_ratios, {}
    for place in weaknesses(found):
        ratio, log = odds_ratios.places(place)
        critical = float(critical_value(level, analysis.terms[ratio].df))
        critical *= np.sqrt(analysis.inflation * _design_effect(found, log))
        limits[analysis.names[log]] = low, high = profile_limits(found, log, critical)
        limits[analysis.names[ratio]] = float(np.exp(low)), float(np.exp(high))
    return limits


def _design_effect(found: Evaluation, place: int) -> float:
    """What the clusters multiply a coefficient's variance by, and so its deviance; at least 1.

    A coefficient with no finite estimate takes the largest of the outcome model's.
    """
    (kernel, layout), details = parts(found), found.details
    if kernel.model_based or "cluster" not in layout.observed.frame.ids:
        return 1.0
    inverse = details.best.curvature.inverse * details.scale
    # A prior adds to the information, but nothing to the spread of the scores.
    spread = inverse - inverse * kernel.model.precision @ inverse
    modelled = np.diag(kernel.report @ spread @ kernel.report.T)
    effects = found.errors**2 / found.analysis.inflation / modelled
    chosen = found.analysis.names.str.startswith("outcome:") if details.flat[place] else [place]
    return float(np.fmax.reduce(effects[chosen], initial=1.0))


def profile_limits(found: Evaluation, place: int, critical: float) -> tuple[float, float]:
    """Where the root of a coefficient's deviance reaches `critical`."""
    row = parts(found)[0].report[place]
    # An evaluation is immutable, so it can keep what would take many fits to find again.
    known = vars(found).setdefault("_profile_limits", {})
    if (key := (row.tobytes(), critical)) not in known:
        length = float(np.linalg.norm(row))
        profile = _Profile(found, row / length, critical, found.details.flat[place])
        known[key] = tuple(
            side * np.inf if found.values[place] == side * np.inf else length * profile.limit(side)
            for side in (-1, 1)
        )
        if profile.gain > _LOOSE:
            warn(
                f"The starts disagree: the profile reached a log-likelihood {profile.gain:.2g} "
                "higher than the estimate's, which is therefore a local maximum. Raise starts."
            )
    if np.isnan(known[key]).any():
        warn("A profile-likelihood limit is NaN, as the fits on the way to it failed.")
    return known[key]


class _Point(NamedTuple):
    """The best fit with the coefficient held at a value."""

    theta: np.ndarray
    excess: float  # of the root of its deviance over the critical value; NaN if it failed


class _Profile:
    """The log-likelihood along a unit vector of the parameters, with all else refitted.

    A limit is sought by following one local maximum outwards, which takes a few Newton steps at
    each value. At the limit other starts are tried, and a higher maximum is followed further.
    """

    def __init__(self, found: Evaluation, axis: np.ndarray, critical: float, flat: bool) -> None:
        self._found, self._axis, self._critical = found, axis, critical
        self.gain = 0.0  # the most that any fit has risen above the estimate's log-likelihood
        details = found.details
        drift = details.best.curvature.inverse @ axis
        self._step = min(2 * float(np.sqrt(axis @ drift * details.scale)), _STRIDE)
        self._drift = drift / (axis @ drift)  # how the others move with it, to first order
        self._centre = 0.0 if flat else float(axis @ details.best.theta)
        falls, first = np.unique(np.maximum(shortfalls(found), 0), return_index=True)
        excesses, ends = np.sqrt(2 * falls) - critical, details.ends.theta[first]
        self._accepted = [_Point(*end) for end in zip(ends, excesses, strict=True) if end[1] < 0]
        self._others = ends[falls < np.inf][1:]  # the lower local maxima

    def limit(self, side: int) -> float:
        """The furthest value on one side that the test accepts. Valleys on the way are filled."""
        axis, end = self._axis, side * (_FURTHEST + max(side * self._centre, 0))
        kernel, layout = parts(self._found)
        point = max(self._accepted, key=lambda each: side * axis @ each.theta)
        for _ in range(_MOST_BRANCHES):
            if side * (axis @ point.theta - end) >= 0:
                return side * np.inf
            value, near = self._follow(point, side, end)
            if value == end:
                return side * np.inf
            lost = np.isnan(value)  # another start may succeed where this maximum did not
            value = axis @ near + side * self._step if lost else value
            around = kernel.starts.around(near, *layout.by_model[OUTCOME:])
            point = self._fit(value, np.vstack([around, self._others]))
            if not point.excess < -SAME_HEIGHT:
                return np.nan if lost else value
        return np.nan

    def _follow(self, first: _Point, side: int, end: float) -> tuple[float, np.ndarray]:
        """The limit of one local maximum, and the furthest accepted parameters on the way."""
        inside, step = float(self._axis @ first.theta), self._step
        points = {inside: first}

        def furthest() -> np.ndarray:
            accepted = (value for value, point in points.items() if point.excess <= 0)
            return points[side * max(side * value for value in accepted)].theta

        def excess(value: float) -> float:
            if value not in points:
                solved = [each for each, point in points.items() if np.isfinite(point.excess)]
                one, *rest = sorted(solved, key=lambda each: abs(each - value))
                near = furthest()
                if close := bool(rest) and abs(value - one) < self._step / 10:
                    near, other = points[one].theta, points[rest[0]].theta
                    near = near + (other - near) * (value - one) / (rest[0] - one)
                points[value] = self._fit(value, near[None], sketched=not close)
            return points[value].excess

        if side * (self._centre - inside) > 2 * _STRIDE:  # cross the level stretch in one step
            near = self._centre - side * _STRIDE
            inside, step = (near, step) if excess(near) < 0 else (inside, abs(near - inside))
        return profile_limit(excess, inside, step, end), furthest()

    def _fit(self, value: float, points: np.ndarray, sketched: bool = True) -> _Point:
        found, axis, kernel = self._found, self._axis, parts(self._found)[0]
        starts = kernel.starts.only(points + np.outer(value - points @ axis, self._drift))
        tolerance = np.asarray(_LOOSE if sketched else ROUGH)
        starts = starts._replace(tolerance=tolerance, sketched=np.asarray(sketched))
        held = replace(kernel, model=replace(kernel.model, held=axis), starts=starts)
        best = replace(found.analysis, kernel=held).evaluate(**found.assumptions).details.best
        fall = (best.loss - found.details.best.loss) / found.details.scale
        self.gain = max(self.gain, -fall)
        excess = float(np.sqrt(2 * np.clip(fall, 0, 1e6)) - self._critical)
        if sketched and (abs(excess) < 3 * _LOOSE or best.status != Status.OK):
            return self._fit(value, best.theta[None], sketched=False)
        # A fit that stopped short still shows that the profile is at least that high.
        if best.status != Status.OK and excess > 0:
            excess = np.nan
        return _Point(best.theta, 0.0 if abs(excess) < _REACHED_WITHIN else excess)
