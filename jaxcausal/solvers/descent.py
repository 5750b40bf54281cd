"""Minimising a loss that supplies its own derivatives, in parameters of order 1.

Each pass of a loop evaluates the loss once, at a trial point that is then accepted or pulled
back, so the loss is compiled once. A minimum may lie at infinity. Nothing here is differentiable.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..runtime.compaction import in_turns
from ..runtime.lanes import choose
from .iteration import iterate

_LONGEST_MOVE = 3.0  # of any parameter in one step
_GROUP = 16  # lanes at a time


class Descent(NamedTuple):
    point: Array
    loss: Array
    gradient: Array
    inverse: Array  # of the Hessian, or an estimate of that
    direction: Array  # the next full step
    decrement: Array  # twice the fall in the loss that it should bring; infinite with no loss
    extra: Any = None


def unvisited(point: Array, inverse: Array, extra: Any = None) -> Descent:
    """A point at which the loss has yet to be evaluated."""
    zeros, infinity = jnp.zeros_like(point), jnp.asarray(jnp.inf, point.dtype)
    return Descent(point, infinity, zeros, inverse, zeros, infinity, extra)


def newton(
    evaluate: Callable[[Array], tuple[Array, Array, Array, Any]],
    start: Array,
    extra: Any,
    *,
    tolerance: Array | float,
    limit: Array | int,
) -> Descent:
    """Until the decrement is within `tolerance`, in at most `limit` evaluations.

    `evaluate` gives the loss, its gradient, a positive definite inverse Hessian, and anything
    shaped like `extra`.
    """

    def step(carry: tuple[Descent, Array]) -> tuple[Descent, Array]:
        here, length = carry
        point = here.point + length * here.direction
        return _judged(here, _descent(point, *evaluate(point)), length, 1.0)

    first = (unvisited(start, jnp.eye(len(start)), extra), jnp.zeros(()))
    return iterate(step, first, until=lambda c: c[0].decrement <= tolerance, limit=limit)[0]


def bfgs(
    gradient: Callable[[Array, Any, Any], Array],
    start: Array,
    inverse: Array,
    own: Any,
    shared: Any,
    *,
    until: Callable[[Descent, Array, Any], Array],
) -> Descent:
    """From near a minimum and a guess at its inverse Hessian, with gradients alone.

    It evaluates `gradient(point, own, shared)` until `until(found, evaluations, shared)`; `own`
    and `shared` are as in `in_turns`. The loss is counted from the start, by the trapezoid rule.
    """

    def step(carry: tuple[Descent, Array, Array], own: Any, shared: Any) -> tuple[Any, Array]:
        here, length, steps = carry
        move = length * here.direction
        slopes = gradient(here.point + move, own, shared)
        change = slopes - here.gradient
        curvature, fall = jnp.sum(change * move), length * jnp.nan_to_num(here.decrement)
        convex = curvature > 1e-8 * fall
        gain, image = jnp.where(convex, 1 / curvature, 0.0), _times(here.inverse, change)
        tilt = gain * ((1 + gain * jnp.sum(change * image)) / 2 * move - image)
        inverse = here.inverse + tilt[:, None] * move + move[:, None] * tilt
        loss = jnp.where(length > 0, here.loss + curvature / 2 - fall, 0.0)
        # Where the loss bends downwards there is nothing to learn, so stride out of the region.
        onward = jnp.where(convex | (length == 0), 1.0, 3 * length)
        there = _descent(here.point + move, loss, slopes, inverse)
        found, length = _judged(here, there, length, onward)
        return (found, length, steps + 1), ~until(found, steps + 1, shared)

    first = (unvisited(start, inverse), jnp.zeros(()), jnp.zeros(()))
    return in_turns(step, first, jnp.asarray(True), own, shared, group=_GROUP)[0]


def _judged(
    here: Descent, there: Descent, length: Array, onward: Array | float
) -> tuple[Descent, Array]:
    """The point to go on from, by Armijo's test, and the share of its full step to try next."""
    slope, rise = -length * jnp.nan_to_num(here.decrement), there.loss - here.loss
    accept = (rise <= 1e-4 * slope + 1e-13 * jnp.abs(there.loss)) & (there.decrement < jnp.inf)
    onward = jnp.minimum(onward, _LONGEST_MOVE / jnp.abs(there.direction).max())
    back = jnp.fmax(jnp.minimum(-slope / (2 * (rise - slope)), 0.5), 0.1)
    return choose(accept, there, here), jnp.where(accept, onward, back * length)


def _descent(
    point: Array, loss: Array, gradient: Array, inverse: Array, extra: Any = None
) -> Descent:
    direction = -_times(inverse, gradient)
    decrement = jnp.abs(jnp.sum(gradient * direction))
    return Descent(point, loss, gradient, inverse, direction, decrement, extra)


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector, axis=1)
