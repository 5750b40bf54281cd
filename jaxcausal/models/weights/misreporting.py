"""Risks that allow for over-reporting of a binary treatment or mediator.

If a share m of those who report level 1 are truly at level 0, whatever their outcome and
covariates, the risk at the reported level 1 is (1 - m) times the true one plus m times that at 0.
"""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ...runtime.padding import AnyArray

_ROUNDING = 1e-9
_EDGE = 1e-8  # from 0 or 1: near enough to rank as either, and a ratio over it is still a number


class Misreports(eqx.Module):
    loadings: AnyArray  # arm by parameter: whether it is a part of that arm's share
    names: tuple[str, ...] = eqx.field(static=True)  # of the parameters
    resampled: bool = eqx.field(static=True)

    def shares(self, assumptions: Mapping[str, Array]) -> Array:
        """By arm."""
        return self.loadings @ jnp.stack([assumptions[name] for name in self.names])

    def corrected(self, means: Array, assumptions: Mapping[str, Array], binary: bool) -> Array:
        """The means at the true levels. Their last axes are the arms and the two levels."""
        share, known = self.shares(assumptions), jnp.isfinite(means)
        absent, reported = jnp.unstack(jnp.where(known, means, 0.0), axis=-1)
        true = unmixed(reported, absent, share)
        if binary:
            true = self.bounded(true, (share > 0) & outside(true))
        usable = known[..., 1] & (known[..., 0] | (share == 0)) & (share < 1)
        return jnp.stack([means[..., 0], jnp.where(usable, true, jnp.nan)], axis=-1)

    def bounded(self, risks: Array, refuted: Array) -> Array:
        """NaN where the data refute the share; or, in a replicate, the nearest possible risk."""
        edge = jnp.clip(risks, _EDGE, 1 - _EDGE) if self.resampled else jnp.nan
        return jnp.where(refuted, edge, risks)


def unmixed(reported: Array, absent: Array, share: Array) -> Array:
    """(reported - share absent) / (1 - share), which is exactly `reported` if the two are equal.

    A share of 1 or more gives an arbitrary finite number.
    """
    return reported + share / jnp.where(share < 1, 1 - share, 1.0) * (reported - absent)


def outside(risks: Array) -> Array:
    return (risks < -_ROUNDING) | (risks > 1 + _ROUNDING)
