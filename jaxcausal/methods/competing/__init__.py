"""Competing risks within a principal stratum (Long and Hudgens 2012)."""

from .api import principal_competing_risks
from .result import CompetingRisksFit

__all__ = ["CompetingRisksFit", "principal_competing_risks"]
