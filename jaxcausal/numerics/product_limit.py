"""The Aalen-Johansen estimator as a function of the rows' weights.

Rows are sorted into blocks of time once, on the host. Between two changes of the risk set by
censoring or entry the product limit telescopes, so such a run of events is one block whatever the
weights. A replicate is then one scatter and a few running sums over the blocks.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .shapes import pad

_FEWEST_BLOCKS = 64
_MOST_CELLS = 1 << 26
_ROUNDING = 1e-13


class Steps(NamedTuple):
    """Group by block, with the cause first where there is one."""

    total: Array  # each group's weight
    at_risk: Array
    per_at_risk: Array  # 1 over the weight at risk, or 0 if there is none
    per_survivor: Array  # likewise for the weight left after the block's events
    hazard: Array  # of any event
    event_free: Array  # just before the block
    rise: Array
    risk: Array


class Incidence(NamedTuple):
    """Group by time, with the cause first for the risk."""

    risk: Array
    at_risk: Array
    followed: Array  # the share of the group that neither censoring nor late entry hides


class ProductLimit(eqx.Module):
    """Rows placed in a table of kind (censored, then each cause) by group by block.

    Block 0 comes before all events. It holds the padding, and rows that are never at risk.
    """

    cell: Array  # each row's kind, group and last block at risk, as a flat index
    entry: Array | None  # its group and the last block before it enters
    asked: Array  # group by time: the block that ends there
    order: Array | None  # entries and then exits, sorted by group, cluster and block
    first: Array | None  # for each of those, where its cluster's run begins
    shape: tuple[int, int, int] = eqx.field(static=True)

    def steps(self, weights: Array) -> Steps:
        table = _tally(weights, self.cell, self.shape)
        events = table[1:].sum(axis=0)
        at_risk = lax.cumsum(table[0] + events, axis=1, reverse=True)
        total, noise = at_risk[:, 0], jnp.zeros(())
        if self.entry is not None:
            waiting = lax.cumsum(_tally(weights, self.entry, self.shape[1:]), axis=1, reverse=True)
            at_risk, noise = at_risk - waiting, _ROUNDING * waiting
        per_at_risk = _reciprocal(at_risk, at_risk > noise)
        survivors = at_risk - events
        some = survivors > noise
        passing = jnp.where(some, survivors * per_at_risk, jnp.where(events > 0, 0.0, 1.0))
        event_free = _running_product(jnp.pad(passing[:, :-1], ((0, 0), (1, 0)), constant_values=1))
        rise = table[1:] * (event_free * per_at_risk)
        return Steps(
            total, jnp.where(at_risk > noise, at_risk, 0.0), per_at_risk,
            _reciprocal(survivors, some), events * per_at_risk, event_free, rise,
            jnp.cumsum(rise, axis=2),
        )  # fmt: skip

    def incidence(self, steps: Steps) -> Incidence:
        risk, at_risk = self._when_asked(steps.risk), self._when_asked(steps.at_risk)
        expected = self._when_asked(steps.event_free) * steps.total[:, None]
        followed = jnp.minimum(at_risk * _reciprocal(expected, expected > 0), 1.0)
        return Incidence(jnp.where(risk > 1 - _ROUNDING, 1.0, risk), at_risk, followed)

    def variance(self, steps: Steps, sizes: Array, counts: Array, causes: int) -> Array:
        """The sums of squared influence values of the first `causes` risks, in one pass each.

        A unit's influence at time t is a + b risk(t) + c drift(t), where a, b and c change only
        as its rows enter and leave. So the sum of squares is a quadratic form in the running sums
        of their products, and no table of units by times is ever formed.

        Args:
            sizes: Each row's weight when its unit has a weight of 1.
            counts: How many independent copies each row stands for; 1 within clusters.
        """
        _, groups, blocks = self.shape
        times = self.asked.shape[1]
        kind, leaves = jnp.divmod(self.cell, groups * blocks)
        enters = leaves // blocks * blocks if self.entry is None else self.entry
        # Changes in a block count from the first time asked for that is not before it.
        passed = jnp.zeros((groups, blocks + 1), jnp.int32)
        passed = passed.at[jnp.arange(groups)[:, None], self.asked + 1].add(1)[:, :-1]
        slots = jnp.cumsum(passed, axis=1) + (times + 1) * jnp.arange(groups)[:, None]
        slot = slots.ravel()[jnp.concatenate([enters, leaves])]

        greenwood = jnp.cumsum(steps.hazard * steps.per_survivor, axis=1)
        own_jump = (steps.event_free * steps.per_at_risk).ravel()[leaves]
        any_jump = jnp.where(kind > 0, steps.per_survivor.ravel()[leaves], 0.0)

        def one(cause: Array) -> Array:
            risk = steps.risk[cause]
            expected = jnp.cumsum(
                steps.rise[cause] * steps.per_at_risk + risk * steps.hazard * steps.per_survivor, 1
            )
            jump = jnp.where(kind == cause + 1, own_jump, 0.0) + risk.ravel()[leaves] * any_jump
            entering = sizes * jnp.stack(
                [expected.ravel()[enters], greenwood.ravel()[enters], jnp.ones_like(jump)]
            )
            leaving = sizes * jnp.stack(
                [
                    jump - expected.ravel()[leaves],
                    any_jump - greenwood.ravel()[leaves],
                    -jnp.ones_like(jump),
                ]
            )
            change = jnp.concatenate([entering, leaving], axis=1)
            if self.order is None:
                before = jnp.concatenate([jnp.zeros_like(entering), entering], axis=1)
                where, copies = slot, jnp.tile(counts, 2)
            else:
                change, where, copies = change[:, self.order], slot[self.order], jnp.ones(())
                before = jnp.cumsum(change, axis=1) - change
                before -= before[:, self.first]
            # Only its symmetric part counts, and that is the change in the products.
            products = (copies * change).T[:, :, None] * (2 * before + change).T[:, None, :]
            sums = jax.ops.segment_sum(products, where, groups * (times + 1))
            sums = jnp.cumsum(sums.reshape(groups, times + 1, 3, 3), axis=1)[:, :-1]
            now = self._when_asked(risk)
            drift = self._when_asked(expected - risk * greenwood)
            basis = jnp.stack([jnp.ones_like(now), -now, -drift], axis=-1)
            variance = jnp.sum(sums * basis[..., None] * basis[..., None, :], axis=(2, 3))
            return jnp.where((now > 0) & (now <= 1 - _ROUNDING), jnp.maximum(variance, 0.0), 0.0)

        return lax.map(one, jnp.arange(causes))

    def footprint(self) -> int:
        return 2 * len(self.cell) + 4 * int(np.prod(self.shape))

    def _when_asked(self, by_block: Array) -> Array:
        return by_block[..., jnp.arange(len(self.asked))[:, None], self.asked]


def arrange(
    time: np.ndarray,
    kind: np.ndarray,
    group: np.ndarray,
    at: np.ndarray,
    causes: int,
    *,
    entry: np.ndarray | None = None,
    cluster: np.ndarray | None = None,
) -> ProductLimit:
    """Place the rows. A row is at risk over (entry, time], so events precede tied censorings.

    Args:
        kind: 0 for a censored row, else its cause from 1.
        group: From 0; or -1 to leave the row out.
        at: Group by time, in increasing order.

    Raises:
        MemoryError: If the table would be too large.
    """
    groups = len(at)
    counted = group >= 0
    group = np.maximum(group, 0)
    kind = np.where(counted & (time <= at[group, -1]), kind, 0)
    leaves, enters, asked = (
        np.zeros(len(time), int),
        np.zeros(len(time), int),
        np.zeros(at.shape, int),
    )
    members = np.flatnonzero(counted)
    members = members[np.argsort(group[members].astype(np.min_scalar_type(groups)), kind="stable")]
    ends = np.cumsum(np.bincount(group[members], minlength=groups))
    for number, rows in enumerate(np.split(members, ends[:-1])):
        rows = rows[np.argsort(time[rows])]
        exits, failed = time[rows], kind[rows] > 0
        knots = np.union1d(exits[failed], at[number])
        # Each is the number of knots at or before a time.
        left, wanted = (np.searchsorted(knots, x, side="right") for x in (exits, at[number]))
        closes = np.zeros(len(knots) + 1, bool)  # whether a block ends after that many knots
        closes[0] = closes[left[~failed]] = closes[wanted] = closes[wanted - 1] = True
        if entry is not None:
            entered = np.searchsorted(knots, entry[rows], side="right")
            closes[entered] = True
        block = np.cumsum(closes) - closes
        leaves[rows], asked[number] = block[left], block[wanted]
        if entry is not None:
            enters[rows] = block[entered]

    blocks = max(_FEWEST_BLOCKS, 1 << int(asked.max()).bit_length())
    if (causes + 1) * groups * blocks > _MOST_CELLS:
        raise MemoryError(
            f"{causes:,} causes in {groups:,} groups over {blocks:,} steps of time exceed the "
            f"limit of {_MOST_CELLS:,} cells"
        )
    leaves, enters = (pad((group * blocks + x).astype(np.int32)) for x in (leaves, enters))
    order = first = None
    if cluster is not None:
        run = np.tile(pad(group * (cluster.max() + 1) + cluster), 2)
        order = np.lexsort((np.concatenate([enters, leaves]), run)).astype(np.int32)
        first = np.searchsorted(run[order], run[order]).astype(np.int32)
    cell = leaves + pad(kind.astype(np.int32)) * (groups * blocks)
    shape = (causes + 1, groups, blocks)
    return ProductLimit(
        cell, None if entry is None else enters, asked.astype(np.int32), order, first, shape
    )


def _tally(weights: Array, cell: Array, shape: tuple[int, ...]) -> Array:
    empty = jnp.zeros(int(np.prod(shape)))
    return empty.at[cell].add(weights, mode="promise_in_bounds").reshape(shape)


def _reciprocal(values: Array, usable: Array) -> Array:
    return jnp.where(usable, 1 / jnp.where(usable, values, 1.0), 0.0)


@jax.custom_jvp
def _running_product(factors: Array) -> Array:
    """JAX's own derivative of `cumprod` is slow to compile. A factor of 0 is taken as fixed."""
    return jnp.cumprod(factors, axis=-1)


@_running_product.defjvp
def _running_product_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (factors,), (change,) = primals, tangents
    product = _running_product(factors)
    return product, product * jnp.cumsum(change * _reciprocal(factors, factors > 0), axis=-1)
