"""Compiling code that runs only a few times, where the wait for the compiler is the cost."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import equinox as eqx
import jax
import numpy as np

# XLA's older CPU code generator takes half as long, and jaxlib 0.12 no longer has it.
_QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_TINY = 2000  # numbers; on so few, optimised code never wins back its compilation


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
    def jitted(tiny: bool) -> Any:  # not at import, which must leave JAX's backend unstarted
        options = _options() | ({"xla_backend_optimization_level": 0} if tiny else {})
        return eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        size = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves((arguments, keywords)))
        return jitted(size <= _TINY and jax.default_backend() == "cpu")(*arguments, **keywords)

    return call
