"""Roots and maxima: safeguarded, differentiable, and silent under `jit` and `vmap`.

The functions given to a solver take every traced value through `args` and close over none.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..runtime.lanes import choose, only_if
from ..runtime.safe import detached
from ..runtime.status import Status
from .implicit import attach
from .iteration import descend, iterate
from .problem import Problem, Solution, inverse_at, newton, secant, unsolved

Function = Callable[[Array, Any], Array]

_SECANT_STEPS = 40
_NEWTON_STEPS = 100
_ADAM_STEPS = 500


def find_root(
    equations: Function, start: Array | Solution, args: Any, *, magnitude: Function | None = None
) -> Solution:
    """Solve `equations(x, args) == 0` for the vector `x`.

    `start` is a guess, or the `Solution` of a nearby problem, which is much faster.
    `magnitude(x, args)` gives the sum of the absolute terms of each equation, against which its
    residual is judged; without it, the parameters are taken to be of order 1.
    """
    return _solve(Problem(equations, magnitude, False, args), start)


def maximize(
    objective: Function, start: Array | Solution, args: Any, *, magnitude: Function | None = None
) -> Solution:
    """A local maximum of `objective(x, args)`. Arguments are as in `find_root`.

    `Solution.inverse` is the inverse of the observed information.
    """
    problem = Problem(lambda x, args: -objective(x, args), magnitude, True, args)
    return _solve(problem, start)


def _solve(problem: Problem, start: Array | Solution) -> Solution:
    fixed, start = detached((problem, start))
    if isinstance(start, Solution):
        found = secant(fixed, start, _SECANT_STEPS)
        found = only_if(
            found.status != Status.OK,
            lambda _, given: _persist(*given),
            found,
            (fixed, start.value),
        )
        # Only derivatives and variances read this; a bootstrap's compiler drops it.
        found = found._replace(inverse=inverse_at(fixed, found.value))
    else:
        found = _persist(fixed, start)
    return found._replace(value=attach(problem.equations, found.value, found.inverse))


def _persist(problem: Problem, start: Array) -> Solution:
    """Newton from `start`; if that fails, Adam and then Newton again, through the same code."""

    def loss(x: Array) -> Array:
        if problem.minimize:
            return problem.function(x, problem.args)
        return jnp.sum((problem.equations(x) / size) ** 2)

    size = jnp.ones(())
    if problem.magnitude is not None and not problem.minimize:
        size = problem.magnitude(start, problem.args)
        size = jnp.where(size > 0, size, 1.0)

    def attempt(carry: tuple[Solution, Array]) -> tuple[Solution, Array]:
        earlier, again = carry
        found = newton(problem, descend(loss, start, again * _ADAM_STEPS), _NEWTON_STEPS)
        # When both fail, the first failure says more about the cause.
        return choose(again & (found.status != Status.OK), earlier, found), jnp.asarray(True)

    first = (unsolved(start), jnp.asarray(False))
    return iterate(attempt, first, until=lambda c: c[0].status == Status.OK, limit=2)[0]
