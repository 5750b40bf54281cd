"""The ways to fit the line that leads from a marker's rate to the outcome's."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...runtime.padding import AnyArray
from ...runtime.status import Status, fail_if, first_failure
from .bivariate import BivariateFit, Studies, fit_bivariate
from .mixed import fit_counts
from .quadrature import NODES, Counted
from .residual import prediction_variance


class Cohorts(NamedTuple):
    """The external cohorts on the link's scale. Padding repeats a real cohort."""

    outcome: Array
    marker: Array
    outcome_variance: Array
    marker_variance: Array
    within_correlation: Array  # NaN where it is not known
    reported: Array | None = None  # as in `Studies`, if some cohorts give only one rate
    counts: Counted | None = None  # for the exact likelihood

    def paired(self, weights: Array) -> Array:
        """The weights of the cohorts that give both rates."""
        return weights if self.reported is None else weights * self.reported.prod(axis=0)


class LineFit(NamedTuple):
    parameters: Array  # the reported ones first
    covariance: Array
    residual_variance: Array  # of a cohort about the line
    status: Array
    loglik: Array | None = None
    steps: Array | None = None
    by_cohort: Array | None = None  # as in `BivariateFit`


class Line(eqx.Module):
    cohorts: Cohorts
    scales: ClassVar[dict[str, str]]  # the reported parameters, with their intervals' scales

    @abstractmethod
    def fit(self, weights: Array, within_correlation: Array | float) -> LineFit: ...

    @abstractmethod
    def predict(self, parameters: Array, marker: Array, variance: Array) -> Array:
        """The outcome on the link's scale, given a marker with that sampling variance."""

    def second_order(self, fit: LineFit, variance: Array) -> Array | float:
        """Any variance of the prediction that the delta method leaves out."""
        return 0.0

    def trial_variance(self, fit: LineFit, weights: Array, marker: Array, variance: Array) -> Array:
        """What the trial's own residual adds to the variance of the prediction."""
        return fit.residual_variance

    def footprint(self) -> int:
        return 16 * len(self.cohorts.marker)

    def on_boundary(self, fit: LineFit) -> Array:
        """Which of the reported parameters have no standard error, for being at their limits."""
        return jnp.zeros(len(self.scales), bool)

    def _flat(self, weights: Array) -> Array:
        marker, used = self.cohorts.marker, self.cohorts.paired(weights) > 0
        highest = jnp.max(marker, where=used, initial=-jnp.inf)
        return fail_if(highest <= jnp.min(marker, where=used, initial=jnp.inf), Status.SINGULAR)


class Likelihood(Line):
    """The bivariate normal model (5), or (10) with within-cohort correlations."""

    correlation: AnyArray = None  # between cohorts, if it is fixed
    scales: ClassVar[dict[str, str]] = {
        "mean_outcome": "identity",
        "mean_marker": "identity",
        "sd_outcome": "log",
        "sd_marker": "log",
        "correlation": "atanh",
    }

    def fit(self, weights: Array, within_correlation: Array | float) -> LineFit:
        outcome, marker, outcome_variance, marker_variance, known, reported, _ = self.cohorts
        within = jnp.where(jnp.isnan(known), within_correlation, known)
        within *= jnp.sqrt(outcome_variance * marker_variance)
        studies = Studies(
            outcome, marker, outcome_variance, marker_variance, within, weights, reported
        )
        moments, covariance, loglik, status, steps, by_cohort = self._maximum(studies)
        residual = moments[2] ** 2 * (1 - jnp.where(moments[3] > 0, moments[4], 0.0) ** 2)
        status = first_failure(self._flat(weights), status)
        return LineFit(moments, covariance, residual, status, loglik, steps, by_cohort)

    def _maximum(self, studies: Studies) -> BivariateFit:
        return fit_bivariate(studies, self.correlation)

    def predict(self, parameters: Array, marker: Array, variance: Array) -> Array:
        """The paper's (7)."""
        mean_outcome, mean_marker, _, sd_marker, _, covariance = parameters
        return mean_outcome + covariance / (sd_marker**2 + variance) * (marker - mean_marker)

    def trial_variance(self, fit: LineFit, weights: Array, marker: Array, variance: Array) -> Array:
        """With the correlation fixed, the residual variance is as well known as the outcome's."""
        residual = fit.residual_variance
        if self.correlation is not None:
            return residual
        assert fit.by_cohort is not None
        _, mean_marker, sd_outcome, sd_marker, _, covariance = fit.parameters
        total = sd_marker**2 + variance
        known = jnp.maximum(sd_outcome**2 - residual - covariance**2 / total, 0.0)
        df = self.cohorts.paired(weights).sum() - 2
        place = (marker - mean_marker) / total
        whole = prediction_variance(fit.by_cohort, weights, residual, place, known, df)
        by_line, by_marker = jax.grad(self.predict, (0, 1))(fit.parameters, marker, variance)
        line = by_line @ fit.covariance @ by_line + by_marker**2 * variance
        return jnp.maximum(whole - line, residual)

    def on_boundary(self, fit: LineFit) -> Array:
        vanished = fit.parameters[2:4] == 0
        stuck = (vanished.any() | (jnp.abs(fit.parameters[4]) == 1)) & (self.correlation is None)
        return jnp.concatenate([jnp.zeros(2, bool), vanished, stuck[None]])


class Counts(Likelihood):
    """The same model of the true rates, with the exact likelihood of the counts."""

    def _maximum(self, studies: Studies) -> BivariateFit:
        assert self.cohorts.counts is not None
        return fit_counts(self.cohorts.counts, studies, self.correlation)

    def footprint(self) -> int:
        return 2 * NODES**2 * len(self.cohorts.marker)


class Working(Line):
    """The working regression (8): least squares, blind to the cohorts' sampling variances."""

    scales: ClassVar[dict[str, str]] = {"intercept": "identity", "slope": "identity"}

    def fit(self, weights: Array, within_correlation: Array | float) -> LineFit:
        size = weights.sum()
        mean_outcome, mean_marker = (weights @ x / size for x in self.cohorts[:2])
        outcome, marker = self.cohorts.outcome - mean_outcome, self.cohorts.marker - mean_marker
        squares = weights @ marker**2
        slope = weights @ (outcome * marker) / squares
        residual = weights @ (outcome - slope * marker) ** 2 / (size - 2)
        lever = jnp.stack([-mean_marker, 1.0])
        covariance = residual * (jnp.outer(lever, lever) / squares).at[0, 0].add(1 / size)
        parameters = jnp.stack([mean_outcome - slope * mean_marker, slope])
        return LineFit(parameters, covariance, residual, self._flat(weights))

    def predict(self, parameters: Array, marker: Array, variance: Array) -> Array:
        return parameters[0] + parameters[1] * marker

    def second_order(self, fit: LineFit, variance: Array) -> Array:
        return fit.covariance[1, 1] * variance


LINES: dict[str, type[Likelihood | Working]] = {
    "likelihood": Likelihood,
    "working": Working,
    "counts": Counts,
}
