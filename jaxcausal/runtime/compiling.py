"""Compiling code that runs only a few times, where the wait for the compiler is the cost."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, wraps
from typing import Any

import jax
import numpy as np

from .devices import on_cpu
from .programs import Static, kept, split
from .settings import own_settings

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
    """Like `equinox.filter_jit`, but set to compile quickly, in `own_settings`, and with code that
    is released in time. It may not be called under a transformation."""

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with own_settings():
            arrays, static = split((arguments, keywords))
            tiny = sum(x.size for x in arrays if x is not None) <= _TINY
            options = {}
            if on_cpu():
                options = _options() | ({"xla_backend_optimization_level": 0} if tiny else {})

            def flat(arrays: list[Any]) -> tuple[list[Any], _Outputs]:
                arguments, keywords = static.filled(arrays)
                outputs, rest = split(function(*arguments, **keywords))
                return outputs, _Outputs(rest)

            flat.__name__ = getattr(function, "__name__", flat.__name__)  # for logs and profiles
            program = kept(function, static, flat, arrays, compiler_options=options)
            outputs, rest = jax.block_until_ready(program.jitted(arrays))
        return rest.static.filled(outputs)

    return call


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Outputs:
    static: Static
