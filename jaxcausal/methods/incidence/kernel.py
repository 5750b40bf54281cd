"""The risks as a function of the units' weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...inference.kernel import Assumptions, Kernel, Result
from ...models.survival.product_limit import ProductLimit
from ...runtime.rows import Rows
from ...runtime.status import Status, fail_if


class _Details(NamedTuple):
    """For each term."""

    at_risk: Array
    followed: Array


class Risks(Kernel):
    limit: ProductLimit
    rows: Rows
    group: Array | np.ndarray
    cause: Array | np.ndarray
    step: Array | np.ndarray
    known: Array | np.ndarray  # whether follow-up reaches the term's time

    def __call__(self, weights: Array, assumptions: Assumptions) -> Result:
        by_row = self.rows.weights(weights)
        risk, total = self.limit.risks(by_row, self.limit.shape[0] - 1)
        at_risk, followed = self.limit.follow_up(self.limit.steps(jax.lax.stop_gradient(by_row)))
        return Result(
            jnp.where(self.known, risk[self.cause, self.group, self.step], jnp.nan),
            fail_if(total <= 0, Status.EMPTY_GROUP),
            _Details(at_risk[self.group, self.step], followed[self.group, self.step]),
        )

    def covariance(self, result: Result, weights: Array, assumptions: Assumptions) -> Array:
        steps = self.limit.steps(self.rows.weights(weights))
        sizes = self.rows.weights(jnp.ones_like(weights))
        variance = self.limit.variance(steps, sizes, weights, len(steps.risk))
        return variance[self.cause, self.group, self.step]

    def footprint(self) -> int:
        return self.limit.footprint() + len(self.step)
