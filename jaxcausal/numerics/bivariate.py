"""Bivariate random-effects meta-analysis by maximum likelihood.

Each study gives a pair of estimates, normal about a common mean, with the sum of a between-study
covariance matrix and its own known one. EM steps from the moments give a start, and Newton's
method finishes.

A point is the two means and a square root of the between-study matrix. So the solver has no
constraints, and a maximum on the boundary (a correlation of 1, a variance of 0) is an ordinary
stationary point.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime.lanes import choose, only_if
from ..runtime.safe import detached
from ..runtime.status import Status, fail_if
from ..solvers.implicit import attach
from ..solvers.iteration import iterate
from ..solvers.linalg import invert_as_positive

_EM_STEPS = 2
_QUICK_STEPS = 6  # most fits need no more, and under vmap the rest go on apart from them
_STEPS = 200
_GAIN = 1e-13  # the rise in the log-likelihood that the last step may still promise
_ZERO = 1e-10  # a variance this small, beside the least sampling variance, is 0
# The likelihood can have several maxima when a variance is hard to tell from 0. A fit whose
# standard deviations are fewer than this many standard errors from 0 tries further starts.
_CLEAR = 3.0
# Those starts: the between-study variances as a share of the total ones, and their correlation.
_RESTARTS = ((0.01, 0), (0.2, 0), (1, 0), (0.01, -0.9999), (0.01, 0.9999), (1, 0.9999))


class Studies(NamedTuple):
    """Pairs of estimates (u, v), with their sampling variances and covariance."""

    u: Array
    v: Array
    var_u: Array
    var_v: Array
    cov: Array
    weights: Array


class BivariateFit(NamedTuple):
    moments: Array  # the two means, the two standard deviations, the correlation, the covariance
    covariance: Array  # of `moments`, from the observed information
    loglik: Array
    status: Array
    steps: Array


class _Climb(NamedTuple):
    point: Array
    loglik: Array
    direction: Array
    gain: Array
    inverse: Array  # of the information, made positive definite
    solved: Array
    length: Array  # of the next step, as a share of `direction`
    steps: Array


def fit_bivariate(studies: Studies, correlation: Array | None = None) -> BivariateFit:
    """The maximum, with the correlation free or fixed. Differentiable in both arguments.

    Where a standard deviation is 0, a free correlation has no meaning and is given as 0.
    """
    u, v, var_u, var_v, cov, weights = studies
    total = weights.sum()
    centre = detached(jnp.stack([u, v]) @ weights / total)
    u, v = u - centre[0], v - centre[1]
    unit = detached(jnp.sqrt(jnp.stack([u**2 + var_u, v**2 + var_v]) @ weights / total))
    area = unit[0] * unit[1]
    scaled = Studies(
        u / unit[0], v / unit[1], var_u / unit[0] ** 2, var_v / unit[1] ** 2, cov / area, weights
    )
    top = _search(*detached((scaled, correlation)))

    def moments(point: Array) -> Array:
        between = _between(point[2:], correlation)
        there = between[::2] > 0
        sd = jnp.where(there, jnp.sqrt(jnp.where(there, between[::2], 1.0)), 0.0)
        free = between[1] / jnp.where(there.all(), sd[0] * sd[1], 1.0)
        free = jnp.where(point[4] == 0, jnp.sign(free), free)
        rest = jnp.stack([free if correlation is None else correlation, area * between[1]])
        return jnp.concatenate([centre + unit * point[:2], unit * sd, rest])

    def loss(point: Array) -> Array:
        deviance = _whiten(scaled, point[:2], _between(point[2:], correlation))[0]
        return weights @ deviance / 2

    slopes = jax.jacfwd(moments)(top.point)
    return BivariateFit(
        moments(attach(jax.grad(loss), top.point, top.inverse)),
        slopes @ top.inverse @ slopes.T,
        top.loglik - total * jnp.log(2 * jnp.pi * area),
        fail_if(~top.solved, Status.NOT_CONVERGED),
        top.steps,
    )


def _between(root: Array, correlation: Array | None) -> Array:
    """The between-study variance of u, covariance, and variance of v.

    `root` is a Cholesky factor, v first. With the correlation fixed it is the square roots of
    the standard deviations, which keeps them from changing sign, and an idle third entry.
    """
    a, b, c = root
    if correlation is None:
        return jnp.stack([b**2 + c**2, a * b, a**2])
    return jnp.stack([b**4, correlation * (a * b) ** 2, a**4])


def _point(mean: Array, between: Array, correlation: Array | None) -> Array:
    var_u, cov, var_v = between
    if correlation is None:
        root = [jnp.sqrt(var_v), cov / jnp.sqrt(var_v), jnp.sqrt(var_u - cov**2 / var_v)]
    else:
        root = [var_v**0.25, var_u**0.25, jnp.zeros(())]
    return jnp.append(mean, jnp.stack(root))


def _whiten(studies: Studies, mean: Array, between: Array) -> tuple[Array, ...]:
    """By study: the deviance, the precision [[p, q], [q, r]], and it times the residual (y, z)."""
    var_u, cov, var_v = (
        studies.var_u + between[0],
        studies.cov + between[1],
        studies.var_v + between[2],
    )
    determinant = var_u * var_v - cov**2
    reciprocal = 1 / determinant
    p, q, r = var_v * reciprocal, -cov * reciprocal, var_u * reciprocal
    u, v = studies.u - mean[0], studies.v - mean[1]
    y, z = p * u + q * v, q * u + r * v
    return jnp.log(determinant) + y * u + z * v, p, q, r, y, z


def _sums(weights: Array, *terms: Array) -> tuple[Array, ...]:
    """Weighted sums in one pass, so that what the terms share is computed once."""
    weighted, zeros = tuple(weights * term for term in terms), (0.0,) * len(terms)
    return lax.reduce(weighted, zeros, lambda a, b: tuple(map(operator.add, a, b)), (0,))


def _start(studies: Studies) -> tuple[Array, Array]:
    """The mean and between-study matrix, by moments and then EM. Always inside the boundary."""
    u, v, var_u, var_v, cov, weights = studies
    shares = weights / weights.sum()
    uu, uv, vv = _sums(shares, u * u - var_u, u * v - cov, v * v - var_v)
    uu, vv = jnp.maximum(uu, 0.05), jnp.maximum(vv, 0.05)
    most = 0.99 * jnp.sqrt(uu * vv)

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        mean, between = carry
        _, p, q, r, y, z = _whiten(studies, mean, between)
        y, z, p, q, r = _sums(shares, y, z, y * y - p, y * z - q, z * z - r)
        p, q, r = p - y * y, q - y * z, r - z * z
        a, b, c = between
        change = [
            a * a * p + 2 * a * b * q + b * b * r,
            a * b * p + (a * c + b * b) * q + b * c * r,
            b * b * p + 2 * b * c * q + c * c * r,
        ]
        return mean + jnp.stack([a * y + b * z, b * y + c * z]), between + jnp.stack(change)

    first = jnp.zeros(2), jnp.stack([uu, jnp.clip(uv, -most, most), vv])
    return lax.fori_loop(0, _EM_STEPS, step, first)


@jax.jit  # traced once for the several loops
def _derivatives(point: Array, studies: Studies, correlation: Array | None) -> tuple[Array, ...]:
    """The log-likelihood less its constant, the score and the observed information.

    They are written out in the between-study matrix, where all are sums of a few products, and
    autodiff carries them to its root. That is several times faster than autodiff throughout.
    """
    root = point[2:]
    deviance, p, q, r, y, z = _whiten(studies, point[:2], _between(root, correlation))
    yy, yz, zz, upper, lower = y * y, y * z, z * z, p * z + q * y, q * z + r * y
    loglik, *sums = _sums(
        studies.weights, -deviance / 2,
        y, z, (yy - p) / 2, yz - q, (zz - r) / 2,
        p, q, p * y, upper, q * z,
        r, q * y, lower, r * z,
        p * (yy - p / 2), y * upper - p * q, q * (yz - q / 2),
        z * upper + y * lower - p * r - q * q, z * lower - q * r,
        r * (zz - r / 2),
    )  # fmt: skip
    score, triangle = jnp.stack(sums[:5]), jnp.stack(sums[5:])
    places = np.zeros((5, 5), int)
    places[np.triu_indices(5)] = np.arange(15)
    information = triangle[np.maximum(places, places.T)]

    def natural(point: Array) -> Array:
        return jnp.append(point[:2], _between(point[2:], correlation))

    chain = jax.jacfwd(natural)(point)
    bend = jax.hessian(lambda point: (score * natural(point)).sum())(point)
    information = _times(chain.T, _times(information, chain)) - bend
    if correlation is not None:
        information = information.at[4, 4].set(1.0)
    return loglik, (score[:, None] * chain).sum(axis=0), information


def _times(left: Array, right: Array) -> Array:
    """A matrix product that fuses; under vmap, `@` makes a library call for each tiny pair."""
    return functools.reduce(operator.add, (left[:, k, None] * right[k] for k in range(len(right))))


def _begin(point: Array) -> _Climb:
    low, one = jnp.asarray(-jnp.inf), jnp.ones(())
    return _Climb(point, low, jnp.zeros(5), one, jnp.eye(5), jnp.bool_(False), one, jnp.int32(0))


def _climb(state: _Climb, studies: Studies, correlation: Array | None, limit: int) -> _Climb:
    """Newton's method, with one evaluation a pass: a step that does not rise is shortened."""

    def step(here: _Climb) -> _Climb:
        point = here.point + here.length * here.direction
        loglik, score, information = _derivatives(point, studies, correlation)
        inverse, lowest = invert_as_positive(information, 1e-9)
        direction = (inverse * score).sum(axis=1)
        gain = (direction * score).sum()
        solved = (gain < _GAIN) & (lowest > -1e-6)
        length = jnp.minimum(1.0, 0.5 / jnp.abs(direction).max())
        there = _Climb(point, loglik, direction, gain, inverse, solved, length, here.steps + 1)
        rose = loglik >= here.loglik - 1e-13 * (1 + jnp.abs(loglik))
        return choose(rose, there, here._replace(length=here.length / 3, steps=there.steps))

    return iterate(step, state, until=lambda s: s.solved | (s.length < 1e-14), limit=limit)


