"""An active-controlled trial and its external cohorts, as in Zhu et al., Section 3.1."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from ..inference.terms import term_name
from ..methods.placebo import PlaceboDesign
from ..methods.placebo.lines import Likelihood
from ..methods.placebo.trials import draw
from ..runtime.compiling import quick_jit
from ..runtime.settings import own_settings
from .result import Simulation

_draw = quick_jit(draw)


class PlaceboData(NamedTuple):
    cohorts: pd.DataFrame
    trial: pd.DataFrame


def counterfactual_placebo(size: int, *, seed: int = 0, **design: Any) -> Simulation:
    """Simulate `size` external cohorts and one trial.

    Further arguments are the fields of `PlaceboDesign`, and the data are the first trial of that
    design's `simulate` with the same seed. `data` is the pair `(cohorts, trial)`, so
    `jaxcausal.counterfactual_placebo(*data)` analyses it.
    """
    plan = PlaceboDesign(size, **design)
    with own_settings():
        sample = jax.device_get(_draw(plan._draw_stage(seed).shared, np.asarray(0))[0])
    cohorts = _counts(sample.cohort_events[:, :size], sample.cohort_time[:size])
    trial = _counts(sample.trial_events, float(plan.follow_up))
    trial.insert(0, "arm", pd.Categorical(list(plan._arms), list(plan._arms), ordered=True))
    truth = {"placebo_rate": float(sample.placebo_rate)}
    truth |= {term_name("efficacy", arm): efficacy for arm, efficacy in plan._arms.items()}
    truth |= {name: getattr(plan, name) for name in Likelihood.scales}
    return Simulation(
        PlaceboData(cohorts.rename_axis("cohort"), trial),
        pd.Series(truth, name="truth", dtype=float).rename_axis("term"),
    )


def _counts(events: np.ndarray, time: Any) -> pd.DataFrame:
    columns = {"outcome_events": events[0], "outcome_time": time}
    return pd.DataFrame(columns | {"marker_events": events[1], "marker_time": time})
