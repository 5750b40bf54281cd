"""TMLE's targeting step: the intercept that makes the followers' weighted residuals sum to 0.

Arrays are row by lane.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...models.glm.families import expit
from ...runtime.safe import detached
from ...runtime.status import Status
from ...solvers.implicit import attach
from ...solvers.iteration import iterate

_LOGIT = 150.0  # no log odds need be larger, and the product of two such odds is finite
_LONGEST = 8.0  # step
_TOLERANCE = 1e-7  # on the last step, which is taken and leaves about its square
_STEPS = 100


class Shift(NamedTuple):
    value: Array  # 0 where the intercept is infinite
    limit: Array  # -1 with no events, 1 with only events, and otherwise 0
    status: Array


def total(values: Array) -> Array:
    """The sum over rows. On a CPU this product is many times as fast as `sum`."""
    return jnp.ones(len(values)) @ values


def limit_of(events: Array, others: Array) -> Array:
    """The sign of an infinite intercept, from the totals of the response and of its complement."""
    return jnp.where(events > 0, jnp.where(others > 0, 0, 1), jnp.where(others > 0, -1, 0))


def shift(logits: Array, response: Array, weights: Array, differentiable: bool) -> Shift:
    """With no followers the intercept is 0. Only a single lane can be `differentiable`."""
    events, others = total(weights * response), total(weights * (1 - response))
    finite = (events > 0) & (others > 0)
    odds = jnp.exp(jnp.clip(logits, -_LOGIT, _LOGIT))
    value, slope, solved = _solve(*detached((odds, weights, events, others, finite)))
    if differentiable:

        def equation(value: Array) -> Array:
            return jnp.where(finite, total(weights * (expit(logits + value) - response)), value)

        # Where separation has fitted every follower exactly, the equation says nothing.
        flat = ~(slope > 1e-12 * detached(events + others))
        value = attach(equation, value, jnp.where(finite & ~flat, 1 / slope, 0.0)[None])
    status = jnp.where(solved, Status.OK, Status.NOT_CONVERGED).astype(jnp.int32)
    return Shift(value, limit_of(events, others), status)


def _solve(
    odds: Array, weights: Array, events: Array, others: Array, finite: Array
) -> tuple[Array, Array, Array]:
    """The intercept, the slope of its equation, and whether it was found.

    Newton's method is applied to the log odds of the mean fitted value, which are nearly linear in
    the intercept. A step that leaves the bracket of the root bisects it instead.
    """

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        value, low, high, _, done = state
        against = 1 / (1 + odds * jnp.exp(value))
        fitted = weights * odds * against
        mean, slope = total(fitted) * jnp.exp(value), total(fitted * against) * jnp.exp(value)
        rest = total(weights * against)
        gap = jnp.log(mean / events * others / rest)
        move = jnp.clip(-gap / (slope * (1 / mean + 1 / rest)), -_LONGEST, _LONGEST)
        move = jnp.where(jnp.abs(gap) < 1e-11, 0.0, move)
        low, high = jnp.where(gap < 0, value, low), jnp.where(gap > 0, value, high)
        close = jnp.abs(move) < _TOLERANCE
        inside = close | ((value + move > low) & (value + move < high))
        onward = jnp.where(inside, value + move, (low + high) / 2)
        return jnp.where(done, value, onward), low, high, slope, done | close

    zeros = jnp.zeros_like(events)
    first: tuple[Array, ...] = (zeros, zeros - _LOGIT, zeros + _LOGIT, zeros, ~finite)
    value, _, _, slope, done = iterate(step, first, until=lambda s: s[-1].all(), limit=_STEPS)
    return value, slope, done
