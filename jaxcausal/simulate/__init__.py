"""The papers' data-generating processes, each with its true values."""

from .result import Simulation

__all__ = ["Simulation"]
