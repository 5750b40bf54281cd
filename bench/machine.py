"""The device's own ceiling, for a job's speed to be set against."""

import time

import jax
import numpy as np


def product_rate(dtype: type) -> float:
    """The operations a second that one large matrix product reaches at best."""
    size, times = 2048, []
    with jax.enable_x64():
        square = jax.device_put(np.random.default_rng(0).normal(size=(size, size)).astype(dtype))
        for _ in range(8):
            began = time.perf_counter()
            (square @ square).block_until_ready()
            times.append(time.perf_counter() - began)
    return 2 * size**3 / min(times)


def share_of_product_rate(double: float, single: float, seconds: float) -> str:
    """A sentence on a replicate's matrix products, given their operations in each precision."""
    rates = product_rate(np.float64), product_rate(np.float32)
    least = double / rates[0] + single / rates[1]
    return (
        f"A replicate's matrix products are {double / 1e6:.3g} MFLOP in float64 and "
        f"{single / 1e6:.3g} in float32. One large product reaches {rates[0] / 1e9:.3g} and "
        f"{rates[1] / 1e9:.3g} GFLOP/s, so the whole job runs at {least / seconds:.0%} of that."
    )
