"""The instrumental-variable rate ratio (Cain et al. 2009)."""

from .api import iv_rate_ratio
from .result import InstrumentFit

__all__ = ["InstrumentFit", "iv_rate_ratio"]
