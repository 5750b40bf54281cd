"""Where the work runs: on all of JAX's devices, unless `jax.default_device` names some."""

from typing import Any

import jax


def chosen_devices() -> list[Any]:
    chosen = jax.default_device.value
    return jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def platform() -> str:
    if jax.default_device.value is None:
        return jax.default_backend()
    return chosen_devices()[0].platform


def on_cpu() -> bool:
    """Which form of a computation to trace. Both must give the same answer.

    A CPU is fastest in short loops that stay in its cache. On an accelerator each trip of a loop
    launches kernels, so there no loop may take rows, times, columns or replicates in turn.
    """
    return platform() == "cpu"
