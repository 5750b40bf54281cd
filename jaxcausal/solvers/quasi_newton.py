"""Solvers that learn the inverse Hessian or Jacobian from their steps, starting from a guess.

Vectors may have a last axis of lanes, where a symmetric matrix is learnt.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..runtime.compaction import in_turns
from ..runtime.devices import on_cpu
from ..runtime.lanes import choose
from .iteration import IterativeSolver, OptStep
from .line_search import BacktrackingArmijo, DescentState, Quadratic

_GROUP = 16  # lanes at a time

# A change to a matrix: the sum of the outer products of these pairs.
Correction = list[tuple[Array, Array]]


def dot(left: Array, right: Array) -> Array:
    return jnp.sum(left * right, axis=0)


def times(matrix: Array, vector: Array) -> Array:
    if vector.ndim == 1:
        return jnp.sum(matrix * vector, axis=1)
    if not on_cpu():
        return jnp.sum(matrix * vector[:, None], axis=0)

    # On a CPU, a sum over the first axis takes twenty times as long as this loop.
    def add(row: Array, total: Array) -> Array:
        return total + matrix[row] * vector[row]

    return lax.fori_loop(0, len(vector), add, jnp.zeros(vector.shape, vector.dtype))


def bfgs_update(
    inverse: Array, move: Array, change: Array, image: Array, least: Array | float = 0.0
) -> Correction:
    """`change` is the gradient's over `move`, and `image` is `inverse` times that.

    A move with no more curvature than `least` teaches nothing.

    Nocedal and Wright (2006), Numerical Optimization, equation 6.17.
    """
    curvature = dot(move, change)
    gain = jnp.where(curvature > least, 1 / curvature, 0.0)
    tilt = gain * (0.5 * (1 + gain * dot(change, image)) * move - image)
    return [(move, tilt), (tilt, move)]


def broyden_update(
    inverse: Array, move: Array, change: Array, image: Array, *, units: Array
) -> Correction:
    """The same for equations, with the parameters measured in `units`.

    Broyden (1965), Mathematics of Computation 19, 577-593, doi:10.1090/S0025-5718-1965-0198670-6.
    """
    tilt = move / units**2
    overlap = dot(tilt, image)
    return [(jnp.where(overlap > 0, 1 / overlap, 0.0) * (move - image), tilt @ inverse)]


def _corrected(inverse: Array, correction: Correction) -> Array:
    return inverse + reduce(operator.add, (left[:, None] * right for left, right in correction))


@dataclass(frozen=True)
class BFGS(IterativeSolver):
    """BFGS with a line search, from the gradient `fun(params, own, shared)` alone.

    The loss is counted from the start, by the trapezoid rule. Under `vmap` the lanes take turns;
    `own` and `shared` are as in `in_turns`, and `fun` and `stop` may close over no traced value.

    Nocedal and Wright (2006), Numerical Optimization, section 6.1.
    """

    fun: Callable[..., Array]
    line_search: BacktrackingArmijo
    inverse: Array

    def init_state(self, params: Array, *args: Any) -> DescentState:
        return DescentState.first(self.inverse)

    def update(self, params: Array, state: DescentState, *args: Any) -> OptStep:
        _, here, length, _ = state
        move = length * here.direction
        gradient = self.fun(params + move, *args)
        change = gradient - here.gradient
        curvature, fall = dot(move, change), length * jnp.nan_to_num(here.decrement)
        image, least = times(here.inverse, change), 1e-8 * fall
        inverse = _corrected(here.inverse, bfgs_update(here.inverse, move, change, image, least))
        loss = jnp.where(length > 0, here.loss + curvature / 2 - fall, 0.0)
        # Where the loss bends downwards there is nothing to learn, so stride out of the region.
        onward = jnp.where((curvature > least) | (length == 0), 1.0, 3 * length)
        model = Quadratic.of(loss, gradient, inverse)
        return self.line_search(state, model, onward).applied(params, state, params + move, model)

    def run(self, params: Array | OptStep, *args: Any) -> OptStep:
        def turn(step: OptStep, *args: Any) -> tuple[OptStep, Array]:
            step = self.update(*step, *args)
            return step, ~self.stop(*step, *args) & (step.state.iter_num < self.maxiter)

        if not isinstance(params, OptStep):
            params = OptStep(params, self.init_state(params))
        return in_turns(turn, params, jnp.asarray(True), *args, group=_GROUP)


class SecantState(NamedTuple):
    iter_num: Array
    values: Array  # of the equations
    inverse: Array
    direction: Array
    refused: Array  # how many steps

    @classmethod
    def first(cls, values: Array, inverse: Array, direction: Array) -> "SecantState":
        zeros = jnp.zeros(values.shape[1:], jnp.int32)
        return cls(zeros, values, inverse, direction, zeros)


@dataclass(frozen=True)
class Secant(IterativeSolver):
    """Full quasi-Newton steps towards a nearby root of `fun`, with no line search.

    `accept(state, values, onward)` judges a step by the equations after it, and by the old inverse
    times those. A step that it refuses teaches the inverse, but is not taken.

    Dennis and Schnabel (1983), Numerical Methods for Unconstrained Optimization and Nonlinear
    Equations, chapters 8 and 9.
    """

    fun: Callable[..., Array]
    correction: Callable[[Array, Array, Array, Array], Correction]
    accept: Callable[[SecantState, Array, Array], Array]
    inverse: Array

    def init_state(self, params: Array, *args: Any) -> SecantState:
        values = self.fun(params, *args)
        return SecantState.first(values, self.inverse, -times(self.inverse, values))

    def update(self, params: Array, state: SecantState, *args: Any) -> OptStep:
        steps, before, inverse, move, refused = state
        values = self.fun(params + move, *args)
        onward = times(inverse, values)  # the only product with the matrix that BFGS needs
        correction = self.correction(inverse, move, values - before, onward + move)
        taken = self.accept(state, values, onward)
        point, values, onward = choose(
            taken, (params + move, values, onward), (params, before, -move)
        )
        onward += reduce(operator.add, (left * dot(right, values) for left, right in correction))
        inverse = _corrected(inverse, correction)
        step = OptStep(point, SecantState(steps + 1, values, inverse, -onward, refused + ~taken))
        if params.ndim == 1:
            return step
        # A finished lane stays put, so that its answer does not depend on its neighbours.
        return choose(self.stop(params, state, *args), OptStep(params, state), step)