def _persist(state: _Climb, given: tuple[Studies, Array | None]) -> _Climb:
    """The highest of the maxima reached from `state` and from each further start."""
    shapes = np.array([[share, share * tie, share] for share, tie in _RESTARTS])
    starts = jax.vmap(lambda between: _point(state.point[:2], between, given[1]))(shapes)

    def attempt(best: _Climb, start: Array) -> tuple[_Climb, None]:
        found = _climb(_begin(start), *given, _STEPS)
        better = found.solved & (found.loglik > best.loglik + jnp.where(best.solved, 1e-9, -1e-9))
        return choose(better, found, best), None

    return lax.scan(attempt, state, jnp.vstack([state.point, starts]))[0]


def _search(studies: Studies, correlation: Array | None) -> _Climb:
    top = _begin(_point(*_start(studies), correlation))
    if correlation is None:
        top = _climb(top, studies, None, _QUICK_STEPS)
        clear = top.point[2::2] ** 2 > _CLEAR**2 * jnp.diag(top.inverse)[2::2]
        top = only_if(~(top.solved & clear.all()), _persist, top, (studies, None))
    else:
        top = _persist(top, (studies, correlation))

    point = top.point + top.direction
    least = jnp.min(jnp.minimum(studies.var_u, studies.var_v))
    vanishes = point[2:] ** (2 if correlation is None else 4) < _ZERO * jnp.minimum(least, 1.0)
    return top._replace(point=point.at[2:].set(jnp.where(vanishes, 0.0, point[2:])))
