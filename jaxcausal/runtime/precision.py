"""Float64 inside a function that the user transforms with JAX's default of float32.

`jax.enable_x64` covers only the tracing of a function. Its derivative, batching and lowering
rules run later, under the caller's setting, and would mix the precisions. This primitive carries
the function whole, and enters `own_settings` again in each rule. It sees the function after all
the user's transformations, which is also when its LAPACK calls can be guarded.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .lapack import guarded
from .settings import own_settings

Function = Callable[..., Sequence[Array]]

_scoped = Primitive("in_float64")
_scoped.multiple_results = True


def in_float64(function: Function, *args: Array) -> Sequence[Array]:
    """`function(*args)`, on and to floating arrays. It must close over no traced value."""
    return _scoped.bind(*args, function=function)


@_scoped.def_impl
def _run(*args: Array, function: Function) -> list[Array]:
    with own_settings():
        return list(guarded(function)(*args))


@_scoped.def_abstract_eval
def _shapes(*args: Any, function: Function) -> list[Any]:
    with own_settings():
        return jax.make_jaxpr(function)(*args).out_avals


def _lower(context: Any, *args: Any, function: Function) -> Any:
    with own_settings():
        return mlir.lower_fun(guarded(function), multiple_results=True)(context, *args)


def _batch(args: Sequence[Array], axes: Sequence[int | None], function: Function) -> Any:
    outputs = in_float64(jax.vmap(function, tuple(axes)), *args)
    return outputs, [0] * len(outputs)


def _of_some(function: Function, args: Sequence[Any], places: Sequence[int]) -> Function:
    """The function of the arguments at `places`, with the others held."""

    def partial(*some: Array) -> list[Array]:
        given = dict(zip(places, some, strict=True))
        return list(function(*(given.get(place, arg) for place, arg in enumerate(args))))

    return partial


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], function: Function) -> Any:
    moving = [place for place, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def linear(*args: Array) -> Sequence[Array]:
        at, along = args[: len(primals)], args[len(primals) :]
        return jax.jvp(_of_some(function, at, moving), tuple(at[i] for i in moving), along)[1]

    changes = in_float64(linear, *primals, *(tangents[place] for place in moving))
    return in_float64(function, *primals), changes


def _transpose(cotangents: Sequence[Any], *args: Any, function: Function) -> list[Array | None]:
    linear = [place for place, arg in enumerate(args) if ad.is_undefined_primal(arg)]
    known = [place for place in range(len(args)) if place not in linear]
    shapes = [(args[place].aval.shape, args[place].aval.dtype) for place in linear]
    count = len(args)

    def pulled(*given: Array) -> Sequence[Array]:
        held = dict(zip(known, given, strict=False))
        partial = _of_some(function, [held.get(place) for place in range(count)], linear)
        return jax.vjp(partial, *(jnp.zeros(*s) for s in shapes))[1](list(given[len(known) :]))

    given = [*(args[place] for place in known), *map(ad.instantiate_zeros, cotangents)]
    results = dict(zip(linear, in_float64(pulled, *given), strict=True))
    return [results.get(place) for place in range(count)]


mlir.register_lowering(_scoped, _lower)
batching.primitive_batchers[_scoped] = _batch
ad.primitive_jvps[_scoped] = _jvp
ad.primitive_transposes[_scoped] = _transpose
