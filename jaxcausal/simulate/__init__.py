"""The papers' data-generating processes, each with its true values."""

from .iv import instrumented_cohort
from .result import Simulation

__all__ = ["Simulation", "instrumented_cohort"]
