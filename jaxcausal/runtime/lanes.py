"""Work that only a few lanes of a `vmap` need.

Under `vmap` a branch runs for every lane and a loop runs until its slowest lane ends, so one
hard bootstrap replicate would cost its whole chunk. Here the hard lanes are gathered into small
groups, and the others pay nothing.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .devices import on_cpu

State = TypeVar("State")


def only_if(needed: Array, finish: Callable[[State, Any], State], state: State, args: Any) -> State:
    """`finish(state, args) if needed else state`. Not differentiable.

    `finish` must take every traced value through `state` or `args`, and close over none.
    """
    arrays, static = eqx.partition(args, eqx.is_array)

    def one(state: State, arrays: Any) -> State:
        return finish(state, eqx.combine(arrays, static))

    @jax.custom_batching.custom_vmap
    def gated(needed: Array, state: State, arrays: Any) -> State:
        return lax.cond(needed, one, lambda state, _: state, state, arrays)

    @gated.def_vmap
    def gathered(lanes: int, batched: Any, needed: Array, state: State, arrays: Any) -> Any:
        needed, state = jax.tree.map(
            lambda has, x: x if has else jnp.broadcast_to(x, (lanes, *jnp.shape(x))),
            tuple(batched[:2]),
            (needed, state),
        )
        axes = jax.tree.map(lambda has: 0 if has else None, batched[2])
        group = min(lanes, max(4, lanes // 16))

        def next_group(carry: tuple[Array, State]) -> tuple[Array, State]:
            waiting, state = carry
            # Spare places repeat a waiting lane, so they add no work and write the same result.
            picks = jnp.nonzero(waiting, size=group, fill_value=jnp.argmax(waiting))[0]
            some = jax.tree.map(lambda has, x: x[picks] if has else x, batched[2], arrays)
            done = jax.vmap(one, (0, axes))(jax.tree.map(lambda x: x[picks], state), some)
            state = jax.tree.map(lambda old, new: old.at[picks].set(new), state, done)
            return waiting.at[picks].set(False), state

        def finished(state: State) -> State:
            return lax.while_loop(lambda carry: carry[0].any(), next_group, (needed, state))[1]

        # Without the branch, work that the compiler lifts out of the loop is done in any case.
        state = lax.cond(needed.any(), finished, lambda state: state, state)
        return state, jax.tree.map(lambda _: True, state)

    return gated(needed, state, arrays)


def only_in(
    waiting: Array, finish: Callable[..., State], state: State, own: Any, shared: Any
) -> State:
    """`only_if` for arrays whose last axis is the lanes: `finish(state, own, shared)` in each lane
    that is waiting. `shared` has no such axis. A CPU takes those lanes one at a time."""
    if not on_cpu():

        def one(needed: Array, state: State, own: Any) -> State:
            return only_if(needed, lambda state, args: finish(state, *args), state, (own, shared))

        return jax.vmap(one, -1, -1)(waiting, state, own)

    def next_lane(carry: tuple[Array, State]) -> tuple[Array, State]:
        waiting, state = carry
        lane = jnp.argmax(waiting)
        done = finish(*jax.tree.map(lambda x: x[..., lane], (state, own)), shared)
        state = jax.tree.map(lambda old, new: old.at[..., lane].set(new), state, done)
        return waiting.at[lane].set(False), state

    return lax.while_loop(lambda carry: carry[0].any(), next_lane, (waiting, state))[1]


def choose(condition: Array, if_true: State, if_false: State) -> State:
    """`where` over two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
