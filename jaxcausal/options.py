"""Checks of arguments, and the wording that their errors share."""

import difflib
from collections.abc import Collection, Iterable
from numbers import Integral
from typing import Any


def few(values: Iterable[Any], limit: int = 5) -> str:
    """The first few values as text, with a count of the rest."""
    items = list(values)
    shown = ", ".join(repr(v.item() if hasattr(v, "item") else v) for v in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit:,} more"


def nearest(name: object, known: Iterable[Any]) -> str:
    """A sentence that offers the closest known name, or else lists the known ones."""
    names = {str(k).strip().casefold(): k for k in known}
    close = difflib.get_close_matches(str(name).strip().casefold(), names, n=1)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    return f"The choices are {few(names.values(), 12)}." if names else "There are none."


def check_choice(argument: str, value: object, choices: Collection[Any]) -> None:
    if value not in list(choices):
        raise ValueError(f"{argument}={value!r} is not known. {nearest(value, choices)}")


def check_count(argument: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{argument} must be a whole number, {least} or more; got {value!r}.")
    return int(value)


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
