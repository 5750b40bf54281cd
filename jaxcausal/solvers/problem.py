"""Newton's method with a line search, for a root or for a minimum.

Each pass of the loop evaluates the problem once, at a trial point that is then accepted or
pulled back. The problem is therefore compiled once, and lanes of a `vmap` stay in step. Every
test is invariant to the units of the parameters and of the equations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..runtime.lanes import choose
from ..runtime.status import Status, fail_if, first_failure
from .iteration import iterate
from .linalg import invert, invert_as_positive, invert_positive

RESIDUAL_TOLERANCE = 1e-8  # of an equation, relative to the size of its terms
STEP_TOLERANCE = 1e-7  # of the last step, which is then taken and leaves about its square
SINGULAR_ABOVE = 1e12  # a variance inflation factor that leaves fewer than four digits
_SECANT_TOLERANCE = 1e-9  # of the last step without a Jacobian, which leaves far less
_TINY = 1e-300


class Solution(NamedTuple):
    """A solver's answer. Pass it back as `start` to solve a nearby problem quickly."""

    value: Array
    status: Array
    inverse: Array  # of the Jacobian of the equations, or of the Hessian of minus the objective
    reach: Array  # for each parameter, the change that moves some equation by its own size
    residual: Array  # the largest relative residual
    steps: Array


class Problem(eqx.Module):
    """Equations to solve, or with `minimize` a loss whose gradient they are."""

    function: Callable[[Array, Any], Array] = eqx.field(static=True)
    magnitude: Callable[[Array, Any], Array] | None = eqx.field(static=True)
    minimize: bool = eqx.field(static=True)
    args: Any

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The loss (0 for plain equations) and the equations."""
        if self.minimize:
            return jax.value_and_grad(self.function)(x, self.args)
        return jnp.zeros(()), self.function(x, self.args)

    def equations(self, x: Array) -> Array:
        return self.evaluate(x)[1]


class _Point(NamedTuple):
    solution: Solution
    loss: Array
    direction: Array
    slope: Array
    stop: Array
    size: Array  # of each equation's terms
    defective: Array  # singular, or not curved like a minimum


def _inflation(inverse: Array, matrix: Array) -> Array:
    """A condition number that no scaling of rows or columns changes."""
    return jnp.max(jnp.sum(jnp.abs(inverse) * jnp.abs(matrix.T), axis=1))


def _unit_scale(size: Array) -> Array:
    return 1 / jnp.where(size > _TINY, size, 1.0)


def _invert_jacobian(jacobian: Array) -> tuple[Array, Array]:
    """The inverse, or a damped least-squares one where there is none; and a status."""
    rows = _unit_scale(jnp.abs(jacobian).max(axis=1))
    columns = _unit_scale(jnp.abs(rows[:, None] * jacobian).max(axis=0))
    scaled = rows[:, None] * jacobian * columns
    exact = invert(scaled)
    singular = ~(_inflation(exact, scaled) < SINGULAR_ABOVE)
    damped = invert_positive(scaled.T @ scaled + 1e-10 * jnp.eye(len(rows))) @ scaled.T
    inverse = columns[:, None] * jnp.where(singular, damped, exact) * rows
    return inverse, fail_if(singular, Status.SINGULAR)


def _invert_hessian(hessian: Array) -> tuple[Array, Array]:
    """The inverse with its curvatures made positive, so that steps go downhill; and a status."""
    scale = _unit_scale(jnp.sqrt(jnp.abs(jnp.diag(hessian))))
    scaled = scale[:, None] * hessian * scale
    floor = 1 / SINGULAR_ABOVE
    inverse, lowest = invert_as_positive(scaled, floor)
    return scale[:, None] * inverse * scale, first_failure(
        fail_if(lowest < -1e-6, Status.NOT_MAXIMUM),
        fail_if((lowest < floor) | (jnp.diag(inverse) > SINGULAR_ABOVE), Status.SINGULAR),
    )


def _visit(problem: Problem, x: Array, start: Array, steps: Array) -> tuple[_Point, Array]:
    """Everything about a point, and the equations' values there."""

    def equations(x: Array) -> tuple[Array, tuple[Array, Array]]:
        loss, values = problem.evaluate(x)
        return values, (loss, values)

    jacobian, (loss, values) = jax.jacfwd(equations, has_aux=True)(x)
    if problem.minimize:
        inverse, defect = _invert_hessian(jacobian)
    else:
        inverse, defect = _invert_jacobian(jacobian)
    if problem.magnitude is None:
        size = jnp.abs(jacobian) @ (jnp.abs(x) + 1)
    else:
        # The start's share keeps a size for an equation whose terms all vanish at the root.
        size = jnp.abs(jacobian) @ (jnp.abs(x) + 1e-3 * jnp.abs(start))
        size += problem.magnitude(x, problem.args)
    size = jnp.maximum(size, _TINY)
    reach = _unit_scale(jnp.max(jnp.abs(jacobian) / size[:, None], axis=0))
    direction = -inverse @ values
    slope = values @ direction
    residual = jnp.max(jnp.abs(values) / size)

    # A small residual alone is not enough: under separation it shrinks while the steps do not.
    still = jnp.all(jnp.abs(direction) <= STEP_TOLERANCE * reach)
    solved = (residual <= RESIDUAL_TOLERANCE) & (still | (defect == Status.SINGULAR))
    finite = jnp.isfinite(loss) & jnp.isfinite(values).all() & jnp.isfinite(jacobian).all()
    status = first_failure(
        fail_if(~finite, Status.NOT_FINITE), fail_if(~solved, Status.NOT_CONVERGED), defect
    )
    solution = Solution(x, status, inverse, reach, residual, steps)
    return _Point(solution, loss, direction, slope, solved | ~finite, size, defect != 0), values


