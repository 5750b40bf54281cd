"""The root of a user's equations, or the maximum of their likelihood, under any weights."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...inference.kernel import Assumptions, Kernel, Result
from ...runtime.frozen import Frozen
from ...runtime.padding import Held
from ...runtime.rows import Rows
from ...solvers.problem import Solution
from ...solvers.roots import find_root, maximize


class EquationsKernel(Kernel):
    function: Frozen = eqx.field(static=True)
    likelihood: bool = eqx.field(static=True)
    model_based: bool = eqx.field(static=True)
    table: list[Array]
    rows: Rows
    start: Held | Solution

    def __call__(self, weights: Array, assumptions: Assumptions) -> Result:
        args = (self.table, self.rows.weights(weights), dict(assumptions))
        function = self.function
        row_equations = jax.grad(function) if self.likelihood else function
        total = _summed(function)
        magnitude = _summed(lambda *given: jax.tree.map(jnp.abs, row_equations(*given)))
        solve = maximize if self.likelihood else find_root
        solution = solve(total, self.start, args, magnitude=magnitude)
        height = total(solution.value, args) if self.likelihood else None
        return Result(solution.value, solution.status, (solution, height))

    def warmed(self, details: tuple[Solution, Any]) -> Kernel:
        return replace(self, start=details[0])

    def covariance(self, result: Result, weights: Array, assumptions: Assumptions) -> Array | None:
        return result.details[0].inverse if self.model_based else None

    def footprint(self) -> int:
        parameters = len(self.start.value if isinstance(self.start, Solution) else self.start)
        return len(self.table[0]) * (parameters + 2) ** 2


def _summed(function: Callable[..., Any]) -> Callable[[Array, Any], Array]:
    """A row's function as a weighted sum over the rows."""

    def total(x: Array, args: Any) -> Array:
        table, weights, assumptions = args
        values = jax.vmap(function, (None, 0, None))(x, table, assumptions)
        if isinstance(values, list):  # summed before they are joined, which saves a large copy
            return jnp.concatenate([weights @ part for part in values])
        return weights @ values

    return total
