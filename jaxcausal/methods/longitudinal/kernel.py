"""The three estimators as one pure function: the weights, and then the passes over the visits."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...inference.contrasts import Picks, snap
from ...inference.kernel import Assumptions, Kernel, Result
from ...models.weights.visits.kernel import Factors, Weights, weigh
from ...models.weights.visits.tilt import VisitTilts, confounded, confounded_by_the_end
from ...runtime.lanes_last import lanes_last
from ...runtime.rows import Rows
from ...runtime.status import Status, fail_if, first_failure
from .data import Cohort
from .grids import FollowUp, Paths, Predictions, weight_factors
from .passes import Passes, Plan, passes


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
    tilts: tuple[VisitTilts, ...] = ()
    # If the tilts are by an outcome at the end, each regime has a set of its own: so many.
    tilted_copies: int = eqx.field(static=True, default=0)

    @classmethod
    def of(cls, cohort: Cohort, picks: Picks) -> "RegimeMeans":
        last = np.array([len(cohort.panel.visits) - 1], np.int32)
        parts = FollowUp.of(cohort), Paths.of(cohort), Predictions.of(cohort)
        plan = Plan(*parts, last, cohort.method)
        factors = tuple(weight_factors(cohort, number) for number in range(len(cohort.stacks)))
        return cls(factors, plan, Rows.of(cohort.unit), picks, cohort.copies)

    def __call__(self, weights: Array, assumptions: Assumptions) -> Result:
        subjects, weighs = self.subjects.weights(weights), self.plan.method != "gcomp"
        weighed, raw, statuses = None, jnp.zeros(()), []
        if weighs or not self.warm:  # g-computation has weights only for its diagnostics
            given = jnp.tile(subjects if weighs else lax.stop_gradient(subjects), self.copies)
            weighed = self._run(weigh, (self.factors, len(self.plan.follow_up.seen)), given)
        if weighs and weighed is not None:
            raw, statuses = weighed.raw, [fit.status for fit in weighed.fits]
        truncate = assumptions["truncate"] if weighs else jnp.zeros(())
        if self.tilted_copies and weighed is not None:
            found, tilted = self._by_the_end(weighed, subjects, assumptions)
        else:
            tilted = []
            if self.tilts and weighed is not None:
                raw, tilted = confounded(self.tilts, weighed, given, assumptions)
            found = self._run(passes, self.plan, subjects, raw, truncate)

        status = first_failure(
            fail_if(self.plan.paths.support @ subjects <= 0, Status.EMPTY_GROUP),
            *statuses,
            *tilted,
            found.steps.status,
        )
        means = found.means.ravel()
        values = self.picks(snap(means) if self.plan.follow_up.binary else means)
        return Result(values, status, RegimeDetails(weighed, found))

    def _by_the_end(
        self, weights: Weights, subjects: Array, assumptions: Assumptions
    ) -> tuple[Passes, list[Array]]:
        """The passes, under tilts by an outcome at the end; and the tilts' statuses.

        Only those who finish a regime have a tilted weight, and TMLE needs one for every follower.
        So it is left untilted, and then moved as far as the tilts move the weighted mean.
        """

        def run(plan: Plan, raw: Array) -> Passes:
            return self._run(passes, plan, subjects, raw, assumptions["truncate"])

        plain = jnp.tile(weights.raw, self.tilted_copies // self.copies)
        counts = jnp.tile(subjects, self.tilted_copies)
        raw, statuses = confounded_by_the_end(
            self.tilts, weights._replace(raw=plain), counts, assumptions
        )
        if self.plan.method == "ipw":
            return run(self.plan, raw), statuses
        found, weighting = run(self.plan, plain), replace(self.plan, method="ipw", predictions=None)
        before, after = lax.map(lambda raw: run(weighting, raw).means, jnp.stack([plain, raw]))
        if not self.plan.follow_up.binary:
            return found._replace(means=found.means + after - before), statuses
        # On the logit scale, so that a risk stays one. No tilt moves a mean of 0 or 1.
        before, after = jnp.where(
            (snap(before) == 0) | (snap(before) == 1), 0.5, jnp.stack([before, after])
        )
        odds = found.means * after / (1 - after) * (1 - before) / before
        return found._replace(means=odds / (odds + 1 - found.means)), statuses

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
