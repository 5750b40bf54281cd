"""Keeping a user's linear algebra from hanging on a CPU.

In jaxlib 0.10.2 a LAPACK call on a batch of matrices shares them out to the thread pool in which
it runs, and waits. As many such calls at once as there are cores wait for each other for ever. A
call on one matrix does its own work, so a finished program's batches are turned into loops.
"""

from collections.abc import Callable
from math import prod
from typing import Any
from weakref import WeakKeyDictionary

import jax
from jax import Array, lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from .devices import chosen_devices
from .jaxprs import equations, rewritten, with_equations

# For each operation, how many axes its first operand has besides those of the batch.
_RANKS = dict.fromkeys(("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "lu"), 2)
_RANKS |= dict.fromkeys(("householder_product", "ormqr", "qr", "schur", "svd"), 2)
_RANKS |= {"triangular_solve": 2, "tridiagonal": 2, "tridiagonal_solve": 1}

_looped = Primitive("matrix_by_matrix")
_looped.multiple_results = True
_rewrites: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()  # so that each compiles only once


def may_hang(program: Any) -> bool:
    """Whether a traced program calls a LAPACK that has the fault."""
    return _faulty() and any(each.primitive.name in _RANKS for each in equations(program))


def guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of arrays, safe to run. It can no longer be batched or differentiated."""

    def run(*arguments: Any) -> Any:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        if not may_hang(program):
            return function(*arguments)
        looped = rewritten(program, _unbatched, _rewrites)
        outputs = jaxpr_as_fun(looped)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return run if _faulty() else function


def _faulty() -> bool:
    return jax.__version_info__ < (0, 12) and chosen_devices()[0].platform == "cpu"


def _unbatched(program: Any) -> Any:
    def change(equation: Any) -> Any:
        rank = _RANKS.get(equation.primitive.name)
        if rank is None or prod(equation.invars[0].aval.shape[:-rank]) <= 1:
            return equation
        params = {"operation": equation.primitive, "params": tuple(equation.params.items())}
        return equation.replace(primitive=_looped, params=params)

    return with_equations(program, change)


@_looped.def_impl
def _loop(*operands: Array, operation: Primitive, params: tuple) -> list[Array]:
    def one(matrices: list[Array]) -> list[Array]:
        return jax.tree.leaves(operation.bind(*matrices, **dict(params)))

    batch = operands[0].shape[: -_RANKS[operation.name]]
    results = lax.map(one, [lax.collapse(x, 0, len(batch)) for x in operands])
    return [x.reshape(*batch, *x.shape[1:]) for x in results]


@_looped.def_abstract_eval
def _shapes(*operands: Any, operation: Primitive, params: tuple) -> list[Any]:
    return jax.tree.leaves(operation.abstract_eval(*operands, **dict(params))[0])


mlir.register_lowering(_looped, mlir.lower_fun(_loop, multiple_results=True))
