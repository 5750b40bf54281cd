"""The device's own ceiling, for a job's speed to be set against."""

import time

import jax
import numpy as np


def share_of_product_rate(operations: float, seconds: float) -> str:
    """A sentence on a replicate's matrix products, against the best float64 rate measured here."""
    size, times = 2048, []
    with jax.enable_x64():
        square = jax.device_put(np.random.default_rng(0).normal(size=(size, size)))
        for _ in range(6):
            began = time.perf_counter()
            (square @ square).block_until_ready()
            times.append(time.perf_counter() - began)
    ceiling, reached = 2 * size**3 / min(times), operations / seconds
    return (
        f"A replicate's matrix products come to {operations / 1e6:.3g} MFLOP, so the whole job "
        f"runs at {reached / 1e9:.3g} GFLOP/s: {reached / ceiling:.0%} of the {ceiling / 1e9:.3g} "
        "that one large product reaches."
    )
