"""The estimators of a single time point as a pure function: (5), (6) and their alternatives."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....errors import DataError
from ....frames.aliasing import independent_columns
from ....frames.design import Design
from ....frames.frame import Frame
from ....inference.contrasts import Picks, snap
from ....inference.kernel import Assumptions, Kernel, Result
from ....models.glm.families import expit
from ....models.glm.prediction import estimable, undetermined
from ....models.glm.problem import GlmFit, GlmProblem
from ....models.glm.setup import prepare
from ....runtime.padding import Held, pad
from ....runtime.rows import Rows
from ....runtime.safe import ratio
from ....runtime.status import Status, fail_if, first_failure


class Standardizer(eqx.Module):
    """The outcome model, and its whitened design with the mediator set to each level."""

    model: GlmProblem
    targets: Held  # level by row by column

    @classmethod
    def of(
        cls, frame: Frame, design: Design, y: np.ndarray, binary: bool, name: str, level: np.ndarray
    ) -> tuple["Standardizer", np.ndarray]:
        """Itself, and by row and level whether the data determine the prediction."""
        kept = independent_columns(design.matrix)
        family = "binomial" if binary else "gaussian"
        model = prepare(family, design.matrix[:, kept], y, weights=frame.counts)
        targets = []
        for example in np.unique(level, return_index=True)[1]:
            column = frame[name].take(np.full(len(frame), example))
            targets.append(design.on(replace(frame, columns={**frame.columns, name: column})))
        if not np.isfinite(targets).all():
            raise DataError(f"{design.formula.text!r} is not finite at some level of {name!r}.")
        known = np.column_stack([estimable(design.matrix, kept, rows) for rows in targets])
        white = [pad(rows[:, kept] @ np.asarray(model.unwhiten), fill=None) for rows in targets]
        return cls(model, np.stack(white)), known

    def __call__(self, weights: Array) -> tuple[GlmFit, Array, Array]:
        """The fit, and by row and level its predictions and whether they are undetermined."""
        fit = self.model.fit(weights)
        means, slopes = self.targets @ fit.theta, jnp.ones(())
        if self.model.family == "binomial":
            means = expit(jnp.clip(means, -500, 500))
            slopes = means * (1 - means)
        return fit, means.T, undetermined(fit, self.targets, slopes).T


class _Details(NamedTuple):
    mediator: GlmFit
    outcome: GlmFit | None
    weights: Array  # before truncation
    chances: Array  # row by level


class SingleTime(Kernel):
    mediator: GlmProblem
    standardizer: Standardizer | None
    rows: Rows
    outcome: Array
    in_arm: Array  # row by arm
    at_level: Array  # row by level
    defined: Held  # estimator by arm by level: whether the full data have an estimate
    picks: Picks
    normalize: Held
    binary: bool = eqx.field(static=True)

    def __call__(self, weights: Array, assumptions: Assumptions) -> Result:
        counts, y = self.rows.weights(weights), self.outcome
        fit = self.mediator.fit(counts)
        eta = self.mediator.predictor(fit).reshape(len(y), -1)
        eta = jnp.column_stack([jnp.zeros(len(y)), eta])
        # Against the row's own level. A row that takes no part may have any odds at all.
        eta = eta - jnp.sum(eta * self.at_level, axis=1, keepdims=True)
        odds = jnp.exp(jnp.where(counts[:, None] > 0, eta, 0.0))
        tilt = jnp.exp(assumptions["confounding"] * y)
        raw = 1 + tilt * jnp.sum(odds * (1 - self.at_level), axis=1)
        weighted = counts * jnp.minimum(raw, assumptions["truncate"])

        cells = self.in_arm[:, :, None] * self.at_level[:, None, :]
        sizes, totals = counts @ self.in_arm, jnp.tensordot(weighted, cells, 1)
        divisor = jnp.where(self.normalize, totals, sizes[:, None])
        risks = [ratio(jnp.tensordot(weighted * y, cells, 1), divisor)]
        statuses = [
            fail_if(self.defined[0] & (totals == 0), Status.EMPTY_GROUP),
            fit.status,
            fail_if(~jnp.isfinite(totals), Status.NOT_FINITE),
        ]
        regression = None
        if self.standardizer is not None:
            # Each arm is averaged over its own subjects, whose confounders it has affected.
            regression, means, unknown = self.standardizer(counts)
            standardized = ratio((self.in_arm.T * counts) @ means, sizes[:, None])
            residuals = y - jnp.sum(means * self.at_level, axis=1)
            correction = ratio(jnp.tensordot(weighted * residuals, cells, 1), divisor)
            risks += [standardized, standardized + correction]
            spoilt = self.defined[1] & ((self.in_arm.T * counts) @ unknown > 0)
            statuses += [regression.status, fail_if(spoilt, Status.UNIDENTIFIED)]

        known = jnp.where(self.defined, jnp.stack(risks), jnp.nan)
        estimates = jnp.append(known, ratio((counts * y) @ self.in_arm, sizes))
        values = self.picks(snap(estimates) if self.binary else estimates)
        details = _Details(fit, regression, raw, odds / jnp.sum(odds, axis=1, keepdims=True))
        return Result(values, first_failure(*statuses), details)

    def warmed(self, details: _Details) -> Kernel:
        standardizer = self.standardizer
        if standardizer is not None and details.outcome is not None:
            standardizer = replace(standardizer, model=standardizer.model.warmed(details.outcome))
        mediator = self.mediator.warmed(details.mediator)
        return replace(self, mediator=mediator, standardizer=standardizer)

    def footprint(self) -> int:
        extra = 0 if self.standardizer is None else self.standardizer.model.footprint()
        return self.mediator.footprint() + extra + 3 * self.at_level.size
