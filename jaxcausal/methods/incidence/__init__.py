"""Cumulative incidence under competing risks (Aalen and Johansen 1978)."""

from .api import cumulative_incidence
from .result import IncidenceFit

__all__ = ["IncidenceFit", "cumulative_incidence"]
