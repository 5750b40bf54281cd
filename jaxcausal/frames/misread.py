"""The marks of a file that pandas read wrongly, and the `read_csv` argument that mends each."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from . import text

_SEPARATORS = {";": "';'", "\t": r"'\t'", "|": "'|'", ",": "','", " ": r"r'\s+'"}
_TOTAL = re.compile(r"(grand |sub-?)?totals?\b.*")
_PERHAPS_TOTAL = re.compile(r"(sum|all|overall|combined|pooled)\b.*")  # ALL is a leukaemia too
_SURE = 8  # how many numbers must add up, in a row that is not labelled as a total


def why_absent(name: Any, table: pd.DataFrame) -> str:
    """Why a column is not in the table, if the table's first lines show it."""
    wanted, headers = text.fold(str(name)), [str(header) for header in table.columns]

    def separator(lines: Iterable[str]) -> str | None:
        for line in lines:
            for mark, argument in _SEPARATORS.items():
                fields = [text.fold(field.strip("\"' ")) for field in line.split(mark)]
                if len(fields) > 1 and wanted in fields and (mark != " " or len(headers) == 1):
                    return argument
        return None

    if argument := separator(headers):
        return f"Several columns seem to have been read as one. Read the file with sep={argument}."
    for encoding in ("latin-1", "cp1252"):
        garbled = str(name).encode().decode(encoding, "replace")
        if {garbled, f"ï»¿{garbled}", f'ï»¿"{garbled}"'} & set(headers):
            return "Its name seems to be garbled. Read the file with encoding='utf-8-sig'."
    if headers and headers[0].startswith(("ÿþ", "þÿ")):
        return "The names seem to be garbled. Read the file with encoding='utf-16'."
    top = table.head(20)
    # A header has the name once; a column may have it as a value, as with "y" for yes.
    mentions = sum(
        text.fold(str(cell)) == wanted for row in top.itertuples() for cell in _flat(row)
    )
    for place, row in enumerate(top.itertuples()):
        line = [str(cell) for cell in _flat(row)]
        argument = separator(line)
        if argument or (wanted in map(text.fold, line) and mentions == 1):
            return (
                "Its name is among the cells, so the file seems to have a title above the header. "
                f"Read it with header={place + 1}{f', sep={argument}' if argument else ''}, or "
                "with skiprows= the number of lines above the header."
            )
    if len(headers) > 1 and sum(map(text.is_number, headers)) * 2 > len(headers):
        return "The names are numbers. If the file has no header, read it with names=[...]."
    return ""


def _flat(row: tuple[Any, ...]) -> tuple[Any, ...]:
    """A row's cells, with those that pandas took for its index."""
    return (*row[0], *row[1:]) if isinstance(row[0], tuple) else row


def stray_row(name: Any, odd: np.ndarray, cell: str) -> str:
    """Why a column of numbers has text in the `odd` rows, if their place shows it."""
    rows = np.flatnonzero(odd)
    if text.fold(cell) == text.fold(str(name)):
        return " The header seems to be repeated, as in files that were joined: drop those rows."
    if len(odd) > 2 and rows.max() < min(3, len(odd) - 2) and rows.min() == 0:
        lines = [int(row) + 1 for row in rows]
        return f" If that is a row of units or notes, read the file with skiprows={lines}."
    if len(odd) > 2 and rows.min() >= max(len(odd) - 3, 2):
        return (
            f" If that is a total or a note, read the file with skipfooter={len(odd) - rows.min()}."
        )
    return ""


def row_of_totals(table: pd.DataFrame, used: Iterable[np.ndarray]) -> int | None:
    """The position of a row that sums the others, given the numbers in the columns in use."""
    if len(table) < 3:
        return None
    filled = np.flatnonzero(pd.notna(table.tail(5).to_numpy(object)).any(axis=1))
    filled += max(len(table) - 5, 0)
    suspects = {int(row) for row in filled[-1:]}
    for values in used:
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        extreme = high if high >= -low else low
        if _is_half(values, extreme):
            suspects.add(int(np.argmax(values == extreme)))
    return next((row for row in sorted(suspects) if _sums_up(table, row)), None)


def _sums_up(table: pd.DataFrame, row: int) -> bool:
    cells = table.iloc[row : row + 1].to_numpy(object)[0]

    def labelled(pattern: re.Pattern[str]) -> bool:
        def matches(cell: Any) -> bool:
            return isinstance(cell, str) and bool(pattern.fullmatch(text.fold(cell)))

        return matches(table.index[row]) or any(
            matches(cell) and (table.iloc[:, place] == cell).sum() == 1
            for place, cell in enumerate(cells)
        )

    # How many columns must add up; without a label, all of them.
    needed = 1 if labelled(_TOTAL) else 2 if labelled(_PERHAPS_TOTAL) else None
    addends = []
    for place, cell in enumerate(cells):
        if not types.is_scalar(cell) or pd.isna(cell) or isinstance(cell, bool | np.bool_):
            continue
        if not (text.is_number(cell) if isinstance(cell, str) else types.is_number(cell)):
            continue
        values = _numbers(table.iloc[:, place])
        if _is_sum(values, row):
            addends.append(int(np.count_nonzero(np.nan_to_num(values))) - 1)
        elif values[row] != 0 and needed is None:
            return False
    return sum(addends) >= _SURE or (needed is not None and len(addends) >= needed)


def _numbers(column: pd.Series) -> np.ndarray:
    if types.is_complex_dtype(column.dtype):
        return np.full(len(column), np.nan)
    if not types.is_numeric_dtype(column.dtype):
        cells = column.astype(object).map(str)
        found = text.readings(numeric := [cell for cell in cells.unique() if text.is_number(cell)])
        column = cells.map(dict(zip(numeric, found[0], strict=True)) if found else {})
    return column.to_numpy(float, na_value=np.nan)


def _is_half(values: np.ndarray, value: float) -> bool:
    """A quick test that a sum of the others must pass."""
    with np.errstate(all="ignore"):
        total = values.sum()
        total = total if np.isfinite(total) else values[np.isfinite(values)].sum()
        return bool(value != 0 and abs(total - 2 * value) <= 2e-4 * abs(value))


def _is_sum(values: np.ndarray, row: int) -> bool:
    """Whether it is the sum of two or more others, allowing for their rounding if not whole."""
    if not _is_half(values, values[row]):
        return False
    with np.errstate(all="ignore"):
        others = np.delete(np.nan_to_num(values, posinf=0, neginf=0), row)
        slack = 1e-4 * abs(values[row]) if (others % 1 > 0).any() else 0
        return bool(np.count_nonzero(others) > 1 and abs(others.sum() - values[row]) <= slack)
