"""Lifting work out of a loop, where the compiler would repeat it."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal


def hoisted(function: Callable[[Any], Any], example: Any) -> Callable[[Any], Any]:
    """The function, with each step that does not depend on its argument done now, and once."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    program, later = traced.jaxpr, []
    known = dict(zip(program.constvars, traced.consts, strict=True))
    for equation in program.eqns:
        if all(isinstance(atom, Literal) or atom in known for atom in equation.invars):
            _apply(equation, known)
        else:
            later.append(equation)

    def rest(argument: Any) -> Any:
        values = known | dict(zip(program.invars, jax.tree.leaves(argument), strict=True))
        for equation in later:
            _apply(equation, values)
        return jax.tree.unflatten(jax.tree.structure(shapes), _read(program.outvars, values))

    return rest


def _read(atoms: Any, values: dict[Any, Any]) -> list[Any]:
    return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]


def _apply(equation: Any, values: dict[Any, Any]) -> None:
    primitive, inputs = equation.primitive, _read(equation.invars, values)
    results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    results = results if primitive.multiple_results else [results]
    values.update(zip(equation.outvars, results, strict=True))
