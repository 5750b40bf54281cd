"""The codes of an event column: which are causes, and which mark censoring."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError
from ...frames import text
from ...frames.column import Column
from ...labels import label
from ...options import few, nearest
from .times import widened


@dataclass(frozen=True)
class Censoring:
    """How `censored=` was read."""

    column: Any
    codes: Sequence[Any]  # the column's values that mark censoring
    absent: Sequence[Any]  # the values in `censored=` that no row has
    warnings: Sequence[str]

    def describe(self, rows: int, subjects: int) -> str:
        """For a printed result, in which `rows` stand for `subjects`."""
        words = f"{rows:,} row{'s' * (rows != 1)}" if rows else "no rows"
        if subjects != rows:
            words += f" that count as {subjects:,}"
        if rows:
            words += f", where {self.column} is {' or '.join(map(label, self.codes))}"
        if self.absent:
            words += f"; {self.column} is never {' or '.join(map(label, self.absent))}"
        return words


def read_causes(column: Column, censored: Any) -> tuple[np.ndarray, list[Any], Censoring]:
    """Each row's kind (0 if censored or missing), the causes that occur, and the other codes."""
    codes, levels = column.labels()
    named = [] if censored is None else _listed("censored", censored)
    default = len(named) == 1 and not isinstance(named[0], str) and named[0] == 0
    known = [*levels, *(level for level in column.levels if column.factor or column.ordered)]
    known = list(dict.fromkeys(known))  # the levels that occur, and then those only declared
    places = [_match("censored", code, known) for code in named]
    marks = {place for place in places if place is not None}
    if any(_key(code) == 0 for code in named):
        worded = {place for place, level in enumerate(known) if _key(level) == "censored"}
        marks |= worded
        if default and column.ordered and len(column.levels) == 2 and not worded:
            marks = {known.index(column.levels[0])}  # 0 and 1, as in any binary column
    is_cause = np.array([place not in marks for place in range(len(levels))], bool)
    causes = [level for level, kept in zip(levels, is_cause, strict=True) if kept]

    numeric = column.values is not None and not column.ordered
    if numeric:
        odd = [not isinstance(level, str) and (level < 0 or level % 1 > 0) for level in levels]
        column.refuse(
            np.append(is_cause & np.array(odd, bool), False)[codes],
            "values that are no cause",
            "Causes are whole numbers from 1, or labels; censored= names the other values.",
        )
    if named and not marks and not (numeric and default):
        raise DataError(
            f"Column {column.name!r} has {few(levels)}, and no {few(named)} for censored rows. "
            "Name their values with censored=, or pass censored=None if there are none."
        )
    if column.doubt and not column.declared and any(isinstance(_key(c), Real) for c in causes):
        raise DataError(column.doubt)
    if not causes:
        raise DataError(f"Column {column.name!r} has no events: every row is censored.")

    absent = [code for code, place in zip(named, places, strict=True) if place is None]
    absent = [] if default and marks else absent
    used = [level for level, kept in zip(levels, is_cause, strict=True) if not kept]
    censoring = Censoring(column.name, used, absent, _likely_slips(column.name, absent, causes))
    return np.append(np.cumsum(is_cause) * is_cause, 0)[codes], causes, censoring


def find_causes(argument: str, wanted: Any, causes: Sequence[Any]) -> list[int]:
    """The kinds of one cause or of several."""
    kinds = set()
    for cause in _listed(argument, wanted) or [None]:
        if (place := _match(argument, cause, causes)) is None:
            raise DataError(
                f"{argument} names {wanted if cause is None else cause!r}, which is no cause in "
                f"the data. {nearest(cause, causes)}"
            )
        kinds.add(place + 1)
    return sorted(kinds)


def _likely_slips(name: Any, absent: Sequence[Any], causes: Sequence[Any]) -> list[str]:
    if list(absent) == [0] and [_key(cause) for cause in causes] == [1, 2]:
        return [
            f"Column {name!r} has only 1 and 2, so both were taken as causes and no row as "
            "censored. If 1 means censored, as it does to R's Surv, pass censored=1. If both are "
            "causes, pass censored=None."
        ]
    words = [cause for cause in causes if isinstance(_key(cause), str)]
    return [
        f"censored names {code!r}, which column {name!r} does not have, while {close!r} was taken "
        "as a cause. If they are the same, correct the spelling."
        for code in absent
        for close in difflib.get_close_matches(str(code), words, n=1, cutoff=0.8)
    ]


def _listed(argument: str, given: Any) -> list[Any]:
    """One code or several, as plain numbers and strings."""
    if hasattr(given, "__array__"):
        given = np.atleast_1d(given)
    codes = [widened(x) for x in (given if pd.api.types.is_list_like(given) else [given])]
    if isinstance(given, dict) or any(np.ndim(code) or code is pd.NA for code in codes):
        raise ValueError(
            f"{argument} takes a value of the event column, or a list of them; got {given!r}."
        )
    return [code.item() if hasattr(code, "item") else code for code in codes]


def _match(argument: str, code: Any, levels: Sequence[Any]) -> int | None:
    """The place of the level that is written as `code` is, or else means the same."""
    keys = [lambda value: value, _key]
    if all(level in (0, 1) for level in levels):
        keys.append(_answer)
    for key in keys:
        places = [place for place, level in enumerate(levels) if key(level) == key(code)]
        if len(places) > 1:
            raise DataError(
                f"{argument} names {code!r}, which may be any of the labels "
                f"{few(levels[place] for place in places)}. Write it as text, as the data do."
            )
        if places:
            return places[0]
    return None


def _key(value: Any) -> Any:
    """What two spellings of the same value share."""
    if not isinstance(value, str):
        return float(value) if isinstance(value, Decimal) else value
    readings = text.readings([text.trim(value)])
    return readings[0][0] if len(readings) == 1 else text.fold(text.trim(value))


def _answer(value: Any) -> Any:
    """As `_key`, with yes and no as 1 and 0, which is how a column of them is read."""
    return text.ANSWERS.get(_key(value), _key(value))
