"""The paper's Figure 1."""

from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from jax import Array

from ...inference.analysis import Evaluation
from ...inference.intervals import critical_value
from ...inference.kernel import Assumptions
from ...inference.reporting.axes import COLOURS, GUIDE, legend, log_axis, new_axes, percent, text
from ...inference.terms import SCALES
from ...runtime.compiling import quick_jit
from ...runtime.settings import own_settings
from .kernel import Placebo
from .limits import kernel_of
from .lines import LineFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, RED, GREEN, PURPLE, YELLOW = COLOURS[:5]
_SHAPES = "sD^v<>ph"


def linkage(
    found: Evaluation, cohorts: pd.DataFrame, trial: pd.DataFrame, level: float, ax: "Axes | None"
) -> "Axes":
    placebo = {name: column[0] for name, column in found.columns(level).items()}
    kernel, analysis, ax = kernel_of(found), found.analysis, new_axes(ax, 4.8)
    back = SCALES[kernel.rates.link].back
    factor = np.exp(-found.assumptions["marker_effect"])
    marker, variance = kernel.rates.estimate(kernel.trial.events[-1], kernel.trial.time[-1], factor)
    spread = critical_value(level) * np.sqrt(variance) * np.array([-1, 1])

    ends = np.append(cohorts["marker_estimate"].dropna(), marker + spread)
    grid = np.linspace(ends.min(), ends.max(), 101) + np.linspace(-0.04, 0.04, 101) * np.ptp(ends)
    with own_settings():
        drawn = _line(kernel, found.details, analysis.counts, grid, found.assumptions)
        line, variances = jax.device_get(drawn)
    multiple = critical_value(level, analysis.terms[0].df)
    half = multiple * np.sqrt(analysis.inflation * variances)
    band = "prediction band" if kernel.own_residual else "confidence band"
    shifted = f", shifted by {shift:g}" if (shift := float(found.assumptions["link_shift"])) else ""
    ax.plot(back(grid), back(line), color=GREEN, label=f"Fitted line{shifted}")
    ax.plot(back(grid), back(line - half), "--", color=GREEN, linewidth=1)
    ax.plot(
        back(grid),
        back(line + half),
        "--",
        color=GREEN,
        linewidth=1,
        label=f"{percent(level)} {band}",
    )

    # A cohort's area grows with the precision of its outcome, within limits that keep all legible.
    cohorts = cohorts.dropna(subset=["outcome_rate", "marker_rate"])
    precision = 1 / cohorts["outcome_variance"]
    area = (12 + 110 * precision / precision.max()) * min(1, 5 / np.sqrt(len(cohorts)))
    ax.scatter(
        cohorts["marker_rate"],
        cohorts["outcome_rate"],
        area,
        color=BLUE,
        alpha=0.75,
        linewidths=0,
        label="External cohorts",
        zorder=2,
    )

    x = back(marker)
    ax.vlines(x, placebo["conf_low"], placebo["conf_high"], color=RED, linewidth=2, zorder=3)
    ax.plot(x, placebo["estimate"], "o", color=RED, label="Counterfactual placebo", zorder=4)
    for place, (arm, rate) in enumerate(trial["outcome_rate"].items()):
        name = f"Arm {text(arm)}" if rate else f"Arm {text(arm)} (no events; not shown)"
        ax.plot(
            x, rate or np.nan, _SHAPES[place % len(_SHAPES)], color=PURPLE, label=name, zorder=4
        )
    log_axis(ax, "x")
    log_axis(ax, "y")

    floor, left = ax.get_ylim()[0], ax.get_xlim()[0]
    guide = np.array([[x, x, left], [floor, placebo["estimate"], placebo["estimate"]]])
    ax.plot(*guide, ":", scalex=False, scaley=False, **GUIDE)
    on_axis = {"color": YELLOW, "clip_on": False, "zorder": 5, "scalex": False, "scaley": False}
    ax.plot(back(marker + spread), [floor, floor], linewidth=2, **on_axis)  # type: ignore
    ax.plot(x, floor, "o", label="Trial's marker", **on_axis)  # type: ignore
    ax.set_xlabel("Marker incidence (events per unit of person-time)")
    ax.set_ylabel("Outcome incidence (events per unit of person-time)")
    legend(ax)
    return ax


@quick_jit
def _line(
    kernel: Placebo, fit: LineFit, weights: Array, grid: Array, assumptions: Assumptions
) -> tuple[Array, Array]:
    """The prediction at each marker, were it as precise as the trial's; and the line's variance."""
    variance = kernel.marker(kernel.trial.events[-1], assumptions)[1]
    predict = jax.value_and_grad(kernel.line.predict)
    line, slopes = jax.vmap(lambda marker: predict(fit.parameters, marker, variance))(grid)
    variances = (slopes @ fit.covariance * slopes).sum(axis=1)
    own = jax.vmap(lambda marker: kernel.trial_variance(fit, weights, marker, variance))(grid)
    return line + assumptions["link_shift"], variances + own
