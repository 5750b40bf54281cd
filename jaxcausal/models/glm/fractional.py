"""Logistic regressions whose response, between 0 and 1, is computed inside the estimator.

Replicates are refitted as in `logistic_refit`: a jump for each level that has lost its events, a
BFGS search in single precision, a check in double precision, and Newton's method where that fails.
Here each lane has a response of its own, so `weights` and `response` are both row by lane.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit as host_expit

from ...runtime.lanes import only_in
from ...runtime.padding import AnyArray
from ...runtime.safe import detached
from ...runtime.status import Status
from ...solvers.quasi_newton import Secant, SecantState, bfgs_update, dot, times
from .families import expit
from .logistic_refit import Near, newton_in_lane
from .problem import GlmFit, GlmProblem
from .setup import prepare

_LEVELS = 12  # how many of the levels with the fewest events are watched for separation
_NONE = 1e-11  # a level's share of the mean response; less is what separation leaves of 0
_FAR = 0.5  # log odds; a level that moves less against the others is left to the search
_JUMP = 32.0  # log odds
_DECREMENT = 2e-13  # of the mean loss: the last step moves log odds by about 1e-6, and is taken
_SEARCH_STEPS = 24


class Start(NamedTuple):
    """The full fit, as the search uses it."""

    theta: AnyArray
    inverse: AnyArray

    @classmethod
    def of(cls, models: GlmProblem, which: np.ndarray, fits: GlmFit) -> "Start":
        """From a stack of models, and fits of those at the places `which`. Runs on the host."""
        chosen = replace(models, idle=np.asarray(models.idle)[which], design=models.design[:0])
        return cls(*Near.of(chosen, fits)[:2])


class Fractional(eqx.Module):
    """One regression. Those with the same numbers of rows and columns can be stacked."""

    model: GlmProblem  # its `start` makes the linear predictor 1
    levels: AnyArray  # level by row: 1 at the rows of a level that may lose its events
    steps: AnyArray  # level by parameter: the change that adds 1 to its rows' log odds

    @classmethod
    def of(
        cls, design: np.ndarray, rows: np.ndarray, events: np.ndarray, size: int, columns: int
    ) -> "Fractional":
        """`design` has full rank, and its rows are these `rows` among `size`. Runs on the host.

        `events` marks those of its rows whose response is known not to be 0.
        """
        model = prepare(
            "binomial",
            design,
            np.full(len(rows), host_expit(1.0)),
            rows=len(rows),
            columns=columns,
            pooled_rows=0,
        )
        white: AnyArray = np.zeros((size, columns))
        white[rows] = model.design
        low, high = design == design.min(axis=0), design == design.max(axis=0)
        binary = (low ^ high).all(axis=0)
        marks = np.hstack([low[:, binary], high[:, binary]]).T.astype(float)
        marks = marks[np.argsort(marks @ events, kind="stable")[:_LEVELS]]
        steps = marks @ white[rows] / len(rows)  # the columns are orthonormal
        exact = np.abs(steps @ white[rows].T - marks).max(axis=1) < 1e-9
        levels, padded = np.zeros((_LEVELS, size), np.float32), np.zeros((_LEVELS, columns))
        levels[: exact.sum(), rows], padded[: exact.sum()] = marks[exact], steps[exact]
        return cls(replace(model, design=white, response=model.response[:0]), levels, padded)

    def fit(self, weights: Array, response: Array, start: Start | None) -> GlmFit:
        """One set of weights, by Newton's method. Differentiable in them and in the response."""
        total, events = detached((jnp.sum(weights), weights @ response))
        mean = jnp.clip(events / jnp.where(total > 0, total, 1.0), 1e-4, 1 - 1e-4)
        flat = self.model.start * jnp.log(mean / (1 - mean))
        theta = flat if start is None else start.theta
        return replace(self.model, response=response, start=theta).fit(weights)

    def refit(self, weights: Array, response: Array, start: Start) -> tuple[Array, Array]:
        """The parameters and the status in each lane. Not differentiable."""
        design, columns = self.model.design, self.model.design.T
        total = jnp.ones(len(weights)) @ weights
        scale = 1 / jnp.where(total > 0, total, 1.0)
        shares, rough = _single(weights * scale), _single(response)
        offset = _single(design @ start.theta)[:, None]
        free, change, inverse = self._guess(start, expit(offset), shares, rough)
        shares = jnp.where(_product(self.levels.T, _single(free)) > 0, 0.0, shares)
        change, inverse = _search(_single(design), offset, shares, rough, change, inverse)

        origin = start.theta[:, None] - _JUMP * self.steps.T @ free
        residuals = expit(design @ (origin + change)) - response
        gradient = columns @ (weights * residuals) * scale
        direction = -times(inverse, gradient)
        # BFGS may have learnt too small an inverse, so the full fit's must agree.
        decrement = jnp.maximum(-dot(gradient, direction), dot(gradient, start.inverse @ gradient))
        found = (origin + change + direction, jnp.full(len(total), Status.OK, jnp.int32))
        own = (weights, response, origin)
        return only_in(~(decrement <= _DECREMENT), _newton, found, own, self.model)

    def _guess(
        self, start: Start, fitted: Array, shares: Array, response: Array
    ) -> tuple[Array, Array, Array]:
        """Which levels are free of events; and a first change and inverse Hessian for the search.

        With rare events a lane's mean response may be far from the full fit's, in all or in some
        level. Each is met by a shift of its log odds, and has a curvature to match.
        """
        marks = jnp.vstack([jnp.ones_like(self.levels[:1]), self.levels])
        mass, events = _product(marks, shares), _product(marks, shares * response)
        # A level that has vanished altogether is unknown, and not free of events.
        free = ((events < _NONE) & (mass > 0))[1:]
        sums = jnp.stack([events, _product(marks * fitted.T, shares)])
        means = jnp.clip(sums / jnp.where(mass > 0, mass, 1.0), 1e-6, 1 - 1e-6)
        shifts = jnp.subtract(*jnp.log(means / (1 - means)))
        new, old = 1 / (means * (1 - means))
        apart = shifts[1:] - shifts[0]
        far = (jnp.abs(apart) > _FAR) & (mass[1:] > 0) & ~free
        steps, growth = _single(self.steps), new[0] / old[0]
        change = _single(self.model.start)[:, None] * shifts[0] + _product(steps.T, far * apart)
        extra = jnp.where(far, jnp.maximum(new - old * growth, 0)[1:] / mass[1:], 0.0)
        pairs = steps.T[:, None] * steps.T
        return free, change, _single(start.inverse)[..., None] * growth + _product(pairs, extra)


