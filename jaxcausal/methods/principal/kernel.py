"""Maximising the partial likelihood: from several starts, or from the full fit in a replicate.

Both roads first climb a sketch of the data, and then finish on the rows themselves. A sketch only
saves time: every answer is judged on the true score.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...inference.kernel import Assumptions, Kernel, Result
from ...numerics.descent import Descent, bfgs, newton, unvisited
from ...numerics.implicit import detached
from ...numerics.shapes import Held
from ...numerics.status import Status, fail_if, first_failure
from ...numerics.turns import in_turns
from .likelihood import Model
from .loss import FLAT_ABOVE, Curvature, Loss, minimum
from .tiles import Sample, joined, replicate_sketches

ASSUMPTIONS = ("factor_effect", "outcome_censoring")

# A decrement is the squared length of the next step, in standard errors. That step is then taken.
_EXACT, _SOLVED, _SKETCHED = 1e-12, 1e-9, 1e-5
_RUNNING = 1e-4  # a decrement at which a parameter on its way to infinity is plainly flat
_SAME_PEAK = 1e-4  # starts whose sketches end this close in height have found the same maximum
_MOST_ROWS = 1e6  # larger losses are scaled down to this, to keep tolerances above rounding
_NEWTON_STEPS = 100
# A replicate's tolerance and most steps on each sketch and then on the rows, by number of sketches.
_STAGES = {1: [(1e-4, 60), (1e-9, 30)], 2: [(1e-2, 60), (1e-9, 40), (1e-7, 6)]}


class Peak(NamedTuple):
    theta: Array
    loss: Array
    status: Array
    curvature: Curvature


class Details(NamedTuple):
    best: Peak
    flat: Array  # the terms with no finite estimate
    scale: Array  # what the log-likelihood is multiplied by in the loss
    peaks: Peak | None  # where each start ended


class PrincipalKernel(Kernel):
    """The odds ratios, and then the coefficients."""

    model: Model
    exact: Sample
    sketches: list[Sample]  # a grouped one; in replicates, perhaps an interpolating one too
    sizes: Held  # how many rows each unit has at each level of the factor
    size: Held  # and how many there are in the full fit
    starts: Held
    report: Held  # from the model's linear parameters to the terms, with ratios as their logs
    ratios: Held  # which terms are odds ratios
    effects: Held  # which parameters are their logs
    watched: Held  # which others leave them undetermined, if they run off to infinity
    model_based: bool = eqx.field(static=True)
    warm: Details | None = None

    def __call__(self, weights: Array, assumptions: Assumptions) -> Result:
        by_level = weights @ self.sizes
        scale = lax.stop_gradient(jnp.minimum(self.size, _MOST_ROWS) / by_level.sum())
        assumed = jnp.stack([assumptions[name] for name in ASSUMPTIONS])
        loss = Loss(self.model, self.exact.tiles, self.exact.source(weights * scale), assumed)
        kernel, fixed, units = detached((self, loss, weights * scale))
        tiles, source, spans = joined([*kernel.sketches, kernel.exact], units)
        every = fixed._replace(tiles=tiles, source=source)
        if kernel.warm is None:
            peaks = _search(every, spans, kernel.starts)
            # A lower point that converged does not stand in for a higher one that did not.
            highest = jnp.argmin(peaks.loss + _SAME_PEAK * (peaks.status != Status.OK))
            best = jax.tree.map(lambda x: x[highest], peaks)
            known, flat = best.curvature, kernel._flat(best)
        else:
            peaks, best = None, kernel._refit(every, spans, kernel.warm.best)
            # Only derivatives read this; a bootstrap's compiler drops it.
            known = every.curved(best.theta, spans[-1])[2]
            flat = kernel.warm.flat  # a nuisance that runs off in a replicate alone is no failure
        lost = _lost(best.curvature.inverse, self.effects) & (best.status != Status.NOT_FINITE)
        status = jnp.where(lost, jnp.int32(Status.UNIDENTIFIED), best.status)
        # Without a level there may still be a maximum, but the links alone would identify it.
        status = first_failure(fail_if(by_level <= 0, Status.EMPTY_GROUP), status)
        best = best._replace(theta=minimum(loss, best.theta, known))
        values = jnp.where(flat, jnp.nan, self._values(best.theta))
        return Result(values, status, Details(best, flat, scale, peaks))

    def warmed(self, details: Details) -> "PrincipalKernel":
        given = (self.exact, self.sketches[0], len(self.model.chain), len(self.sizes))
        sketches = self.sketches if self.warm else replicate_sketches(*given)
        return replace(self, sketches=sketches, warm=details._replace(peaks=None))

    def covariance(self, result: Result, weights: Array, assumptions: Assumptions) -> Array | None:
        if not self.model_based:
            return None
        best, scale = result.details.best, result.details.scale
        slopes = jnp.where(self.ratios, result.values, 1.0)[:, None] * self._slopes(best.theta)
        return slopes @ best.curvature.inverse @ slopes.T * scale

    def footprint(self) -> int:
        return self.exact.tiles.index.size // 2 + 4 * len(self.report) ** 2

    def _refit(self, loss: Loss, spans: Array, near: Peak) -> Peak:
        """Most replicates need only one pass over the rows; doubtful ones get Newton's method."""
        start, inverse = near.theta, near.curvature.inverse
        own, shared = (loss.source, loss.assumptions), (loss.model, loss.tiles)

        def climb(before: Descent, stage: tuple) -> tuple[Descent, None]:
            point = before.point + jnp.where(_short(before.direction), before.direction, 0.0)
            given = (*shared, (start, self.effects), *stage)
            return bfgs(_gradient, point, before.inverse, own, given, until=_settled), None

        stages = (spans, np.array(_STAGES[len(self.sketches)]))
        last = lax.scan(climb, unvisited(start, inverse), stages)[0]
        theta, variances = last.point + last.direction, jnp.diag(last.inverse)

        # BFGS does not see a direction go flat if the gradient has no part along it. For an odds
        # ratio that takes an emptied group, or follows the running off of a watched parameter.
        tiles, groups = self.sketches[0].tiles, len(self.model.chain) // 3
        member = tiles.cell % groups == np.arange(groups)[:, None]
        drawn = member @ tiles.weights(loss.source).sum(axis=1)
        emptied = (member @ tiles.multiplier.sum(axis=1) > 0) & (drawn <= 0)
        doubtful = emptied.any() | jnp.any(self.watched & (variances > FLAT_ABOVE / 2))
        # A tiny change of the weights, as in a finite difference, needs more than the tolerance.
        tiny = jnp.max((theta - start) ** 2 / jnp.diag(inverse)) < 1e-3
        solved = (last.decrement <= stages[1][-1, 0]) & _short(last.direction) & ~doubtful & ~tiny

        theta = jnp.where((last.decrement < 0.1) & _short(last.direction), theta, start)
        curvature = near.curvature._replace(inverse=last.inverse)
        found = Peak(theta, last.loss, jnp.int32(Status.OK), curvature)
        needed = ~(solved | _hopeless(last, start, self.effects))
        return in_turns(_persist, found, needed, own, (*shared, spans[-1]), group=1)

    def _values(self, theta: Array) -> Array:
        terms = self.report @ self.model.linear(theta)
        return jnp.where(self.ratios, jnp.exp(self.ratios * terms), terms)

    def _slopes(self, theta: Array) -> Array:
        return self.report * self.model.stretch(theta)

    def _flat(self, best: Peak) -> Array:
        slopes = self._slopes(best.theta)
        variances = jnp.sum(slopes @ best.curvature.inverse * slopes, axis=1)
        return ~(variances < FLAT_ABOVE * jnp.sum(self.report**2, axis=1))


