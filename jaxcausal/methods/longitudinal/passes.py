"""For each horizon, arm and regime, a pass back over the visits.

Every array that depends on the subjects' weights has an axis of lanes at the end, of length 1 for a
single set of weights. The passes are two scans, so their number and length cost no compile time.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ...models.glm.families import expit
from ...models.glm.problem import GlmFit
from ...runtime.padding import AnyArray
from .data import Method
from .grids import FollowUp, Paths, Predictions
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


class _At(NamedTuple):
    place: Array  # of the horizon, among the plan's
    horizon: Array
    scenario: Array
    visit: Array


class _Carry(NamedTuple):
    later: Array  # each subject's expected outcome; for weighting, the totals so far
    last: Array  # the parameters of the horizon's regression, which pooled scenarios share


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

    def sizes(self, at: _At, rows: Array | None = None) -> Array:
        """How much each uncensored subject counts at a visit."""
        follow_up, visit, pick = self.plan.follow_up, at.visit, partial(_rows, rows=rows)
        share = pick(follow_up.ended[visit])[:, None]
        for onward, kept in zip(follow_up.onward[visit], self.kept[visit], strict=True):
            share += pick(onward)[:, None] * kept
        share = jnp.where(visit == at.horizon, pick(follow_up.seen[visit])[:, None], share)
        return pick(self.subjects) * share

    def response(self, visit: Array, later: Array) -> Array:
        """The outcome, from 0 to 1, of those whose follow-up ends; for the others, `later`."""
        follow_up = self.plan.follow_up
        value = _over(follow_up.value[visit][:, None] - self.low, self.span)
        return jnp.where(follow_up.ended[visit][:, None] != 0, jnp.clip(value, 0, 1), later)

    def followers(self, at: _At) -> tuple[Array, Array]:
        """The scenario's uncensored followers, and their weights."""
        paths, scenario, visit = self.plan.paths, at.scenario, at.visit
        rows = paths.followers[scenario, visit]
        sizes = self.sizes(at, rows)
        cells = paths.copy[scenario] * len(self.subjects) + rows
        raw = self.raw.at[visit, cells].get(mode="clip") * self.scale[visit, paths.arm[scenario]]
        return rows, sizes * jnp.minimum(raw, self.truncate)


def _over(top: Array, bottom: Array) -> Array:
    return top / jnp.where(bottom > 0, bottom, 1.0)


def _rows(values: Array, rows: Array | None) -> Array:
    return values if rows is None else values.at[rows].get(mode="fill", fill_value=0)


def _weighted(lanes: _Lanes, at: _At, carry: _Carry) -> tuple[_Carry, Step]:
    """Add the followers whose follow-up ends here to the totals of outcomes and of weights."""
    rows, weights = lanes.followers(at)
    ends = _rows(lanes.plan.follow_up.ended[at.visit], rows) + (at.visit == at.horizon) > 0
    outcomes = _rows(lanes.response(at.visit, jnp.zeros(())), rows)
    counted = weights * ends[:, None]
    sums = carry.later + jnp.stack([total(counted * outcomes), total(counted)])
    return _nothing(lanes, carry._replace(later=sums))


def _regressed(lanes: _Lanes, at: _At, carry: _Carry) -> tuple[_Carry, Step]:
    """From each subject's expected outcome at the next visit to that at this one."""
    predictions = lanes.plan.predictions
    assert predictions is not None
    number = predictions.which[at.scenario, at.visit]
    regression = jax.tree.map(lambda x: x[number], predictions.regressions)
    start = jax.tree.map(lambda x: x[at.place, at.scenario, at.visit], predictions.starts)
    response = lanes.response(at.visit, carry.later)
    sizes = lanes.sizes(at) * predictions.fitted[number][:, None]
    # A response that is all 0, or all 1, is its own prediction, and there is nothing to fit.
    events, fit, last = total(sizes * response), None, carry.last
    limit = limit_of(events, total(sizes) - events)
    if lanes.single or start is None:
        fit = regression.fit(sizes[:, 0] * (limit == 0), response[:, 0], start)
        theta, status, fit = fit.theta[:, None], fit.status[None], fit if start is None else None
    else:
        repeated = (at.scenario > 0) & (number == predictions.which[0, at.horizon])
        theta, status = lax.cond(
            repeated,
            lambda: (last, jnp.zeros(len(events), jnp.int32)),
            lambda: regression.refit(sizes * (limit == 0), response, start),
        )
        last = jnp.where(at.visit == at.horizon, theta, last)
    logits = predictions.targets[at.scenario, at.visit] @ theta

    intercept = jnp.zeros_like(events)
    if lanes.plan.method == "tmle":
        rows, weights = lanes.followers(at)
        found = shift(_rows(logits, rows), _rows(response, rows), weights, lanes.single)
        logits, status = logits + found.value, jnp.maximum(status, found.status)
        limit = jnp.where(limit == 0, found.limit, limit)
        intercept = jnp.where(limit == 0, found.value, limit * jnp.inf)
    expected = jnp.where(limit == 0, expit(jnp.maximum(logits, -500)), limit > 0)
    return _Carry(expected, last), Step(status, intercept, fit)


def _nothing(lanes: _Lanes, carry: _Carry) -> tuple[_Carry, Step]:
    """A step that fits nothing, as at a visit beyond the horizon."""
    fit, predictions, zeros = None, lanes.plan.predictions, jnp.zeros_like(lanes.entered)
    if predictions is not None and predictions.starts is None:
        width, zero = len(carry.last), jnp.int32(0)
        fit = GlmFit(jnp.zeros(width), zero, jnp.eye(width), zero)
    return carry, Step(zeros.astype(jnp.int32), zeros, fit)


def passes(plan: Plan, subjects: Array, raw: Array, truncate: Array) -> Passes:
    """`raw` has the weight models' factors, multiplied over the visits so far."""
    plan = jax.tree.map(jnp.asarray, plan)
    lanes, ipw = _Lanes(plan, subjects, raw, truncate), plan.method == "ipw"
    scenarios, visits = plan.paths.support.shape[:2]
    zeros = jnp.zeros_like(lanes.subjects[:2] if ipw else lanes.subjects)

    def one(last: Array, number: Array) -> tuple[Array, tuple[Array, Step]]:
        place, scenario = jnp.divmod(number, scenarios)

        def back(carry: _Carry, visit: Array) -> tuple[_Carry, Step]:
            at = _At(place, plan.horizons[place], scenario, visit)
            step = partial(_weighted if ipw else _regressed, lanes, at)
            return lax.cond(visit <= at.horizon, step, partial(_nothing, lanes), carry)

        (first, last), steps = lax.scan(back, _Carry(zeros, last), jnp.arange(visits), reverse=True)
        if ipw:
            return last, (_over(*first), steps)
        averaged = plan.paths.averaged[scenario]
        return last, (_over(averaged @ (lanes.subjects * first), averaged @ lanes.subjects), steps)

    width = 0 if plan.predictions is None else plan.predictions.targets.shape[-1]
    numbers = jnp.arange(len(plan.horizons) * scenarios)
    found = lax.scan(one, jnp.zeros((width, len(lanes.entered))), numbers)[1]
    means, steps = jax.tree.map(lambda x: x.reshape(-1, scenarios, *x.shape[1:]), found)
    means = lanes.low + lanes.span * means
    if not lanes.single:
        return Passes(means, steps, lanes.scale)
    steps = Step(steps.status[..., 0], steps.intercept[..., 0], steps.fit)
    return Passes(means[..., 0], steps, lanes.scale[..., 0])
