"""Figures of risks and followers over visits, drawn from the diagnostics' tables."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pandas as pd

from ...inference.reporting.axes import COLOURS, legend, new_axes, percent, text
from ...inference.reporting.weights import place_ticks, split_arms
from ...inference.terms import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _lines(
    ax: "Axes", table: pd.DataFrame, title: str
) -> Iterator[tuple[list, pd.DataFrame, dict]]:
    """For each arm and regime: its places on the x axis, its rows and its style."""
    places = place_ticks(ax, list(table["visit"].unique()), title, spaced=True)
    arms = split_arms(table)
    for number, (arm, rows) in enumerate(arms):
        for place, (regime, part) in enumerate(rows.groupby("regime", sort=False)):
            style = {
                "color": COLOURS[place % len(COLOURS)],
                "linestyle": "--" if number < len(arms) - 1 else "-",
                "marker": "o" if len(places) == 1 else "",
                "label": ", ".join(filter(None, [arm, text(label(regime))])),
            }
            yield [places[visit] for visit in part["visit"]], part, style


def risks(curves: pd.DataFrame, title: str, level: float | None, ax: "Axes | None") -> "Axes":
    ax = new_axes(ax)
    for x, part, style in _lines(ax, curves, title):
        ax.plot(x, part["estimate"], **style)
        if level is not None:
            low, high = part["conf_low"], part["conf_high"]
            ax.fill_between(x, low, high, color=style["color"], alpha=0.13, linewidth=0)
    detail = "" if level is None else f" ({percent(level)} pointwise interval)"
    ax.set(ylabel=f"Cumulative risk{detail}", ylim=(0, None))
    legend(ax, 4)
    return ax


def followers(counts: pd.DataFrame, title: str, ax: "Axes | None") -> "Axes":
    ax = new_axes(ax)
    table = counts.stack().rename("subjects").reset_index()
    for x, part, style in _lines(ax, table, title):
        ax.plot(x, part["subjects"], **style)
    ax.set(ylabel="Subjects at risk who have kept to the regime", ylim=(0, None))
    legend(ax, 4)
    return ax
