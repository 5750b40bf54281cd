"""The bounds over time and over beta."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from ...inference.reporting.axes import COLOURS, GUIDE, legend, new_axes, percent, text
from ...inference.terms import label
from ...models.survival.events import Events

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def over_time(
    effect: pd.Series,
    bounds: tuple[pd.Series, pd.Series],
    interval: tuple[pd.Series, pd.Series],
    assumptions: Mapping[str, float],
    events: Events,
    level: float,
    ax: "Axes | None",
) -> "Axes":
    ax, times, blue = new_axes(ax), bounds[0].index, COLOURS[0]
    assumed = ", ".join(f"{name} = {value:.3g}" for name, value in assumptions.items())
    ax.plot(
        times, effect, "o-", color=blue, markersize=3, clip_on=False, label=f"Effect at {assumed}"
    )
    ax.fill_between(times, *bounds, color=blue, alpha=0.3, linewidth=0, label="Bounds")
    name = f"{percent(level)} uncertainty interval"
    ax.fill_between(times, *interval, color=blue, alpha=0.12, linewidth=0, label=name)
    ax.axhline(0, **GUIDE)
    ax.set(xlabel=text(events.time_name), ylabel="Risk difference, treated minus control")
    ax.margins(x=0)
    legend(ax, 3 if len(assumptions) == 1 else 2)
    return ax


def mark_ends(ax: "Axes", ends: pd.DataFrame, within: tuple[float, float], time: float) -> "Axes":
    """Add the estimates and intervals at infinite beta just outside the curve."""
    gap = 0.08 * (within[1] - within[0])
    places = [within[0] - gap, within[1] + gap]
    ax.vlines(places, ends["conf_low"], ends["conf_high"], color=COLOURS[0])
    ax.plot(places, ends["estimate"], "o", color=COLOURS[0], markerfacecolor="white")
    ticks = [tick for tick in ax.get_xticks() if within[0] <= tick <= within[1]]
    names = [name.replace("-", "\N{MINUS SIGN}") for name in ("-∞", *map(label, ticks), "∞")]
    ax.set_xticks([places[0], *ticks, places[1]], names)
    ax.set_xlim(places[0] - gap / 2, places[1] + gap / 2)
    ax.set_xlabel("beta: log odds ratio, stratum against protected")
    ax.set_ylabel(f"Risk difference by time {time:g}")
    return ax
