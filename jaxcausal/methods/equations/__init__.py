"""The user's own estimating equations and likelihoods."""

from .api import m_estimate, max_likelihood

__all__ = ["m_estimate", "max_likelihood"]
