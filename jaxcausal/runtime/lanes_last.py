"""Running a function under `vmap` with the lanes on the last axis.

`vmap` puts lanes first, so that a gather or a sum by group moves one number at a time. With lanes
last it moves whole rows, which on a CPU is about ten times as fast.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .safe import detached


def lanes_last(function: Callable[..., Any], shared: Any, *args: Array) -> Any:
    """`function(shared, *args)`, differentiable in `args`.

    `function` must also work when all of `args` have one more axis at the end, and then return
    arrays that have it too. It may close over no traced value.
    """
    arrays, static = eqx.partition(shared, eqx.is_array)

    def plain(arrays: Any, args: tuple[Array, ...]) -> Any:
        return function(eqx.combine(detached(arrays), static), *args)

    moved = jax.custom_batching.custom_vmap(plain)

    @moved.def_vmap
    def many(lanes: int, batched: Any, arrays: Any, args: tuple[Array, ...]) -> Any:
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda has: 0 if has else None, tuple(batched))
            results = jax.vmap(plain, axes)(arrays, args)
        else:
            args = tuple(
                jnp.moveaxis(x, 0, -1) if has else jnp.broadcast_to(x[..., None], (*x.shape, lanes))
                for x, has in zip(args, batched[1], strict=True)
            )
            results = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), plain(arrays, args))
        return results, jax.tree.map(lambda _: True, results)

    # custom_vmap has no reverse mode, so derivatives go round it.
    whole = jax.custom_jvp(lambda arrays, args: moved(arrays, args))
    whole.defjvp(lambda x, dx: jax.jvp(lambda args: plain(x[0], args), (x[1],), (dx[1],)))
    return whole(arrays, tuple(map(jnp.asarray, args)))
