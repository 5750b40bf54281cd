"""Cumulative incidence under competing risks, by the Aalen-Johansen estimator."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...compose.data import read_for, row_weights
from ...compose.kernel import evaluate
from ...compose.weighting import cap
from ...frames.frame import Data, Levels, Missing, read
from ...inference.analysis import describe_variance
from ...models.survival.events import read_events
from ...models.survival.times import read_start, read_times
from .data import IncidenceStudy, bind_groups, group_model, refuse_split_follow_up
from .diagnostics import review_weights
from .result import IncidenceFit, publish_risks
from .terms import analyse


def cumulative_incidence(
    data: Data,
    *,
    time: str,
    event: str,
    at: float | Sequence[float] | np.ndarray | None = None,
    by: str | None = None,
    adjust: str | None = None,
    truncate: float | None = None,
    entry: str | None = None,
    start: float | None = None,
    weights: str | None = None,
    censored: Any = 0,
    cluster: str | None = None,
    counts: str | None = None,
    levels: Levels = None,
    missing: Missing = "error",
) -> IncidenceFit:
    """Estimate P(T <= t, cause j): the risk of each cause while the others compete with it.

    This is the estimator of Aalen and Johansen (1978, Scandinavian Journal of Statistics 5:141),
    the sum over event times s <= t of S(s-) d_j(s) / n(s). Times that differ only by rounding are
    tied, and events come before censorings at the same time. Censoring and entry must be
    independent of the time and cause of the event. Standard errors are those of the infinitesimal
    jackknife.

    With `adjust`, a group's risk is the one that everybody would have had in that group, if the
    covariates hold all confounders. Rows are weighted by 1 / P(their group | covariates) (Cole and
    Hernan 2004, Computer Methods and Programs in Biomedicine 75:45), and errors allow for that fit.

    Terms are `risk[cause,t]`, or with `by`, `risk[group,cause,t]`. The result's `contrasts` and
    `restricted_mean` give further fits.

    Args:
        time: The column of times to the first event or to censoring.
        event: The column of causes, as whole numbers or labels.
        at: The times to report. By default, each group's event times (thinned to 1,000 if there
            are more) and its last follow-up. Past that a risk is NaN.
        by: A column of groups.
        adjust: A right-hand side, such as "age + sex", for a logistic model of `by`, or a
            multinomial one for more than two groups. It is run as code.
        truncate: The largest such weight allowed; a sensitivity parameter.
        entry: A column of delayed entry times. A row is at risk after `entry`, up to `time`.
            Upper limits allow for the thinnest risk set so far, and a thin one gets a warning.
        start: Begin the curves at this time, to give P(T <= t, cause j | T > start). The model of
            `adjust` is still fitted to all the rows.
        weights: A column of sampling or inverse-probability weights, taken as known. Rows with
            a weight of 0 are left out. The model of `adjust` uses them too.
        censored: The value of `event` in censored rows, a list of such values, or None if there
            are none. By default, 0 or "censored".
        cluster: The column of independent units; by default each row is one.
        counts: A column of frequency weights: each row stands for that many identical rows.
        levels: The order of a column's values, as in {"by": ("placebo", "active")}.
        missing: "error", or "drop" to leave out the rows with missing values.
    """
    times = np.zeros(0) if at is None else read_times("at", at)
    columns = {"time": time, "event": event, "by": by, "entry": entry}
    model, first = group_model(adjust, truncate, columns), read_start(start)
    roles = columns | {"weights": weights}
    options: dict[str, Any] = {"cluster": cluster, "counts": counts, "weights": weights}
    options |= {"levels": levels, "missing": missing}
    if model is None:
        frame = read(data, roles, **options)
    else:
        frame = read_for(data, [model], roles, **options)
    whole, times, first = read_events(frame, times, first, censored=censored, **columns)
    whole = whole if weights is None else whole.weighted(frame[weights].numbers())
    events, asked = whole.starting(first), None if at is None else np.unique(times)

    subject, diagnostics = "Cumulative incidence", frame.diagnostics
    variance = describe_variance("sandwich", cluster)[0]
    if first is not None:
        subject += f" among those with no event by time {first:g}"
        diagnostics["rows_before_start"] = int(np.sum(events.group < 0))
    if model is None:
        if first is not None:
            events = events.taking_part()
            diagnostics["rows_used"] = len(events.time)
        return publish_risks(
            analyse(IncidenceStudy(events, subject, variance), asked).solve(), diagnostics
        )

    refuse_split_follow_up(whole)
    groups = bind_groups(model, whole, row_weights(frame, weights))
    study = IncidenceStudy(
        events,
        f"{subject}, adjusted for {adjust} by inverse-probability weights",
        f"{variance}, allowing for the estimated weights",
        groups.prepare({}),
        {"truncate": cap(truncate)},
    )
    found = evaluate(analyse(study, asked)).checked()
    review, entries, warnings = review_weights(found, groups, whole)
    places = replace(found.analysis.context, **vars(review.context))
    found = replace(found, analysis=replace(found.analysis, context=places))
    return publish_risks(found, diagnostics | entries, warnings)
