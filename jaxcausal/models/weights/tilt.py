"""Inverse probabilities that allow for unmeasured confounding.

Take the rows of one fitted weight model at one level and in one arm: a cell. With o a row's fitted
odds against that level, x its covariates and y its outcome, its inverse probability becomes

    1 + o exp(x'd + gamma y),   where d solves   sum of o x (exp(x'd + gamma y) - 1) = 0.

So the covariates keep their weighted totals, and d is a Poisson regression of the constant 1 on x
with weights o and offset gamma y. It always has a finite solution, which is 0 at gamma = 0.

Robins, Rotnitzky and Scharfstein (2000), doi:10.1007/978-1-4612-1284-3_1.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...frames.aliasing import independent_columns
from ...runtime.lanes import only_if
from ...runtime.padding import AnyArray, bucket, pad
from ...runtime.safe import detached
from ...runtime.status import Status, first_failure
from ...solvers.iteration import OptStep
from ...solvers.linalg import invert_positive
from ...solvers.quasi_newton import Secant, SecantState, bfgs_update, dot, times
from ..glm.problem import GlmProblem
from ..glm.setup import prepare

_NEGLIGIBLE = 1e-9  # odds below this are a separated model's, on their way to 0
_IMBALANCE = 1e-15  # squared, of the totals, in the covariates' standard deviations
_SECANT_STEPS = 30
_PRECISION = 1e3  # Newton's method stops as it would with this many rows


class Cell(NamedTuple):
    """On the host: the rows of a cell whose outcome is seen."""

    places: np.ndarray  # in the arrays that `Tilts` is called with
    design: np.ndarray
    outcome: np.ndarray
    loadings: Sequence[bool]  # for each parameter, whether it is a part of this cell's gamma


class _Regression(NamedTuple):
    """The equation for d in one cell, or a stack of them."""

    problem: GlmProblem
    places: AnyArray
    outcome: AnyArray  # centred
    constant: AnyArray  # the parameters that make x'd equal to 1
    trend: AnyArray  # and those that make it a continuous outcome's least-squares fit


class Tilts(eqx.Module):
    """The cells of one modelled column, as one padded stack."""

    regressions: _Regression
    loadings: AnyArray  # cell by parameter
    slots: AnyArray  # for each of the caller's places, its place in the stack; beyond it if none
    names: tuple[str, ...] = eqx.field(static=True)  # of the parameters
    resampled: bool = eqx.field(static=True, default=False)  # then it has no derivatives

    @classmethod
    def of(cls, cells: Sequence[Cell], names: Sequence[str], size: int) -> "Tilts":
        """`size` is the length of the arrays that it will be called with."""
        height = bucket(max(len(cell.places) for cell in cells))
        # With a constant among the covariates, the outcome's origin does not matter.
        designs = [np.column_stack([np.ones(len(cell.places)), cell.design]) for cell in cells]
        designs = [design[:, independent_columns(design)] for design in designs]
        width = max(design.shape[1] for design in designs)
        width += -width % 2  # so that like data share a compilation more often
        slots, parts = np.full(size, len(cells) * height, np.int32), []
        for number, (cell, design) in enumerate(zip(cells, designs, strict=True)):
            count = len(design)
            ones, y = np.ones(count), cell.outcome - cell.outcome.mean()
            problem = prepare("poisson", design, ones, rows=height, columns=width, pooled_rows=0)
            smooth = y * (len(np.unique(y)) > 2)
            fits = np.linalg.lstsq(problem.design[:count], np.column_stack([ones, smooth]))[0]
            places = pad(cell.places.astype(np.int32), height, fill=size)
            parts.append(_Regression(problem, places, pad(y, height), *fits.T))
            slots[cell.places] = number * height + np.arange(count)
        stack = jax.tree.map(lambda *leaves: np.stack(leaves), *parts)
        return cls(stack, np.array([cell.loadings for cell in cells], float), slots, tuple(names))

    def __call__(
        self, counts: Array, odds: Array, assumptions: Mapping[str, Array]
    ) -> tuple[Array, Array]:
        """The factor exp(x'd + gamma y) on the odds, which is 1 outside the cells; and a status."""

        def cell(item: tuple[_Regression, Array, Array, Array | None]) -> tuple[Array, Array]:
            (problem, _, y, constant, trend), gamma, weights, inverse = item
            # The start takes out the outcome's trend in x, and keeps the total of the odds.
            rest, shares = detached((gamma * (y - problem.design @ trend), weights))
            level = jnp.where(shares.any(), jax.nn.logsumexp(rest, b=shares), 0.0)
            start = -detached(gamma) * trend - level * constant
            problem = replace(problem, offset=gamma * y, start=start)
            if inverse is None:
                theta, status, *_ = problem.fit(weights * _PRECISION)
            else:
                theta, status = _secant(problem, weights, inverse)
            return jnp.exp(jnp.where(weights > 0, problem.design @ theta + gamma * y, 0.0)), status

        # What does not depend on gamma comes first, so that the points of a curve can share it.
        stack, sizes = self.regressions, jnp.where(odds > _NEGLIGIBLE, counts * odds, 0.0)
        sizes = sizes.at[stack.places].get(mode="fill", fill_value=0)
        totals = detached(jnp.sum(sizes, axis=1, keepdims=True))
        weights = sizes / jnp.where(totals > 0, totals, 1.0)
        inverses = lax.map(_first_inverse, (stack.problem, weights)) if self.resampled else None
        gammas = self.loadings @ jnp.stack([assumptions[name] for name in self.names])
        tilts, statuses = lax.map(cell, (stack, gammas, weights, inverses))
        return tilts.ravel().at[self.slots].get(mode="fill", fill_value=1), first_failure(statuses)


def _first_inverse(item: tuple[GlmProblem, Array]) -> Array:
    """That of the Hessian at gamma = 0."""
    problem, weights = item
    hessian = problem.derivatives(jnp.zeros_like(problem.idle), weights)[1]
    return invert_positive(hessian + jnp.diag(problem.idle + _NEGLIGIBLE / 10))


def _secant(problem: GlmProblem, weights: Array, inverse: Array) -> tuple[Array, Array]:
    """d and a status by BFGS, and by Newton's method where that fails. `weights` sum to 1."""

    def score(theta: Array) -> Array:
        return problem.gradient(theta, weights)

    def imbalance(state: SecantState) -> Array:
        return dot(state.values, inverse @ state.values)

    def accept(state: SecantState, gradient: Array, _: Array) -> Array:
        """Whether the step did not far overshoot."""
        return dot(gradient, state.direction) < -dot(state.values, state.direction)

    def stop(_: Array, state: SecantState) -> Array:
        return ~(imbalance(state) > _IMBALANCE)

    gradient = score(problem.start)
    first = OptStep(problem.start, SecantState.first(gradient, inverse, -times(inverse, gradient)))
    solver = Secant(score, bfgs_update, accept, inverse, stop=stop, maxiter=_SECANT_STEPS)
    theta, state = solver.run(first)

    def newton(_: tuple[Array, Array], given: tuple[GlmProblem, Array]) -> tuple[Array, Array]:
        fit = given[0].fit(given[1] * _PRECISION)
        return fit.theta, fit.status

    found = (theta, jnp.int32(Status.OK))
    return only_if(~(imbalance(state) <= _IMBALANCE), newton, found, (problem, weights))
