"""A loop whose lanes, under `vmap`, take turns.

A batched `while_loop` runs every lane until the slowest ends. Here each pass gathers a small group
of unfinished lanes, so that the work follows their mean number of steps and stays in the cache.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .devices import on_cpu

State = TypeVar("State")


def in_turns(
    step: Callable[[State, Any, Any], tuple[State, Array]],
    state: State,
    needed: Array,
    own: Any,
    shared: Any,
    *,
    group: int,
) -> State:
    """While `needed`, do `state, needed = step(state, own, shared)`. Not differentiable.

    `own` holds the arrays that may differ between lanes, and `shared` those that should not.
    `step` may close over no traced value. A CPU runs `group` lanes at a time, and others all.
    """
    packed, unpack = ravel_pytree(state)  # one gather and one scatter compile faster than many

    @jax.jit
    def one(packed: Array, own: Any, shared: Any) -> Array:
        state, needed = step(unpack(packed[:-1]), own, shared)
        return ravel_pytree((state, needed))[0]

    def run(packed: Array, own: Any, shared: Any) -> Array:
        size = min(len(packed), group) if on_cpu() else len(packed)

        def turn(packed: Array) -> Array:
            if size == len(packed):
                done = jax.vmap(one, (0, 0, None))(packed, own, shared)
                return jnp.where(packed[:, -1:] != 0, done, packed)
            # Spare places repeat a waiting lane, and write the same result.
            before, places = jnp.cumsum(packed[:, -1]), jnp.arange(size)[:, None]
            picks = jnp.sum(before <= jnp.minimum(places, before[-1] - 1), axis=1)
            # On a CPU, copying lane by lane is several times as fast as a gather.
            some = lax.map(lambda pick: jax.tree.map(lambda x: x[pick], (packed, own)), picks)
            done = jax.vmap(one, (0, 0, None))(*some, shared)
            return packed.at[picks].set(done, mode="promise_in_bounds")

        return lax.while_loop(lambda packed: packed[:, -1].any(), turn, packed)

    lanes = jax.custom_batching.custom_vmap(run)

    @lanes.def_vmap
    def merged(
        count: int, batched: Any, packed: Array, own: Any, shared: Any
    ) -> tuple[Array, bool]:
        if any(jax.tree.leaves(batched[2])):
            axes = jax.tree.map(lambda has: 0 if has else None, tuple(batched))
            return jax.vmap(run, axes)(packed, own, shared), True
        given = jax.tree.map(
            lambda has, x: lax.collapse(x if has else lax.broadcast(x, (count,)), 0, 2),
            tuple(batched[:2]),
            (packed, own),
        )
        return lanes(*given, shared).reshape(count, -1, packed.shape[-1]), True

    first = jax.tree.map(lambda x: x[None], (jnp.append(packed, needed), own))
    return unpack(lanes(*first, shared)[0, :-1])
