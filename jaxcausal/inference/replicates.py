"""Running an analysis on resampled units, at one setting of its assumptions or at many."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array, lax

from ..errors import warn
from ..numerics.resampling import Resampler, key_for, seed_words
from ..numerics.status import CAUSES, Status
from ..options import check_choice, check_count, check_level
from . import intervals
from .analysis import Analysis, Evaluation
from .kernel import Assumptions, Kernel
from .runner import Stage, run_lanes
from .terms import rescale

_POINTS_AT_ONCE = 128


@dataclass(frozen=True)
class Plan:
    """The arguments of `Fit.bootstrap`."""

    replicates: int | None
    seed: int
    strata: Any
    scheme: str
    indices: Any
    chunk_size: int | None
    progress: bool | None


@dataclass(frozen=True)
class Replicates:
    points: Sequence[Evaluation]
    draws: np.ndarray  # replicate by point by term; NaN where it failed
    status: np.ndarray  # replicate by point
    strata: np.ndarray
    description: str

    @property
    def failures(self) -> pd.Series:
        """How many replicates failed, by cause."""
        first = self.status[np.arange(len(self.status)), (self.status != 0).argmax(axis=1)]
        counts = {CAUSES[Status(code)]: (first == code).sum() for code in np.unique(first) if code}
        return pd.Series(counts, dtype=int, name="replicates").rename_axis("cause")

    @property
    def warnings(self) -> list[str]:
        failures = self.failures
        if failures.empty:
            return []
        causes = "; ".join(f"in {count:,}, {cause}" for cause, count in failures.items())
        return [
            f"{failures.sum():,} of {len(self.draws):,} replicates failed and are left out: "
            f"{causes}. If that is many, the intervals may be too narrow; strata= or "
            "scheme='bayesian' keeps small groups in every replicate."
        ]

    def columns(self, level: float, interval: str) -> dict[str, np.ndarray]:
        """The columns of a summary, each point by term."""
        check_level(level)
        check_choice("interval", interval, intervals.INTERVALS)
        terms = self.points[0].analysis.terms
        estimates = np.stack([point.values for point in self.points])
        errors = np.where(np.isfinite(estimates), intervals.spread(self.draws), np.nan)
        skew = np.stack([self._acceleration(p) for p in self.points]) if interval == "bca" else 0.0
        low, high = intervals.from_draws(terms, estimates, self.draws, level, interval, skew)

        # Replicates cannot leave a boundary such as no events; there the fit's own limits stand.
        ran = (self.status == Status.OK).sum(axis=0)[:, None] > 1
        stuck = ran & ~(intervals.varies(estimates, errors) & (low != high))
        for row in np.flatnonzero(stuck.any(axis=1)).tolist():
            own, chosen = self.points[row].columns(level), stuck[row]
            low[row, chosen], high[row, chosen] = own["conf_low"][chosen], own["conf_high"][chosen]
        low, high = (np.where(ran, limit, np.nan) for limit in (low, high))

        scaled = rescale(terms, "forward", self.draws)
        lost = ~np.isfinite(scaled) if interval == "normal" else np.isnan(scaled)
        outside = (lost & ~np.isnan(self.draws) & ~stuck).any(axis=1).sum(axis=0)
        for term, count in zip(terms, outside, strict=True):
            if count:
                fate = "leaves them out" if interval == "normal" else "ranks them as they are"
                warn(
                    f"{count:,} of {len(self.draws):,} replicates of {term.name} lie outside the "
                    f"range of its {term.scale} scale. The {interval} interval {fate}."
                )
        return {"estimate": estimates, "std_error": errors, "conf_low": low, "conf_high": high}

    def _acceleration(self, point: Evaluation) -> np.ndarray:
        """BCa's acceleration: a sixth of the skewness of the influence values' sum."""
        counts, gradients = point.analysis.units.counts, point.gradients
        if point.analysis.fixed_total:
            sums = np.zeros((self.strata.max() + 1, gradients.shape[1]))
            np.add.at(sums, self.strata, counts[:, None] * gradients)
            sizes = np.maximum(np.bincount(self.strata, counts), 1)
            gradients = gradients - (sums / sizes[:, None])[self.strata]
        other = point.analysis.other_cumulants
        second, third = (0.0, 0.0) if other is None else other(point)
        with np.errstate(all="ignore"):
            return (third + counts @ gradients**3) / (6 * (second + counts @ gradients**2) ** 1.5)


def resample(full: Evaluation, points: Sequence[Evaluation], plan: Plan) -> Replicates:
    """Refit at each point on the same resamples, starting the solvers from the full fit."""
    analysis = full.analysis
    check_choice("scheme", plan.scheme, ("multinomial", "bayesian"))
    strata = analysis.units.strata(plan.strata)
    stages = [refit_stage(full, points)]
    options: dict[str, Any] = {"progress": plan.progress}
    if plan.chunk_size is not None:
        options["chunk_size"] = check_count("chunk_size", plan.chunk_size)
    if plan.indices is None:
        count = 2000 if plan.replicates is None else check_count("replicates", plan.replicates)
        stages.insert(0, draw_stage(analysis, plan.scheme, strata, plan.seed))
        within = "" if plan.strata is None else f" within {strata.max() + 1:,} strata"
        redrawn = not analysis.fixed_total and plan.scheme == "multinomial"
        kind = "counts redrawn" if redrawn else f"{plan.scheme} weights"
        description = f"{kind}{within}, seed {plan.seed}"
    else:
        if analysis.no_indices:
            raise ValueError(analysis.no_indices)
        picks = _checked_indices(plan, len(analysis.units.labels))
        count, description = len(picks), "given indices"
        options["inputs"] = lambda rows: (
            analysis.counts
            * np.stack([np.bincount(picks[row], minlength=len(analysis.counts)) for row in rows])
        )
    footprint = analysis.kernel.footprint() + 2 * len(analysis.counts)
    draws, status = run_lanes(stages, count, footprint=footprint, **options)
    draws, status = draws[:, : len(points)], status[:, : len(points)]

    estimates = np.stack([point.values for point in points])
    lost = (np.isfinite(estimates) & ~np.isfinite(draws)).any(axis=2)
    status = np.where((status == Status.OK) & lost, Status.NOT_FINITE, status)
    draws = np.where((status == Status.OK)[..., None] & ~np.isnan(estimates), draws, np.nan)
    # Where the full fit has no answer either, no replicate is to blame.
    status = np.where([point.status == Status.OK for point in points], status, Status.OK)
    replicates = Replicates(points, draws, status, strata, description)
    for message in replicates.warnings:
        warn(message)
    return replicates


def draw_stage(analysis: Analysis, scheme: str, strata: np.ndarray, seed: int) -> Stage:
    """From a replicate's index to its weights."""
    padded = np.pad(strata, (0, len(analysis.counts) - len(strata)), mode="maximum")
    resampler = analysis.resampler(scheme, analysis.counts, padded.astype(np.int32))
    return Stage(_draw, (resampler, seed_words(check_count("seed", seed, least=0))))


