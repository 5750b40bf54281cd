"""The effect of a treatment at one time point, by weighting, standardisation or both."""

from .api import treatment_effect
from .result import TreatmentEffectFit

__all__ = ["TreatmentEffectFit", "treatment_effect"]