def _search(loss: Loss, spans: Array, starts: Array) -> Peak:
    """Newton's method on the sketch from each start, and then on the rows from each distinct end.

    Both are rounds of one loop, so that the likelihood is compiled once.
    """

    def climb(carry: tuple[Array, Array], turn: Array) -> tuple[tuple[Array, Array], tuple]:
        (end, heights), (number, on_rows) = carry, (lax.div(turn, 2), lax.rem(turn, 2))
        twin = jnp.argmax(~(jnp.abs(heights - heights[number]) > _SAME_PEAK))
        start = jnp.where(on_rows, end, starts[number])
        limit = jnp.where(on_rows & (twin < number), 0, _NEWTON_STEPS)
        peak = _newton(loss, spans[on_rows], start, jnp.where(on_rows, _EXACT, _SKETCHED), limit)
        heights = jnp.where(jnp.arange(len(starts)) * 2 == turn, peak.loss, heights)
        return (peak.theta, heights), (peak, twin)

    first = (starts[0], jnp.zeros(len(starts)))
    peaks, twins = lax.scan(climb, first, jnp.arange(2 * len(starts)))[1]
    # The twin of a start that was itself passed over has an infinite loss, and is left out.
    return jax.tree.map(lambda x: x.at[2 * twins[1::2] + 1].get(mode="promise_in_bounds"), peaks)


def _newton(
    loss: Loss, span: Array, start: Array, tolerance: Array | float, limit: Array | int
) -> Peak:
    def evaluate(theta: Array) -> tuple[Array, Array, Array, tuple]:
        height, gradient, curvature = loss.curved(theta, span)
        return height, gradient, curvature.inverse, curvature[1:]

    blank = (jnp.zeros((len(start), len(ASSUMPTIONS))), jnp.asarray(False))
    last = newton(evaluate, start, blank, tolerance=tolerance, limit=limit)
    curvature = Curvature(last.inverse, *last.extra)
    status = fail_if(~curvature.convex, Status.NOT_MAXIMUM)
    status = jnp.where(last.decrement <= _SOLVED, status, jnp.int32(Status.NOT_CONVERGED))
    status = jnp.where(jnp.isfinite(last.loss), status, jnp.int32(Status.NOT_FINITE))
    theta = last.point + jnp.where(_short(last.direction), last.direction, 0.0)
    return Peak(theta, last.loss, status, curvature)


def _persist(found: Peak, own: tuple[Array, Array], shared: tuple) -> tuple[Peak, Array]:
    model, tiles, span = shared
    peak = _newton(Loss(model, tiles, *own), span, found.theta, _EXACT, _NEWTON_STEPS)
    return peak, jnp.asarray(False)


def _gradient(theta: Array, own: tuple[Array, Array], shared: tuple) -> Array:
    model, tiles, _, span, _ = shared
    return model.by_tile(theta, tiles, *own, span)[1]


def _settled(found: Descent, steps: Array, shared: tuple) -> Array:
    _, _, origin, _, (tolerance, limit) = shared
    return (found.decrement <= tolerance) | _hopeless(found, *origin) | (steps >= limit)


def _hopeless(found: Descent, start: Array, effects: Array) -> Array:
    """An odds ratio that is driven off to 0 or infinity need not be followed there."""
    flat, outward = (
        jnp.diag(found.inverse) > FLAT_ABOVE,
        found.direction * (found.point - start) > 0,
    )
    return jnp.any(effects & flat & outward) & (found.decrement <= _RUNNING)


def _lost(inverse: Array, effects: Array) -> Array:
    return jnp.any(effects & ~(jnp.diag(inverse) < FLAT_ABOVE))


def _short(direction: Array) -> Array:
    """Whether a last step can be taken unseen."""
    return jnp.abs(direction).max() < 3
