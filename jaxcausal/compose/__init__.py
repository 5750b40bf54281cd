"""From a function of a sample, and the models that it fits, to a `Fit`."""

from .api import estimate
from .sample import Sample

__all__ = ["Sample", "estimate"]
