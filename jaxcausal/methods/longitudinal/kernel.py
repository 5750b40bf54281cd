"""The three estimators as one pure function: for each scenario, a pass back over the visits.

Inside `_passes` every array that depends on the subjects' weights has an axis of lanes at the end,
of length 1 for a single set of weights.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...inference.contrasts import Picks, snap
from ...inference.kernel import Assumptions, Kernel, Result
from ...models.glm.families import expit
from ...models.glm.problem import GlmFit
from ...models.weights.visits.kernel import Factors, Weights, weigh
from ...runtime.lanes_last import lanes_last
from ...runtime.padding import AnyArray
from ...runtime.rows import Rows
from ...runtime.status import Status, fail_if, first_failure
from .data import Cohort, Method
from .grids import FollowUp, Paths, Predictions, weight_factors
from .targeting import limit_of, shift, total


class Plan(eqx.Module):
    follow_up: FollowUp
    paths: Paths
    predictions: Predictions | None
    horizons: AnyArray  # the positions of the visits by which risks are wanted
    method: Method = eqx.field(static=True)


class Step(NamedTuple):
    """What one visit of one pass leaves behind."""

    status: Array
    intercept: Array  # TMLE's
    fit: GlmFit | None  # of the full fit alone


class Passes(NamedTuple):
    means: Array  # horizon by scenario
    steps: Step  # horizon by scenario by visit
    scale: Array  # visit by arm: the weights' factor for the arm, and for unexplained loss


class _Lanes:
    """The cohort under some sets of weights."""

    def __init__(self, plan: Plan, subjects: Array, raw: Array, truncate: Array) -> None:
        self.single = subjects.ndim == 1
        if self.single:
            subjects, raw, truncate = subjects[..., None], raw[..., None], truncate[None]
        self.plan, self.subjects, self.raw, self.truncate = plan, subjects, raw, truncate
        follow_up = plan.follow_up
        entered = follow_up.entered @ subjects
        self.entered = jnp.sum(entered, axis=0)
        # Survivors whose rows go on stand for those of their arm whose rows just end.
        self.kept = _over(follow_up.survived @ subjects, follow_up.onward @ subjects)
        before = jnp.concatenate([_over(self.entered, entered)[None], self.kept[:-1]])
        self.scale = jnp.cumprod(before, axis=0)

        self.low, self.span = jnp.zeros(()), jnp.ones(())
        if not follow_up.binary:
            counted = (subjects != 0) & (follow_up.seen[-1] != 0)[:, None]
            value = follow_up.value[-1][:, None]
            self.low = jnp.min(jnp.where(counted, value, jnp.max(value)), axis=0)
            self.span = jnp.max(jnp.where(counted, value, self.low), axis=0) - self.low

    def sizes(self, visit: Array, horizon: Array, rows: Array | None = None) -> Array:
        """How much each uncensored subject counts at a visit."""
        follow_up, pick = self.plan.follow_up, partial(_rows, rows=rows)
        share = pick(follow_up.ended[visit])[:, None]
        for onward, kept in zip(follow_up.onward[visit], self.kept[visit], strict=True):
            share += pick(onward)[:, None] * kept
        share = jnp.where(visit == horizon, pick(follow_up.seen[visit])[:, None], share)
        return pick(self.subjects) * share

    def response(self, visit: Array, later: Array) -> Array:
        """The outcome, from 0 to 1, of those whose follow-up ends; for the others, `later`."""
        follow_up = self.plan.follow_up
        value = _over(follow_up.value[visit][:, None] - self.low, self.span)
        return jnp.where(follow_up.ended[visit][:, None] != 0, jnp.clip(value, 0, 1), later)

    def followers(self, scenario: Array, visit: Array, horizon: Array) -> tuple[Array, Array]:
        """The scenario's uncensored followers, and their weights."""
        paths = self.plan.paths
        rows = paths.followers[scenario, visit]
        sizes = self.sizes(visit, horizon, rows)
        cells = paths.copy[scenario] * len(self.subjects) + rows
        raw = self.raw.at[visit, cells].get(mode="clip") * self.scale[visit, paths.arm[scenario]]
        return rows, sizes * jnp.minimum(raw, self.truncate)


