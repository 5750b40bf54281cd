"""Control over derivatives: arithmetic whose undefined cases stay in their own term.

In reverse mode a zero cotangent times an infinite partial derivative is NaN, so one term that
divides by zero would otherwise spoil the standard errors of all the others.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

Tree = TypeVar("Tree")


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """The quotient. Over 0 it is infinite or NaN as usual, but with a derivative of 0."""
    top, bottom = jnp.asarray(numerator), jnp.asarray(denominator)
    defined = (bottom != 0) & jnp.isfinite(bottom) & jnp.isfinite(top)
    quotient = jnp.where(defined, top, 0.0) / jnp.where(defined, bottom, 1.0)
    return jnp.where(defined, quotient, lax.stop_gradient(top / bottom))


def finite_where(values: Array, weights: Array) -> Array:
    """The values, but 0 for what is NaN or infinite in a row of weight 0."""
    return jnp.where(jnp.isfinite(values) | (weights != 0), values, 0.0)


def detached(tree: Tree) -> Tree:
    """The same pytree with no derivatives, for a solver's loops to run on."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_inexact_array(x) else x, tree)


def contained(function: Callable[..., Array], *arguments: Array) -> Array:
    """An elementwise function, with a derivative of 0 wherever its value is not finite."""
    plain = lax.stop_gradient(function(*arguments))
    finite = jnp.isfinite(plain)
    usable = function(*(jnp.where(finite, argument, 1.0) for argument in arguments))
    return jnp.where(finite, usable, plain)
