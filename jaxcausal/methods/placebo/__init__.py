"""Counterfactual placebo incidence and efficacy from an exposure marker (Zhu et al.)."""

from .design import PlaceboDesign
from .estimate import counterfactual_placebo
from .fit import PlaceboFit
from .power import PlaceboPower

__all__ = ["PlaceboDesign", "PlaceboFit", "PlaceboPower", "counterfactual_placebo"]
