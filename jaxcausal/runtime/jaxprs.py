"""Reading and rewriting a traced program at any depth."""

from collections.abc import Callable, Iterator, MutableMapping
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr


def _is_program(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def _opened(program: Any) -> Any:
    return program if isinstance(program, Jaxpr) else program.jaxpr


def _inner(value: Any) -> list[Any]:
    """The programs in an equation's parameter: one, or a tuple such as a `cond`'s branches."""
    return list(filter(_is_program, value if isinstance(value, tuple) else [value]))


def equations(program: Any) -> Iterator[Any]:
    """All the equations. Those of an inner program that is used twice come once."""
    waiting, seen = [program], set()
    while waiting:
        jaxpr = _opened(waiting.pop())
        if id(jaxpr) not in seen:
            seen.add(id(jaxpr))
            for equation in jaxpr.eqns:
                yield equation
                for value in equation.params.values():
                    waiting += _inner(value)


def rewritten(
    program: Any, change: Callable[[Any], Any], earlier: MutableMapping[Any, Any] | None = None
) -> Any:
    """The program with `change` applied to each program in it, innermost first, and to itself.

    `change` gets both a closed program and the `Jaxpr` in it, where JAX tells them apart. What it
    returns as it is stays the same object, for which JAX may have cached work. So do the
    changed programs in `earlier`, which gains the new ones.
    """
    done: dict[int, Any] = {}
    changed = {} if earlier is None else earlier

    def equation(old: Any) -> Any:
        params = {
            name: jax.tree.map(lambda x: visit(x) if _is_program(x) else x, value)
            for name, value in old.params.items()
            if any(visit(inner) is not inner for inner in _inner(value))
        }
        return old.replace(params=old.params | params) if params else old

    def visit(old: Any) -> Any:
        if old in changed:
            return changed[old]
        if id(old) not in done:
            if isinstance(old, Jaxpr):
                new = with_equations(old, equation)
            else:
                jaxpr = visit(old.jaxpr)
                new = old if jaxpr is old.jaxpr else old.replace(jaxpr=jaxpr)
            done[id(old)] = change(new)
            if done[id(old)] is not old:
                changed[old] = done[id(old)]
        return done[id(old)]

    return visit(program)


def with_equations(program: Any, change: Callable[[Any], Any]) -> Any:
    """A `Jaxpr` with its own equations changed; itself if none is, or if it is only a wrapper."""
    if not isinstance(program, Jaxpr):
        return program
    changed = [change(equation) for equation in program.eqns]
    same = all(new is old for new, old in zip(changed, program.eqns, strict=True))
    return program if same else program.replace(eqns=changed)
