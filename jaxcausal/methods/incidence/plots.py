"""Step curves of cumulative incidence."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...inference.reporting.axes import COLOURS, legend, new_axes, percent, text
from ...inference.terms import label
from ...models.survival.events import Events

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
            time[0] = events.start or 0.0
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
