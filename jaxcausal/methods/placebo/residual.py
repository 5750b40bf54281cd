"""How far the trial's own rate may lie from the likelihood's prediction.

A few cohorts say little about the residual variance, and its maximum-likelihood estimate is often
0. So the prediction error is averaged over that variance's posterior under a weak prior.

Given the markers, the outcomes follow a weighted regression. Its intercept and slope have flat
priors and integrate out to the restricted likelihood (REML). The prior of the residual variance
is flat in the log of itself plus a share of the cohorts' typical sampling variance. With a share of
1 that is close to Jeffreys' prior, which covers too often with very few cohorts, so the share is
df / (df + 8), a rule chosen by simulation. When sampling error is negligible, the result is the
prediction interval of least squares.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr
from scipy import special

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
_BELOW, _ABOVE = 8.0, 30.0  # how far the log variance is followed from its estimate
_TAIL = 0.025
_STEPS = 12
_INVERSE_DF = np.append(0.0, 1 / np.arange(200, 0, -1))
_T = special.stdtrit(1 / np.maximum(_INVERSE_DF, 1e-9), 1 - _TAIL)


def prediction_variance(
    by_cohort: Array, weights: Array, residual: Array, place: Array, known: Array, df: Array
) -> Array:
    """The variance whose t interval holds 95% of the trial's posterior predictive distribution.

    Args:
        by_cohort: As in `BivariateFit`, at the maximum.
        residual: The residual variance there.
        place: The trial's marker less the mean, over its total variance.
        known: The variance that the sampling error of the trial's marker adds.
        df: Of the t distribution.
    """
    score, marker_score, precision, cross = by_cohort
    # `precision` is that of a cohort's outcome given its marker, and `places` are as `place`.
    seen = precision > 0
    places = marker_score - score * cross / jnp.where(seen, precision, 1.0)
    weights, precision = weights * seen, precision * seen
    noise = jnp.maximum(1 / jnp.where(seen, precision, 1.0) - residual, 1e-12)
    floor = weights.sum() / (weights / noise).sum() * df / (df + 8)

    # The nodes crowd about the estimate, on the scale of its standard error.
    error = jnp.sqrt(2 / (weights @ precision**2)) / (residual + floor)
    ends = jnp.stack([-jnp.minimum(jnp.log1p(residual / floor), _BELOW), _ABOVE])
    low, high = jnp.arcsinh(ends / error)
    nodes = low + (high - low) * (_NODES + 1) / 2
    change = (residual + floor) * jnp.expm1(error * jnp.sinh(nodes))

    # At each node, the regression of the cohorts' residuals on their places about the trial's.
    shrink = 1 / jnp.maximum(1 + change[:, None] * precision, 1e-12)
    x = places - place
    columns = jnp.stack([precision, precision * x, precision * x * x, score, score * x, score**2])
    s0, s1, s2, r0, r1, rr = (shrink * (weights * columns)[:, None]).sum(axis=2)
    determinant = s0 * s2 - s1**2
    shift, tilt = (s2 * r0 - s1 * r1) / determinant, (s0 * r1 - s1 * r0) / determinant
    twice = (weights * jnp.log(shrink)).sum(axis=1) - jnp.log(determinant)
    twice += change * rr + shift * r0 + tilt * r1
    posterior = jnp.exp((twice - twice.max()) / 2) * _WEIGHTS * jnp.cosh(nodes)
    variances = residual + change + s2 / determinant + shift**2 + known
    half = _quantile(posterior / posterior.sum(), lax.rsqrt(variances))
    return (half / jnp.interp(1 / df, _INVERSE_DF, _T)) ** 2


def _quantile(shares: Array, inverse_sds: Array) -> Array:
    """The upper quantile of a mixture of centred normals.

    Its tail is convex, so Newton's method rises to the root from the start, which lies below it.
    """

    def step(_: Array, value: Array) -> Array:
        z = value * inverse_sds
        density = (shares * inverse_sds * jnp.exp(-(z**2) / 2)).sum() / np.sqrt(2 * np.pi)
        return value + ((shares * ndtr(-z)).sum() - _TAIL) / density

    return lax.fori_loop(0, _STEPS, step, _T[0] / (shares * inverse_sds).sum())
