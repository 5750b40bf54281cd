"""The longitudinal estimator as a pure function: weights (15), hazards (10) and risks (16).

Rows live in a grid of visits by subjects. Under `vmap` the two stages run with the lanes on the
last axis, so their arrays may all have one more axis than the comments say.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....frames.panel.panel import Panel
from ....inference.contrasts import Picks, snap
from ....inference.kernel import Assumptions, Kernel, Result
from ....models.glm.families import expit
from ....models.glm.grouped import GroupedDesign
from ....models.glm.grouped_stack import Regressions, and_zero
from ....models.glm.prediction import undetermined
from ....models.glm.problem import GlmFit, GlmProblem
from ....models.weights.misreporting import Misreports, outside, unmixed
from ....models.weights.visits.kernel import Factors, Weights, weigh
from ....models.weights.visits.tilt import VisitTilts, confounded
from ....runtime.lanes_last import lanes_last
from ....runtime.padding import AnyArray, bucket, pad
from ....runtime.rows import Rows
from ....runtime.safe import ratio
from ....runtime.status import Status, fail_if, first_failure
from .data import Study
from .scenarios import Scenarios

_EMPTY = 2  # a trouble that outranks an undetermined prediction, which is 1


class Hazards(eqx.Module):
    """The marginal structural model, and the rows at which the regimes need its predictions."""

    regressions: Regressions
    targets: AnyArray  # stratum by row by whitened column
    slots: Array  # visit by scenario (arm and regime) by kind of subject
    kind: Array  # by subject; out of range for those who are not averaged over

    @classmethod
    def of(cls, panel: Panel, hazard: GroupedDesign, scenarios: Scenarios) -> "Hazards":
        regressions = Regressions.of(panel, [hazard])
        stratum = scenarios.stratum
        height = bucket(max(np.bincount(stratum[stratum >= 0], minlength=1)))
        width = len(hazard.design.names)
        targets = np.zeros((len(hazard.groups), height, width))
        slots = np.full(stratum.shape, len(targets) * height, np.int32)
        beyond, whitening = int(slots.flat[0]), np.asarray(regressions.stack.models.unwhiten)
        for number, group in enumerate(hazard.groups):
            rows = scenarios.design[stratum == number][:, group.kept]
            targets[number, : len(rows)] = rows @ whitening[number, : rows.shape[1]]
            slots[stratum == number] = number * height + np.arange(len(rows))
        slots = pad(slots.reshape(-1, *stratum.shape[2:]).transpose(2, 0, 1), fill=beyond).T
        kind = np.where(scenarios.kind < 0, slots.shape[-1], scenarios.kind).astype(np.int32)
        return cls(regressions, targets, slots, pad(kind))


class Risks(NamedTuple):
    curves: Array  # visit by scenario
    coefficients: Array  # stratum by column; NaN where there is no finite estimate
    fits: GlmFit
    empty: Array  # whether a stratum that the risks need has no rows
    unknown: Array  # whether its rows leave a hazard that they need undetermined


def _standardize(
    hazards: Hazards, subjects: Array, raw: Array, truncate: Array, *misreported: Array
) -> Risks:
    """With `misreported`, a share by arm, each regime is followed in the scenarios by its twin."""

    def stratum(item: tuple[Regressions, Array]) -> tuple[GlmFit, tuple[Array, Array, Array]]:
        model, targets = item
        part, weights = model.stack, jnp.minimum(grid.at[model.cells].get(mode="clip"), truncate)
        rows = part.pooled(weights * padded.at[model.subjects].get(mode="promise_in_bounds"))
        fit = part.fit(rows, predicts=True)
        predict = partial(_predict, part.models, targets)
        return fit, (jax.vmap(predict, -1, -1) if rows.ndim > 1 else predict)(fit, rows)

    padded, grid = and_zero(subjects), raw.reshape(-1, *subjects.shape[1:])
    fits, (hazard, trouble, coefficients) = lax.map(stratum, (hazards.regressions, hazards.targets))
    shares = jax.ops.segment_sum(subjects, hazards.kind, hazards.slots.shape[-1])
    shares = shares / jnp.sum(shares, axis=0)
    hazard = _lookup(hazard, hazards.slots)
    for share in misreported:
        twins = hazard.reshape(len(hazard), len(share), -1, 2, *hazard.shape[2:])
        hazard = unmixed(twins[:, :, :, 0], twins[:, :, :, 1], share[:, None, None])
        hazard = hazard.reshape(len(hazard), -1, *hazard.shape[3:])
    risks = _cumulative(hazard)
    worst = jnp.max(_lookup(trouble, hazards.slots) * (shares > 0), axis=(0, 1, 2))
    return Risks(jnp.sum(risks * shares, axis=2), coefficients, fits, worst == _EMPTY, worst > 0)


def _predict(
    model: GlmProblem, targets: Array, fit: GlmFit, weights: Array
) -> tuple[Array, Array, Array]:
    """One stratum's hazards, the trouble with each if any, and its coefficients."""
    hazard = expit(jnp.clip(targets @ fit.theta, -500, 500))
    trouble = jnp.where(weights.any(), undetermined(fit, targets, hazard * (1 - hazard)), _EMPTY)
    sizes = jnp.linalg.norm(model.unwhiten, axis=1) + model.idle
    separated = undetermined(fit, model.unwhiten, 1 / sizes)
    return hazard, trouble, jnp.where(separated, jnp.nan, model.coefficients(fit))