def _over(top: Array, bottom: Array) -> Array:
    return top / jnp.where(bottom > 0, bottom, 1.0)


def _rows(values: Array, rows: Array | None) -> Array:
    return values if rows is None else values.at[rows].get(mode="fill", fill_value=0)


def _at_limit(limit: Array, values: Array) -> Array:
    return jnp.where(limit == 0, values, limit > 0)


def _weighted(lanes: _Lanes, at: tuple[Array, ...], sums: Array) -> tuple[Array, Step]:
    """Add the followers whose follow-up ends here to the totals of outcomes and of weights."""
    _, horizon, scenario, visit = at
    rows, weights = lanes.followers(scenario, visit, horizon)
    ends = _rows(lanes.plan.follow_up.ended[visit], rows) + (visit == horizon) > 0
    outcomes, counted = _rows(lanes.response(visit, jnp.zeros(())), rows), weights * ends[:, None]
    sums += jnp.stack([total(counted * outcomes), total(counted)])
    return sums, _nothing(lanes, sums)[1]


def _regressed(lanes: _Lanes, at: tuple[Array, ...], later: Array) -> tuple[Array, Step]:
    """From each subject's expected outcome at the next visit to that at this one."""
    place, horizon, scenario, visit = at
    predictions = lanes.plan.predictions
    assert predictions is not None
    number = predictions.which[scenario, visit]
    regression = jax.tree.map(lambda x: x[number], predictions.regressions)
    start = jax.tree.map(lambda x: x[place, scenario, visit], predictions.starts)
    response = lanes.response(visit, later)
    sizes = lanes.sizes(visit, horizon) * predictions.fitted[number][:, None]
    # A response that is all 0, or all 1, is its own prediction, and there is nothing to fit.
    limit, fit = limit_of(total(sizes * response), total(sizes * (1 - response))), None
    sizes *= limit == 0
    if lanes.single or start is None:
        fit = regression.fit(sizes[:, 0], response[:, 0], start)
        theta, status, fit = fit.theta[:, None], fit.status[None], fit if start is None else None
    else:
        theta, status = regression.refit(sizes, response, start)
    logits = predictions.targets[scenario, visit] @ theta

    intercept = jnp.zeros_like(theta[0])
    if lanes.plan.method == "tmle":
        rows, weights = lanes.followers(scenario, visit, horizon)
        found = shift(_rows(logits, rows), _rows(response, rows), weights, lanes.single)
        logits, status = logits + found.value, jnp.maximum(status, found.status)
        limit = jnp.where(limit == 0, found.limit, limit)
        intercept = jnp.where(limit == 0, found.value, limit * jnp.inf)
    return _at_limit(limit, expit(jnp.maximum(logits, -500))), Step(status, intercept, fit)


def _passes(plan: Plan, subjects: Array, raw: Array, truncate: Array) -> Passes:
    plan = jax.tree.map(jnp.asarray, plan)
    lanes, ipw = _Lanes(plan, subjects, raw, truncate), plan.method == "ipw"
    scenarios, visits = plan.paths.support.shape[:2]
    zeros = jnp.zeros_like(lanes.subjects[:2] if ipw else lanes.subjects)

    def one(number: Array) -> tuple[Array, Step]:
        place, scenario = jnp.divmod(number, scenarios)
        horizon = plan.horizons[place]

        def back(carry: Array, visit: Array) -> tuple[Array, Step]:
            at = (place, horizon, scenario, visit)
            step = partial(_weighted if ipw else _regressed, lanes, at)
            return lax.cond(visit <= horizon, step, partial(_nothing, lanes), carry)

        carry, steps = lax.scan(back, zeros, jnp.arange(visits), reverse=True)
        if ipw:
            return _over(*carry), steps
        entered = jnp.sum(plan.follow_up.entered, axis=0)
        return _over(entered @ (lanes.subjects * carry), lanes.entered), steps

    found = lax.map(one, jnp.arange(len(plan.horizons) * scenarios))
    means, steps = jax.tree.map(lambda x: x.reshape(-1, scenarios, *x.shape[1:]), found)
    means = lanes.low + lanes.span * means
    if not lanes.single:
        return Passes(means, steps, lanes.scale)
    steps = Step(steps.status[..., 0], steps.intercept[..., 0], steps.fit)
    return Passes(means[..., 0], steps, lanes.scale[..., 0])


