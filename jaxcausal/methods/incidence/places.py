"""What each term is about: a group, a cause and a time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...inference.analysis import Evaluation
from ...labels import label
from ...models.survival.events import Events
from ...models.survival.late_entry import Spells, spells_by_group
from .data import IncidenceStudy
from .kernel import Seen

_MOST_STEPS = 1000


@dataclass(frozen=True)
class Places:
    """The context of an analysis of risks, or of restricted means. Its arrays are by term."""

    study: IncidenceStudy
    at: np.ndarray | None  # the times asked for; None for the data's own
    means: bool
    group: np.ndarray
    cause: np.ndarray  # one past the last stands for the time that is free of events
    time: np.ndarray
    # For the figures of an adjusted fit.
    observed: pd.DataFrame | None = None
    counts: np.ndarray | None = None

    @property
    def event_free(self) -> np.ndarray:
        return self.cause == len(self.study.events.causes)

    @property
    def span(self) -> np.ndarray:
        """The most that each term can be."""
        return self.time - self.study.events.origin if self.means else np.ones(len(self.time))

    def shares(self, values: np.ndarray) -> np.ndarray:
        """The terms on the scale of a risk: for a mean, the share of its span that is lost."""
        return np.where(self.event_free, 1 - values / self.span, values / self.span)

    def values(self, shares: np.ndarray) -> np.ndarray:
        return np.where(self.event_free, 1 - shares, shares) * self.span

    def at_an_end(self, values: np.ndarray) -> np.ndarray:
        """The terms whose standard error is 0, as nobody or everybody had the event."""
        return np.isin(self.shares(values), (0, 1))

    def parts(self, term: int) -> tuple[str, list[Any]]:
        """A term's stem, and the indices that follow its group."""
        causes, cause, time = self.study.events.causes, self.cause[term], self.time[term]
        if cause == len(causes):
            return "time_event_free", [time]
        return "time_lost" if self.means else "risk", [causes[cause], time]

    def weighted(self, found: Evaluation) -> tuple[Events, list[Spells]]:
        """The events under all their weights in a full fit, and their spells between entries."""
        events, weighing = self.study.events, Seen.of(found.details).weighing
        if weighing is None:
            return events, self._spells
        fitted = np.asarray(weighing.used)[: len(events.time)]
        events = events.weighted(fitted if events.weights is None else fitted * events.weights)
        return events, spells_by_group(events)

    @cached_property
    def _spells(self) -> list[Spells]:
        return spells_by_group(self.study.events)


def event_times(events: Events, rows: np.ndarray) -> np.ndarray:
    """The times of some rows' events and of their last follow-up, thinned if they are many."""
    time = events.time[rows]
    return thinned(np.union1d(time[events.kind[rows] > 0], time.max()))


def thinned(times: np.ndarray) -> np.ndarray:
    if len(times) > _MOST_STEPS:
        times = times[np.linspace(0, len(times) - 1, _MOST_STEPS).round().astype(int)]
    # Of times that a term's name cannot tell apart, the last stands for all.
    return np.array(list({label(t): t for t in times}.values()))
