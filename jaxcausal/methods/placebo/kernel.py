"""Placebo incidence and efficacy as a pure function of the cohorts' weights."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ...inference.bootstrap.resampling import Resampler
from ...inference.kernel import Assumptions, Kernel, Result
from ...runtime.padding import AnyArray
from ...runtime.status import Status, fail_if, first_failure
from .lines import Line, LineFit
from .rates import Rates, corrected


class Trial(NamedTuple):
    """The outcome in each arm and then, last, the pooled marker."""

    events: Array
    time: Array


class Redrawn(NamedTuple):
    """A bootstrap replicate. It stands in for the weights, since the trial is not a unit."""

    weights: Array
    events: Array
    residual: Array  # the trial's distance from the line, in standard deviations


class Redraw(eqx.Module):
    """Resample the cohorts, and draw the trial's counts around the observed ones."""

    cohorts: Resampler
    trial: Trial
    rates: Rates

    def __call__(self, key: Array) -> Redrawn:
        cohorts, trial = jax.random.split(key)
        normals = jax.random.normal(trial, (len(self.trial.events) + 1,))
        return Redrawn(self.cohorts(cohorts), self.rates.draw(normals[1:], *self.trial), normals[0])


class Placebo(Kernel):
    """The terms are the placebo rate, each arm's efficacy, and the line's parameters."""

    line: Line
    trial: Trial
    own_residual: AnyArray  # 1 if the target is the trial's own rate, 0 if it is the line
    rates: Rates

    def __call__(self, weights: Array | Redrawn, assumptions: Assumptions) -> Result:
        drawn = weights if isinstance(weights, Redrawn) else None
        within = assumptions.get("within_correlation", 0.0)
        fit = self.line.fit(weights.weights if isinstance(weights, Redrawn) else weights, within)
        events, shift = self.trial.events, assumptions["link_shift"]
        if drawn is not None:
            events = drawn.events
            shift += self.own_residual * drawn.residual * jnp.sqrt(fit.residual_variance)
        marker, variance = self.marker(events[-1], assumptions)
        values = self._terms(variance, fit.parameters, marker, shift, events[:-1])
        status = first_failure(fit.status, fail_if(~jnp.isfinite(values), Status.NOT_FINITE))
        return Result(values, status, fit)

    def marker(self, events: Array, assumptions: Assumptions) -> tuple[Array, Array]:
        """The trial's marker as it would be under placebo, on the link's scale; its variance."""
        factor = jnp.exp(-assumptions["marker_effect"])
        return self.rates.estimate(events, self.trial.time[-1], factor)

    def _terms(
        self, variance: Array, parameters: Array, marker: Array, shift: Array, events: Array
    ) -> Array:
        placebo = self.rates.back(self.line.predict(parameters, marker, variance) + shift)
        efficacy = 1 - events / self.trial.time[:-1] / placebo
        return jnp.concatenate([placebo[None], efficacy, parameters[: len(self.line.scales)]])

    def covariance(self, result: Result, weights: Array, assumptions: Assumptions) -> Array:
        """The delta method. The line, the marker and each arm's events are independent."""
        fit: LineFit = result.details
        marker, variance = self.marker(self.trial.events[-1], assumptions)
        events, time = (x[:-1] for x in self.trial)
        inputs = (fit.parameters, marker, assumptions["link_shift"], events)
        by_line, *by_trial = jax.jacfwd(lambda x: self._terms(variance, *x))(inputs)
        offset = self.line.second_order(fit, variance)
        offset += self.trial_variance(fit, weights, marker, variance)
        counts = events**2 * self.rates.log_variance(corrected(events), time)
        slopes, variances = jnp.column_stack(by_trial), jnp.hstack([variance, offset, counts])
        covariance = by_line @ fit.covariance @ by_line.T + slopes * variances @ slopes.T
        none = jnp.hstack([False, events == 0, self.line.on_boundary(fit)])
        return jnp.where(none | none[:, None], jnp.nan, covariance)

    def trial_variance(self, fit: LineFit, weights: Array, marker: Array, variance: Array) -> Array:
        """What the target adds to the variance of the prediction, on the link's scale."""
        return lax.cond(
            self.own_residual > 0,
            lambda: self.line.trial_variance(fit, weights, marker, variance),
            lambda: jnp.zeros(()),
        )

    def footprint(self) -> int:
        return self.line.footprint()
