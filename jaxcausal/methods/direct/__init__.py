"""Controlled direct effects by inverse-probability weighting (Rosenblum et al. 2007)."""

from .longitudinal import longitudinal_direct_effect
from .models import HazardModel, WeightModel
from .point.api import direct_effect
from .result import DirectEffectFit, LongitudinalDirectEffectFit

__all__ = [
    "DirectEffectFit",
    "HazardModel",
    "LongitudinalDirectEffectFit",
    "WeightModel",
    "direct_effect",
    "longitudinal_direct_effect",
]
