"""The papers' data-generating processes, each with its true values."""

from .competing import competing_risks
from .iv import instrumented_cohort
from .placebo import counterfactual_placebo
from .result import Simulation

__all__ = ["Simulation", "competing_risks", "counterfactual_placebo", "instrumented_cohort"]
