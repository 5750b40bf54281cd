"""Newton's method over the mean and covariance matrix of a bivariate normal random effect.

A point is the two means and a square root of the between-study matrix. So the solver has no
constraints, and a maximum on the boundary (a correlation of 1, a variance of 0) is an ordinary
stationary point.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...runtime.lanes import choose
from ...solvers.linalg import invert_as_positive
from ...solvers.line_search import BacktrackingArmijo, DescentState, Quadratic
from ...solvers.newton import DampedNewton

STEPS = 200
_GAIN = 1e-13  # the rise in the log-likelihood that the last step may still promise
_ZERO = 1e-10  # a variance this small, beside the least sampling variance, is 0
# Further starts: the between-study variances as a share of the total ones, and their correlation.
_RESTARTS = ((0.01, 0), (0.2, 0), (1, 0), (0.01, -0.9999), (0.01, 0.9999), (1, 0.9999))


class Objective(NamedTuple):
    # From a point, `data` and `correlation` to the log-likelihood, score and observed information.
    derivatives: Callable[[Array, Any, Array | None], tuple[Array, ...]]
    data: Any
    correlation: Array | None  # if it is fixed
    noise: float = 0.0  # a fall in the log-likelihood that may be numerical error


class Search(NamedTuple):
    point: Array
    loglik: Array
    direction: Array
    inverse: Array  # of the information, made positive definite
    solved: Array
    steps: Array


def between_at(root: Array, correlation: Array | None) -> Array:
    """The between-study variance of u, covariance, and variance of v.

    `root` is a Cholesky factor, v first. With the correlation fixed it is the square roots of
    the standard deviations, which keeps them from changing sign, and an idle third entry.
    """
    a, b, c = root
    if correlation is None:
        return jnp.stack([b**2 + c**2, a * b, a**2])
    return jnp.stack([b**4, correlation * (a * b) ** 2, a**4])


def point_at(mean: Array, between: Array, correlation: Array | None) -> Array:
    var_u, cov, var_v = between
    if correlation is None:
        root = [jnp.sqrt(var_v), cov / jnp.sqrt(var_v), jnp.sqrt(var_u - cov**2 / var_v)]
    else:
        root = [var_v**0.25, var_u**0.25, jnp.zeros(())]
    return jnp.append(mean, jnp.stack(root))


def moments_at(point: Array, correlation: Array | None) -> Array:
    """The two means, the two standard deviations, the correlation and the covariance."""
    between = between_at(point[2:], correlation)
    there = between[::2] > 0
    sd = jnp.where(there, jnp.sqrt(jnp.where(there, between[::2], 1.0)), 0.0)
    free = between[1] / jnp.where(there.all(), sd[0] * sd[1], 1.0)
    free = jnp.where(point[4] == 0, jnp.sign(free), free)
    rest = jnp.stack([free if correlation is None else correlation, between[1]])
    return jnp.concatenate([point[:2], sd, rest])


def carried_back(
    forward: Callable[[Array], Array],
    point: Array,
    score: Array,
    information: Array,
    correlation: Array | None,
) -> tuple[Array, Array]:
    """The score and information in the point, from those in the parameters `forward(point)`."""
    chain = jax.jacfwd(forward)(point)
    bend = jax.hessian(lambda point: (score * forward(point)).sum())(point)
    information = _times(chain.T, _times(information, chain)) - bend
    if correlation is not None:
        information = information.at[4, 4].set(1.0)
    return (score[:, None] * chain).sum(axis=0), information


def _times(left: Array, right: Array) -> Array:
    """A matrix product that fuses; under vmap, `@` makes a library call for each tiny pair."""
    return functools.reduce(operator.add, (left[:, k, None] * right[k] for k in range(len(right))))


def newton(start: Array, objective: Objective, limit: int) -> Search:
    """At most `limit` evaluations of the log-likelihood."""
    derivatives, data, correlation, noise = objective

    def evaluate(point: Array) -> Quadratic:
        loglik, score, information = derivatives(point, data, correlation)
        inverse, lowest = invert_as_positive(information, 1e-9)
        model = Quadratic.of(-loglik, -score, inverse)
        return model._replace(aux=(model.decrement < _GAIN) & (lowest > -1e-6))

    def stop(_: Array, state: DescentState) -> Array:
        return state.model.aux | state.stalled(1e-14)

    line_search = BacktrackingArmijo(
        share=0.0, longest_move=0.5, noise=noise + 1e-13, shorten=lambda stepsize: stepsize / 3
    )
    solver = DampedNewton(evaluate, line_search, jnp.bool_(False), stop=stop, maxiter=limit)
    point, (steps, model, *_) = solver.run(start)
    return Search(point, -model.loss, model.direction, model.inverse, model.aux, steps)


def unvisited(point: Array) -> Search:
    """What any local maximum beats."""
    lowest, unsolved = jnp.asarray(-jnp.inf), jnp.bool_(False)
    return Search(point, lowest, jnp.zeros(5), jnp.eye(5), unsolved, jnp.int32(0))


def further_starts(state: Search, correlation: Array | None) -> Array:
    """Rows: the search's own point, and others spread over the between-study matrices."""
    shapes = np.array([[share, share * tie, share] for share, tie in _RESTARTS])
    starts = jax.vmap(lambda shape: point_at(state.point[:2], shape, correlation))(shapes)
    return jnp.vstack([state.point, starts])


def higher(best: Search, start: Array, objective: Objective) -> Search:
    """`best`, or the local maximum reached from `start` if that is higher."""
    found = newton(start, objective, STEPS)
    better = found.solved & (found.loglik > best.loglik + jnp.where(best.solved, 1e-9, -1e-9))
    return choose(better, found, best)


def restarted(state: Search, objective: Objective) -> Search:
    """The highest of the local maxima reached from `further_starts`."""
    starts = further_starts(state, objective.correlation)
    return lax.scan(lambda best, start: (higher(best, start, objective), None), state, starts)[0]


def finished(top: Search, least_variance: Array, correlation: Array | None) -> Search:
    """The search after its last step, with what is left of a vanishing variance set to 0."""
    point = top.point + top.direction
    power = 2 if correlation is None else 4
    vanishes = point[2:] ** power < _ZERO * jnp.minimum(least_variance, 1.0)
    return top._replace(point=point.at[2:].set(jnp.where(vanishes, 0.0, point[2:])))
