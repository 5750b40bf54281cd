"""Compiling code that runs only a few times, where the wait for the compiler is the cost."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import equinox as eqx
import jax
import numpy as np

# XLA's older CPU code generator takes half as long, and jaxlib 0.12 no longer has it.
_QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


@cache
def _options() -> dict[str, Any]:
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(_QUICK)
    except jax.errors.JaxRuntimeError:
        return {}
    return _QUICK


def quick_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`equinox.filter_jit`, set to compile quickly. It may not be called under a transformation."""

    @cache
    def jitted() -> Callable[..., Any]:  # not at import, which must leave JAX's backend unstarted
        return eqx.filter_jit(function, compiler_options=_options())  # type: ignore[call-overload]

    return wraps(function)(lambda *arguments, **keywords: jitted()(*arguments, **keywords))
