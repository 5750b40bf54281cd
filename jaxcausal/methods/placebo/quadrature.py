"""Each cohort's exact likelihood, by adaptive Gauss-Hermite quadrature (Liu and Pierce 1994).

With z1 and z2 standard normal, a cohort's true marker rate on the link's scale is
`mean_marker + a z1`, and its outcome rate `mean_outcome + b z1 + c z2`. Given those, its two
counts are independent. A `point` here is the two means and then a, b and c. The integral is over
z, so it stays regular when a variance is 0 or the correlation is 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, xlogy

from ...runtime.safe import detached
from .rates import Rates, corrected

NODES = 17  # on each axis
_MODE_STEPS = 5

_PLACES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(NODES)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()) + _PLACES**2 / 2


class Counted(NamedTuple):
    """Rows for the outcome and the marker, by cohort. An unreported rate has no time or events."""

    events: Array
    time: Array
    rates: Rates


class _Grid(NamedTuple):
    """The nodes. Cohorts are the last axis, z1 the one before, and z2 the one before that."""

    z1: Array
    z2: Array
    log_weights: Array  # with the density of z, and less `offset`
    offset: Array  # the log of the integrand at its mode, which keeps the sum in range


def constant(data: Counted) -> Array:
    """By cohort, the log-likelihood at its observed rates, from which all else is measured."""
    events, time, rates = data
    rate, others = _observed(data), time - events
    binomial = gammaln(time + 1) - gammaln(others + 1) + others * jnp.log1p(-rates.binomial * rate)
    poisson = xlogy(events, time) - time * rate
    common = events * jnp.log(rate) - gammaln(events + 1)
    return (common + jnp.where(rates.binomial, binomial, poisson)).sum(axis=0)


def _observed(data: Counted) -> Array:
    return corrected(data.events) / jnp.where(data.time > 0, data.time, 1.0)


def loglik(point: Array, data: Counted) -> Array:
    """By cohort, less `constant`. Derivatives hold the nodes still."""
    grid = _grid(*detached((point, data)))
    outcome, marker = _at(point, data, grid.z1, grid.z2)
    return grid.offset + jnp.log(jnp.exp(grid.log_weights + outcome[0] + marker[0]).sum((0, 1)))


def derivatives(point: Array, data: Counted) -> tuple[Array, Array, Array]:
    """`loglik`, the score and the observed information (Louis 1982), with the cohorts last."""
    z1, z2, log_weights, offset = _grid(point, data)
    (outcome, slope, bend), (marker, marker_slope, marker_bend) = _at(point, data, z1, z2)
    mass, second = jnp.exp(log_weights + outcome + marker), slope**2 - bend
    # Only the outcome depends on z2, so that axis is summed first.
    terms = (1.0, slope, slope * z2, second, second * z2, second * z2**2)
    sums = lax.reduce(
        tuple(mass * term for term in terms),
        (0.0,) * len(terms),
        lambda left, right: tuple(x + y for x, y in zip(left, right, strict=True)),
        (0,),
    )
    total = sums[0].sum(axis=0)
    one, u, uz, uu, uuz, uuzz = (part / total for part in sums)
    v, vv = one * marker_slope, one * (marker_slope**2 - marker_bend)
    uv, uvz = u * marker_slope, uz * marker_slope

    # Each parameter moves the outcome (0), the marker (1) or the outcome in proportion to z2 (2),
    # and a and b do so in proportion to z1. So all entries are among a few moments in z1.
    moves, powers = np.array([0, 1, 1, 0, 2]), np.array([0, 0, 1, 1, 0])
    parts = jnp.stack([u, v, uz, uu, uv, uuz, vv, uvz, uuzz])
    moments = (parts[:, None] * jnp.stack([jnp.ones_like(z1), z1, z1**2])).sum(axis=2)
    pairs = np.array([[3, 4, 5], [4, 6, 7], [5, 7, 8]])[moves[:, None], moves]
    score = moments[moves, powers]
    information = score[:, None] * score - moments[pairs, powers[:, None] + powers]
    return offset + jnp.log(total), score, information


def _count(value: Array, data: Counted) -> tuple[Array, Array, Array]:
    """A count's log-likelihood at a rate on the link's scale, its slope, and minus its curvature.

    One expression serves both links and both kinds of sampling. `share` is the rate, except for
    binomial counts on the log scale, where it is the odds and a rate of 1 or more is impossible.
    Measuring from the observed rate keeps the digits of counts in the millions.
    """
    events, time, rates = data
    sign = jnp.where(rates.logit, 1.0, -rates.binomial)
    power = jnp.where(rates.binomial, jnp.where(rates.logit, time, events - time), events * sign)
    poisson, rate = (1 - rates.binomial) * time, _observed(data)
    own = rate / (1 + jnp.minimum(sign, 0) * rate)
    highest = jnp.where(sign < 0, -1e-6, 30.0)
    distance = jnp.minimum(value, highest) - rates.forward(rate)
    growth = own * jnp.expm1(distance)
    rise = growth * (1 - sign * own) / (1 + sign * growth)
    share = own + rise
    change = share * (1 - sign * share)
    log = events * distance - power * jnp.log1p(sign * growth) - poisson * rise
    return (
        jnp.where((value > highest) & (time > 0), -1e30, log),
        events - power * sign * share - poisson * change,
        change * (power * sign + poisson * (1 - 2 * sign * share)),
    )


def _at(point: Array, data: Counted, z1: Array, z2: Array) -> list[tuple[Array, Array, Array]]:
    """`_count` for the outcome and for the marker."""
    values = _values(point, z1, z2)
    return [_count(values[k], Counted(data.events[k], data.time[k], data.rates)) for k in range(2)]


def _values(point: Array, z1: Array, z2: Array) -> tuple[Array, Array]:
    mean_outcome, mean_marker, a, b, c = point
    return mean_outcome + b * z1 + c * z2, mean_marker + a * z1


def _grid(point: Array, data: Counted) -> _Grid:
    """Nodes about each cohort's mode, spread as the curvature there says."""
    a, b, c = point[2:]

    def precision(bends: Array) -> tuple[Array, Array, Array]:
        """Of z1; the regression of z2 on z1; and the precision of z2 given z1."""
        u, v = jnp.maximum(bends, 0.0)
        given = 1 + c * c * u
        return 1 + a * a * v + b * b * u / given, -b * c * u / given, given

    def newton_step(z: Array, slopes: Array, bends: Array) -> Array:
        first, tilt, given = precision(bends)
        one, two = a * slopes[1] + b * slopes[0] - z[0], c * slopes[0] - z[1]
        along = (one + tilt * two) / first
        return jnp.stack([along, two / given + tilt * along])

    def counts(z: Array) -> tuple[Array, Array, Array]:
        return _count(jnp.stack(_values(point, *z)), data)

    def improve(_: Array, z: Array) -> Array:
        step = newton_step(z, *counts(z)[1:])
        change = jnp.abs(b * step[0] + c * step[1]) + jnp.abs(a * step[0])
        return z + step / jnp.maximum(change / 2, 1.0)

    # The start is the mode under the normal approximation to the counts.
    reported = data.time > 0
    time = jnp.where(reported, data.time, 1.0)
    estimates, variances = data.rates.estimate(data.events, time)
    bends = reported / variances
    z = newton_step(jnp.zeros_like(time), bends * (estimates - point[:2, None]), bends)
    z = lax.fori_loop(0, _MODE_STEPS, improve, z)

    logs, _, bends = counts(z)
    first, tilt, given = precision(bends)
    along = _PLACES[:, None] * lax.rsqrt(first)
    z1, z2 = z[0] + along, z[1] + tilt * along + _PLACES[:, None, None] * lax.rsqrt(given)
    height = (logs - z**2 / 2).sum(axis=0)
    log_weights = (_LOG_WEIGHTS[:, None] + _LOG_WEIGHTS)[..., None] - (z1**2 + z2**2) / 2 - height
    return _Grid(z1, z2, log_weights, height - jnp.log(first * given) / 2)
