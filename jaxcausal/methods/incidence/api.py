"""Cumulative incidence under competing risks, by the Aalen-Johansen estimator."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...frames.frame import Data, Levels, Missing, read
from ...inference.analysis import describe_variance
from ...models.survival.events import read_events
from ...models.survival.times import read_times
from .result import IncidenceFit, fit_incidence


def cumulative_incidence(
    data: Data,
    *,
    time: str,
    event: str,
    at: float | Sequence[float] | np.ndarray | None = None,
    by: str | None = None,
    entry: str | None = None,
    weights: str | None = None,
    censored: Any = 0,
    cluster: str | None = None,
    counts: str | None = None,
    levels: Levels = None,
    missing: Missing = "error",
) -> IncidenceFit:
    """Estimate P(T <= t, cause j): the risk of each cause while the others compete with it.

    This is the Aalen-Johansen estimator, the sum over event times s <= t of S(s-) d_j(s) / n(s).
    Times that differ only by rounding are tied, and events come before censorings at the same
    time. Censoring and entry must be independent of the time and cause of the event. Standard
    errors are those of the infinitesimal jackknife.

    Terms are `risk[cause,t]`, or with `by`, `risk[group,cause,t]`.

    Args:
        time: The column of times to the first event or to censoring.
        event: The column of causes, as whole numbers or labels.
        at: The times to report. By default, each group's event times (thinned to 1,000 if there
            are more) and its last follow-up. Past that a risk is NaN.
        by: A column of groups.
        entry: A column of delayed entry times. A row is at risk after `entry`, up to `time`.
            Upper limits allow for the thinnest risk set so far, and a thin one gets a warning.
        weights: A column of sampling or inverse-probability weights, taken as known. Rows with
            a weight of 0 are left out.
        censored: The value of `event` in censored rows, a list of such values, or None if there
            are none. By default, 0 or "censored".
        cluster: The column of independent units; by default each row is one.
        counts: A column of frequency weights: each row stands for that many identical rows.
        levels: The order of a column's values, as in {"by": ("placebo", "active")}.
        missing: "error", or "drop" to leave out the rows with missing values.
    """
    times = np.zeros(0) if at is None else read_times("at", at)
    roles = {"time": time, "event": event, "by": by, "entry": entry, "weights": weights}
    frame = read(
        data, roles, cluster=cluster, counts=counts, weights=weights, levels=levels, missing=missing
    )
    events, times = read_events(
        frame, times, time=time, event=event, by=by, entry=entry, start=None, censored=censored
    )
    events = events if weights is None else events.weighted(frame[weights].numbers())
    variance = describe_variance("sandwich", cluster)[0]
    return fit_incidence(
        events,
        None if at is None else np.unique(times),
        "Cumulative incidence",
        variance,
        frame.diagnostics,
    )
