"""Figures of weights, balance and positivity, drawn from the diagnostics' tables."""

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..terms import label
from .axes import COLOURS, GUIDE, legend, log_axis, new_axes, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 12


def split_arms(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """The table's parts by arm or by subgroup, each with its name."""
    for title in {"arm", "subgroup"} & set(table):
        parts = table.groupby(title, sort=False)
        return [(f"{title.capitalize()} {text(label(key))}", part) for key, part in parts]
    return [("", table)]


def place_ticks(
    ax: "Axes", values: Sequence[Any], title: str, *, spaced: bool = False
) -> dict[Any, float]:
    """Label the x axis, and say where each value stands: at itself if `spaced`, else evenly."""
    spaced = spaced and all(isinstance(value, Real) for value in values)
    places = dict(zip(values, values if spaced else range(len(values)), strict=True))
    shown = list(values)[:: -(-len(values) // _MOST_TICKS)]
    ax.set_xticks([places[value] for value in shown], [text(label(value)) for value in shown])
    ax.set_xlabel(text(title))
    return places


def weights(summary: pd.DataFrame, title: str, ax: "Axes | None") -> "Axes":
    ax = new_axes(ax)
    across, table = summary.index.names[-1], summary.reset_index()
    arms = split_arms(table)
    # An arm may lack a level, so the fullest arm gives the order.
    fullest = max((part for _, part in arms), key=len)
    places = place_ticks(ax, list(dict.fromkeys([*fullest[across], *table[across]])), title)
    width = min(9.0, 130 / len(table))
    for number, (name, part) in enumerate(arms):
        x = np.array([places[value] for value in part[across]]) + 0.6 / len(arms) * (
            number - (len(arms) - 1) / 2
        )
        colour = COLOURS[number % len(COLOURS)]
        ax.vlines(x, part["min"], part["max"], color=colour, linewidth=0.8)
        ax.vlines(x, part["p25"], part["p75"], color=colour, linewidth=width, label=name)
        ax.plot(x, part["mean"], "o", color="black", markerfacecolor="white", markersize=3.5)
        cut = (part["truncated"] > 0).to_numpy()
        ax.plot(x[cut], part["raw_max"][cut], "x", color=colour)
    ax.plot([], [], "o", color="black", markerfacecolor="white", markersize=3.5, label="Mean")
    if table["truncated"].any():
        ax.plot([], [], "x", color="black", label="Largest before truncation")
    ax.axhline(1, **GUIDE)
    ax.set(ylabel="Weight (quartiles and range)", xlim=(-0.6, len(places) - 0.4))
    log_axis(ax, "y")
    legend(ax, 4)
    return ax


def balance(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    if table.empty:
        raise ValueError("The weight model has no covariate that varies, so there is no balance.")
    sizes = table.abs().replace(np.inf, np.nan)
    means = sizes.groupby("covariate", sort=False).mean().sort_values("unweighted")
    ax = new_axes(ax, 1.4 + 0.22 * len(means))
    rows = means.index.get_indexer(sizes.index.get_level_values("covariate"))
    several = len(sizes) > len(means)
    for kind, colour, marker, shift in zip(sizes, COLOURS[1::-1], "so", (0.17, -0.17), strict=True):
        if several:
            ax.plot(sizes[kind], rows + shift, ".", color=colour, alpha=0.35, markersize=3)
        y = np.arange(len(means)) + shift * several
        ax.plot(means[kind], y, marker, color=colour, markersize=4.5, label=kind.capitalize())
    ax.axvline(0.1, linestyle="--", **GUIDE)
    ax.set_yticks(range(len(means)), [text(name) for name in means.index], fontsize="small")
    detail = "\n(each group, and their mean)" if several else ""
    ax.set(xlabel=f"Absolute standardised difference{detail}", ylim=(-0.7, len(means) - 0.3))
    legend(ax)
    return ax


def overlap(
    probabilities: pd.Series,
    observed: pd.Series,
    counts: np.ndarray | None,
    what: str,
    ax: "Axes | None",
) -> "Axes":
    ax = new_axes(ax)
    values, has = probabilities.to_numpy(), observed.to_numpy() == 1
    counts = np.ones(len(values)) if counts is None else counts
    edges = np.linspace(0, 1, 51)
    names = (f"Rows with {text(what)}", "Other rows")
    for rows, colour, name in zip((has, ~has), COLOURS, names, strict=False):
        rows = rows & ~np.isnan(values)
        heights = np.histogram(values[rows], edges, weights=counts[rows])[0]
        ax.stairs(
            heights,
            edges,
            fill=True,
            facecolor=(colour, 0.3),
            edgecolor=colour,
            linewidth=1,
            label=name,
        )
    ax.set(xlabel=f"Fitted probability of {text(what)}", ylabel="Rows", xlim=(0, 1))
    legend(ax)
    return ax
