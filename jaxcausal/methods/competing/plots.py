"""Step curves of cumulative incidence, and the bounds over time and over beta."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...inference.reporting.axes import COLOURS, GUIDE, legend, new_axes, percent, text
from ...inference.terms import label
from .events import Events

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES = ("-", "--", "-.", ":")
_PANELS_ACROSS = 3


def steps(table: pd.DataFrame, events: Events, level: float, ax: "Axes | None") -> "Axes":
    """Colour shows the group, or the cause if there are no groups."""
    ax = new_axes(ax)
    causes = table["cause"].unique()
    _draw_steps(ax, table, events)
    of = f" of {_cause(causes[0])}" if len(causes) == 1 else ""
    ax.set_ylabel(f"Cumulative incidence{of} ({percent(level)} bands)")
    legend(ax, 3 if events.group_name is None or len(causes) == 1 else min(len(causes), 3))
    return ax


def panels(table: pd.DataFrame, events: Events, level: float) -> list["Axes"]:
    across = min(len(events.causes), _PANELS_ACROSS)
    down = -(-len(events.causes) // across)
    figure: Any = new_axes(None).figure
    figure.clear()
    figure.set_size_inches(0.4 + 3.2 * across, 0.3 + 3.0 * down)
    axes = []
    for number, cause in enumerate(events.causes):
        ax = figure.add_subplot(down, across, number + 1)
        ax.spines[["top", "right"]].set_visible(False)
        _draw_steps(ax, table[table["cause"] == cause], events)
        letter = f"({chr(ord('a') + number)}) " if len(events.causes) <= 26 else ""
        ax.set_title(f"{letter}{_cause(cause)}", loc="left", fontsize="medium")
        if number % across == 0:
            ax.set_ylabel(f"Cumulative incidence ({percent(level)} bands)")
        axes.append(ax)
    if events.group_name is not None:
        entries = axes[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside upper center", ncols=4, frameon=False)
    return axes


def _draw_steps(ax: "Axes", table: pd.DataFrame, events: Events) -> None:
    grouped, several = events.group_name is not None, table["cause"].nunique() > 1
    by_cause = [rows for _, rows in table.groupby("cause", sort=False)]
    for number, rows in enumerate(by_cause):
        curves = list(rows.groupby("group", sort=False)) if grouped else [(None, rows)]
        for place, (group, curve) in enumerate(curves):
            colour = COLOURS[(place if grouped else number) % len(COLOURS)]
            style = _STYLES[(number if several else place) % len(_STYLES)]
            words = [_group(events, group)] * grouped
            words += [_cause(curve["cause"].iloc[0])] * (several or not grouped)
            time, risk, low, high = (
                np.append(0.0, curve[c]) for c in ("time", "estimate", "conf_low", "conf_high")
            )
            ax.step(time, risk, where="post", color=colour, linestyle=style, label=", ".join(words))
            # Before its first event a curve's exact limit would only hide the others.
            high = np.where(risk > 0, high, 0.0)
            ax.fill_between(time, low, high, step="post", color=colour, alpha=0.15, linewidth=0)
    ax.set_xlabel(text(events.time_name))
    ax.set_ylim(bottom=0)
    ax.margins(x=0)


def _cause(cause: Any) -> str:
    return text(cause) if isinstance(cause, str) else f"cause {label(cause)}"


def _group(events: Events, group: Any) -> str:
    return text(group if isinstance(group, str) else f"{events.group_name} = {label(group)}")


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
