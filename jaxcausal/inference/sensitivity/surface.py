"""One column of a term's summary over a box of sensitivity parameters, with its gradient.

A point is a share of each parameter's range. No point is fitted twice.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .. import intervals
from ..analysis import Evaluation
from .descent import Point
from .one_term import Slopes, differentiate, is_sandwich, sandwich, wald_limit
from .removal import reweighed
from .search import _Axis

_STEP = 1e-6  # of a range, in a difference
_KEPT = 8  # fits, whose influence values a gradient may yet need
# Numbers that the reverse passes of all the terms touch. Above it, compiling one term's pays.
_COMPILE_ABOVE = 500_000


class Box(NamedTuple):
    held: Mapping[str, float]
    axes: Mapping[str, _Axis]

    def at(self, point: Point) -> dict[str, float]:
        pairs = zip(self.axes.items(), point, strict=True)
        return {**self.held, **{name: axis.at(share) for (name, axis), share in pairs}}

    def nearest(self, values: Mapping[str, Any]) -> Point:
        return np.array([axis.share(float(values[name])) for name, axis in self.axes.items()])


class Surface:
    """By the fit's own compiled function, which differentiates every term."""

    def __init__(self, found: Evaluation, box: Box, place: int, of: str, level: float) -> None:
        self.found, self.box, self.of, self._place, self._level = found, box, of, place, level
        self._counts = np.asarray(found.analysis.units.counts, float)
        self._heights: dict[tuple, float] = {}
        self._gradients: dict[tuple, Point] = {}
        self._evaluate = lru_cache(_KEPT)(lambda key: found.analysis.evaluate(**box.at(key)))
        self._term = term = found.analysis.terms[place]
        reach = intervals.critical_value(level, term.df) * np.sqrt(found.analysis.inflation)
        self._multiple = float(-reach if of == "conf_low" else reach)

    @property
    def has_gaps(self) -> bool:
        """Whether some point that was tried had no value."""
        return bool(np.isnan(list(self._heights.values())).any())

    def row(self, point: Point) -> dict[str, float]:
        """The parameters and the term's summary."""
        columns = self._evaluate(tuple(point)).columns(self._level)
        return self.box.at(point) | {name: value[self._place] for name, value in columns.items()}

    def height(self, point: Point) -> float:
        if (key := tuple(point)) not in self._heights:
            self._heights[key] = float(self._height(point))
        return self._heights[key]

    def gradient(self, point: Point) -> Point:
        """In the shares, with 0 where there is none."""
        if (key := tuple(point)) not in self._gradients:
            with np.errstate(invalid="ignore"):
                self._gradients[key] = np.nan_to_num(self._gradient(point), posinf=0, neginf=0)
        return self._gradients[key]

    def agrees(self, other: "Surface", point: Point) -> bool:
        return bool(np.isclose(self.height(point), other.height(point), rtol=1e-6, atol=1e-12))

    def is_wald(self, point: Point) -> bool:
        """Whether the limit there is Wald's, from a sandwich variance."""
        found = self._evaluate(tuple(point))
        limits = intervals.wald(found.analysis.terms, found.values, found.errors, self._level)
        wald = limits[self.of == "conf_high"][self._place]
        return is_sandwich(found) and bool(np.isclose(wald, self.height(point), 1e-12, 0))

    def _height(self, point: Point) -> float:
        if self.of == "estimate":  # limits may cost a profile likelihood
            return self._evaluate(tuple(point)).values[self._place]
        return self.row(point)[self.of]

    def _gradient(self, point: Point) -> Point:
        if self.of == "estimate":
            slopes = self._evaluate(tuple(point)).slopes
            return self._in_shares(point, {k: v[self._place] for k, v in slopes.items()})
        if self.found._gradients is not None and self.is_wald(point):
            return self._limit_gradient(point, Slopes.of(self._evaluate(tuple(point)), self._place))
        height, steps = self.height(point), np.diag(np.where(point > 0.5, -_STEP, _STEP))
        return np.array([(self.height(point + step) - height) / step.sum() for step in steps])

    def _reweigh(self, point: Point, counts: np.ndarray) -> Slopes:
        analysis = reweighed(self.found.analysis, counts)
        return Slopes.of(analysis.evaluate(**self.box.at(point)), self._place)

    def _limit_gradient(self, point: Point, estimate: Slopes) -> Point:
        variance = sandwich(estimate, self._counts, lambda counts: self._reweigh(point, counts))
        return self._named(point, wald_limit(self._term, estimate, variance, self._multiple))

    def _named(self, point: Point, slopes: Slopes) -> Point:
        names = self.found.analysis.assumptions
        return self._in_shares(point, dict(zip(names, slopes.by_assumption, strict=True)))

    def _in_shares(self, point: Point, slopes: Mapping[str, float]) -> Point:
        pairs = zip(self.box.axes.items(), point, strict=True)
        return np.array([slopes[name] * axis.stretch(share) for (name, axis), share in pairs])


class OneTerm(Surface):
    """By a program for one term that starts from the full fit. It knows only Wald's limits."""

    def __init__(self, found: Evaluation, box: Box, place: int, of: str, level: float) -> None:
        super().__init__(found, box, place, of, level)
        self._estimate = lru_cache(_KEPT)(lambda key: self._reweigh(key, self._counts))

    @staticmethod
    def suits(surface: Surface) -> bool:
        analysis = surface.found.analysis
        if analysis.kernel.footprint() * len(analysis.terms) <= _COMPILE_ABOVE:
            return False
        own = surface.box.nearest(surface.found.assumptions)
        return surface.of == "estimate" or surface.is_wald(own)

    def _height(self, point: Point) -> float:
        estimate = self._estimate(tuple(point))
        if self.of == "estimate":
            return estimate.value
        error = np.sqrt(self._counts @ estimate.by_unit**2 * self.found.analysis.inflation)
        limits = intervals.wald([self._term], np.array([estimate.value]), error[None], self._level)
        return limits[self.of == "conf_high"][0]

    def _gradient(self, point: Point) -> Point:
        estimate = self._estimate(tuple(point))
        if self.of == "estimate":
            return self._named(point, estimate)
        return self._limit_gradient(point, estimate)

    def _reweigh(self, point: Point, counts: np.ndarray) -> Slopes:
        assumptions = self.found.analysis.assuming(**self.box.at(point))
        kernel = self.found.warm_kernel
        return differentiate(kernel, counts, assumptions, self._place)
