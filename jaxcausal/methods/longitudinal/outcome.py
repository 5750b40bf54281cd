"""What became of each subject at each visit: censoring, a competing event, and the outcome."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ...errors import DataError
from ...frames.panel.panel import Panel
from ...labels import label
from ...models.glm.outcome import binary_or_continuous

Measured = Literal["visits", "end"]

_CODES = 5  # an outcome with so few values is more likely a status than a measurement


class Fates(NamedTuple):
    """Arrays are by row, and false or 0 before the start."""

    value: np.ndarray  # the outcome; 0 where there is none
    seen: np.ndarray  # at risk and uncensored
    ended: np.ndarray  # seen, and follow-up is complete here: an event of either kind, or the end
    onward: np.ndarray  # seen, and at risk at the next visit
    binary: bool
    at_end: bool

    @property
    def lost(self) -> np.ndarray:
        """The rows after which a subject is gone, with no event or censoring to say why."""
        return self.seen & ~self.ended & ~self.onward


@dataclass(frozen=True)
class Outcome:
    """The columns, before they meet data."""

    name: str
    censored: str | None
    competing: str | None
    measured: Measured | None

    def unseen(self, panel: Panel) -> dict[str, np.ndarray]:
        """By column, the rows at which it may be missing."""
        censored, competing = self._flags(panel)
        early = ~_final(panel) & self._at_end(panel, ~censored & ~competing)
        excused = {self.name: censored | competing | early}
        return excused if self.competing is None else excused | {self.competing: censored}

    def read(self, panel: Panel) -> Fates:
        history, column = panel.history, panel.frame[self.name]
        censored, competing = self._flags(panel)
        at_end = self._at_end(panel, ~censored & ~competing)
        seen = panel.active & ~censored
        known = ~censored & ~competing & (_final(panel) if at_end else ~column.missing)
        if not (known & seen).any():
            raise DataError(f"No subject has a value of {self.name!r} at the end of follow-up.")
        value, binary = np.zeros(len(seen)), True
        if at_end:
            value[known], binary = binary_or_continuous(column.take(known))
        else:
            value[known] = self._events(panel, known)
            history.refuse(
                (value == 1) & ~panel.last,
                f"There are rows after {self.name!r} is 1",
                'Remove the later rows; or, if only its last value counts, pass measured="end".',
            )
            self._refuse_two_ends(panel, censored, competing, known & (value == 1))
        if self.competing is not None:
            self._refuse_censored_competing(panel, censored, competing)
        history.require_last(censored, self.censored)
        history.require_last(competing, self.competing)
        if not binary and (competing & seen).any():
            raise DataError(
                f"The continuous outcome {self.name!r} has no value after {self.competing!r}. "
                "Treat that as censoring, or define a binary outcome."
            )
        if binary and not value[seen].any():
            raise DataError(f"Column {self.name!r} has no events from the start on.")
        if not binary and np.ptp(value[known]) == 0:
            raise DataError(f"Column {self.name!r} has only one value at the last visit.")
        ended = seen & (competing | _final(panel) | (value != 0))
        return Fates(value * seen, seen, ended, seen & ~ended & ~panel.last, binary, at_end)

    def _flags(self, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
        """Masks of the rows of censoring, and of a competing event."""
        censored, competing = np.zeros((2, len(panel.frame)), bool)
        if self.censored is not None:
            censored = panel.frame[self.censored].binary() == 1
        if self.competing is not None:
            competing[~censored] = panel.frame[self.competing].take(~censored).binary() == 1
        return censored, competing

    def _at_end(self, panel: Panel, rows: np.ndarray) -> bool:
        """Whether the outcome is measured once. `rows` are those that could have it."""
        if self.measured is not None:
            return self.measured == "end"
        column = panel.frame[self.name]
        known = rows & panel.active & ~column.missing
        values = pd.Series(column.keys()[known])
        if values.nunique() > _CODES:
            return True
        if len(panel.visits) == 1:
            return values.nunique() > 2
        if _final(panel)[known].all():
            return True
        # A value that is repeated in all of a subject's rows, none of which ends them early.
        repeated = values.groupby(panel.history.subject[known]).nunique().max() == 1
        going, stopped = ~panel.last[known], (panel.last & ~_final(panel))[known]
        return bool(repeated and values[going].nunique() > 1 and not stopped.any())

    def _events(self, panel: Panel, rows: np.ndarray) -> np.ndarray:
        column = panel.frame[self.name].take(rows)
        try:
            return column.binary()
        except DataError as error:
            if len(column.labels()[1]) <= 2:
                raise
            raise DataError(
                f"{error} Censoring and a competing event need columns of their own. For an "
                f"outcome that is measured at {panel.time} {label(panel.visits[-1])}, pass "
                'measured="end".'
            ) from None

    def _refuse_two_ends(
        self, panel: Panel, censored: np.ndarray, competing: np.ndarray, events: np.ndarray
    ) -> None:
        """An event in such a row would be ignored, which lowers the risk."""
        marked = _marked_as(panel, self.name, events)
        for name, rows in ((self.censored, censored), (self.competing, competing)):
            panel.history.refuse(
                rows & marked & panel.active,
                f"{self.name!r} and {name!r} are both 1 in one row",
                "Keep the one that came first.",
            )

    def _refuse_censored_competing(
        self, panel: Panel, censored: np.ndarray, competing: np.ndarray
    ) -> None:
        """Such a competing event would count as censoring, which raises the risk."""
        column = panel.frame[self.competing]
        marked = _marked_as(panel, self.competing, competing) | (column.values == 1)
        panel.history.refuse(
            censored & marked & panel.active,
            f"{self.competing!r} and {self.censored!r} are both 1 in one row",
            "Keep the one that came first: a competing event is not censoring.",
        )


def _marked_as(panel: Panel, name: str | None, rows: np.ndarray) -> np.ndarray:
    """A mask of all the rows at which a column has the value that it has in these."""
    keys = panel.frame[name].keys()
    return np.isin(keys, keys[rows][:1])


def _final(panel: Panel) -> np.ndarray:
    return panel.history.visit == len(panel.history.visits) - 1
