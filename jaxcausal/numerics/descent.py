"""Minimising a loss that supplies its own derivatives, in parameters of order 1.

Each pass of a loop evaluates the loss once, at a trial point that is then accepted or pulled
back, so the lanes of a `vmap` stay in step. A minimum may lie at infinity. Nothing here is
differentiable.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .iteration import iterate
from .lanes import choose

_LONGEST_MOVE = 3.0  # of any parameter in one step


class Descent(NamedTuple):
    point: Array
    loss: Array
    gradient: Array
    inverse: Array  # of the Hessian, or an estimate of that
    direction: Array  # the next full step
    decrement: Array  # twice the fall in the loss that it should bring; infinite with no loss
    extra: Any = None


Test = Callable[[Descent], Array]


def unvisited(point: Array, inverse: Array, extra: Any = None) -> Descent:
    """A point at which the loss has yet to be evaluated."""
    zeros, infinity = jnp.zeros_like(point), jnp.asarray(jnp.inf, point.dtype)
    return Descent(point, infinity, zeros, inverse, zeros, infinity, extra)


def bfgs(
    evaluate: Callable[[Array], tuple[Array, Array]],
    start: Array,
    inverse: Array,
    *,
    until: Test,
    limit: Array | int,
) -> Descent:
    """At most `limit` evaluations of the loss and its gradient, from a given inverse Hessian."""

    def visit(here: Descent, move: Array) -> tuple[Descent, Array]:
        loss, gradient = evaluate(here.point + move)
        change = gradient - here.gradient
        curvature = jnp.sum(change * move)
        convex = curvature > -1e-8 * jnp.sum(here.gradient * move)
        gain, image = jnp.where(convex, 1 / curvature, 0.0), _times(here.inverse, change)
        tilt = gain * ((1 + gain * jnp.sum(change * image)) / 2 * move - image)
        inverse = here.inverse + tilt[:, None] * move + move[:, None] * tilt
        return _descent(here.point + move, loss, gradient, inverse), convex

    return _search(visit, unvisited(start, inverse), until, limit)


def newton(
    evaluate: Callable[[Array], tuple[Array, Array, Array, Any]],
    start: Array,
    extra: Any,
    *,
    until: Test,
    limit: Array | int,
) -> Descent:
    """`evaluate` also gives a positive definite inverse Hessian, and anything like `extra`."""

    def visit(here: Descent, move: Array) -> tuple[Descent, Array]:
        return _descent(here.point + move, *evaluate(here.point + move)), jnp.asarray(True)

    return _search(visit, unvisited(start, jnp.eye(len(start)), extra), until, limit)


def _search(
    visit: Callable[[Descent, Array], tuple[Descent, Array]],
    first: Descent,
    until: Test,
    limit: Array | int,
) -> Descent:
    def step(carry: tuple[Descent, Array]) -> tuple[Descent, Array]:
        here, length = carry
        move = length * here.direction
        there, curved = visit(here, move)
        slope, rise = -length * jnp.nan_to_num(here.decrement), there.loss - here.loss
        accept = (rise <= 1e-4 * slope + 1e-13 * jnp.abs(there.loss)) & (there.decrement < jnp.inf)
        # Where the loss bends downwards there is nothing to learn, so stride out of the region.
        onward = jnp.where(curved | (length == 0), 1.0, 3 * length)
        onward = jnp.minimum(onward, _LONGEST_MOVE / jnp.abs(there.direction).max())
        back = jnp.fmax(jnp.minimum(-slope / (2 * (rise - slope)), 0.5), 0.1)
        return choose(accept, there, here), jnp.where(accept, onward, back * length)

    return iterate(step, (first, jnp.zeros(())), until=lambda c: until(c[0]), limit=limit)[0]


def _descent(
    point: Array, loss: Array, gradient: Array, inverse: Array, extra: Any = None
) -> Descent:
    direction = -_times(inverse, gradient)
    decrement = jnp.abs(jnp.sum(gradient * direction))
    return Descent(point, loss, gradient, inverse, direction, decrement, extra)


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector, axis=1)
