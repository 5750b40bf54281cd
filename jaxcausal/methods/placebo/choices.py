"""The options that a fit and a design share."""

from typing import Any, Literal

from ...options import check_choice
from .lines import LINES

Method = Literal["likelihood", "working", "counts"]
Target = Literal["line", "trial"]
Interval = Literal["log", "symmetric", "bootstrap", "mover"] | None


class Unchosen(str):
    """A default that equals its text, and can still be told from a caller's choice of it."""


DEFAULT_TARGET: Any = Unchosen("line")

_FOR_THE_LINE = {"likelihood": "log", "working": "bootstrap", "counts": "mover"}


def choose_interval(method: str, target: str, interval: str | None) -> str:
    """Check the options of an analysis, and settle the kind of efficacy's interval."""
    check_choice("method", method, LINES)
    check_choice("target", target, ("line", "trial"))
    if interval is None:
        return "mover" if target == "trial" else _FOR_THE_LINE[method]
    check_choice("efficacy_interval", interval, ("log", "symmetric", "bootstrap", "mover"))
    return interval