def _lookup(table: Array, slots: Array) -> Array:
    """From an array that is stratum by row. A slot beyond the last gives 0."""
    return table.reshape(-1, *table.shape[2:]).at[slots].get(mode="fill", fill_value=0)


def _cumulative(hazards: Array) -> Array:
    """The risk by each visit, along the first axis."""

    def visit(risk: Array, hazard: Array) -> tuple[Array, Array]:
        return (risk + (1 - risk) * hazard,) * 2

    return lax.scan(visit, jnp.zeros_like(hazards[0]), hazards)[1]


class VisitDetails(NamedTuple):
    weights: Weights
    hazards: GlmFit


class Longitudinal(Kernel):
    """Its flat estimates are the risks (visit by arm by regime), the unweighted risks (visit by
    arm), and the hazard model's coefficients (stratum by column)."""

    factors: tuple[Factors, ...]
    hazards: Hazards
    subjects: Rows
    tallies: AnyArray  # events and rows at risk, by visit by arm by subject
    defined: AnyArray  # for each of the risks, whether the full data have an estimate
    picks: Picks
    warm: bool = eqx.field(static=True, default=False)
    tilts: tuple[VisitTilts, ...] = ()
    misreports: Misreports | None = None
    reported: AnyArray = None  # visit by arm by regime: whether it has had the misreported level

    @classmethod
    def of(cls, study: Study, picks: Picks) -> "Longitudinal":
        factors = tuple(Factors.of(study.panel, parts) for parts in study.stacks)
        hazards = Hazards.of(study.panel, study.hazard, study.scenarios)
        return cls(factors, hazards, Rows.of(study.unit), study.tallies, study.defined, picks)

    def __call__(self, weights: Array, assumptions: Assumptions) -> Result:
        subjects = self.subjects.weights(weights)
        weighed = self._run(weigh, (self.factors, len(self.hazards.slots)), subjects)
        raw, tilted = confounded(self.tilts, weighed, subjects, assumptions)
        shares = [] if self.misreports is None else [self.misreports.shares(assumptions)]
        found = self._run(
            _standardize, self.hazards, subjects, raw, assumptions["truncate"], *shares
        )
        curves = self._possible(found.curves, *shares) if shares else found.curves

        events, at_risk = self.tallies @ subjects
        unweighted = _cumulative(ratio(events, jnp.where(at_risk > 0, at_risk, 1.0)))
        risks = jnp.where(self.defined, snap(jnp.append(curves, unweighted)), jnp.nan)
        status = first_failure(
            fail_if(found.empty | ~at_risk.any(axis=0), Status.EMPTY_GROUP),
            fail_if(~events.any(), Status.NO_EVENTS),
            *(fit.status for fit in weighed.fits),
            *tilted,
            found.fits.status,
            fail_if(found.unknown, Status.UNIDENTIFIED),
        )
        values = self.picks(jnp.append(risks, found.coefficients))
        return Result(values, status, VisitDetails(weighed, found.fits))

    def _possible(self, curves: Array, share: Array) -> Array:
        """A share is refuted from the first visit at which it makes a risk fall, or pass 1."""
        assert self.misreports is not None
        curves, share = curves.reshape(self.reported.shape), share[:, None]
        impossible = outside(jnp.diff(curves, axis=0, prepend=0.0)) | outside(curves)
        curves = self.misreports.bounded(curves, jnp.cumsum(impossible, axis=0) > 0)
        return jnp.where(self.reported & (share >= 1), jnp.nan, curves)

    def _run(self, stage: Any, shared: Any, *args: Array) -> Any:
        # Only a warm kernel is ever batched, and the full fit is spared the tracing.
        return lanes_last(stage, shared, *args) if self.warm else stage(shared, *args)

    def warmed(self, details: VisitDetails) -> Kernel:
        factors = tuple(
            replace(part, regressions=part.regressions.warmed(fit))
            for part, fit in zip(self.factors, details.weights.fits, strict=True)
        )
        hazards = replace(
            self.hazards, regressions=self.hazards.regressions.warmed(details.hazards)
        )
        return replace(self, factors=factors, hazards=hazards, warm=True)

    def footprint(self) -> int:
        return self.tallies[0].size + 3 * self.hazards.slots.size
