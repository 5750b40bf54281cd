"""Maximising the partial likelihood: from several starts, or from the full fit in a replicate.

Both roads first climb a sketch of the data, and then finish on the rows themselves. The sketch
only saves time: every answer is judged on the true score.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...inference.kernel import Assumptions, Kernel, Result
from ...numerics.descent import Descent, Test, bfgs, newton, unvisited
from ...numerics.implicit import detached
from ...numerics.lanes import choose, only_if
from ...numerics.status import Status, fail_if, first_failure
from .likelihood import OUTCOME, Model
from .loss import FLAT_ABOVE, Curvature, Loss, minimum
from .tiles import WIDTH, Tiles, interpolating_sketch

ASSUMPTIONS = ("factor_effect", "outcome_censoring")

# A decrement is the squared length of the next step, in standard errors. That step is then taken.
_EXACT, _SOLVED, _SKETCHED, _ROUGH = 1e-12, 1e-9, 1e-8, 1e-6
_RUNNING = 1e-4  # a decrement at which a parameter on its way to infinity is plainly flat
_SAME_PEAK = 1e-3  # starts whose sketches end this close in height have found the same maximum
_MOST_ROWS = 1e6  # larger losses are scaled down to this, to keep tolerances above rounding
_SKETCH_STEPS, _ROW_STEPS, _PATIENT_STEPS, _NEWTON_STEPS = 80, 20, 300, 100


class Peak(NamedTuple):
    theta: Array
    loss: Array
    status: Array
    curvature: Curvature


class Details(NamedTuple):
    best: Peak
    flat: Array  # the coefficients with no finite estimate
    scale: Array  # what the log-likelihood is multiplied by in the loss
    peaks: Peak | None  # where each start ended


class PrincipalKernel(Kernel):
    """The odds ratios, and then the coefficients."""

    model: Model
    tiles: Tiles
    sketch: Tiles
    sizes: Array  # how many rows each unit has
    size: Array  # and how many there are in the full fit
    starts: Array
    variances: Array  # roughly, of the parameters as estimated from one row
    unwhiten: Array
    effects: tuple[int, ...] = eqx.field(static=True)  # the positions of the log odds ratios
    model_based: bool = eqx.field(static=True)
    warm: Details | None = None

    def __call__(self, weights: Array, assumptions: Assumptions) -> Result:
        loss, sketch, scale = self.losses(weights, assumptions)
        kernel, fixed, sketch = detached((self, loss, sketch))
        if kernel.warm is None:
            peaks = kernel.search(fixed, sketch)
            best = highest(peaks)
            known, flat = best.curvature, kernel._flat(best)
        else:
            peaks, best = None, kernel._refit(fixed, sketch, kernel.warm.best)
            # Only derivatives read this; a bootstrap's compiler drops it.
            known = fixed.curved(best.theta)[2]
            flat = kernel.warm.flat  # a nuisance that runs off in a replicate alone is no failure
        status = first_failure(
            fail_if(best.status == Status.NOT_FINITE, Status.NOT_FINITE),
            fail_if(kernel._lost(best.curvature.inverse), Status.UNIDENTIFIED),
            best.status,
        )
        best = best._replace(theta=minimum(loss, best.theta, known))
        flagged = jnp.pad(flat, (len(self.effects), 0))
        values = jnp.where(flagged, jnp.nan, self._values(best.theta))
        return Result(values, status, Details(best, flat, scale, peaks))

    def warmed(self, details: Details) -> Kernel:
        sketch = interpolating_sketch(self.tiles, len(self.sizes)) or self.sketch
        return replace(self, sketch=sketch, warm=details._replace(peaks=None))

    def covariance(self, result: Result, weights: Array, assumptions: Assumptions) -> Array | None:
        if not self.model_based:
            return None
        best = result.details.best
        slopes = jax.jacfwd(self._values)(best.theta)
        return slopes @ best.curvature.inverse @ slopes.T * result.details.scale

    def footprint(self) -> int:
        return 3 * WIDTH * (len(self.tiles.cell) + len(self.sketch.cell))

    def losses(self, weights: Array, assumptions: Assumptions) -> tuple[Loss, Loss, Array]:
        """On the rows and on their sketch, and the scale of both."""
        scale = lax.stop_gradient(jnp.minimum(self.size, _MOST_ROWS) / (weights @ self.sizes))
        assumed = jnp.stack([assumptions[name] for name in ASSUMPTIONS])
        loss, sketch = (
            Loss(self.model, tiles, tiles.weights(weights * scale), assumed)
            for tiles in (self.tiles, self.sketch)
        )
        return loss, sketch, scale

    def search(self, loss: Loss, sketch: Loss) -> Peak:
        """BFGS on the sketch from each start, then Newton on the rows from each distinct end."""
        inverse = jnp.diag(self.variances / jnp.minimum(self.size, _MOST_ROWS))
        ends = jax.vmap(
            lambda x: bfgs(sketch.at_once, x, inverse, until=_within(_ROUGH), limit=_PATIENT_STEPS)
        )(self.starts)
        order = jnp.arange(len(self.starts))
        earlier = (jnp.abs(ends.loss - ends.loss[:, None]) < _SAME_PEAK) & (order < order[:, None])
        new = ~earlier.any(axis=1)
        peaks = lax.map(lambda given: _finish(loss, *given), (ends.point, new * _NEWTON_STEPS))
        twins = earlier & new
        source = jnp.where(twins.any(axis=1), jnp.argmax(twins, axis=1), order)
        return jax.tree.map(lambda x: x[source], peaks)

    def _refit(self, loss: Loss, sketch: Loss, near: Peak) -> Peak:
        """Most replicates need only a pass or two over the rows; doubtful ones get Newton."""
        start, inverse = near.theta, near.curvature.inverse
        last = self._climb(loss, sketch, start, inverse)
        theta, variances = last.point + last.direction, jnp.diag(last.inverse)

        # An odds ratio that the rows too drive off to 0 or infinity need not be followed there.
        outward = (variances > FLAT_ABOVE) & (last.direction * (last.point - start) > 0)
        hopeless = jnp.any(outward[np.array(self.effects)]) & (last.decrement <= _RUNNING)
        # BFGS does not see a direction go flat if the gradient has no part along it. For an odds
        # ratio that takes an emptied group, or follows the running off of the stratum model or of
        # the strata's risks.
        groups, tiles = 2 * self.model.levels, sketch.tiles
        drawn = jnp.zeros(groups).at[tiles.cell % groups].add(sketch.weights.sum(axis=1))
        emptied = jnp.diff(tiles.bounds).reshape(3, -1).any(axis=0) & (drawn <= 0)
        watched = np.delete(np.arange(self.model.slopes[OUTCOME][0]), self.effects[0] - 1)
        doubtful = emptied.any() | jnp.any(variances[watched] > FLAT_ABOVE / 2)
        # A tiny change of the weights, as in a finite difference, needs more than the tolerance.
        tiny = jnp.max((theta - start) ** 2 / jnp.diag(inverse)) < 1e-3
        solved = (last.decrement <= _SOLVED) & ~doubtful & ~tiny

        found = Peak(theta, last.loss, jnp.int32(Status.OK), near.curvature._replace(inverse=last.inverse))
        onward = choose(last.decrement < 0.1, (last.point, last.inverse), (start, inverse))
        return only_if(~(solved | hopeless), _persist, found, (loss, *onward))

    def _climb(self, loss: Loss, sketch: Loss, start: Array, inverse: Array) -> Descent:
        """BFGS on the sketch and then on the rows, as two rounds of the same compiled code."""
        designs, weights = jax.tree.map(
            lambda *parts: jnp.concatenate(parts),
            (sketch.tiles.designs, sketch.weights),
            (loss.tiles.designs, loss.weights),
        )
        bounds = jnp.stack([sketch.tiles.bounds, len(sketch.weights) + loss.tiles.bounds])

        def climb(before: Descent, stage: tuple[Array, Array, Array]) -> tuple[Descent, None]:
            bounds, tolerance, limit = stage
            tiles = replace(loss.tiles, designs=designs, bounds=bounds)

            def settled(found: Descent) -> Array:
                return found.decrement <= jnp.where(self._lost(found.inverse), _RUNNING, tolerance)

            evaluate = replace(loss, tiles=tiles, weights=weights).lean
            point = before.point + jnp.where(before.decrement < _ROUGH, before.direction, 0.0)
            return bfgs(evaluate, point, before.inverse, until=settled, limit=limit), None

        stages = (bounds, np.array([_SKETCHED, _SOLVED]), np.array([_SKETCH_STEPS, _ROW_STEPS]))
        return lax.scan(climb, unvisited(start, inverse), stages)[0]

    def _values(self, theta: Array) -> Array:
        coefficients = self.unwhiten @ self.model.ordered(theta)
        return jnp.concatenate([jnp.exp(theta[np.array(self.effects)]), coefficients])

    def _lost(self, inverse: Array) -> Array:
        return ~jnp.all(inverse[self.effects, self.effects] < FLAT_ABOVE)

    def _flat(self, best: Peak) -> Array:
        slopes = self.unwhiten @ jax.jacfwd(self.model.ordered)(best.theta)
        variances = jnp.sum(slopes @ best.curvature.inverse * slopes, axis=1)
        return ~(variances < FLAT_ABOVE * jnp.sum(self.unwhiten**2, axis=1))


def highest(peaks: Peak) -> Peak:
    """A lower point that converged does not stand in for a higher one that did not."""
    handicap = _SAME_PEAK * (peaks.status != Status.OK)
    return jax.tree.map(lambda x: x[jnp.argmin(peaks.loss + handicap)], peaks)


def _within(tolerance: float) -> Test:
    return lambda found: found.decrement <= tolerance


def _finish(loss: Loss, start: Array, limit: Array | int) -> Peak:
    def evaluate(theta: Array) -> tuple[Array, Array, Array, tuple]:
        height, gradient, curvature = loss.curved(theta)
        return height, gradient, curvature.inverse, curvature[1:]

    blank = (jnp.zeros((len(start), len(ASSUMPTIONS))), jnp.asarray(False))
    last: Descent = newton(evaluate, start, blank, until=_within(_EXACT), limit=limit)
    curvature = Curvature(last.inverse, *last.extra)
    status = jnp.where(curvature.convex, Status.OK, Status.NOT_MAXIMUM)
    status = jnp.where(last.decrement <= _SOLVED, status, Status.NOT_CONVERGED)
    status = jnp.where(jnp.isfinite(last.loss), status, Status.NOT_FINITE).astype(jnp.int32)
    theta = last.point + jnp.where(jnp.abs(last.direction).max() < 3, last.direction, 0.0)
    return Peak(theta, last.loss, status, curvature)


def _persist(_: Peak, given: tuple[Loss, Array, Array]) -> Peak:
    loss, start, inverse = given
    last = bfgs(loss.by_tile, start, inverse, until=_within(_EXACT / 10), limit=_PATIENT_STEPS)
    return _finish(loss, last.point, _NEWTON_STEPS)