def _nothing(lanes: _Lanes, carry: Array) -> tuple[Array, Step]:
    """A step that fits nothing, as at a visit beyond the horizon."""
    fit, predictions = None, lanes.plan.predictions
    if predictions is not None and predictions.starts is None:
        width, zero = predictions.targets.shape[-1], jnp.int32(0)
        fit = GlmFit(jnp.zeros(width), zero, jnp.eye(width), zero)
    return carry, Step(jnp.zeros(carry.shape[1:], jnp.int32), jnp.zeros_like(carry[0]), fit)


class RegimeDetails(NamedTuple):
    weights: Weights | None
    passes: Passes


class RegimeMeans(Kernel):
    """Its flat estimates are horizon by arm by regime."""

    factors: tuple[Factors, ...]
    plan: Plan
    subjects: Rows
    picks: Picks
    copies: int = eqx.field(static=True)  # of the weights
    warm: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, cohort: Cohort, picks: Picks) -> "RegimeMeans":
        last = np.array([len(cohort.panel.visits) - 1], np.int32)
        parts = FollowUp.of(cohort), Paths.of(cohort), Predictions.of(cohort)
        plan = Plan(*parts, last, cohort.method)
        return cls(weight_factors(cohort), plan, Rows.of(cohort.unit), picks, cohort.copies)

    def __call__(self, weights: Array, assumptions: Assumptions) -> Result:
        subjects, weighs = self.subjects.weights(weights), self.plan.method != "gcomp"
        weighed, raw, statuses = None, jnp.zeros(()), []
        if weighs or not self.warm:  # g-computation has weights only for its diagnostics
            given = jnp.tile(subjects if weighs else lax.stop_gradient(subjects), self.copies)
            weighed = self._run(weigh, (self.factors, len(self.plan.follow_up.seen)), given)
        if weighs and weighed is not None:
            raw, statuses = weighed.raw, [fit.status for fit in weighed.fits]
        truncate = assumptions["truncate"] if weighs else jnp.zeros(())
        found = self._run(_passes, self.plan, subjects, raw, truncate)

        status = first_failure(
            fail_if(self.plan.paths.support @ subjects <= 0, Status.EMPTY_GROUP),
            *statuses,
            found.steps.status,
        )
        means = found.means.ravel()
        values = self.picks(snap(means) if self.plan.follow_up.binary else means)
        return Result(values, status, RegimeDetails(weighed, found))

    def _run(self, stage: Any, shared: Any, *args: Array) -> Any:
        # Only a warm kernel is ever batched, and the full fit is spared the tracing.
        return lanes_last(stage, shared, *args) if self.warm else stage(shared, *args)

    def at(self, horizons: np.ndarray, picks: Picks) -> "RegimeMeans":
        """The same estimator by other visits."""
        plan = replace(self.plan, horizons=np.asarray(horizons, np.int32))
        return replace(self, plan=plan, picks=picks)

    def warmed(self, details: RegimeDetails) -> Kernel:
        assert details.weights is not None
        factors = tuple(
            replace(part, regressions=part.regressions.warmed(fit))
            for part, fit in zip(self.factors, details.weights.fits, strict=True)
        )
        predictions, fits = self.plan.predictions, details.passes.steps.fit
        if predictions is not None and fits is not None:
            predictions = predictions.warmed(fits)
        plan = replace(self.plan, predictions=predictions)
        return replace(self, factors=factors, plan=plan, warm=True)

    def footprint(self) -> int:
        visits, subjects = self.plan.follow_up.seen.shape
        return (visits * self.copies + 6) * subjects
