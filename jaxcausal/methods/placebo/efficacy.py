"""Limits of efficacy, found as those of the ratio of an arm's rate to the placebo rate.

Every default interval falls as the arm's events rise from zero. Arms run along the last axis.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...inference.intervals import Limits, critical_value


class Ratio(NamedTuple):
    """The arms' counts, and the placebo rate with its limits at `level`."""

    events: Any
    time: Any
    binomial: Any
    placebo: np.ndarray
    least: np.ndarray
    most: np.ndarray
    level: float

    def mover(self) -> Limits:
        """Each arm's score interval and the placebo rate's, joined by variance estimates recovery.

        This is the form for a ratio (Donner and Zou 2012), which needs no events. The placebo
        rate keeps its t quantile, and the arm's count is not charged with it.
        """
        events, time, z = self.events, self.time, critical_value(self.level)
        half = z * np.sqrt(events * (1 - self.binomial * events / time) + z**2 / 4)
        high = (events + z**2 / 2 + half) / (time + self.binomial * z**2)
        rate = events / time
        low = rate**2 * time / (time + self.binomial * z**2) / high
        centre = rate * self.placebo
        below, above = low * (2 * rate - low), self.least * (2 * self.placebo - self.least)
        lower = centre + np.sqrt(centre**2 - below * self.most * (2 * self.placebo - self.most))
        upper = centre + np.sqrt(centre**2 - high * (2 * rate - high) * above)
        return 1 - upper / above, 1 - np.where(events == 0, 0.0, below / lower)

    def with_no_events(self) -> np.ndarray:
        """The ratio's upper limit for an arm with no events, from the exact Poisson limit."""
        return self._no_events / self.time / np.sqrt(self.least * (2 * self.placebo - self.least))

    def mend_log(self, low: np.ndarray, error: np.ndarray, t: Any, inflation: float) -> np.ndarray:
        """The delta method's lower limit, given the placebo rate's standard error.

        At the fewest events the log ratio's standard error falls faster than the ratio rises, so
        the limit would improve with an infection. Up to the whole count at which that stops, the
        limit runs straight from the one for no events.
        """
        rest = (error / self.placebo) ** 2 - inflation * self.binomial / self.time

        def upper(events: np.ndarray) -> np.ndarray:
            spread = np.sqrt(np.maximum(rest + inflation / events, 0))
            return events / self.time / self.placebo * np.exp(t * spread)

        lowest = inflation * t**2 / 2 / (1 + np.sqrt(np.maximum(1 + rest * t**2, 0)))
        turn = np.maximum(np.floor(lowest), 1)
        turn += upper(turn + 1) < upper(turn)
        start, end = self.with_no_events(), upper(turn)
        straight = start + np.maximum(end - start, 0) * self.events / turn
        return np.where(self.events < turn, 1 - straight, np.minimum(low, 1 - end))

    def mend_percentiles(self, low: np.ndarray, high: np.ndarray) -> Limits:
        """Percentile limits, which at a few events would be better than those for none.

        The ratio's upper limit is at least the estimate plus the limit for no events. Its lower
        limit, which is 0 while too many replicates have no events, is at least the arm's exact
        limit over the placebo rate's upper one.
        """
        upper = self.with_no_events() + self.events / self.time / self.placebo
        exact = special.gammaincinv(np.minimum(self.events, self._no_events), (1 - self.level) / 2)
        return np.minimum(low, 1 - upper), np.minimum(high, 1 - exact / self.time / self.most)

    @property
    def _no_events(self) -> float:
        """The exact upper limit of a Poisson mean, from a count of 0."""
        return -np.log((1 - self.level) / 2)
