"""The four estimators of a treatment's effect, as one function of a `Sample`.

Means are level by group, and whatever has a value for each row has the rows last.
"""

from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ...compose.kernel import SampleFunction
from ...compose.sample import Sample
from ...compose.threats import Allowance
from ...inference.contrasts import Picks, snap
from ...inference.kernel import Assumptions
from ...models.glm.families import expit
from ...models.weights.inverse import Population, Weighing, overlap, weigh
from ...runtime.padding import AnyArray
from ...runtime.safe import ratio
from ...runtime.status import Status

Method = Literal["ipw", "gcomp", "aipw", "tmle"]


class Groups(eqx.Module):
    """A division of the rows: into one group of everyone, or into the subgroups."""

    members: AnyArray  # row by group
    defined: AnyArray  # level by group: whether the full data have an estimate
    intercepts: AnyArray  # level by group: its coefficient in TMLE's targeting model
    targeting: str = eqx.field(static=True)  # the name of that model

    def sum(self, s: Sample, values: Array) -> Array:
        return (values * s.weights) @ self.members

    def mean(self, s: Sample, values: Array, weights: Array) -> Array:
        return ratio(self.sum(s, weights * values), self.sum(s, weights))


class TreatmentDetails(NamedTuple):
    """What the diagnostics read."""

    weighing: Weighing
    share: Array  # each row's part in the population
    observed: Array | None  # the probability that its outcome is observed
    predictions: Array | None  # g-computation's, level by row


class Means(SampleFunction):
    """The column "outcome" has any finite value where the column "observed" is 0."""

    at_level: AnyArray  # level by row: 1 where the row has that level and its outcome is observed
    divisions: tuple[Groups, ...]
    picks: Picks
    method: Method = eqx.field(static=True)
    population: Population = eqx.field(static=True)
    binary: bool = eqx.field(static=True)
    incomplete: bool = eqx.field(static=True)  # whether there is a model "observed"
    allowance: Allowance = eqx.field(default_factory=Allowance)

    def __call__(self, s: Sample, assumptions: Assumptions) -> tuple[Array, TreatmentDetails]:
        y, fitted = s["outcome"], self._weigh(s, assumptions)
        weights, share = fitted.weighing.used * self.at_level, fitted.share
        if self.method == "ipw":
            means = [groups.mean(s, y, weights) for groups in self.divisions]
        elif self.method == "gcomp":
            fitted = fitted._replace(predictions=(predictions := s.fit("outcome").at))
            means = [groups.mean(s, predictions, share) for groups in self.divisions]
        elif self.method == "aipw":
            predictions = s.fit("outcome").at
            augmented = share * predictions + weights * (y - predictions)
            means = [ratio(g.sum(s, augmented), g.sum(s, share)) for g in self.divisions]
        else:
            means = self._targeted(s, weights, share)

        s.require((self.at_level @ s.weights > 0).all(), Status.EMPTY_GROUP)
        # A subgroup that lacks a level, or anyone in the population, loses only its own terms.
        known = jnp.hstack(
            [
                groups.defined & (groups.sum(s, self.at_level) > 0) & (groups.sum(s, share) > 0)
                for groups in self.divisions
            ]
        )
        estimates = jnp.where(known, jnp.hstack(means), jnp.nan).T
        estimates = self.allowance.corrected(estimates, assumptions, self.binary).ravel()
        return self.picks(snap(estimates) if self.binary else estimates), fitted

    def _weigh(self, s: Sample, assumptions: Assumptions) -> TreatmentDetails:
        """A row's weight is the product of those for its treatment and for being observed."""
        treatment = s.fit("treatment")
        observed, seen, selection = None, jnp.ones(()), jnp.ones(())
        if self.incomplete:
            observed = s.fit("observed")
            tilt = self.allowance.tilt(s, "observed", observed, assumptions)
            seen = weigh(observed, tilt=tilt).raw
            # Under informative missingness, these make the seen outcomes stand for all.
            selection = seen / weigh(observed).raw
        weighing = weigh(
            treatment,
            assumptions["truncate"],
            population=self.population,
            numerator=seen,
            tilt=self.allowance.tilt(s, "treatment", treatment, assumptions, selection),
        )
        if self.population == "overlap":
            share = overlap(treatment)
        else:
            share = jnp.where((treatment.level == 1) | (self.population == "all"), 1.0, 0.0)
        if self.method == "gcomp" and self.population != "overlap":
            treatment.only_for_review()
        if self.method == "gcomp" and observed is not None:
            observed.only_for_review()
        return TreatmentDetails(weighing, share, None if observed is None else observed.mean, None)

    def _targeted(self, s: Sample, weights: Array, share: Array) -> list[Array]:
        """TMLE: shift the logistic predictions until each cell's weighted residuals sum to 0."""
        y, low, span = s["outcome"], jnp.zeros(()), jnp.ones(())
        if not self.binary:
            counted = (s.weights != 0) & (s["observed"] != 0)
            low = jnp.min(jnp.where(counted, y, jnp.inf))
            span = jnp.max(jnp.where(counted, y, -jnp.inf)) - low
            y = (y - low) / jnp.where(span > 0, span, 1.0)
        logits = s.fit("outcome", response=None if self.binary else y).predictor_at
        own = jnp.sum(logits * self.at_level, axis=0)

        means = []
        for groups in self.divisions:
            fit = s.fit(groups.targeting, weights=weights.sum(axis=0), response=y, offset=own)
            shifts = fit.last_coefficients[groups.intercepts] @ groups.members.T
            mean = groups.mean(s, expit(logits + shifts), share)
            # With no events in a cell its shift is minus infinity, and with only events plus.
            mean = jnp.where(groups.sum(s, self.at_level * y) == 0, 0.0, mean)
            mean = jnp.where(groups.sum(s, self.at_level * (1 - y)) == 0, 1.0, mean)
            means.append(low + span * mean)
        return means

    def footprint(self) -> int:
        return 2 + len(self.at_level) * (1 + len(self.divisions))
