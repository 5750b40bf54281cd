"""Inverses of small matrices, by Gauss-Jordan elimination in plain array operations.

Use these, and not `jnp.linalg`, in anything that may run under `vmap`. On a CPU, jaxlib's
batched LAPACK calls wait for the thread pool that they run in, so as many of them at once as
there are cores hang for good (seen with jaxlib 0.10.2 on two cores).
"""

import jax.numpy as jnp
from jax import Array, lax


def _sweep(matrix: Array, k: Array, pivot: Array) -> Array:
    """Exchange the roles of variable k and equation k."""
    here = jnp.arange(len(matrix)) == k
    row = jnp.where(here, 1.0, matrix[k]) / pivot
    column = jnp.where(here, -1.0, matrix[:, k])
    return jnp.where(here | here[:, None], 0.0, matrix) - column[:, None] * row


def invert_positive(matrix: Array) -> Array:
    """The inverse of a positive definite matrix."""
    return lax.fori_loop(0, len(matrix), lambda k, a: _sweep(a, k, a[k, k]), matrix)


def invert_as_positive(matrix: Array, floor: Array | float) -> tuple[Array, Array]:
    """The inverse of a symmetric matrix made positive definite, and its lowest pivot before that.

    The pivots are raised as Gill and Murray do, which leaves a positive definite matrix alone
    unless they are below `floor`.
    """
    place = jnp.arange(len(matrix))
    bound = jnp.maximum(jnp.abs(matrix).max(), floor)

    def step(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        a, lowest = carry
        needed = jnp.max(jnp.where(place > k, a[k], 0.0) ** 2) / bound
        pivot = jnp.maximum(jnp.maximum(jnp.abs(a[k, k]), needed), floor)
        # Had the pivot needed raising, some later one would have been this much below zero.
        deficit = jnp.where(needed > a[k, k], a[k, k] - needed, a[k, k])
        return _sweep(a, k, pivot), jnp.minimum(lowest, deficit)

    return lax.fori_loop(0, len(matrix), step, (matrix, jnp.asarray(jnp.inf)))


def invert(matrix: Array) -> Array:
    """The inverse of any square matrix, with partial pivoting. Not finite if it is singular."""
    size = len(matrix)
    place = jnp.arange(size)

    def step(k: Array, both: Array) -> Array:
        best = jnp.argmax(jnp.where(place >= k, jnp.abs(both[:, k]), -1.0))
        row = both[best] / both[best, k]
        both = jnp.where((place == best)[:, None], both[k], both)
        return jnp.where((place == k)[:, None], row, both - both[:, k, None] * row)

    return lax.fori_loop(0, size, step, jnp.hstack([matrix, jnp.eye(size)]))[:, size:]
