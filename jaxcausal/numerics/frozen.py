"""A snapshot of a user's function, to be a static field of a kernel.

JAX would cache compiled code by the function's identity. That recompiles for each fresh lambda,
and, far worse, returns stale numbers once a global that the function reads has changed. A
snapshot is traced afresh at each call of a front door, and compared by the program it stands for.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun


class Frozen:
    """`function` as it behaves now, for arguments shaped like `examples`."""

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        traced, self.shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
        self._program = ClosedJaxpr(traced.jaxpr, [jnp.array(c, copy=True) for c in traced.consts])
        self._output: Any = jax.tree.structure(self.shapes)
        code = jax.jit(lambda *a: self(*a), keep_unused=True).lower(*examples).as_text()
        self._digest = hashlib.sha256(f"{code}{traced}{self._output}".encode()).digest()

    def __call__(self, *args: Any) -> Any:
        return self._output.unflatten(jaxpr_as_fun(self._program)(*jax.tree.leaves(args)))

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._digest == other._digest
