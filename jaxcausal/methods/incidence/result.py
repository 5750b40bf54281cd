"""The result of `cumulative_incidence`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...inference.analysis import Evaluation
from ...inference.fit import Fit, publish
from ...inference.reporting.display import Page
from ...models.survival.causes import find_causes
from ...models.survival.events import Events
from ...models.survival.late_entry import entry_warnings
from . import plots
from .limits import thinnest
from .terms import risk_analysis

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def fit_incidence(
    events: Events, at: np.ndarray | None, subject: str, variance: str, diagnostics: dict[str, Any]
) -> "IncidenceFit":
    found = risk_analysis(events, at, f"{subject} (Aalen-Johansen)", variance).solve()
    warnings = [*events.censoring.warnings, *([] if at is None else events.past_follow_up(at))]
    places = found.analysis.context[1]
    warnings += entry_warnings(events, places.group, places.time, thinnest(found))
    diagnostics = diagnostics | {"events": events.table(), "rows_censored": len(events.censored)}
    return publish(IncidenceFit, found, diagnostics, warnings)


class IncidenceFit(Fit):
    """What `cumulative_incidence` returns: a `Fit` that also has the whole curves."""

    def curves(self, level: float = 0.95) -> pd.DataFrame:
        """The step functions, whatever `at` was, with pointwise intervals.

        The columns are group (if any), cause, time, at_risk (weighted), and those of `summary`.
        """
        found = self._every_step
        events, (group, cause, _, time), _ = found.analysis.context
        table = {"group": pd.Index(events.groups)[group]} if events.group_name is not None else {}
        table |= {"cause": pd.Index(events.causes)[cause], "time": time}
        return pd.DataFrame(table | {"at_risk": found.details.at_risk} | found.columns(level))

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        cause: Any = None,
        level: float = 0.95,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Step curves with pointwise bands, for all causes or for those in `cause`.

        Given `terms`, a forest plot of those.
        """
        if terms is not None:
            return super().plot(terms, level=level, ax=ax)
        events, table = self._analysis.context[0], self.curves(level)
        if cause is not None:
            chosen = [events.causes[k - 1] for k in find_causes("cause", cause, events.causes)]
            table = table[table["cause"].isin(chosen)]
        return plots.steps(table, events, level, ax)

    def plot_causes(self, *, level: float = 0.95) -> list["Axes"]:
        """A new figure with a panel for each cause, as in Long and Hudgens's Figure 1."""
        return plots.panels(self.curves(level), self._analysis.context[0], level)

    def _page(self) -> Page:
        return with_censoring(self._analysis.context[0], super()._page())

    @cached_property
    def _every_step(self) -> Evaluation:
        own = self._analysis
        every = risk_analysis(own.context[0], None, own.estimand, own.variance, own.terms[0].df)
        return replace(every, inflation=own.inflation).solve()


def with_censoring(events: Events, page: Page) -> Page:
    """A printed result that also says what was taken as censored."""
    rows, copies = len(events.censored), events.units.frame.counts
    subjects = rows if copies is None else int(copies[events.censored].sum())
    facts = {"Data": page.facts["Data"], "Censored": events.censoring.describe(rows, subjects)}
    return page._replace(facts={**facts, **page.facts})
