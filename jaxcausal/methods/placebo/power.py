"""`PlaceboPower`: a design's power over a grid, as in the paper's Figure 2."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...inference.reporting.axes import COLOURS, legend, log_axis, new_axes, text
from ...inference.reporting.display import Displayed, Page
from ...inference.terms import label
from ...options import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {
    "cohorts": "Number of external cohorts",
    "follow_up": "Person-time in each arm",
    "power": "Power",
    "placebo_follow_up": "Person-time of a placebo arm with the same power",
}


class PlaceboPower(Displayed):
    """What `PlaceboDesign.power` returns."""

    def __init__(
        self, table: pd.DataFrame, over: Sequence[str], title: str, facts: Mapping[str, str]
    ) -> None:
        self._table, self._over, self._title, self._facts = table, over, title, facts

    @property
    def table(self) -> pd.DataFrame:
        """A row for each point of the grid, method and efficacy `term`.

        `power` has the Monte Carlo standard error `std_error`. `placebo_follow_up` is the
        person-time of a real placebo arm that would give the same power beside the same active
        arm, and is infinite if none would. The `failed` trials count as not rejecting.
        """
        return self._table.copy()

    def plot(self, column: str = "power", *, ax: "Axes | None" = None) -> "Axes":
        """Plot "power" or "placebo_follow_up" against the first field that varies."""
        check_choice("column", column, ("power", "placebo_follow_up"))
        varying = [name for name in self._over if self._table[name].nunique() > 1]
        if not varying:
            raise ValueError("A plot needs a field that varies, as in power(cohorts=[10, 20, 50]).")
        ax, across = new_axes(ax), varying[0]
        table = self._table.sort_values(across, kind="stable")
        others = varying[1:] + (["term"] if table["term"].nunique() > 1 else [])
        methods = list(dict.fromkeys(table["method"]))
        for place, (_, series) in enumerate(table.groupby(others or "term", sort=False)):
            for method, rows in series.groupby("method", sort=False):
                names = [f"{name} = {label(rows[name].iloc[0])}" for name in others]
                names = [name.removeprefix("term = ") for name in names]
                names += [method] if len(methods) > 1 or not names else []
                ax.plot(
                    rows[across],
                    rows[column].replace(np.inf, np.nan),
                    "x--" if methods.index(method) else "o-",
                    color=COLOURS[place % len(COLOURS)],
                    markersize=5,
                    label=text(", ".join(names)),
                )
        if table[across].min() > 0 and table[across].max() >= 8 * table[across].min():
            log_axis(ax, "x")
            if table[across].nunique() <= 8:
                ax.set_xticks(table[across].unique())
        ax.set(xlabel=_LABELS.get(across, across), ylabel=_LABELS[column])
        legend(ax, 2)
        return ax

    def _page(self) -> Page:
        return Page(self._title, self._facts, self._table, ())
