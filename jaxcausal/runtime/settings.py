"""The one scope in which jaxcausal uses JAX, whatever the caller has set."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def own_settings() -> Iterator[None]:
    """Float64, NumPy's broadcasting and promotion, and no TF32 in a float32 product."""
    _process.check()
    with (
        jax.enable_x64(),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


def promotes_as_usual() -> bool:
    """Whether the caller's settings let our arithmetic be traced outside `own_settings`."""
    rank, dtype = jax.numpy_rank_promotion.value, jax.numpy_dtype_promotion.value
    return rank == "allow" and dtype == "standard"


class _Process:
    """A fork copies JAX's runtime but not its threads, so any work given to it waits for ever."""

    def __init__(self) -> None:
        self._started = self._forked = False

    def before_fork(self) -> None:
        # The user may have started JAX without us. Only a private module knows, if it is there.
        bridge = sys.modules.get("jax._src.xla_bridge")
        self._started |= getattr(bridge, "backends_are_initialized", bool)()

    def in_child(self) -> None:
        self._forked = self._started

    def check(self) -> None:
        if self._forked:
            raise RuntimeError(
                "This process was forked from one that had already used JAX, and would hang. "
                "Start the workers with spawn: multiprocessing.get_context('spawn').Pool(), or "
                "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
            )
        self._started = True


_process = _Process()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_process.before_fork, after_in_child=_process.in_child)