def refit_stage(full: Evaluation, points: Sequence[Evaluation]) -> Stage:
    """From a replicate's weights to its terms and status at each point."""
    if len(points) == 1:
        return Stage(_refit, (full.warm_kernel, points[0].assumptions))
    blocks = -(-len(points) // _POINTS_AT_ONCE)
    order = np.minimum(np.arange(blocks * -(-len(points) // blocks)), len(points) - 1)
    grid = {name: np.stack([p.assumptions[name] for p in points]) for name in full.assumptions}
    # An assumption that stays put is kept out of the map, and with it all that depends on no other.
    fixed = {name: values[0] for name, values in grid.items() if (values == values[0]).all()}
    moving = {k: values[order].reshape(blocks, -1) for k, values in grid.items() if k not in fixed}
    return Stage(_refit_over, (full.warm_kernel, fixed, moving, order.reshape(blocks, -1)))


def _draw(shared: tuple[Resampler, Array], index: Array) -> Array:
    resampler, seed = shared
    return resampler(key_for(seed, index))


def _refit(shared: tuple[Kernel, Assumptions], weights: Array) -> tuple[Array, Array]:
    kernel, assumptions = shared
    values, status, _ = kernel(weights, assumptions)
    return values[None], status[None]


def _refit_over(
    shared: tuple[Kernel, Mapping, Mapping, Array], weights: Array
) -> tuple[Array, Array]:
    kernel, fixed, moving, order = shared

    def point(given: tuple[Mapping, Array]) -> tuple[Array, Array]:
        return kernel(weights, {**fixed, **given[0]})[:2]

    values, status = lax.map(jax.vmap(point), (moving, order))
    return values.reshape(order.size, -1), status.ravel()


def _checked_indices(plan: Plan, units: int) -> np.ndarray:
    if plan.strata is not None or plan.scheme != "multinomial":
        raise ValueError("indices already fix the resamples; leave out strata and scheme.")
    picks = np.asarray(plan.indices)
    if picks.ndim != 2 or not picks.size or not np.issubdtype(picks.dtype, np.integer):
        raise ValueError(
            "indices must be whole numbers, a row for each replicate; got an array of shape "
            f"{picks.shape} and type {picks.dtype}."
        )
    if picks.min() < 0 or picks.max() >= units:
        raise ValueError(
            f"indices are positions in fit.units, from 0 to {units - 1}; got values from "
            f"{picks.min()} to {picks.max()}."
        )
    if plan.replicates not in (None, len(picks)):
        raise ValueError(f"replicates is {plan.replicates}, but indices has {len(picks)} rows.")
    return picks.astype(np.intp, copy=False)
