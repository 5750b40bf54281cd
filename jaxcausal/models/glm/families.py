"""Each regression family as one row's loss (minus its log-likelihood) in its linear predictors.

Slopes and curvatures come from autodiff of these.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

_LARGEST_LOG_RATE = 80.0  # float32 can still hold its exponential


@jax.custom_jvp
def expit(x: Array) -> Array:
    """The logistic function, at the cost of one exponential for itself and its derivatives."""
    return 1 / (1 + jnp.exp(-x))


@expit.defjvp
def _expit_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = expit(primals[0])
    return value, value * (1 - value) * tangents[0]


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + exp(x)), whose derivative needs no logarithm."""
    return jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))


@softplus.defjvp
def _softplus_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return softplus(primals[0]), expit(primals[0]) * tangents[0]


@jax.custom_jvp
def _rate(eta: Array) -> Array:
    """exp(eta), continued as a straight line where no count can be.

    A far-out row that a resample leaves out then adds 0 times a number, and not 0 times infinity.
    """
    return _rate_slope(eta) * (1 + jnp.maximum(eta - _LARGEST_LOG_RATE, 0))


def _rate_slope(eta: Array) -> Array:
    return jnp.exp(jnp.minimum(eta, _LARGEST_LOG_RATE))


@_rate.defjvp
def _rate_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _rate(primals[0]), _rate_slope(primals[0]) * tangents[0]


def _gaussian(eta: Array, y: Array) -> Array:
    return (y - eta) ** 2 / 2


def _binomial(eta: Array, y: Array) -> Array:
    return softplus(eta) - y * eta


def _poisson(eta: Array, y: Array) -> Array:
    return _rate(eta) - y * eta


def _multinomial(eta: Array, y: Array) -> Array:
    """`eta` has the log odds of each later level against the first; `y` marks which, if any."""
    return jax.nn.logsumexp(jnp.append(eta, 0.0)) - y @ eta


def _ordinal(eta: Array, y: Array) -> Array:
    """`eta` has the cumulative logits above and below the row's level; `y` marks which exist."""
    between = y[0] * y[1]
    # The two are equal only around an empty level, whose rows must stay finite to count for 0.
    gap = jnp.where((between > 0) & (eta[0] != eta[1]), eta[0] - eta[1], 1.0)
    return y[0] * softplus(-eta[0]) + y[1] * softplus(eta[1]) - between * jnp.log(-jnp.expm1(-gap))


LOSSES: dict[str, Callable[[Array, Array], Array]] = {
    "gaussian": _gaussian,
    "binomial": _binomial,
    "poisson": _poisson,
    "multinomial": _multinomial,
    "ordinal": _ordinal,
}
