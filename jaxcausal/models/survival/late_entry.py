"""Risk sets that are thin because others have yet to enter.

A risk is only as well known as the hazard at every time before it. Standard errors grow with the
events that a thin risk set had, and so say nothing of those that it was too small to show.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from .events import Events

_THIN_BELOW = 10  # subjects
_GROWTH = 2.0  # a risk set counts only if entries later make it this many times as large
_BRIEF = 0.05  # of the period of entry, taken as twice the time by which half have entered
_MOST_SPELLS = 4096


class Thinnest(NamedTuple):
    """For each of some times: the thinnest risk set so far. `size` is infinite if there is none."""

    size: np.ndarray
    start: np.ndarray


@dataclass(frozen=True)
class Spells:
    """One group's spells of time, (start, end], over which its risk set stays the same.

    `size` is the number of subjects who, followed from the first entry, would leave as many at
    risk: Kish's effective number at risk, over the probability of no event so far.
    """

    start: np.ndarray
    end: np.ndarray
    size: np.ndarray
    eventful: np.ndarray  # whether an event ends the spell
    filling: np.ndarray  # whether anyone enters later
    event_free: np.ndarray  # the probability of no event by its end
    brief: float  # how long the thinnest spells may together last, and be passed over

    @classmethod
    def of(cls, events: Events, rows: np.ndarray) -> "Spells":
        assert events.entry is not None
        rows, units = rows[events.entry[rows] < events.time[rows]], events.units
        moments = np.append(events.entry[rows], events.time[rows])
        knots, place = np.unique(moments, return_inverse=True)
        copies = np.ones(len(rows)) if units.frame.counts is None else units.frame.counts[rows]
        weights = copies if events.weights is None else copies * events.weights[rows]
        signs = np.repeat([1.0, -1.0], len(rows))
        change = signs * np.tile(weights, 2)
        if units.of_row is None:
            squares = signs * np.tile(weights**2 / copies, 2)
        else:
            order = np.lexsort((place, np.tile(units.of_row[rows], 2)))
            squares = np.empty(len(order))
            squares[order] = np.diff(np.cumsum(change[order]) ** 2, prepend=0)
        present, at_risk, squared = (
            np.cumsum(np.bincount(place, x))[:-1] for x in (signs, change, squares)
        )
        failed = np.bincount(place[len(rows) :], weights * (events.kind[rows] > 0), len(knots))[1:]
        with np.errstate(divide="ignore", invalid="ignore"):
            passing = np.where(present > 0, np.maximum(1 - failed / at_risk, 0), 1.0)
            event_free = np.cumprod(np.append(1.0, passing))[:-1]
            effective = np.where(present > 0, np.clip(at_risk**2 / squared, 1, copies.sum()), 0.0)
            # Once all have had an event, no later hazard can move a risk.
            size = np.where(event_free > 1e-12, effective / event_free, np.nan)
        last_entry = place[: len(rows)].max(initial=0)
        filling = np.arange(len(size)) < last_entry
        brief = 0.0
        if len(rows):
            half = np.quantile(events.entry[rows], 0.5, weights=copies, method="inverted_cdf")
            brief = _BRIEF * 2 * (half - knots[0])
        return cls(knots[:-1], knots[1:], size, failed > 0, filling, event_free * passing, brief)

    def thinnest(self, times: np.ndarray, at_an_end: bool) -> Thinnest:
        """Of the spells before each time and before the last entry, but for the very thinnest as
        long as they are together brief. Only an exact limit counts those that hardly grow.

        When entry is spread over time the first subject is always alone for a moment. An event
        among very few counts however brief their spell was.
        """
        later = np.fmax.accumulate(self.size[::-1])[::-1]
        thin = self.filling & (self.size >= 0 if at_an_end else _GROWTH * self.size <= later)
        struck = thin & self.eventful & (self.size < _THIN_BELOW)
        size, start = self._least(struck, self.end, "right", times)
        spells = np.flatnonzero(thin)
        spells = spells[np.argsort(self.size[spells], kind="stable")[:_MOST_SPELLS]]
        begins, ends = self.start[spells], self.end[spells]
        for number, time in enumerate(times if len(spells) else ()):
            spent = np.cumsum(np.clip(time, begins, ends) - begins)
            place = np.searchsorted(spent, self.brief, "right")
            if place < len(spells) and self.size[spells[place]] < size[number]:
                size[number], start[number] = self.size[spells[place]], begins[place]
        return Thinnest(size, start)

    def _least(
        self, chosen: np.ndarray, since: np.ndarray, side: Literal["left", "right"], at: np.ndarray
    ) -> Thinnest:
        sizes, starts = np.append(np.inf, self.size[chosen]), np.append(np.nan, self.start[chosen])
        records = sizes < np.minimum.accumulate(np.append(np.inf, sizes[:-1]))
        holder = np.maximum.accumulate(records * np.arange(len(sizes)))
        places = holder[np.searchsorted(since[chosen], at, side)]
        return Thinnest(sizes[places], starts[places])


def thinnest_so_far(
    by_group: Sequence[Spells], group: np.ndarray, time: np.ndarray, at_an_end: np.ndarray
) -> Thinnest:
    """For each term. A risk of 0 or 1 is `at_an_end`."""
    size, start = np.full(len(time), np.inf), np.full(len(time), np.nan)
    for number, spells in enumerate(by_group):
        for exact in (True, False):
            terms = (group == number) & (at_an_end == exact)
            times, place = np.unique(time[terms], return_inverse=True)
            size[terms], start[terms] = (part[place] for part in spells.thinnest(times, exact))
    return Thinnest(size, start)


def spells_by_group(events: Events) -> list[Spells]:
    """There are none without delayed entry."""
    return [Spells.of(events, rows) for rows in events.members if events.entry is not None]


def lasting_thinnest(events: Events, group: np.ndarray, time: np.ndarray) -> Thinnest:
    """`thinnest_so_far` for terms that have no exact limits."""
    return thinnest_so_far(spells_by_group(events), group, time, np.zeros(len(time), bool))


def entry_warnings(
    events: Events,
    group: np.ndarray,
    time: np.ndarray,
    thinnest: Thinnest,
    allowed_for: bool = True,
) -> list[str]:
    """For each group, a warning if its risk set empties or is thin before a term's time.

    `allowed_for` says whether the fit's limits are widened for a thin risk set.
    """
    if events.entry is None:
        return []
    remedy = "Pass start=, a time when more have entered."
    limits = "The intervals do not allow for that."
    if allowed_for:
        limits = "The fit's own limits allow for that, and a bootstrap's do not."
    warnings = []
    for number, rows in enumerate(events.members):
        terms = np.flatnonzero(group == number)
        if not len(terms):
            continue
        worst, where = terms[np.argmin(thinnest.size[terms])], events.where(number)
        start, emptied = thinnest.start[worst], _first_gap(events, rows)
        if emptied < time[terms].max():
            warnings.append(
                f"Nobody is left at risk after time {emptied:g}{where}, though others enter "
                f"later, so the risks from then on are unreliable. {remedy}"
            )
        elif thinnest.size[worst] < _THIN_BELOW - 1e-9:
            present = rows[(events.entry[rows] <= start) & (start < events.time[rows])]
            copies = events.units.frame.counts
            count = len(present) if copies is None else int(copies[present].sum())
            weighted = f", who count as fewer than {_THIN_BELOW}" if count >= _THIN_BELOW else ""
            warnings.append(
                f"The risk set is thin{where}: just after time {start:g} it holds only {count:,}"
                f"{weighted}, and others enter later. One event there would move all later risks "
                f"far. {limits} {remedy}"
            )
    return warnings


def _first_gap(events: Events, rows: np.ndarray) -> float:
    """When everyone has left before the next row enters; infinite if that never happens."""
    assert events.entry is not None
    rows = rows[events.entry[rows] < events.time[rows]]
    rows = rows[np.argsort(events.entry[rows])]
    reached, enters = np.maximum.accumulate(events.time[rows])[:-1], events.entry[rows][1:]
    if events.start is not None and len(rows) and events.entry[rows[0]] > events.start:
        return events.start
    # A tie is no gap, unless all who were at risk had an event just then.
    carried = np.isin(reached, events.time[rows][events.kind[rows] == 0])
    return reached[(enters > reached) | ((enters == reached) & ~carried)].min(initial=np.inf)
