"""The estimators of a single time point as a function of a `Sample`: (5), (6) and alternatives."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ....compose.kernel import SampleFunction
from ....compose.sample import Sample
from ....compose.threats import Allowance
from ....inference.contrasts import Picks, snap
from ....inference.kernel import Assumptions
from ....models.weights.inverse import Weighing, weigh
from ....runtime.padding import AnyArray
from ....runtime.safe import ratio
from ....runtime.status import Status


class MediatedRisks(SampleFunction):
    """By weighting; and, if `defined` has three estimators, standardized and doubly robust."""

    in_arm: AnyArray  # row by arm
    at_level: AnyArray  # row by level
    defined: AnyArray  # estimator by arm by level: whether the full data have an estimate
    picks: Picks
    normalize: AnyArray
    binary: bool = eqx.field(static=True)
    allowance: Allowance = eqx.field(default_factory=Allowance)

    def __call__(self, s: Sample, assumptions: Assumptions) -> tuple[Array, Weighing]:
        counts, y = s.weights, s["outcome"]
        mediator = s.fit("mediator")
        tilt = self.allowance.tilt(s, "mediator", mediator, assumptions)
        weighing = weigh(mediator, assumptions["truncate"], tilt=tilt)
        weighted = counts * weighing.used

        cells = self.in_arm[:, :, None] * self.at_level[:, None, :]
        sizes, totals = counts @ self.in_arm, jnp.tensordot(weighted, cells, 1)
        s.require(~(self.defined[0] & (totals == 0)).any(), Status.EMPTY_GROUP)
        s.require(jnp.isfinite(totals).all(), Status.NOT_FINITE)
        divisor = jnp.where(self.normalize, totals, sizes[:, None])
        risks = [ratio(jnp.tensordot(weighted * y, cells, 1), divisor)]
        if len(self.defined) > 1:
            # Each arm is averaged over its own subjects, whose confounders it has affected.
            means = s.fit("outcome").at
            standardized = ratio((means * counts) @ self.in_arm, sizes).T
            residuals = y - jnp.sum(means * self.at_level.T, axis=0)
            correction = ratio(jnp.tensordot(weighted * residuals, cells, 1), divisor)
            risks += [standardized, standardized + correction]

        known = jnp.where(self.defined, jnp.stack(risks), jnp.nan)
        known = self.allowance.corrected(known, assumptions, self.binary)
        estimates = jnp.append(known, ratio((counts * y) @ self.in_arm, sizes))
        return self.picks(snap(estimates) if self.binary else estimates), weighing

    def footprint(self) -> int:
        # The outcome model counts its own predictions.
        return (3 if len(self.defined) == 1 else 2) * self.at_level.shape[1]
