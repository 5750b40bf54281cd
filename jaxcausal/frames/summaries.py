"""Summaries of the rows inside an expression, when a row may stand for several."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import DataError
from .steps import Operation
from .values import Values, agree, has_rows, take

_MOST_REPEATED_ROWS = 20_000_000


@dataclass(frozen=True)
class Summariser:
    """Its methods take a mask of the `known` rows, which are those to summarise."""

    text: str  # of the expression
    counts: np.ndarray | None

    def learn(
        self, operation: Operation, values: Mapping[str, Values], known: np.ndarray, weighs: bool
    ) -> None:
        """Fix a transform's centre or knots. One that `weighs` takes the counts as they are."""
        if self.counts is None:
            return
        if weighs:
            operation.state["counts"] = self.counts[known]
            return

        def learnt(repeated: np.ndarray) -> Any:
            operation.state.clear()
            operation(operation.inputs(values, repeated))
            return operation(operation.inputs(values, np.flatnonzero(known)))

        self._over_counts(learnt, known)

    def summary(self, operation: Operation, values: Mapping[str, Values], known: np.ndarray) -> Any:
        return self._over_counts(lambda rows: operation(operation.inputs(values, rows)), known)

    def check(
        self, operation: Operation, inputs: Mapping[str, Any], result: Any, known: np.ndarray
    ) -> None:
        """A row's value must not change when others are repeated, as a rank would."""
        if self.counts is None or np.ptp(self.counts[known]) == 0:
            return
        rows = np.repeat(np.arange(known.sum()), _small(self.counts[known]))
        repeated = operation({name: take(part, rows) for name, part in inputs.items()})
        expected = Values.of(result).take(rows).with_gaps
        if not has_rows(repeated, len(rows)) or not agree(Values.of(repeated).with_gaps, expected):
            raise self._refusal()

    def _over_counts(self, summarise: Callable[[np.ndarray], Any], known: np.ndarray) -> Any:
        """A summary of the known rows, each repeated by its count."""
        rows = np.flatnonzero(known)
        if self.counts is None:
            return summarise(rows)
        counts = self.counts[known].astype(np.int64)
        if counts.sum() <= _MOST_REPEATED_ROWS:
            return summarise(np.repeat(rows, counts))
        uneven = summarise(np.repeat(rows, _small(counts)))
        if not agree(uneven, result := summarise(rows)):
            raise self._refusal()
        return result

    def _refusal(self) -> DataError:
        return DataError(
            f"{self.text!r} would summarise the rows and ignore their counts. Give the centre or "
            "the knots as numbers, use rcs, or add it to the data as a column."
        )


def _small(counts: np.ndarray) -> np.ndarray:
    """Small counts that differ where these do, to try whether counts matter."""
    return np.unique(counts, return_inverse=True)[1] % 7 + 1
