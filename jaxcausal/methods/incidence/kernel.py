"""Risks, restricted means and their contrasts, as functions of the units' weights."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ...compose.kernel import Composed, Details, SampleFunction
from ...compose.sample import Sample
from ...inference.contrasts import Picks
from ...inference.kernel import Assumptions, Kernel, Result
from ...models.survival.product_limit import ProductLimit
from ...models.weights.inverse import Weighing, weigh
from ...runtime.padding import AnyArray
from ...runtime.rows import Rows
from ...runtime.status import Status, fail_if

_MOST_INFLUENCE = 1 << 24  # values to hold at a time


class Seen(NamedTuple):
    """For each term, but for the last."""

    at_risk: Array
    followed: Array
    weighing: Weighing | None = None

    @staticmethod
    def of(details: Any) -> "Seen":
        return details.own if isinstance(details, Details) else details


class Curves(SampleFunction):
    """The risks or the restricted means, with the groups weighted alike if `adjusted`."""

    group: AnyArray  # for each term
    cause: AnyArray  # one past the last stands for the time that is free of events
    step: AnyArray
    adjusted: bool = eqx.field(static=True)
    means: bool = eqx.field(static=True)

    def __call__(self, sample: Sample, assumptions: Assumptions) -> tuple[Array, Seen]:
        weighing = weigh(sample.fit("groups"), assumptions["truncate"]) if self.adjusted else None
        curves = sample.fit("curves", weights=None if weighing is None else weighing.used)
        table = curves.risk
        if self.means:
            table = jnp.concatenate([curves.time_lost, curves.time_event_free[:, None]], axis=1)
        at_risk, followed = (part[self.group, self.step] for part in curves.follow_up)
        return table[self.group, self.cause, self.step], Seen(at_risk, followed, weighing)


class ComposedCurves(Composed):
    def covariance(self, result: Result, weights: Array, assumptions: Assumptions) -> Array | None:
        return _variances_of_many(self, len(result.values), weights, assumptions)


class IncidenceKernel(Kernel):
    """Risks under known weights. Their variances take one pass, however many the times."""

    limit: ProductLimit
    rows: Rows
    group: AnyArray
    cause: AnyArray
    step: AnyArray
    known: AnyArray  # whether follow-up reaches the term's time

    def __call__(self, weights: Array, assumptions: Assumptions) -> Result:
        by_row = self.rows.weights(weights)
        risk, total = self.limit.risks(by_row, self.limit.shape[0] - 1)
        at_risk, followed = self.limit.follow_up(self.limit.steps(lax.stop_gradient(by_row)))
        return Result(
            jnp.where(self.known, risk[self.cause, self.group, self.step], jnp.nan),
            fail_if(total <= 0, Status.EMPTY_GROUP),
            Seen(at_risk[self.group, self.step], followed[self.group, self.step]),
        )

    def covariance(self, result: Result, weights: Array, assumptions: Assumptions) -> Array:
        steps = self.limit.steps(self.rows.weights(weights))
        sizes = self.rows.weights(jnp.ones_like(weights))
        variance = self.limit.variance(steps, sizes, weights, len(steps.risk))
        return variance[self.cause, self.group, self.step]

    def footprint(self) -> int:
        return self.limit.footprint() + len(self.step)


class Contrasts(Kernel):
    """Ratios and differences of another kernel's terms. The details are that kernel's result."""

    inner: Kernel
    picks: Picks

    def __call__(self, weights: Array, assumptions: Assumptions) -> Result:
        inner = self.inner(weights, assumptions)
        return Result(self.picks(inner.values), inner.status, inner)

    def warmed(self, details: Result) -> Kernel:
        return replace(self, inner=self.inner.warmed(details.details))

    def covariance(self, result: Result, weights: Array, assumptions: Assumptions) -> Array | None:
        return _variances_of_many(self, len(result.values), weights, assumptions)

    def footprint(self) -> int:
        return self.inner.footprint() + 3 * len(self.picks.top)


def _variances_of_many(
    kernel: Kernel, terms: int, weights: Array, assumptions: Assumptions
) -> Array | None:
    """The sandwich variances, a few terms at a time, if their influence values would fill memory.

    A whole curve has thousands of terms, and a registry's units times those are gigabytes.
    """
    if terms * len(weights) <= _MOST_INFLUENCE:
        return None
    values, pull_back = jax.vjp(lambda w: kernel(w, assumptions).values, weights)

    def variance(term: Array) -> Array:
        (gradient,) = pull_back(jax.nn.one_hot(term, terms, dtype=values.dtype))
        return weights @ jnp.where(weights > 0, gradient, 0.0) ** 2

    batch = max(_MOST_INFLUENCE // (4 * kernel.footprint()), 1)
    padded = jnp.arange(-(-terms // batch) * batch).reshape(-1, batch)
    return lax.map(jax.vmap(variance), padded).ravel()[:terms]
