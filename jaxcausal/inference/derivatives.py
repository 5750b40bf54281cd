"""A kernel's derivatives in its weights and assumptions, by one reverse pass for each term."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..runtime.compiling import quick_jit
from .kernel import Assumptions, Kernel, Result

PULLBACK_NUMBERS = 1 << 24  # how many numbers the reverse passes may hold at a time


@quick_jit
def differentiate(
    kernel: Kernel, counts: Array, assumptions: Assumptions, need_gradients: bool
) -> tuple[Result, Assumptions, Array | None, Array | None]:
    """The result, its slopes in the assumptions, the kernel's own covariance if it has one, and
    otherwise the Jacobian in the weights."""

    def values(weights: Array, assumptions: Assumptions) -> tuple[Array, Result]:
        result = kernel(weights, assumptions)
        return result.values, result

    _, pull_back, result = jax.vjp(values, counts, assumptions, has_aux=True)
    covariance = kernel.covariance(result, counts, assumptions)
    need_gradients |= covariance is None
    if not need_gradients and not assumptions:
        return result, {}, covariance, None

    def term(index: Array) -> tuple[Array | None, Assumptions]:
        gradient, slopes = pull_back(jax.nn.one_hot(index, terms, dtype=result.values.dtype))
        return gradient if need_gradients else None, slopes

    terms = len(result.values)
    gradients, slopes = _in_rounds(term, jnp.arange(terms), kernel)
    return result, slopes, covariance, gradients


@quick_jit
def gradients_of(kernel: Kernel, counts: Array, assumptions: Assumptions, places: Array) -> Array:
    """Some rows of the Jacobian in the weights."""
    values, pull_back = jax.vjp(lambda weights: kernel(weights, assumptions).values, counts)

    def term(index: Array) -> Array:
        return pull_back(jax.nn.one_hot(index, len(values), dtype=values.dtype))[0]

    return _in_rounds(term, places, kernel)


def _in_rounds(term: Callable[[Array], Any], places: Array, kernel: Kernel) -> Any:
    """The reverse pass of each of these terms, for as many at a time as memory allows."""
    terms = len(places)
    rounds = min(terms, -(-terms * max(kernel.footprint(), 1) // PULLBACK_NUMBERS))
    indices = jnp.pad(places, (0, -terms % rounds)).reshape(rounds, -1)
    pulled = lax.map(jax.vmap(term), indices)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:terms], pulled)
