"""A regression's coefficients as a pure function, with NaN for those that have no finite limit."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..inference.kernel import Assumptions, Kernel, Result
from ..numerics.glm import Glm, GlmFit
from ..numerics.implicit import detached
from ..numerics.rows import Rows
from ..numerics.shapes import Held, pad
from ..numerics.status import Status, fail_if, first_failure

_RARE = 25  # units; more than these all vanish from fewer than one resample in 10^10


def rare_levels(level: np.ndarray, unit: np.ndarray | None) -> np.ndarray | None:
    """Each row's level of an ordinal outcome, if a resample could well lose one in the middle."""
    by_unit = level if unit is None else np.unique(np.column_stack([level, unit]), axis=0)[:, 0]
    return pad(level.astype(np.int32)) if (np.bincount(by_unit)[1:-1] < _RARE).any() else None


class Regression(Kernel):
    model: Glm
    rows: Rows
    unit: Held  # what a weight of 1 in `rows` is in the user's column
    residual_df: Held
    level: Held  # see `rare_levels`
    thresholds: int = eqx.field(static=True)
    model_based: bool = eqx.field(static=True)

    def __call__(self, weights: Array, assumptions: Assumptions) -> Result:
        weights = self.rows.weights(weights)
        model = self.model if self.level is None else self._without_empty_levels(weights)
        fit = model.fit(weights)
        coefficients, lost = model.coefficients(fit), model.undetermined(fit)
        if self.thresholds > 1 and self.level is None:  # they cross if a level does vanish
            lost |= jnp.any(jnp.diff(fit.theta[: self.thresholds]) < 0)
        status = first_failure(fail_if(lost.all(), Status.UNIDENTIFIED), fit.status)
        return Result(jnp.where(lost, jnp.nan, coefficients), status, fit)

    def _without_empty_levels(self, weights: Array) -> Glm:
        """The ordinal model in which the thresholds on either side of an empty level are one.

        That is their limit. Left apart they would cross, and fit the other levels too well.
        """
        model, size = self.model, len(self.model.start)
        place = jnp.arange(size)
        filled = jax.ops.segment_sum(detached(weights), self.level, size) > 0
        source = lax.cummax(jnp.where(filled | (place >= self.thresholds), place, 0))
        ties = jax.nn.one_hot(source, size, dtype=weights.dtype)
        basis, unwhiten, idle = model.basis @ ties, model.unwhiten @ ties, 1 - jnp.diag(ties)
        return replace(model, basis=basis, unwhiten=unwhiten, idle=idle, rough=None)

    def warmed(self, details: GlmFit) -> Kernel:
        return eqx.tree_at(lambda k: k.model, self, self.model.warmed(details))

    def covariance(self, result: Result, weights: Array, assumptions: Assumptions) -> Array | None:
        if not self.model_based:
            return None
        weights = self.rows.weights(weights)
        covariance = self.model.covariance(result.details, weights)
        if self.model.family == "gaussian":
            covariance *= (
                2 * jnp.sum(weights * self.model.losses(result.details)) / self.residual_df
            )
        else:
            covariance /= self.unit
        known = ~jnp.isnan(result.values)
        return jnp.where(known & known[:, None], covariance, jnp.nan)

    def footprint(self) -> int:
        return self.model.footprint()
