"""Binomial and Poisson counts from standard normal draws, by inversion.

Unlike a rejection sampler's, such a count moves little when its mean does. Simulations that share
their normal draws therefore give smooth curves, which can be searched for a root.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from ...solvers.iteration import iterate

_SUMMED_UP_TO = 25.0  # the variance beyond which the expansion is as good as the sum
_MOST_TERMS = 120


def count_quantile(normal: Array, mean: Array, probability: Array) -> Array:
    """The quantile that matches `normal`, of a binomial with this mean and probability of success.

    A probability of 0 gives the Poisson. Small counts are exact. Large ones follow the
    Cornish-Fisher expansion, whose distribution function is within 0.0001 of the exact one.
    """
    normal, mean, probability = jnp.broadcast_arrays(normal, mean, probability)
    mirrored = probability > 0.5  # count the failures instead
    trials = jnp.round(mean / jnp.where(mirrored, probability, 1.0))
    z, p = jnp.where(mirrored, -normal, normal), jnp.where(mirrored, 1 - probability, probability)
    mean = jnp.where(mirrored, trials * p, mean)
    small = mean * (1 - p) <= _SUMMED_UP_TO
    summed = _summed(jnp.where(small, ndtr(z), 0.0), mean, p)
    count = jnp.where(small, summed, _expanded(z, mean, p))
    return jnp.where(mirrored, trials - count, count)


def _summed(probability: Array, mean: Array, p: Array) -> Array:
    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, mass, left = carry
        more = left > 0
        mass *= (mean - count * p) / ((count + 1) * (1 - p))
        more &= mass > 1e-17 * (count > mean)  # rounding must not carry it past the last value
        return count + more, mass, jnp.where(more, left - mass, 0.0)

    first = jnp.exp(mean * jnp.where(p > 0, jnp.log1p(-p) / p, -1.0))
    start = (jnp.zeros_like(mean), first, probability - first)
    return iterate(step, start, until=lambda c: ~(c[2] > 0).any(), limit=_MOST_TERMS)[0]


def _expanded(z: Array, mean: Array, p: Array) -> Array:
    sd, skew, kurtosis = jnp.sqrt(mean * (1 - p)), 1 - 2 * p, 1 - 6 * p * (1 - p)
    third = (kurtosis * (z**3 - 3 * z) - z) / 24 - skew**2 * (2 * z**3 - 5 * z) / 36
    return jnp.maximum(jnp.round(mean + sd * z + skew * (z**2 - 1) / 6 + third / sd), 0.0)
