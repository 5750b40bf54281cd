"""Causal estimators for trials and cohorts, written as pure JAX functions.

The public names are those in `__all__` here, in `jaxcausal.datasets` and in `jaxcausal.simulate`.
"""

import warnings as _warnings

# SciPy adds warning filters as it is imported, and importing jaxcausal is to change none.
with _warnings.catch_warnings():
    from . import datasets, simulate
    from .errors import DataError, EstimationError, EstimationWarning
    from .frames.follow_up import split_follow_up
    from .inference.bootstrap import Bootstrap
    from .inference.curve import Curve
    from .inference.fit import Fit
    from .inference.pooling import Pooled, pool
    from .methods.competing import (
        CompetingRisksFit,
        IncidenceFit,
        cumulative_incidence,
        principal_competing_risks,
    )
    from .methods.equations import m_estimate, max_likelihood
    from .methods.iv import InstrumentFit, iv_rate_ratio
    from .methods.placebo import PlaceboDesign, PlaceboFit, PlaceboPower, counterfactual_placebo
    from .methods.regression import regression
    from .numerics.status import Status

__version__ = "0.1.0"

__all__ = [
    "Bootstrap",
    "CompetingRisksFit",
    "Curve",
    "DataError",
    "EstimationError",
    "EstimationWarning",
    "Fit",
    "IncidenceFit",
    "InstrumentFit",
    "PlaceboDesign",
    "PlaceboFit",
    "PlaceboPower",
    "Pooled",
    "Status",
    "counterfactual_placebo",
    "cumulative_incidence",
    "datasets",
    "iv_rate_ratio",
    "m_estimate",
    "max_likelihood",
    "pool",
    "principal_competing_risks",
    "regression",
    "simulate",
    "split_follow_up",
]
