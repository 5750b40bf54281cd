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
    from .methods.equations import m_estimate, max_likelihood
    from .methods.iv import iv_rate_ratio
    from .methods.regression import regression
    from .numerics.status import Status

__version__ = "0.1.0"

__all__ = [
    "Bootstrap",
    "Curve",
    "DataError",
    "EstimationError",
    "EstimationWarning",
    "Fit",
    "Pooled",
    "Status",
    "datasets",
    "iv_rate_ratio",
    "m_estimate",
    "max_likelihood",
    "pool",
    "regression",
    "simulate",
    "split_follow_up",
]
