"""How often an interval holds the truth, over simulated data sets."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

import jaxcausal as jc

LOWEST, HIGHEST = 0.93, 0.98  # the coverage that a 95% interval must have
NEARLY_ALL = 0.9  # the share of fits that must warn where it does not


class Outcome(NamedTuple):
    """What one data set gave. A missing limit is a miss."""

    covered: bool
    warned: bool = False
    failed: bool = False


def outcome(fit: Callable[[], jc.Fit], term: str, truth: float) -> Outcome:
    """Whether the summary's 95% interval holds the truth. A fit that raises is a miss."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.EstimationWarning)
        try:
            result = fit()
            low, high = result.summary().loc[term, ["conf_low", "conf_high"]]
        except (jc.DataError, jc.EstimationError):
            return Outcome(False, failed=True)
    return Outcome(bool(low <= truth <= high), bool(result.diagnostics["warnings"]))


def row(
    method: str, design: str, term: str, outcomes: Iterable[Outcome], conservative: bool = False
) -> dict[str, Any]:
    """A row of the table. A `conservative` interval is one that is meant to cover too often."""
    table = np.array(list(outcomes))
    covered, warned, failed = table.mean(axis=0)
    if covered >= LOWEST and (covered <= HIGHEST or conservative):
        verdict = "covers" if covered <= HIGHEST else "conservative"
    else:
        verdict = "warns" if warned >= NEARLY_ALL else "MISSED"
    return {
        "Method": method,
        "Design": design,
        "Term": f"`{term}`",
        "Data sets": len(table),
        "Coverage": f"{covered:.1%}",
        "Warned": f"{warned:.1%}",
        "Failed": f"{failed:.1%}",
        "Verdict": verdict,
    }
