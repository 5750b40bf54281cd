"""Principal stratification for a partly controlled treatment (Frangakis et al. 2004)."""

from .api import longitudinal_principal_effect
from .moments import principal_moments
from .region import principal_joint_region
from .result import PrincipalEffectFit

__all__ = [
    "PrincipalEffectFit",
    "longitudinal_principal_effect",
    "principal_joint_region",
    "principal_moments",
]
