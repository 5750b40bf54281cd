"""Risks in the stratum with no early event under either arm. Numbers are Long and Hudgens's.

The subjects of an arm who had no early event are a mixture: a `share` of them belong to the
stratum, and the rest would have had an early event in the other arm.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ...inference.analysis import resample_members
from ...inference.bootstrap.resampling import Listed
from ...inference.kernel import Assumptions, Kernel, Result
from ...models.survival.product_limit import ProductLimit
from ...runtime.rows import Rows
from ...runtime.status import Status, fail_if

_LARGEST_LOG_ODDS = 100.0  # beyond it the root no longer moves in float64


def stratum_risk(risk: Array, share: Array, log_odds: Array) -> Array:
    """The root of (1) and (4): the stratum's risk, given its log odds ratio against the rest.

    The quadratic is scaled so that no exponential exceeds 1, and each case takes the form of the
    root that subtracts no nearly equal numbers.
    """
    rising = log_odds > 0
    odds = jnp.exp(-jnp.minimum(jnp.where(rising, log_odds, -log_odds), _LARGEST_LOG_ODDS))
    # A positive log odds ratio for the event is a negative one for its absence.
    mirrored = jnp.where(rising, 1 - risk, risk)
    slack = jnp.where(rising, risk - share, (1 - share) - risk)
    square, linear = share * (1 - odds), slack + odds * (share + mirrored)
    root = jnp.sqrt(linear**2 + 4 * square * mirrored * odds)
    top = jnp.where(rising, 2 * risk, jnp.where(linear > 0, 2 * risk * odds, root - linear))
    bottom = jnp.where(
        rising,
        share + (1 - share) * odds + risk * (1 - odds) + root,
        jnp.where(linear > 0, linear + root, 2 * square),
    )
    return _standing_for(jnp.where(risk < 1, jnp.minimum(top / bottom, 1.0), 1.0), top / bottom)


def extreme_risk(risk: Array, share: Array, upper: ArrayLike, held_share: Array) -> Array:
    """The bounds (5). Where one is cut at 0 or 1, it keeps the derivatives behind (7) and (9).

    `held_share` is `share` as a function of the data alone: a cut bound does not move with the
    assumptions.
    """

    def uncut(share: Array) -> Array:
        return jnp.where(upper, risk, risk - (1 - share)) / jnp.where(share > 0, share, 1.0)

    bound = uncut(share)
    cut = _standing_for(jnp.clip(bound, 0, 1), uncut(held_share))
    vanishing = jnp.where(upper, risk > 0, risk >= 1).astype(float)
    return jnp.where(share > 0, jnp.where((bound < 0) | (bound > 1), cut, bound), vanishing)


@jax.custom_jvp
def _standing_for(value: Array, smooth: Array) -> Array:
    """`value`, with the derivatives of `smooth`, which replicates therefore never compute."""
    return value


@_standing_for.defjvp
def _standing_for_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _standing_for(*primals), tangents[1]


def _selected(risk: Array, share: Array, log_odds: Array, held_share: Array) -> Array:
    extreme = extreme_risk(risk, share, log_odds > 0, held_share)
    return jnp.where(jnp.isinf(log_odds), extreme, stratum_risk(risk, share, log_odds))


def monotone_terms(risk: Array, free: Array, assumptions: Assumptions) -> Array:
    """The terms in order, from each arm's risks by time and its share free of early events."""
    control, treated = risk
    ratio = free[0] / free[1]
    # Cut at 1, gamma keeps the relative error of the ratio, as it does in (7) and (9).
    gamma = ratio / jnp.maximum(lax.stop_gradient(ratio), 1.0)
    gamma = _standing_for(jnp.minimum(ratio, 1.0), gamma)
    selected = _selected(treated, gamma, assumptions["beta"], gamma)
    lower, upper = extreme_risk(treated, gamma, jnp.array([[False], [True]]), gamma) - control
    # What moves with beta is added last, so that a curve builds the other terms only once.
    steady = jnp.concatenate(
        [-control, lower, upper, gamma[None], jnp.zeros_like(control), control]
    )
    times, none = np.arange(len(control)), np.full(len(control), -1)
    source = np.concatenate([times, none, none, [-1], times, none])
    return steady + jnp.where(source >= 0, selected[source], 0.0)


