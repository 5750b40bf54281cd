"""From one weight per independent unit to one per row."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .padding import pad


class Rows(eqx.Module):
    """Rows padded to their bucket. A padding row always gets a weight of 0."""

    unit: Array | None  # None where each row is its own unit
    multiplier: Array | None

    @classmethod
    def of(cls, unit: np.ndarray | None, *multipliers: np.ndarray | None) -> "Rows":
        """`unit` is each row's unit. The multipliers are fixed weights by row."""
        given = [m for m in multipliers if m is not None]
        if unit is not None:
            given.append(np.ones(len(unit)))
        return cls(
            None if unit is None else pad(unit.astype(np.int32)),
            pad(np.prod(given, axis=0, dtype=float)) if given else None,
        )

    def weights(self, unit_weights: Array) -> Array:
        weights = jnp.asarray(unit_weights)
        if self.unit is not None:
            weights = weights.at[self.unit].get(mode="promise_in_bounds")
        return weights if self.multiplier is None else weights * self.multiplier
