"""The weights as a pure function: each row's factors, multiplied over the visits so far.

Rows live in a grid of visits by subjects. Under `runtime.lanes_last`, every array may have one more
axis than the comments say.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ....frames.panel.panel import Panel
from ...glm.grouped import GroupedDesign
from ...glm.grouped_stack import Regressions, and_zero
from ...glm.problem import GlmFit


class Factors(eqx.Module):
    """Numerators, or denominators, of the weight models that have the same groups."""

    regressions: Regressions
    divide: bool = eqx.field(static=True)

    @classmethod
    def of(cls, panel: Panel, parts: Sequence[GroupedDesign], columns: int = 0) -> "Factors":
        return cls(Regressions.of(panel, parts, columns), parts[0].role == "denominator")

    def __call__(self, grid: Array, subjects: Array) -> tuple[Array, tuple[GlmFit, Array]]:
        """The flat grid times these factors; and the fits, with their factors by row."""

        def one(grid: Array, model: Regressions) -> tuple[Array, tuple[GlmFit, Array]]:
            part, cells = model.stack, model.cells
            weights = part.pooled(padded.at[model.subjects].get(mode="promise_in_bounds"))
            fit = part.fit(weights)
            against = (part.models.design * (1 - 2 * part.models.response)[:, None]) @ fit.theta
            # A row that takes no part may have a probability of 0.
            inverse = 1 + jnp.exp(jnp.where(weights > 0, against, 0.0))
            factors = part.unpool(inverse if self.divide else 1 / inverse)
            if subjects.ndim > 1:
                return grid.at[cells].multiply(factors, mode="drop"), (fit, factors)
            # The same, but its derivative keeps no copy of the whole grid for each model.
            product = grid.at[cells].get(mode="clip") * factors
            return grid.at[cells].set(product, mode="drop", unique_indices=True), (fit, factors)

        padded = and_zero(subjects)
        return lax.scan(one, grid, self.regressions)


class Weights(NamedTuple):
    raw: Array  # visit by subject
    fits: list[GlmFit]
    factors: list[Array]  # model by row


def weigh(shared: tuple[Sequence[Factors], int], subjects: Array) -> Weights:
    """`shared` has the factors and the number of visits; `subjects` are the subjects' weights."""
    parts, visits = shared
    grid, fits, factors = jnp.ones((visits * len(subjects), *subjects.shape[1:])), [], []
    for part in parts:
        grid, (fit, factor) = part(grid, subjects)
        fits.append(fit)
        factors.append(factor)

    # In place, as fresh memory for a chunk's grid costs more than the arithmetic.
    def accumulate(visit: Array, grid: Array) -> Array:
        return lax.dynamic_update_index_in_dim(grid, grid[visit] * grid[visit - 1], visit, 0)

    grid = lax.fori_loop(1, visits, accumulate, grid.reshape(visits, *subjects.shape))
    return Weights(grid, fits, factors)
