"""The search for the highest maximum of the partial likelihood, from several starts.

Each start first maximises a sketch of the data, and then finishes on the rows themselves. A sketch
only saves time: every answer is judged on the true score.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...runtime.padding import AnyArray
from ...runtime.status import Status, fail_if
from ...solvers.line_search import BacktrackingArmijo, DescentState, Quadratic
from ...solvers.newton import DampedNewton
from .likelihood import ASSUMPTIONS
from .loss import Curvature, Loss

# A decrement is the squared length of the next step, in standard errors. That step is then taken.
EXACT, ROUGH = 1e-12, 1e-5
SAME_HEIGHT = 1e-4  # starts that end this close in log-likelihood have found the same maximum
NEWTON_STEPS = 100
LINE_SEARCH = BacktrackingArmijo(longest_move=3.0)
_SOLVED = 1e-9


class Maximum(NamedTuple):
    """Where a start ended. One that was not tried has an infinite loss."""

    theta: Array
    loss: Array
    status: Array
    curvature: Curvature


class Starts(NamedTuple):
    """Only the shape of `points` is compiled in, so a profile can reuse the fit's program."""

    points: AnyArray  # start by parameter
    always: AnyArray  # how many are tried in any case
    most: AnyArray  # and how many, unless those all reach one sharp maximum
    contrasts: AnyArray  # of the parameters; a maximum is sharp if their variances are all below 1
    tolerance: AnyArray  # of the decrement on the rows
    sketched: AnyArray  # whether to search the sketch first; a start very near its maximum does not

    def around(self, theta: AnyArray, *parts: np.ndarray) -> np.ndarray:
        """`theta`, and then the same with one part at a time as the extreme starts have it."""
        extremes = self.points[self.always :]
        return np.vstack([theta, *(np.unique(np.where(p, extremes, theta), axis=0) for p in parts)])

    def only(self, points: np.ndarray) -> "Starts":
        """These points in place of the first ones, and no others."""
        count = np.asarray(min(len(points), len(self.points)))
        padded = np.vstack([points[:count], self.points[count:]])
        return self._replace(points=padded, always=count, most=count)


def search(loss: Loss, spans: Array, starts: Starts) -> Maximum:
    """Newton's method on the sketch from each start, and then on the rows from each distinct end.

    Both are rounds of one loop, so that the likelihood is compiled once.
    """
    count = len(starts.points)

    def maximize(carry: tuple, turn: Array) -> tuple[tuple, tuple[Maximum, Array]]:
        (end, height, heights, sharp), number, on_rows = carry, lax.div(turn, 2), lax.rem(turn, 2)
        # `heights` has those on the sketch of the starts that went on to the rows.
        same = jnp.abs(heights - height) <= SAME_HEIGHT
        twin = jnp.where(same.any(), jnp.argmax(same), number)
        tried = number < jnp.where(sharp, starts.always, starts.most)
        needed = tried & jnp.where(on_rows, twin == number, starts.sketched)
        found = maximise(
            loss,
            spans[on_rows],
            jnp.where(on_rows, end, starts.points[number]),
            jnp.where(on_rows, starts.tolerance, ROUGH),
            jnp.where(needed, NEWTON_STEPS, 0),
        )
        finished = needed & (on_rows == 1)
        heights = jnp.where(finished & (jnp.arange(count) == number), height, heights)
        precise = jnp.all(variances(starts.contrasts, found) < 1)
        sharp &= ~finished | (precise & (number == 0))
        return (found.theta, found.loss, heights, sharp), (found, twin)

    first = (starts.points[0], jnp.asarray(jnp.inf), jnp.full(count, jnp.inf), jnp.asarray(True))
    ends, twins = lax.scan(maximize, first, jnp.arange(2 * count))[1]
    return jax.tree.map(lambda x: x.at[2 * twins[1::2] + 1].get(mode="promise_in_bounds"), ends)


def highest(ends: Maximum) -> tuple[Maximum, Array]:
    """The highest end and its place, even if it did not converge: no lower one is the estimate."""
    place = jnp.argmin(ends.loss + SAME_HEIGHT * (ends.status != Status.OK))
    return jax.tree.map(lambda x: x[place], ends), place


def maximise(
    loss: Loss, span: Array, start: Array, tolerance: Array | float, limit: Array | int
) -> Maximum:
    """Newton's method on a span of the tiles."""

    def evaluate(theta: Array) -> Quadratic:
        height, gradient, curvature = loss.curved(theta, span)
        return Quadratic.of(height, gradient, curvature.inverse, curvature[1:])

    def stop(_: Array, state: DescentState) -> Array:
        return state.model.decrement <= tolerance

    blank = (jnp.zeros((len(start), len(ASSUMPTIONS))), jnp.asarray(False))
    point, state = DampedNewton(evaluate, LINE_SEARCH, blank, stop=stop, maxiter=limit).run(start)
    last = state.model
    curvature = Curvature(last.inverse, *last.aux)
    solved = last.decrement <= jnp.maximum(tolerance, _SOLVED)
    status = fail_if(~curvature.convex, Status.NOT_MAXIMUM)
    status = jnp.where(solved, status, jnp.int32(Status.NOT_CONVERGED))
    status = jnp.where(jnp.isfinite(last.loss), status, jnp.int32(Status.NOT_FINITE))
    stepped = solved & short(last.direction)
    theta = point + jnp.where(stepped, last.direction, 0.0)
    return Maximum(theta, last.loss - jnp.where(stepped, last.decrement / 2, 0), status, curvature)


def variances(contrasts: Array, at: Maximum) -> Array:
    """Of linear functions of the parameters, by the inverse Hessian of the loss."""
    return jnp.sum(contrasts @ at.curvature.inverse * contrasts, axis=-1)


def short(direction: Array) -> Array:
    """Whether a last step can be taken unseen."""
    return jnp.abs(direction).max() < 3
