"""A snapshot of a user's function, to be a static field of a kernel.

JAX would cache compiled code by the function's identity. That recompiles for each fresh lambda,
and, far worse, returns stale numbers once a global that the function reads has changed. A
snapshot is traced afresh at each call of a front door, and compared by the program it stands for.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from .jaxprs import equations, rewritten, with_equations
from .safe import contained
from .settings import own_settings

_MAY_BE_UNDEFINED = {"div", "mul", "log", "log1p", "sqrt", "pow", "integer_pow", "exp"}
_used: ContextVar[set["Frozen"]] = ContextVar("snapshots")


@contextmanager
def snapshots_used() -> Iterator[set["Frozen"]]:
    """A set that gains each snapshot that is run within the scope."""
    token = _used.set(set())
    try:
        yield _used.get()
    finally:
        _used.reset(token)


class Frozen:
    """`function` as it behaves now, for arguments shaped like `examples`.

    Attributes:
        outline: The same for functions that differ only in their constants.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        with own_settings():
            trace = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)
            traced, self.shapes = trace(*examples)
            digest = hashlib.sha256()
            self._program = rewritten(traced, partial(_with_own_arrays, record=digest.update))
            self.examples = jax.eval_shape(lambda *a: a, *examples)
            self._output: Any = jax.tree.structure(self.shapes)
            code = jax.jit(lambda *a: self._run(*a), keep_unused=True).lower(*examples).as_text()
        digest.update(f"{code}{traced}{self._output}".encode())
        self._digest = digest.digest()
        self.outline = hash(tuple(each.primitive.name for each in equations(traced)))

    def __call__(self, *args: Any) -> Any:
        _used.get(set()).add(self)
        return self._run(*args)

    def _run(self, *args: Any) -> Any:
        return self._output.unflatten(jaxpr_as_fun(self._program)(*jax.tree.leaves(args)))

    def begin(self, leaves: Sequence[Any], rows: int) -> "Run":
        """Start on the first arrays of the arguments, for when the others depend on outputs."""
        _used.get(set()).add(self)
        return Run(self._program, self._output, leaves, rows)

    def primitives(self) -> set[str]:
        """The names of its operations, at any depth."""
        return {equation.primitive.name for equation in equations(self._program)}

    def reads(self, leaf: int) -> bool:
        """Whether the outputs depend on an array of the arguments, given its position."""
        program = self._program.jaxpr
        return program.invars[leaf] in self._behind(program.outvars)

    def divisors(self, length: int) -> Any:
        """Like the arguments: whether the function divides by an array of this length that comes
        from each, and not by way of a sum."""

        def long(atom: Any) -> bool:
            return length in atom.aval.shape

        program, divisors = self._program.jaxpr, list[Any]()
        for equation in program.eqns:
            name, atoms = equation.primitive.name, equation.invars
            if name == "div" or (name == "integer_pow" and equation.params["y"] < 0):
                divisors += filter(long, atoms[-1:])
        behind = self._behind(divisors, long)
        return jax.tree.unflatten(
            jax.tree.structure(self.examples), [v in behind for v in program.invars]
        )

    def _behind(
        self, atoms: Sequence[Any], through: Callable[[Any], bool] | None = None
    ) -> set[Any]:
        """The variables from which these are computed, by way of those that pass a test."""
        found = {atom for atom in atoms if not isinstance(atom, Literal)}
        for equation in reversed(self._program.jaxpr.eqns):
            if found.intersection(equation.outvars):
                variables = (atom for atom in equation.invars if not isinstance(atom, Literal))
                found.update(filter(through, variables))
        return found

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._digest == other._digest


def _with_own_arrays(program: Any, record: Callable[[bytes], None]) -> Any:
    """A program with copies of the arrays that it holds, whose values are also recorded.

    JAX holds them as constants or as literals, by its version and settings, and may leave their
    values out of the program's text.
    """

    def recorded(array: Any) -> Any:
        is_key = jnp.issubdtype(jax.typeof(array).dtype, jax.dtypes.prng_key)
        record(np.asarray(jax.random.key_data(array) if is_key else array).tobytes())
        return array

    def is_array(atom: Any) -> bool:
        return isinstance(atom, Literal) and isinstance(atom.val, np.ndarray | jax.Array)

    def atoms(old: Sequence[Any]) -> list[Any]:
        return [Literal(recorded(x.val.copy()), x.aval) if is_array(x) else x for x in old]

    def equation(old: Any) -> Any:
        return old.replace(invars=atoms(old.invars)) if any(map(is_array, old.invars)) else old

    program = with_equations(program, equation)
    if isinstance(program, Jaxpr) and any(map(is_array, program.outvars)):
        program = program.replace(outvars=atoms(program.outvars))
    if getattr(program, "consts", ()):
        program = program.replace(
            consts=[recorded(jnp.array(x, copy=True)) for x in program.consts]
        )
    return program


class Run:
    """A program that is evaluated only as far as the outputs asked for, so far, need.

    In its arithmetic on summaries, which lack an axis of length `rows`, one undefined value spoils
    the derivative of no other.
    """

    def __init__(
        self, program: ClosedJaxpr, structure: Any, leaves: Sequence[Any], rows: int
    ) -> None:
        jaxpr, self._rows = program.jaxpr, rows
        self._values = dict(zip(jaxpr.constvars, program.consts, strict=True))
        self._waiting, self._equations = iter(jaxpr.invars), iter(jaxpr.eqns)
        self.outputs = structure.unflatten(jaxpr.outvars)  # with names in the place of arrays
        self.supply(leaves)

    def supply(self, leaves: Sequence[Any]) -> None:
        """The next arrays of the arguments."""
        for leaf in leaves:
            self._values[next(self._waiting)] = leaf

    def evaluate(self, part: Any) -> Any:
        """A part of `outputs`, which the function must have made before it read a later input."""
        return jax.tree.map(self._value, part)

    def _value(self, atom: Any) -> Any:
        if isinstance(atom, Literal):
            return jnp.asarray(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
        while atom not in self._values:
            equation = next(self._equations)
            inputs = [x.val if isinstance(x, Literal) else self._values[x] for x in equation.invars]
            primitive = equation.primitive
            apply = partial(primitive.bind, **primitive.get_bind_params(equation.params))
            shapes: list[Any] = [x.aval for x in (*equation.invars, *equation.outvars)]
            risky = primitive.name in _MAY_BE_UNDEFINED and self._rows not in shapes[-1].shape
            risky = risky and all(shape.dtype == float for shape in shapes)
            results = contained(apply, *inputs) if risky else apply(*inputs)
            results = results if primitive.multiple_results else [results]
            self._values.update(zip(equation.outvars, results, strict=True))
        return self._values[atom]