def unsolved(start: Array) -> Solution:
    """A placeholder at `start`, for a loop to carry."""
    status = jnp.int32(Status.NOT_CONVERGED)
    ones = jnp.ones_like(start)
    return Solution(start, status, jnp.diag(ones), ones, jnp.asarray(jnp.inf), jnp.int32(0))


def newton(problem: Problem, start: Array, limit: int) -> Solution:
    """At most `limit` evaluations of the problem, from `start`."""

    def step(carry: tuple[_Point, Array]) -> tuple[_Point, Array]:
        here, length = carry
        best = here.solution
        there, values = _visit(problem, best.value + length * here.direction, start, best.steps + 1)
        if problem.minimize:
            rounding = 1e-13 * (jnp.abs(here.loss) + 1)
            better = there.loss <= here.loss + 1e-4 * length * here.slope + rounding
        else:
            # Deuflhard's test: would the old Jacobian now ask for a shorter step?
            after = jnp.linalg.norm(best.inverse @ values / best.reach)
            before = jnp.linalg.norm(here.direction / best.reach)
            better = (after <= (1 - 1e-4 * length) * before) | (there.solution.status == Status.OK)
        accept = (best.steps == 0) | (better & (there.solution.status != Status.NOT_FINITE))
        shorter = length * jnp.where(length > 0.1, 0.5, 0.1)
        return choose(accept, there, here), jnp.where(accept, 1.0, shorter)

    zero = jnp.zeros(())
    blank, no = jnp.zeros_like(start), jnp.asarray(False)
    first = _Point(unsolved(start), zero, blank, zero, no, blank, no)
    last, _ = iterate(
        step, (first, zero), until=lambda c: c[0].stop | (c[1] > 0) & (c[1] < 1e-12), limit=limit
    )
    polish = last.solution.status == Status.OK
    return last.solution._replace(value=last.solution.value + jnp.where(polish, last.direction, 0))


def inverse_at(problem: Problem, x: Array) -> Array:
    """What `Solution.inverse` holds, at `x`."""
    return _visit(problem, x, x, jnp.int32(0))[0].solution.inverse


def secant(problem: Problem, near: Solution, limit: int) -> Solution:
    """Solve from the solution of a nearby problem, with one Jacobian, taken there.

    That point is the same in every lane of a `vmap`, so the Jacobians of weighted sums are one
    matrix product. They also show which lanes are singular. Broyden's updates, or BFGS for a
    minimum, then correct the inverse. They have no line search: the first step that fails to
    shorten the next one ends them, and the last good point comes back as not converged.
    """
    first, values = _visit(problem, near.value, near.value, jnp.int32(0))
    inverse, reach = first.solution.inverse, near.reach

    def step(carry: tuple) -> tuple:
        x, values, move, inverse, steps, _ = carry
        later = problem.equations(x + move)
        change = later - values
        miss = move - inverse @ change
        if problem.minimize:
            tilt, overlap = move, move @ change
            half = jnp.outer(miss - (miss @ change) / (2 * overlap) * move, move) / overlap
            updated = inverse + half + half.T
        else:
            tilt = move / reach**2
            overlap = tilt @ (inverse @ change)
            updated = inverse + jnp.outer(miss, tilt @ inverse) / overlap
        shorter = jnp.linalg.norm(inverse @ later / reach) < jnp.linalg.norm(move / reach)
        good = shorter & (overlap > 0)
        moved = (x + move, later, -updated @ later, updated, steps + 1)
        return *choose(good, moved, carry[:5]), ~good

    def still(carry: tuple) -> Array:
        return jnp.all(jnp.abs(carry[2]) <= _SECANT_TOLERANCE * reach)

    last = iterate(
        step,
        (near.value, values, first.direction, inverse, jnp.int32(0), first.defective),
        until=lambda carry: carry[5] | still(carry),
        limit=limit,
    )
    x, values, move, inverse, steps, _ = last
    residual = jnp.max(jnp.abs(values) / first.size)
    solved = still(last) & (residual <= RESIDUAL_TOLERANCE) & ~first.defective
    status = fail_if(~solved, Status.NOT_CONVERGED)
    return Solution(x + jnp.where(solved, move, 0), status, inverse, reach, residual, steps)
