"""Rubin's rules over multiply imputed data."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import warn
from ..options import check_level, few
from . import intervals, plots
from .display import Displayed, Page
from .fit import Fit
from .terms import rescale

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pool(fits: Iterable[Fit], *, df: float | None = None) -> "Pooled":
    """Combine the same analysis of several imputed data sets, by Rubin's rules.

    Each term is pooled on the scale of its interval, such as the log for a ratio, and turned
    back. Intervals use t on the degrees of freedom of Barnard and Rubin (1999). To pool a
    function of the terms, `transform` each fit first.

    Args:
        df: The degrees of freedom had no data been missing. By default each term's own, which
            is infinite for a normal interval; `small_sample()` fits have finite ones.
    """
    fits = [fits] if isinstance(fits, Fit) else list(fits)
    if not all(isinstance(fit, Fit) for fit in fits):
        raise TypeError("pool takes a list of fits, one for each imputed data set.")
    if len(fits) < 2:
        raise ValueError(f"pool needs the fits of at least two imputations; got {len(fits)}.")
    if df is not None and not df > 0:
        raise ValueError(f"df must be positive; got {df!r}.")
    first = {(term.name, term.scale) for term in fits[0]._analysis.terms}
    for number, fit in enumerate(fits):
        if odd := first ^ {(term.name, term.scale) for term in fit._analysis.terms}:
            raise ValueError(
                f"Fits 0 and {number} differ in the terms {few(sorted({n for n, _ in odd}))}. Pool "
                "the same analysis of each imputed data set."
            )
        if fit.assumptions != fits[0].assumptions:
            raise ValueError(
                f"Fit 0 assumes {fits[0].assumptions}, but fit {number} {fit.assumptions}. Give "
                "the sensitivity parameters the same values."
            )
    return Pooled(fits, df)


class Pooled(Displayed):
    """What `pool` returns."""

    def __init__(self, fits: Sequence[Fit], df: float | None) -> None:
        self._analysis, self._count = fits[0]._analysis, len(fits)
        names, terms, count = self._analysis.names, self._analysis.terms, len(fits)
        values = np.stack([fit.estimates[names].to_numpy() for fit in fits])
        covariances = np.stack([fit.vcov().loc[names, names].to_numpy() for fit in fits])
        complete = np.min(
            [pd.Series({t.name: t.df for t in fit._analysis.terms})[names] for fit in fits], axis=0
        )

        # A term that leaves its scale's range, as a risk of 0 does, is averaged as it is.
        stray = ~np.isfinite(rescale(terms, "forward", values)).all(axis=0)
        scaled = [
            replace(t, scale="identity") if s else t for t, s in zip(terms, stray, strict=True)
        ]
        with np.errstate(all="ignore"):
            points, slopes = (rescale(scaled, part, values) for part in ("forward", "slope"))
            within = np.mean(slopes[:, :, None] * covariances * slopes[:, None], axis=0)
            spread = points - points.mean(axis=0)
            added = (1 + 1 / count) * spread.T @ spread / (count - 1)
            self._values = rescale(scaled, "back", points.mean(axis=0))
            back = 1 / rescale(scaled, "slope", self._values)
            self._covariance = back[:, None] * (within + added) * back
            share = np.diag(added) / np.diag(within + added)
            degrees = _barnard_rubin(share, count, complete if df is None else df)
            table = {
                "within": np.diag(within),
                "between": np.diag(added) / (1 + 1 / count),
                "df": degrees,
                "missing_information": share + (1 - share) * 2 / (degrees + 3),
            }
        self._table = pd.DataFrame(table, index=names)
        lost = stray | ~np.isfinite(np.diag(self._covariance))
        degrees = np.where(lost, np.nan, degrees)
        self._terms = [replace(term, df=d) for term, d in zip(terms, degrees, strict=True)]

        self._warnings = list(dict.fromkeys(w for f in fits for w in f.diagnostics["warnings"]))
        if others := {fit._analysis.estimand for fit in fits} - {self._analysis.estimand}:
            self._warnings.append(
                f"The fits may estimate different things: {self._analysis.estimand!r} and "
                f"{min(others)!r}. Rubin's rules need the same analysis of each data set."
            )
            warn(self._warnings[-1])
        if lost.any():
            self._warnings.append(
                f"{few(names[lost])} has no pooled interval: in some imputation it has no "
                "standard error, or lies outside the range of its scale."
            )
            warn(self._warnings[-1])

    @property
    def estimates(self) -> pd.Series:
        """The pooled estimates, by term."""
        return pd.Series(self._values, self._analysis.names, name="estimate", copy=True)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """`imputations`, `warnings`, and `pooling`: by term, the `within` and `between` variances
        on the scale of its interval, its `df`, and the fraction of `missing_information`."""
        warnings = list(self._warnings)
        return {"imputations": self._count, "pooling": self._table.copy(), "warnings": warnings}

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """By term: estimate, std_error (on the term's own scale), conf_low, conf_high."""
        check_level(level)
        errors = np.sqrt(np.diag(self._covariance))
        low, high = intervals.wald(self._terms, self._values, errors, level)
        table = {"estimate": self._values, "std_error": errors, "conf_low": low, "conf_high": high}
        return pd.DataFrame(table, index=self._analysis.names, copy=True)

    def vcov(self) -> pd.DataFrame:
        """The total covariance of the pooled estimates, term by term."""
        return pd.DataFrame(self._covariance, self._analysis.names, self._analysis.names, copy=True)

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """The pooled estimates with their intervals, as a forest plot."""
        return plots.forest(self._analysis, terms, self.summary(level), level, ax)

    def _page(self) -> Page:
        variance = f"Rubin's rules over {self._count} imputations; 95% t intervals"
        facts = {"Variance": variance, "Within each": self._analysis.variance}
        return Page(self._analysis.estimand, facts, self.summary(), self._warnings)


def _barnard_rubin(share: np.ndarray, count: int, complete: np.ndarray | float) -> np.ndarray:
    """`share` is the part of the total variance that is due to the missing data."""
    observed = np.where(np.isinf(complete), np.inf, (complete + 1) / (complete + 3) * complete)
    return 1 / (
        share**2 / (count - 1) + np.where(np.isinf(observed), 0, 1 / observed / (1 - share))
    )
