"""Tracing a user's function: lending it JAX in place of NumPy, and saying why it cannot be run."""

import operator
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

_NEEDS_NUMBERS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_OPERATORS = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or")
_ONE_SIDED = ("neg", "pos", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne", "getitem")


class UntraceableError(TypeError):
    """A user's function wants plain numbers, which have no derivatives."""


@contextmanager
def explained(name: str, function: Callable[..., Any]) -> Iterator[None]:
    """Turn JAX's complaints about the user's `function` into one that names the remedy."""
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, _NEEDS_NUMBERS):
            cause = cause.__cause__
        if cause is None:
            raise
        remedy = (
            "In place of NumPy, math, SciPy, float() and int(), use jnp.exp, jnp.array and the "
            "like, jax.scipy.special or jax.scipy.stats, and x.astype(int)."
        )
        if isinstance(cause, jax.errors.TracerBoolConversionError):
            remedy = (
                "In place of if, and, or, max and min, use jnp.where(condition, a, b), &, |, "
                f"jnp.maximum and jnp.minimum. {remedy}"
            )
        elif isinstance(cause, jax.errors.TracerIntegerConversionError | jax.errors.JAXIndexError):
            remedy = (
                "To pick an element use jnp.asarray(values)[index.astype(int)], and in place of a "
                "mask or a loop of varying length use jnp.where(condition, a, 0)."
            )
        raise UntraceableError(
            f"{name} cannot be differentiated{_place(error, function)}. Write it with jax.numpy "
            f"(import jax.numpy as jnp). {remedy}"
        ) from None


def _place(error: Exception, function: Callable[..., Any]) -> str:
    """The last line that ran in the function's own file."""
    file = getattr(getattr(function, "__code__", None), "co_filename", None)
    own = [step for step in traceback.extract_tb(error.__traceback__) if step.filename == file]
    return f" at `{own[-1].line}`" if own and own[-1].line else ""


@jax.tree_util.register_pytree_node_class
class NumpyLike:
    """A traced array that NumPy's and SciPy's functions hand to their namesakes in JAX.

    It has no `dtype` and cannot become a float, so `np.array` keeps it as an object.
    """

    def __init__(self, value: Array) -> None:
        self._value = value

    def __jax_array__(self) -> Array:
        return self._value

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **kwargs: Any) -> Any:
        name = "digamma" if ufunc.__name__ == "psi" else ufunc.__name__
        twin = getattr(jnp, name, None) or getattr(special, name, None)
        if twin is None or method != "__call__" or kwargs:
            return NotImplemented
        return _call(twin, *args)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        module = {"numpy": jnp, "numpy.linalg": jnp.linalg}.get(function.__module__)
        twin = getattr(module, function.__name__, None)
        return NotImplemented if twin is None else _call(twin, *args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "dtype":
            raise AttributeError(name)
        # On an array of objects, np.exp calls each one's method `exp`.
        if isinstance(getattr(np, name, None), np.ufunc):
            return lambda *others: _call(getattr(jnp, name), self, *others)
        found = getattr(self._value, name)
        return (lambda *a, **k: _call(found, *a, **k)) if callable(found) else _wrapped(found)

    def __len__(self) -> int:
        return len(self._value)

    def __iter__(self) -> Iterator["NumpyLike"]:
        return map(NumpyLike, self._value)

    def __bool__(self) -> bool:
        return bool(self._value)

    def __float__(self) -> float:
        return float(self._value)

    def tree_flatten(self) -> tuple[tuple[Array], None]:
        return (self._value,), None

    @classmethod
    def tree_unflatten(cls, _: None, values: tuple[Array]) -> "NumpyLike":
        return cls(*values)


def unwrapped(value: Any) -> Any:
    """`value` with JAX's arrays in place of any `NumpyLike`, and of any array of them."""
    if isinstance(value, NumpyLike):
        return value.__jax_array__()
    if isinstance(value, np.ndarray) and value.dtype == object:
        return jnp.asarray(unwrapped(value.tolist()))
    return type(value)(map(unwrapped, value)) if type(value) in (list, tuple) else value


def _wrapped(value: Any) -> Any:
    return jax.tree.map(lambda x: NumpyLike(x) if isinstance(x, Array) else x, value)


def _call(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    def operand(value: Any) -> Any:  # unlike NumPy, JAX takes no list for an array
        value = unwrapped(value)
        flat = isinstance(value, list) and all(jnp.ndim(jnp.asarray(x)) == 0 for x in value)
        return jnp.asarray(value) if flat else value

    return _wrapped(function(*map(operand, args), **{k: operand(v) for k, v in kwargs.items()}))


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    function = getattr(operator, f"__{name}__")
    return lambda *args: _call(function, *(args[::-1] if reflected else args))


for _name in (*_OPERATORS, *_ONE_SIDED):
    setattr(NumpyLike, f"__{_name}__", _operator(_name))
for _name in _OPERATORS:
    setattr(NumpyLike, f"__r{_name}__", _operator(_name, reflected=True))
