"""Competing risks, overall and within a principal stratum (Long and Hudgens 2012)."""

from .incidence import IncidenceFit, cumulative_incidence
from .principal import principal_competing_risks
from .principal_fit import CompetingRisksFit

__all__ = [
    "CompetingRisksFit",
    "IncidenceFit",
    "cumulative_incidence",
    "principal_competing_risks",
]
