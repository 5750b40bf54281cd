"""The papers' data-generating processes, each with its true values."""

from .competing import competing_risks
from .direct import mediated_trial, mira
from .iv import instrumented_cohort
from .longitudinal import treated_cohort
from .placebo import counterfactual_placebo
from .principal import needle_exchange
from .result import Simulation

__all__ = [
    "Simulation",
    "competing_risks",
    "counterfactual_placebo",
    "instrumented_cohort",
    "mediated_trial",
    "mira",
    "needle_exchange",
    "treated_cohort",
]
