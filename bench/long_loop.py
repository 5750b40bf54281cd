"""Fits and bootstraps many different functions in one process, and prints what that holds on to.

python -m bench.long_loop [FUNCTIONS]

It needs Linux. Half the functions differ only in a constant, and half in their operations.
"""

import resource
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxcausal as jc

_STEPS = (jnp.sin, jnp.cos, jnp.tanh, jnp.arctan)


def equations(number: int):
    """An odd number's digits in base 4 choose the operations. An even one is a constant."""

    def psi(theta, row):
        x = row["x"] * (number + 1)
        for digit in np.base_repr(number // 2, 4) if number % 2 else "":
            x = _STEPS[int(digit)](x)
        return {"mean": x - theta["mean"]}

    return psi


def held() -> str:
    mappings = Path("/proc/self/maps").read_bytes().count(b"\n")
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return f"{mappings:,} | {pages * resource.getpagesize() / 1e6:,.0f}"


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    data = {"x": np.random.default_rng(0).normal(size=200)}
    print("| Functions | Mappings | Memory (MB) |\n|---|---|---|")
    for number in range(1, count + 1):
        assert jc.m_estimate(data, equations(number), {"mean": 0.0}).bootstrap(8).failed == 0
        if number % max(count // 20, 1) == 0:
            print(f"| {number:,} | {held()} |", flush=True)
