"""Times as the user meant them: those that differ only by rounding are one time."""

from typing import Any

import numpy as np
import pandas as pd

from ...frames.rounding import widen

_RELATIVE = 1.5e-8  # as in R's survival package
_OF_RANGE = 1e-7
_ABSOLUTE = 0.005  # so that times recorded to two decimals stay apart on any origin
_ARITHMETIC = 1e-11  # relative; what a subtraction of calendar times may leave


def widened(value: Any) -> Any:
    """A float32 as the decimal that it prints as; anything else as it is."""
    single = getattr(value, "dtype", None) in (np.float16, np.float32)
    return widen(np.asarray(value)).item() if single else value


def read_times(argument: str, given: Any) -> np.ndarray:
    """One time or several, sorted and without repeats."""
    times = np.atleast_1d(given)
    usable = times.ndim == 1 and times.size and times.dtype.kind in "iuf"
    if not usable or not (np.isfinite(times) & (times >= 0)).all():
        raise ValueError(
            f"{argument} takes finite times of zero or more, in the time column's unit; got "
            f"{given!r}."
        )
    # In a list that also holds Python's floats, NumPy has already widened the float32s.
    items = given if isinstance(given, list | tuple) else times
    return np.unique(np.array([widened(item) for item in items], float))


def read_start(start: Any) -> float | None:
    if start is not None and np.ndim(start):
        raise ValueError(f"start must be one time; got {start!r}.")
    return None if start is None else float(read_times("start", start)[0])


class Ties:
    """A map that gives times which differ only by rounding the same value.

    Neighbours tie within a relative 1.5e-8 of themselves or, near zero, of the median time. On a
    far origin, such as seconds since 1970, that would join times that were recorded apart. So the
    distance is also at most 1e-7 of the times' range, and at most 0.005.

    A run of such neighbours holds different times if it is wider than that distance, or if it holds
    both ends of a row's follow-up to an event. There, only the last few digits count as rounding.

    Args:
        recorded: All the times in the data, in any order.
        asked: The times in the arguments. A run that has one takes its value.
        spans: The entries and exits of the rows with an event.
    """

    def __init__(
        self,
        recorded: np.ndarray,
        asked: np.ndarray,
        spans: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        recorded = np.unique(recorded if len(recorded) else [0.0])
        copies = _float32_copies(asked, recorded)
        asked = np.array([0.0, *(copies.get(time, time) for time in asked)])
        times = np.union1d(recorded, asked)
        size = np.maximum(np.abs(times), recorded[len(recorded) // 2])[1:]
        reach = np.clip(_OF_RANGE * np.ptp(recorded), _ARITHMETIC * size, _RELATIVE * size)
        reach, gaps = np.minimum(reach, _ABSOLUTE), np.diff(times)

        run, first = _runs(gaps <= reach)
        distinct = np.zeros(len(first), bool)
        distinct[run[1:][times[1:] - times[first][run[1:]] > reach]] = True
        if spans is not None:
            short = (spans[0] < spans[1]) & (spans[1] - spans[0] <= _ABSOLUTE)
            start, end = (run[np.searchsorted(times, ends[short])] for ends in spans)
            distinct[start[start == end]] = True
        finest = np.minimum(_ARITHMETIC * size, reach) / 10
        run, first = _runs(gaps <= np.where(distinct[run[1:]], finest, reach))

        # A run takes a time that was asked for, or else a short decimal, or else its last.
        value, shared = np.maximum.reduceat(times, first), times[np.bincount(run)[run] > 1]
        for preferred in (shared[shared == shared.round(8)], np.sort(asked)):
            runs, least = np.unique(run[np.searchsorted(times, preferred)], return_index=True)
            value[runs] = preferred[least]
        moved = value[run] != times
        printed = run[np.searchsorted(times, list(copies.values()))]
        self._old = pd.Index(np.append(times[moved], list(copies)))
        self._new = np.append(value[run[moved]], value[printed])

    def __call__(self, times: np.ndarray) -> np.ndarray:
        if not len(self._new):
            return times
        places = self._old.get_indexer(times)
        return np.where(places < 0, times, self._new[places])


def as_recorded(asked: np.ndarray, recorded: np.ndarray) -> np.ndarray:
    """Each time asked for, or the one that it ties with among times that are already tied."""
    recorded = np.unique(recorded)
    ties = Ties(recorded, asked)
    own = dict(zip(ties(recorded).tolist(), recorded.tolist(), strict=True))
    return np.array([own.get(time, time) for time in ties(asked).tolist()])


def _runs(joined: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each item's run and each run's first item, given which items join the one before."""
    starts = np.append(True, ~joined)
    return np.cumsum(starts) - 1, np.flatnonzero(starts)


def _float32_copies(asked: np.ndarray, recorded: np.ndarray) -> dict[float, float]:
    """The times asked for that are float32 copies of recorded ones, as `tolist()` makes them."""
    fractions = asked[asked % 1 > 0]
    copies = fractions[fractions.astype(np.float32) == fractions]
    printed = widen(copies.astype(np.float32))
    found = np.isin(printed, recorded) & ~np.isin(copies, recorded)
    return dict(zip(copies[found].tolist(), printed[found].tolist(), strict=True))
