"""Counterfactual placebo incidence and efficacy from an exposure marker (Zhu et al.)."""

from .api import counterfactual_placebo
from .design import PlaceboDesign
from .power import PlaceboPower
from .result import PlaceboFit

__all__ = ["PlaceboDesign", "PlaceboFit", "PlaceboPower", "counterfactual_placebo"]
