"""The effects of static and dynamic regimes over visits: TMLE, g-computation and weighting."""

from .api import longitudinal_effect
from .result import LongitudinalEffectFit

__all__ = ["LongitudinalEffectFit", "longitudinal_effect"]
