"""The same analysis with fewer members in its units, for the same compiled function.

Other counts are all that a kernel's estimates need. Its errors and limits also rest on numbers
that were worked out from the full data, and this module brings those up to date.
"""

from dataclasses import MISSING, fields, is_dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from ...runtime.padding import pad
from ...runtime.rows import Rows
from ..analysis import Analysis, Evaluation
from ..kernel import Kernel


class _Recounted:
    """Units with other counts. Where a unit has several rows, those follow it."""

    def __init__(self, units: Any, counts: np.ndarray) -> None:
        self._units, self.counts = units, counts
        if getattr(units, "of_row", None) is not None:
            copies = 1.0 if units.row_counts is None else units.row_counts
            self.row_counts = copies * counts[units.of_row]

    @property
    def frame(self) -> Any:
        by_row = self.counts if self.of_row is None else self.row_counts
        return replace(self._units.frame, counts=by_row)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._units, name)


def reweighed(analysis: Analysis, counts: np.ndarray) -> Analysis:
    """With other counts, which may be fractions. It serves for estimates and their slopes."""
    return replace(analysis, units=_Recounted(analysis.units, counts), limits=None)


def reduced(analysis: Analysis, counts: np.ndarray) -> Analysis:
    """The analysis of the members that are left, of whom there must be two or more."""
    units, size, left = analysis.units, np.sum(analysis.units.counts), counts.sum()
    fewer, lost = _Recounted(units, counts), _observations(analysis) @ (units.counts - counts)
    corrected = analysis.inflation != 1

    def degrees(df: float) -> float:
        if corrected:
            return left - 1 if df == size - 1 else min(df - lost, left - 1)
        return df - lost

    changes: dict[str, Any] = {"inflation": left / (left - 1)} if corrected else {}
    if analysis.limits is not None:
        changes["limits"] = _following(analysis.limits, units, fewer)
        changes["context"] = _following(analysis.context, units, fewer)
    return replace(
        analysis,
        kernel=_kernel(analysis.kernel, fewer, lost),
        terms=[replace(term, df=degrees(term.df)) for term in analysis.terms],
        units=fewer,
        **changes,
    )


def _kernel(kernel: Kernel, fewer: _Recounted, lost: float) -> Kernel:
    """A kernel's own variance may count the rows, or take each cluster's weight to be 1."""
    of_row = getattr(fewer, "of_row", None)

    def follow(part: Any) -> Any:
        if not isinstance(part, Rows) or of_row is None or part.unit is None:
            return part
        if not np.array_equal(part.unit, pad(of_row)):
            return part
        return Rows(part.unit, part.multiplier * pad(fewer.counts[of_row] > 0))

    kernel = kernel.around(kernel.core.losing(lost))
    return jax.tree.map(follow, kernel, is_leaf=lambda part: isinstance(part, Rows))


def _observations(analysis: Analysis) -> np.ndarray:
    """The residual degrees of freedom that a member of each unit brings."""
    units: Any = analysis.units
    if analysis.observations is not None:
        return analysis.observations
    if getattr(units, "of_row", None) is None:
        return np.ones(len(units.counts))
    return np.bincount(units.of_row, units.row_counts, len(units.counts))


def _following(held: Any, units: Any, fewer: _Recounted) -> Any:
    """What a method holds for its limits, with the units and any fit of them replaced."""
    if held is units:
        return fewer
    if isinstance(held, Analysis):
        return reduced(held, fewer.counts) if held.units is units else held
    if isinstance(held, Evaluation):
        analysis = _following(held.analysis, units, fewer)
        return held if analysis is held.analysis else analysis.evaluate()
    if isinstance(held, partial):
        arguments = [_following(argument, units, fewer) for argument in held.args]
        return partial(held.func, *arguments, **held.keywords)
    if not is_dataclass(held) or isinstance(held, type):
        return held
    old = {field.name: getattr(held, field.name) for field in fields(held) if field.init}
    new = {name: _following(value, units, fewer) for name, value in old.items()}
    if all(new[name] is old[name] for name in old):
        return held
    if old.get("units") is units and "group" in old:  # where -1 marks a row that takes no part
        new["group"] = np.where(fewer.frame.counts > 0, old["group"], -1)
    for field in fields(held):  # a private field with a factory is a cache
        if field.name.startswith("_") and field.default_factory is not MISSING:
            new[field.name] = field.default_factory()
    return replace(held, **new)