def general_terms(risk: Array, free: Array, assumptions: Assumptions) -> Array:
    """The same without monotonicity (Section 6), with phi after gamma."""
    # The bounds (10) and (11) widen as the stratum shrinks, so its least size gives the extremes.
    least = jnp.where(free.sum() > 1, free.sum() - 1, 0.0)

    def shares(harmed: Array) -> Array:
        # A replicate's own range for `harmed` may exclude the value; it takes the nearest.
        size = free[0] - harmed
        return _standing_for(jnp.clip(size, least, free.min()), size) / free

    harmed = assumptions["harmed"]
    share, held = shares(harmed)[:, None], shares(lax.stop_gradient(harmed))[:, None]
    log_odds = jnp.stack([assumptions["eta"], assumptions["beta"]])[:, None]
    control, treated = _selected(risk, share, log_odds, held)
    smallest = _standing_for(jnp.minimum(least / free, 1.0), least / free)[:, None]
    low, high = extreme_risk(risk, smallest, jnp.array([False, True])[:, None, None], smallest)
    bounds = [low[1] - high[0], high[1] - low[0]]
    return jnp.concatenate([treated - control, *bounds, share[1], share[0], treated, control])


class ArmRisks(NamedTuple):
    """Among those with no early event: arm by time, but for the last three."""

    risk: Array
    variance: Array
    followed: Array
    randomised: Array  # each arm's size
    free: Array  # each arm's share with no early event
    slopes: Array  # of each term, in each arm's risk and then in each arm's `free`


class Tallied(NamedTuple):
    """A replicate that stands in for the weights: the limit's table, early events in block 0."""

    table: Array


class DrawTallied(eqx.Module):
    members: Listed

    def __call__(self, key: Array) -> Tallied:
        return Tallied(self.members(key))


class Selection(Kernel):
    limit: ProductLimit  # the arms are its groups, and the cause of interest is its first
    rows: Rows
    cells: Array  # row by (in control, in treated, free in control, free in treated)
    known: Array | np.ndarray  # for each term, whether follow-up reaches its time
    monotone: bool = eqx.field(static=True)

    def __call__(self, weights: Array | Tallied, assumptions: Assumptions) -> Result:
        if isinstance(weights, Tallied):
            table = weights.table.reshape(self.limit.layout)
            (risk,), randomised = self.limit.walk(1, table)
            selected = randomised - table[:, 0, 1]
        else:
            by_row = self.rows.weights(weights)
            (risk,), _ = self.limit.risks(by_row, 1)
            randomised, selected = (by_row @ self.cells).reshape(2, 2)
        free = jnp.minimum(lax.stop_gradient(selected / randomised), 1.0)
        free = _standing_for(free, selected / randomised)
        terms = monotone_terms if self.monotone else general_terms
        values = jnp.where(self.known, terms(risk, free, assumptions), jnp.nan)
        status = fail_if(selected <= 0, Status.EMPTY_GROUP)
        if isinstance(weights, Tallied):
            return Result(values, status)

        risk, free, weights, held = lax.stop_gradient((risk, free, weights, assumptions))
        steps = self.limit.steps(self.rows.weights(weights))
        sizes = self.rows.weights(jnp.ones_like(weights))
        variance = self.limit.variance(steps, sizes, weights, causes=1)[0]
        # A term depends on the risks at one time only, so all times can move together.
        slopes = jax.jacfwd(lambda x: terms(risk + x[:2, None], free + x[2:], held))(jnp.zeros(4))
        details = ArmRisks(risk, variance, self.limit.follow_up(steps)[1], randomised, free, slopes)
        return Result(values, status, details)

    def resampler(self, scheme: str, counts: np.ndarray, strata: np.ndarray) -> Any:
        """The usual resamples, with each subject drawn counted straight into the table."""
        usual = resample_members(scheme, counts, strata)
        if not isinstance(usual, Listed) or self.rows.unit is not None:
            return usual
        size, early = int(np.prod(self.limit.layout)), ~self.cells[:, 2:].any(axis=1)
        slots = np.where(early, size // 2 * self.cells[:, 1] + 1, self.limit.slots())
        return DrawTallied(usual.counted_into(slots, size))

    def covariance(self, result: Result, weights: Array, assumptions: Assumptions) -> Array | None:
        """Without clusters the two risks and the two shares are uncorrelated: (7) and (9)."""
        if self.rows.unit is not None:
            return None
        seen = result.details
        binomial = seen.free * (1 - seen.free) / seen.randomised
        by_term = self.spread(seen.variance)
        return jnp.sum(seen.slopes[:, :2].T ** 2 * by_term, 0) + seen.slopes[:, 2:] ** 2 @ binomial

    def spread(self, by_time: Any) -> Any:
        """From arm by time to arm by term; 0 for the shares. It works on NumPy arrays too."""
        xp = by_time.__array_namespace__()
        shares = xp.zeros((2, 1 if self.monotone else 2))
        return xp.concat([by_time, by_time, by_time, shares, by_time, by_time], axis=1)

    def footprint(self) -> int:
        return self.limit.footprint() + 8 * len(self.known)
