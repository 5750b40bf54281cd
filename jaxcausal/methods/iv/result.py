"""What an instrumental-variable fit adds: the complier table, Fieller's set, and its limits."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...inference.analysis import Evaluation
from ...inference.fit import Fit
from ...inference.intervals import critical_value
from ...inference.terms import Term, term_name
from ...options import check_level
from .kernel import RATIOS, RateRatio


class InstrumentFit(Fit):
    """What `iv_rate_ratio` returns."""

    def complier_table(self) -> pd.DataFrame:
        """Events, person-time and rates, by level of the instrument and principal stratum.

        Always-takers and never-takers have the same share of person-time and the same rate under
        both levels; the compliers have the rest. Weights and `instrument_effect` are applied.
        """
        events, time, *_ = self._found.details
        period = time.sum(axis=0)
        raises = int(self._found["complier_share"] >= 0)  # the level that raises exposure
        rows = {}
        for z in (0, 1):
            for x, stratum in enumerate(("never_taker", "always_taker")):
                alone = 1 - raises if x else raises  # where the stratum is seen by itself
                rows[z, stratum] = np.array([events[x, alone], time[x, alone]])
                rows[z, stratum] *= period[z] / period[alone]
            x = int(z == raises)
            others = rows[z, "always_taker" if x else "never_taker"]
            rows[z, "complier"] = np.array([events[x, z], time[x, z]]) - others
        index = pd.MultiIndex.from_tuples(rows, names=["instrument", "stratum"])
        table = pd.DataFrame(list(rows.values()), index, ["events", "person_time"])
        table.insert(0, "exposure", [x for z in (0, 1) for x in (0, 1, int(z == raises))])
        return table.assign(rate=table["events"] / table["person_time"])

    def fieller(self, level: float = 0.95) -> list[tuple[float, float]]:
        """Fieller's confidence set for `iv_rate_ratio`, as a list of intervals.

        It holds under a weak instrument and for a complier rate of either sign. It is one
        interval, two half-lines, or the whole line.
        """
        check_level(level)
        found = self._found
        if not found.details.events.sum(axis=1).all():
            # With no events in an exposure group its variance is 0, and the set a single point.
            low, high = limits(found, level).get("iv_rate_ratio", (np.nan, np.nan))
            if not np.isnan(low):
                return [(float(low), float(high))]
            return [(-np.inf, np.inf)]
        order = [0, 1] if _reference(found) == 0 else [1, 0]
        rates = _rates(found)
        critical = critical_value(level, found.analysis.terms[0].df)
        pair, covariance = rates.values[order], rates.covariance[np.ix_(order, order)]
        # The set is where a r^2 - 2 b r + c <= 0.
        (a, b), (_, c) = np.outer(pair, pair) - critical**2 * covariance
        if b**2 <= a * c:
            return [(-np.inf, np.inf)]
        low, high = sorted(float((b + sign * np.sqrt(b**2 - a * c)) / a) for sign in (-1, 1))
        return [(low, high)] if a > 0 else [(-np.inf, low), (high, np.inf)]


def complier_rates_positive(found: Evaluation) -> bool:
    return bool((found.details.rates[0] * found["complier_share"] > 0).all())


def limits(found: Evaluation, level: float) -> dict[str, tuple[float, float]]:
    """No interval for a ratio of rates that are not positive; an exact one for no events.

    The exact limit is the conditional binomial one. The other group counts as the number of
    Poisson events that would give its rate the same precision.
    """
    events, time, rates, _ = found.details
    # Dividing the events by the instrument's effect is multiplying the time in which none came.
    time = time * np.exp(np.arange(2) * found.assumptions["instrument_effect"])
    period, share = time.sum(axis=0), found["complier_share"]
    result = {} if complier_rates_positive(found) else {"iv_rate_ratio": (np.nan, np.nan)}
    totals = (events.sum(axis=1), events.sum(axis=0), events.sum(axis=1))
    times = (period if share > 0 else period[::-1], period, time.sum(axis=1))
    for row, name in enumerate(RATIOS):
        for none in np.flatnonzero(totals[row] == 0):
            rate = rates[row, 1 - none] * (np.sign(share) if row == 0 else 1)
            if rate <= 0 or np.isnan(found[name]):
                continue
            size = (rate / _rates(found).errors[2 * row + 1 - none]) ** 2
            upper = size * np.expm1(-np.log((1 - level) / 2) / size) / (times[row][none] * rate)
            result[name] = (1 / upper, np.inf) if none == _reference(found) else (0.0, upper)
    return result


def _reference(found: Evaluation) -> int:
    assert isinstance(found.analysis.kernel, RateRatio)
    return int(found.analysis.kernel.reference)


def _rates(found: Evaluation) -> Evaluation:
    """The rates behind the ratios, with their covariance."""
    analysis = found.analysis
    assert isinstance(analysis.kernel, RateRatio)
    kernel = replace(analysis.kernel, rates_only=True)
    terms = [Term(term_name(name, level)) for name in RATIOS for level in (0, 1)]
    assumptions = {name: float(value) for name, value in found.assumptions.items()}
    return replace(analysis, kernel=kernel, terms=terms, limits=None).evaluate(**assumptions)
