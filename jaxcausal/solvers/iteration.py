"""The only module that imports jaxopt: bounded loops, and first-order descent."""

import warnings
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from ..runtime.lanes import choose

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", message=".*no longer maintained.*")
    import jaxopt
    from jaxopt import loop

State = TypeVar("State")


def iterate(
    step: Callable[[State], State],
    state: State,
    *,
    until: Callable[[State], Array],
    limit: ArrayLike,
) -> State:
    """Apply `step` until the state passes the test, at most `limit` times."""
    return loop.while_loop(lambda s: ~until(s), step, state, maxiter=limit, jit=True)


def descend(loss: Callable[[Array], Array], start: Array, steps: Array) -> Array:
    """The best point that optax's Adam visits.

    Adam's steps do not shrink with the gradient, so it crosses the plateaus that stop Newton.
    """
    size = jnp.maximum(jnp.abs(start), 1.0)
    adam = optax.adam(lambda step: 0.2 * 0.99**step, b2=0.9, eps=1e-100)
    solver = jaxopt.OptaxSolver(lambda u: loss(u * size), adam, implicit_diff=False, jit=False)

    def step(carry: tuple) -> tuple:
        point, state, best, lowest = carry
        moved, state = solver.update(point, state)
        best, lowest = choose(state.value < lowest, (point, state.value), (best, lowest))
        return jnp.where(jnp.isfinite(moved).all(), moved, best), state, best, lowest

    # The nudge breaks the symmetry of a start that sits exactly on a saddle.
    first = start / size + 0.01 * jnp.cos(jnp.arange(start.size))
    carry = (first, solver.init_state(first), first, jnp.asarray(jnp.inf))
    best = iterate(
        step, carry, until=lambda c: ~jnp.isfinite(c[1].error) & (c[1].iter_num > 0), limit=steps
    )[2]
    return jnp.where(steps > 0, best * size, start)
