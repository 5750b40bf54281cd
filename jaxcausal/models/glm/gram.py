"""design' diag(weights) design, which for many sets of weights is one matrix product."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...runtime.devices import on_cpu
from ...runtime.padding import AnyArray

_PAIRS_LIMIT = 1 << 25  # the most pairwise products worth holding in memory


def pairwise(design: AnyArray) -> AnyArray:
    """Pair of columns by row, in NumPy or JAX as the design is; None if there are too many."""
    left, right = np.triu_indices(design.shape[1])
    return design.T[left] * design.T[right] if len(design) * len(left) <= _PAIRS_LIMIT else None


@jax.custom_batching.custom_vmap
def gram(design: Array, weights: Array, pairs: Array | None) -> Array:
    """`pairs` is `pairwise(design)`, if that is at hand."""
    return jnp.matmul(design.T * weights, design, precision="highest")


@gram.def_vmap
def _many(lanes: int, batched: list, design: Array, weights: Array, pairs: Array | None) -> tuple:
    if pairs is None and not batched[0]:
        pairs = pairwise(design)
    if batched[0] or (pairs is None and not on_cpu()):
        product = "...ni,...n,...nj->...ij"
        return jnp.einsum(product, design, weights, design, precision="highest"), True
    if pairs is None:
        return lax.map(lambda lane: gram(design, lane, None), weights), True
    left, right = np.triu_indices(design.shape[1])
    place = np.zeros((design.shape[1],) * 2, np.int32)
    place[left, right] = place[right, left] = np.arange(len(left))
    return jnp.matmul(weights, pairs.T, precision="highest")[:, place], True
