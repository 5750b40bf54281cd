"""Simulated trials with their external cohorts, drawn and analysed in the lanes of a `vmap`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from ...inference.bootstrap.resampling import Resampler, key_for
from ...runtime.status import Status
from .kernel import Placebo, Redraw, Trial
from .lines import LINES, Cohorts
from .quadrature import Counted
from .rates import CORRECTION, Rates


class SimulatedTrial(NamedTuple):
    """One simulated data set."""

    cohort_events: Array  # of the outcome and of the marker, by cohort
    cohort_time: Array
    trial_events: Array  # of the outcome and of the marker, by arm
    placebo_rate: Array  # the truth


class Scenario(eqx.Module):
    """A data-generating process. Pairs are the outcome and then the marker."""

    present: Array  # 1 for each cohort, 0 for padding
    time_range: Array
    means: Array
    sds: Array
    correlation: Array
    within_correlation: Array | None  # None draws counts; a number, the normal model (9)
    follow_up: Array
    placebo_rate: Array
    residual_sd: Array  # of the trial about the line
    marker_rate: Array  # in the trial's arms
    efficacy: Array
    rates: Rates

    def draw(self, key: Array) -> SimulatedTrial:
        """A row of normal draws serves each arm and then each cohort, whatever their number."""
        rates, size, arms = self.rates, len(self.present), len(self.efficacy)
        normals = jnp.roll(jax.random.normal(key, (arms + size, 5)), -arms, axis=0).T
        noise, between, spare = normals[:2], normals[2:4, :size], normals[4]
        low, high = self.time_range
        time = jnp.ceil(low + (high - low) * ndtr(spare[:size]))
        truth = self.means[:, None] + self.sds[:, None] * _tied(between, self.correlation)
        placebo = rates.back(rates.forward(self.placebo_rate) + self.residual_sd * spare[size])
        trial = jnp.stack([placebo * (1 - self.efficacy), jnp.full(arms, self.marker_rate)])

        times = jnp.append(time, jnp.full(arms, self.follow_up))
        expected = jnp.hstack([rates.back(truth), trial]) * times
        events = rates.draw(noise, expected, times)
        if self.within_correlation is not None:
            errors = jnp.sqrt(rates.estimate(expected[:, :size], time)[1])
            seen = truth + errors * _tied(noise[:, :size], self.within_correlation)
            events = events.at[:, :size].set(rates.back(seen) * time)
        events = jnp.where(rates.bounded, jnp.minimum(events, times - CORRECTION), events)
        return SimulatedTrial(events[:, :size], time, events[:, size:], placebo)


def _tied(normals: Array, correlation: Array) -> Array:
    """Two independent rows of normals, made correlated."""
    first = correlation * normals[1] + jnp.sqrt(1 - correlation**2) * normals[0]
    return jnp.stack([first, normals[1]])


class Protocol(eqx.Module):
    """How each simulated trial is analysed."""

    own_residual: Array
    tails: Array  # the probabilities of the two limits
    resampler: Resampler | None  # of the cohorts, if efficacy's interval is by bootstrap
    method: str = eqx.field(static=True)
    replicates: int = eqx.field(static=True)


class Outcome(NamedTuple):
    """The analysis of one trial: the placebo rate, and then each arm's efficacy."""

    estimates: Array
    errors: Array
    percentiles: Array | None
    trial: Trial
    placebo_rate: Array


def draw(shared: tuple[Scenario, Array], index: Array) -> tuple[SimulatedTrial, Array]:
    """The first stage. It passes on a seed for the trial's own bootstrap."""
    scenario, seed = shared
    data, later = jax.random.split(key_for(seed, index))
    return scenario.draw(data), jax.random.key_data(later)


def analyse(shared: tuple[Scenario, Protocol], drawn: tuple[SimulatedTrial, Array]) -> Outcome:
    """The second stage: what `counterfactual_placebo` does with its assumptions at 0."""
    (scenario, protocol), (sample, seed) = shared, drawn
    rates, weights, arms = scenario.rates, scenario.present, len(scenario.efficacy)
    estimates, variances = rates.estimate(sample.cohort_events, sample.cohort_time)
    cohorts = Cohorts(*estimates, *variances, jnp.zeros(len(weights)))  # type: ignore
    if protocol.method == "counts":
        time = jnp.broadcast_to(sample.cohort_time, sample.cohort_events.shape)
        cohorts = cohorts._replace(counts=Counted(sample.cohort_events, time, rates))
    trial = Trial(
        jnp.append(sample.trial_events[0], sample.trial_events[1].sum()),
        scenario.follow_up * jnp.ones(arms + 1).at[-1].set(arms),
    )
    kernel = Placebo(LINES[protocol.method](cohorts), trial, protocol.own_residual, rates)
    assumptions = dict.fromkeys(("marker_effect", "link_shift"), jnp.zeros(()))

    def headline(values: Array, status: Array, *_: Any) -> Array:
        return jnp.where(status == Status.OK, values[: arms + 1], jnp.nan)

    result = kernel(weights, assumptions)
    errors = jnp.sqrt(jnp.diag(kernel.covariance(result, weights, assumptions)))
    percentiles = None
    if protocol.resampler is not None:
        redraw = Redraw(protocol.resampler, trial, rates)
        draws = jax.vmap(lambda b: headline(*kernel(redraw(key_for(seed, b)), assumptions)))(
            jnp.arange(protocol.replicates)
        )
        limits = jnp.nanquantile(draws[:, 1:], protocol.tails, axis=0)
        percentiles = jnp.pad(limits, ((0, 0), (1, 0)))
    return Outcome(
        headline(*result), headline(errors, result.status), percentiles, trial, sample.placebo_rate
    )
