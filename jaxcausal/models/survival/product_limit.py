"""The Aalen-Johansen estimator as a function of the rows' weights.

`risk_sets.arrange` sorts the rows into blocks of time once. A replicate is then one scatter and
one pass over the blocks.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...runtime.devices import on_cpu
from ...runtime.lanes_last import lanes_last
from ...runtime.padding import AnyArray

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


class ProductLimit(eqx.Module):
    """Rows placed in a table of kind (censored, then each cause) by group by block.

    Block 0 comes before all events. It holds the padding, and rows that are never at risk.
    """

    cell: Array  # each row's kind, group and last block at risk, as a flat index
    entry: Array | None  # its group and the last block before it enters
    asked: AnyArray  # group by time: the block that ends there
    order: Array | None  # entries and then exits, sorted by group, cluster and block
    first: Array | None  # for each of those, where its cluster's run begins
    shape: tuple[int, int, int] = eqx.field(static=True)

    @property
    def layout(self) -> tuple[int, int, int]:
        """The table that `walk` reads: group by block by kind. It has a spare block, since lanes
        that lie a power of two apart in memory compete for the same lines of the cache."""
        kinds, groups, blocks = self.shape
        return groups, blocks + 1, kinds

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
            total,
            jnp.where(at_risk > noise, at_risk, 0.0),
            per_at_risk,
            _reciprocal(survivors, some),
            events * per_at_risk,
            event_free,
            rise,
            jnp.cumsum(rise, axis=2),
        )

    def risks(self, weights: Array, causes: int) -> tuple[Array, Array]:
        """The first `causes` risks, as cause by group by time; and each group's weight."""
        return _risks(self, weights, causes)

    def slots(self) -> Array:
        """Each row's place in `layout`, as a flat index."""
        kinds, groups, blocks = self.shape
        place = self.cell % (groups * blocks)
        return (place + place // blocks) * kinds + self.cell // (groups * blocks)

    def walk(self, causes: int, table: Array, entering: Array | None = None) -> tuple[Array, Array]:
        """`risks` from the weights summed in `layout`, and by group and block of any delayed entry.

        A CPU takes one block at a time. Under `vmap` each step is then arithmetic across the
        lanes, several times as fast as the running sums that an accelerator takes, and the padding
        costs nothing. Whatever is in block 0 counts in the group's weight alone.
        """
        kinds = table.shape[-1]
        total = table.reshape(len(table), -1).sum(axis=1)
        if not on_cpu():
            return _rounded(self.when_asked(_running_risks(causes, table, entering))), total
        present = (total if entering is None else entering[:, 0]) - table[:, 0].sum(axis=1)

        def curve(group: Array) -> Array:
            def step(block: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
                at_risk, event_free, risk = state
                leaving = lax.dynamic_slice(table, (group, block, np.int32(0)), (1, 1, kinds))[0, 0]
                censored, events = leaving[0], leaving[1:].sum()
                share = jnp.where(events > 0, event_free / jnp.maximum(at_risk, events), 0.0)
                at_risk -= events + censored
                if entering is not None:
                    at_risk += entering[group, block]
                return at_risk, event_free - share * events, risk + share * leaving[1 : causes + 1]

            def span(state: tuple[Array, ...], ends: Array) -> tuple[tuple[Array, ...], Array]:
                state = lax.fori_loop(ends[0], ends[1], step, state)
                return state, state[2]

            ends = jnp.pad(self.asked[group], (1, 0)) + 1
            start: tuple[Array, ...] = (present[group], jnp.ones(()), jnp.zeros(causes))
            return lax.scan(span, start, jnp.stack([ends[:-1], ends[1:]], axis=1))[1]

        risks = lax.map(curve, jnp.arange(len(table), dtype=jnp.int32))
        return _rounded(risks.transpose(2, 0, 1)), total

    def areas(self, weights: Array, lead: Array, gaps: Array) -> Array:
        """The areas under the risks, as cause by group by time.

        Within a block each event raises its risk in proportion to its weight. So the area needs no
        finer blocks, only each event's distance from the next time asked for.

        Args:
            lead: That distance, by row.
            gaps: By group, the distances between the times asked for.
        """
        steps = self.steps(weights)
        leads = _tally(weights * lead, self.cell, self.shape)[1:]
        own = jnp.cumsum(leads * (steps.event_free * steps.per_at_risk), axis=2)
        carried = jnp.cumsum(self.when_asked(steps.risk)[..., :-1] * gaps, axis=2)
        return self.when_asked(own) + jnp.pad(carried, ((0, 0), (0, 0), (1, 0)))

    def follow_up(self, steps: Steps) -> tuple[Array, Array]:
        """By group and time: the weight at risk, and the share not hidden by censoring or entry."""
        at_risk = self.when_asked(steps.at_risk)
        expected = self.when_asked(steps.event_free) * steps.total[:, None]
        return at_risk, jnp.minimum(at_risk * _reciprocal(expected, expected > 0), 1.0)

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
        greenwood = jnp.cumsum(steps.hazard * steps.per_survivor, axis=1)
        left, right = np.triu_indices(3)

        def products(before: Any, change: Any, copies: Array, places: Array) -> Array:
            """The change in the six products of a, b and c, summed by time."""
            each = [
                copies * (before[i] * change[j] + change[i] * (before[j] + change[j]))
                for i, j in zip(left, right, strict=True)
            ]
            where = slots.ravel()[places]
            return jax.ops.segment_sum(jnp.stack(each, axis=1), where, groups * (times + 1))

        def one(cause: Array) -> Array:
            risk = steps.risk[cause]
            expected = jnp.cumsum(
                steps.rise[cause] * steps.per_at_risk + risk * steps.hazard * steps.per_survivor, 1
            )
            # What each row adds to its unit's a, b and c as it enters, and as it leaves.
            per_survivor = jnp.where(kind > 0, steps.per_survivor.ravel()[leaves], 0.0)
            jump = (steps.event_free * steps.per_at_risk).ravel()[leaves]
            jump = jnp.where(kind == cause + 1, jump, 0.0) + risk.ravel()[leaves] * per_survivor
            entering, leaving = (
                [sizes * expected.ravel()[rows], sizes * greenwood.ravel()[rows], sizes]
                for rows in (enters, leaves)
            )
            leaving = [sizes * jump - leaving[0], sizes * per_survivor - leaving[1], -sizes]
            if self.order is None:
                sums = products(jnp.zeros(3), entering, counts, enters)
                sums += products(entering, leaving, counts, leaves)
            else:
                change = jnp.block([[*pair] for pair in zip(entering, leaving, strict=True)])
                change = change[:, self.order]
                before = jnp.cumsum(change, axis=1) - change
                places = jnp.concatenate([enters, leaves])[self.order]
                sums = products(before - before[:, self.first], change, jnp.ones(()), places)
            sums = jnp.cumsum(sums.reshape(groups, times + 1, -1), axis=1)[:, :-1]
            now = self.when_asked(risk)
            drift = self.when_asked(expected - risk * greenwood)
            basis = jnp.stack([jnp.ones_like(now), -now, -drift], axis=-1)
            variance = (sums * basis[..., left] * basis[..., right]) @ (2.0 - (left == right))
            return jnp.where((now > 0) & (now <= 1 - _ROUNDING), jnp.maximum(variance, 0.0), 0.0)

        return lax.map(one, jnp.arange(causes))

    def footprint(self) -> int:
        return 2 * len(self.cell) + 4 * int(np.prod(self.shape))

    def when_asked(self, by_block: Array) -> Array:
        return by_block[..., jnp.arange(len(self.asked))[:, None], self.asked]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _risks(limit: ProductLimit, weights: Array, causes: int) -> tuple[Array, Array]:
    def walked(limit: ProductLimit, weights: Array) -> tuple[Array, Array]:
        table = _tally(weights, limit.slots(), limit.layout)
        entering = None if limit.entry is None else _tally(weights, limit.entry, limit.shape[1:])
        walk = functools.partial(limit.walk, causes)
        return (walk if weights.ndim == 1 else jax.vmap(walk, -1, -1))(table, entering)

    return lanes_last(walked, limit, weights)


@_risks.defjvp
def _risks_jvp(causes: int, primals: tuple, tangents: tuple) -> Any:
    """A walk has no reverse mode, and running sums are the faster for a single set of weights."""
    limit = primals[0]

    def summed(weights: Array) -> tuple[Array, Array]:
        steps = limit.steps(weights)
        return _rounded(limit.when_asked(steps.risk[:causes])), steps.total

    return jax.jvp(summed, primals[1:], tangents[1:])


def _running_risks(causes: int, table: Array, entering: Array | None) -> Array:
    """`ProductLimit.walk` at every block, by scans that are associative."""
    table = table[:, :-1].at[:, 0].set(0.0)
    events, leaving = table[..., 1:].sum(axis=-1), table.sum(axis=-1)
    at_risk = lax.cumsum(leaving if entering is None else leaving - entering, 1, reverse=True)
    per_at_risk = _reciprocal(jnp.maximum(at_risk, events), events > 0)
    passing = jnp.pad((1 - events * per_at_risk)[:, :-1], ((0, 0), (1, 0)), constant_values=1)
    share = _running_product(passing) * per_at_risk
    return jnp.cumsum(share * jnp.moveaxis(table[..., 1 : causes + 1], -1, 0), axis=-1)


def _tally(weights: Array, cell: Array, shape: tuple[int, ...]) -> Array:
    lanes = weights.shape[1:]
    empty = jnp.zeros((int(np.prod(shape)), *lanes))
    return empty.at[cell].add(weights, mode="promise_in_bounds").reshape(*shape, *lanes)


def _rounded(risk: Array) -> Array:
    return jnp.where(risk > 1 - _ROUNDING, 1.0, risk)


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
