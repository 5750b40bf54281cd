"""The look that all figures share. matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 0.8, "zorder": 1}
_USUAL_WIDTH = 5.0  # of the axes in a new figure, in inches


def new_axes(ax: "Axes | None", height: float = 4.0) -> "Axes":
    """The user's axes as they are, or new ones."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(value: object) -> str:
    """A name from the data as a label: never mathematics, and never hidden from a legend."""
    plain = str(value).replace("$", r"\$")
    return f" {plain}" if plain.startswith("_") else plain


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def log_axis(ax: "Axes", which: str) -> None:
    """Make the "x" or "y" axis logarithmic, with plain numbers. Call it after drawing."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    decades = np.ptp(np.log10(axis.get_view_interval()))
    if decades < 0.7:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    else:
        steps = (1, 1.5, 2, 3, 5, 7) if decades < 1.3 else (1, 2, 5) if decades < 3 else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def legend(ax: "Axes", columns: int = 3) -> None:
    """A legend above the axes, where it can cover no data. Narrow axes get fewer columns."""
    inches = ax.get_window_extent().width / ax.figure.dpi
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1.01),
        ncols=int(np.clip(round(columns * inches / _USUAL_WIDTH), 1, columns)),
        frameon=False,
        fontsize="small",
        borderaxespad=0,
    )
