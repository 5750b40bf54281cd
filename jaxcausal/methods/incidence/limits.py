"""Confidence limits where a standard error says too little."""

import numpy as np

from ...inference import intervals
from ...inference.analysis import Evaluation
from ...models.survival.events import unseen_risk
from ...models.survival.late_entry import Thinnest, thinnest_so_far


def thinnest(found: Evaluation) -> Thinnest:
    _, places, spells = found.analysis.context
    at_an_end = (found.values == 0) | (found.values == 1)
    size, start = thinnest_so_far(spells, places.group, places.time, at_an_end)
    return Thinnest(np.where(np.isnan(found.values), np.inf, size), start)


def risk_limits(found: Evaluation, level: float) -> dict[str, tuple[float, float]]:
    """Binomial limits for risks of 0 and 1, where the standard error is 0.

    With delayed entry, any upper limit also has room for the events that the thinnest risk set so
    far was too small to show.
    """
    (events, places, _), risk = found.analysis.context, found.values
    sizes, ends = thinnest(found).size, (risk == 0) | (risk == 1)
    if not ends.any() and np.isinf(sizes).all():
        return {}
    followed = events.effective_sizes[places.group] * found.details.followed
    unseen = unseen_risk(np.where(ends, np.minimum(sizes, followed), sizes), level)
    low, high = intervals.wald(found.analysis.terms, risk, found.errors, level)
    low = np.where(ends, risk * (1 - unseen), low)
    room = risk + (1 - risk) * unseen
    changed = np.flatnonzero(ends | (room > high))
    return {found.analysis.names[term]: (low[term], room[term]) for term in changed}
