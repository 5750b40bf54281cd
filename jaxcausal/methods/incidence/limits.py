"""Confidence limits where a standard error says too little."""

import numpy as np

from ...inference import intervals
from ...inference.analysis import Evaluation
from ...models.survival.events import unseen_risk
from ...models.survival.late_entry import Spells, Thinnest, thinnest_so_far
from .kernel import Seen
from .places import Places


def thinnest(found: Evaluation, spells: list[Spells]) -> Thinnest:
    places: Places = found.analysis.context
    at_an_end = places.at_an_end(found.values)
    size, start = thinnest_so_far(spells, places.group, places.time, at_an_end)
    return Thinnest(np.where(np.isnan(found.values), np.inf, size), start)


def own_limits(found: Evaluation, level: float) -> dict[str, tuple[float, float]]:
    """Binomial limits for risks of 0 and 1, where the standard error is 0.

    With delayed entry, any upper limit also has room for the events that the thinnest risk set so
    far was too small to show. For a restricted mean, such events may have come at the very start.
    """
    places: Places = found.analysis.context
    (events, spells), risk = places.weighted(found), places.shares(found.values)
    sizes, ends = thinnest(found, spells).size, places.at_an_end(found.values)
    if not ends.any() and np.isinf(sizes).all():
        return {}
    followed = events.effective_sizes[places.group] * Seen.of(found.details).followed
    unseen = unseen_risk(np.where(ends, np.minimum(sizes, followed), sizes), level)
    wald = intervals.wald(found.analysis.terms, found.values, found.errors, level)
    low, high = np.sort(places.shares(np.array(wald)), axis=0)
    low = np.where(ends, risk * (1 - unseen), low)
    room = risk + (1 - risk) * unseen
    changed = np.flatnonzero(ends | (room > high))
    limits = places.values(np.array([low, room]))
    low, high = np.where(places.event_free, limits[::-1], limits)
    return {found.analysis.names[term]: (low[term], high[term]) for term in changed}