def _newton(
    found: tuple[Array, Array], own: tuple[Array, Array, Array], model: GlmProblem
) -> tuple[Array, Array]:
    weights, response, fallback = own
    model = replace(model, response=response, start=jnp.zeros_like(fallback))
    return newton_in_lane(found, (weights, fallback), model)


def _single(x: Array) -> Array:
    return jnp.asarray(x, jnp.float32)


def _product(left: Array, right: Array) -> Array:
    return jnp.dot(left, right, precision="highest")


def _search(
    design: Array, offset: Array, shares: Array, response: Array, change: Array, inverse: Array
) -> tuple[Array, Array]:
    """The change from the full fit's parameters, and the inverse Hessian as learnt."""
    columns = design.T

    def score(change: Array) -> Array:
        return _product(columns, shares * (expit(offset + _product(design, change)) - response))

    def accept(state: SecantState, gradient: Array, _: Array) -> Array:
        """Whether the step did not far overshoot."""
        return dot(gradient, state.direction) < -dot(state.values, state.direction)

    def stop(_: Array, state: SecantState) -> Array:
        return ~(-dot(state.values, state.direction) > _DECREMENT / 2)

    solver = Secant(score, bfgs_update, accept, inverse, stop=stop, maxiter=_SEARCH_STEPS)
    change, state = solver.run(change)
    return change + state.direction, state.inverse
