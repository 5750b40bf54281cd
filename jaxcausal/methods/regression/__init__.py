"""Generalised linear models as an analysis of their own."""

from .api import regression

__all__ = ["regression"]
