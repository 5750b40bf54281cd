"""`PlaceboFit`: a fit with the paper's figure and a leave-one-cohort-out check."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ...errors import EstimationError, warn
from ...inference.bootstrap.result import Bootstrap
from ...inference.fit import Fit
from ...options import few
from ...runtime.status import Status
from .figure import linkage
from .limits import kernel_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Tables(NamedTuple):
    cohorts: pd.DataFrame
    trial: pd.DataFrame


class PlaceboFit(Fit):
    """What `counterfactual_placebo` returns. Its units are the cohorts.

    The trial is not a unit, so `influence` holds the cohorts' share of the variance alone.
    `bootstrap` resamples the cohorts and redraws the trial's counts, and for `target="trial"`
    its residual; given `indices`, it holds the trial fixed.
    """

    def leave_one_out(self, level: float = 0.95) -> pd.DataFrame:
        """Refit without each cohort in turn.

        There is a row for each `cohort` left out and each `term`, with the columns of `summary`,
        the estimate's `change` from the full fit, and whether the refit is on the `boundary`.
        """
        analysis, size = self._analysis, len(self.units)
        if size < 4:
            raise EstimationError("Leaving a cohort out needs at least 4, so that 3 remain.")
        terms = [replace(term, df=term.df - 1) for term in analysis.terms]
        parameters = slice(len(kernel_of(self._found).trial.events), None)
        units: Any = analysis.units
        tables, failed = [], []
        for place, cohort in enumerate(self.units):
            others = replace(units, counts=np.where(np.arange(size) == place, 0.0, 1.0))
            found = replace(analysis, units=others, terms=terms).evaluate()
            if found.status != Status.OK:
                failed.append(cohort)
            table = {"cohort": [cohort] * len(terms), "term": analysis.names}
            table |= found.columns(level)
            table["change"] = found.values - self._found.values
            table["boundary"] = cohort not in failed and np.isnan(found.errors[parameters]).any()
            tables.append(pd.DataFrame(table))
        if failed:
            warn(f"There is no estimate without cohort {few(failed)}.")
        return pd.concat(tables, ignore_index=True)

    def bootstrap(self, replicates: int | None = None, **options: Any) -> Bootstrap:
        """As `Fit.bootstrap`, redrawing the trial's counts too unless `indices` are given."""
        fit = Fit(self._found, self._diagnostics)
        if options.get("indices") is not None:
            note = (
                "The given indices resample the cohorts alone, so these intervals leave out the "
                "trial's own sampling error."
            )
            fit = Fit(self._found, {"warnings": [*self._diagnostics["warnings"], note]})
        return fit.bootstrap(replicates, **options)

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """The cohorts, the fitted line with its band, and the trial's place on it.

        Given `terms`, it is their forest plot instead.
        """
        if terms is not None:
            return super().plot(terms, level=level, ax=ax)
        tables: Tables = self._analysis.context
        return linkage(self._found, tables.cohorts, tables.trial, level, ax)
