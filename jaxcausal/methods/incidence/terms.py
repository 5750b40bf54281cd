"""Which risks are reported, and their names."""

from typing import NamedTuple

import numpy as np

from ...inference.analysis import Analysis
from ...inference.terms import Term, label, term_name
from ...models.survival.events import Events
from ...models.survival.late_entry import Spells
from .kernel import Risks
from .limits import risk_limits

_MOST_STEPS = 1000


class Places(NamedTuple):
    """For each term."""

    group: np.ndarray
    cause: np.ndarray
    step: np.ndarray
    time: np.ndarray


def risk_analysis(
    events: Events, at: np.ndarray | None, estimand: str, variance: str, df: float = np.inf
) -> Analysis:
    grids = [_event_times(events, rows) if at is None else at for rows in events.members]
    longest = max(map(len, grids))
    times = np.array([np.pad(grid, (0, longest - len(grid)), mode="edge") for grid in grids])
    real = np.arange(longest) < np.array([len(grid) for grid in grids])[:, None]
    limit = events.product_limit(times)
    group, cause, step = np.nonzero(np.repeat(real[:, None], len(events.causes), axis=1))
    places = Places(group, cause, step, times[group, step])
    prefixes = [[] if events.group_name is None else [name] for name in events.groups]
    names = [
        term_name("risk", *prefixes[g], events.causes[c], t)
        for g, c, t in zip(group.tolist(), cause.tolist(), places.time, strict=True)
    ]
    spells = [Spells.of(events, rows) for rows in events.members if events.entry is not None]
    known = places.time <= events.last[group]
    return Analysis(
        kernel=Risks(limit, events.rows, group, cause, step, known),
        terms=[Term(name, "logit", df) for name in names],
        units=events.units,
        estimand=estimand,
        variance=variance,
        limits=risk_limits,
        context=(events, places, spells),
    )


def _event_times(events: Events, rows: np.ndarray) -> np.ndarray:
    time = events.time[rows]
    times = np.union1d(time[events.kind[rows] > 0], time.max())
    if len(times) > _MOST_STEPS:
        times = times[np.linspace(0, len(times) - 1, _MOST_STEPS).round().astype(int)]
    # Of times that a term's name cannot tell apart, the last stands for all.
    return np.array(list({label(t): t for t in times}.values()))
