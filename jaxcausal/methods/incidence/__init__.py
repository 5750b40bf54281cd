"""Cumulative incidence under competing risks (Aalen and Johansen 1978)."""

from .api import cumulative_incidence
from .result import AdjustedIncidenceFit, IncidenceFit, RestrictedMeanFit

__all__ = ["AdjustedIncidenceFit", "IncidenceFit", "RestrictedMeanFit", "cumulative_incidence"]
