"""Controlled direct effects by inverse-probability weighting (Rosenblum et al. 2007)."""

from .point.api import direct_effect
from .result import DirectEffectFit
from .visits.api import longitudinal_direct_effect
from .visits.models import HazardModel
from .visits.result import LongitudinalDirectEffectFit

__all__ = [
    "DirectEffectFit",
    "HazardModel",
    "LongitudinalDirectEffectFit",
    "direct_effect",
    "longitudinal_direct_effect",
]
