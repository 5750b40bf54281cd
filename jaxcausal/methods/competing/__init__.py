"""Competing risks, overall and within a principal stratum (Long and Hudgens 2012)."""

from .api import principal_competing_risks
from .incidence import IncidenceFit, cumulative_incidence
from .result import CompetingRisksFit

__all__ = [
    "CompetingRisksFit",
    "IncidenceFit",
    "cumulative_incidence",
    "principal_competing_risks",
]
