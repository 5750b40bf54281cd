"""The weighted sum of a row's equations, without forming them for every row and column.

A score is usually `residual * row["x"]`. Formed as written it fills an array of replicates by
rows by columns, whereas `(weights * residuals) @ X` is one matrix product for all replicates. The
traced program of a row is read backwards from its outputs, and the sum is moved inside each
operation that is linear. Wherever that ends, the value is formed as written.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Literal

_MOST_STACKED = 8  # arrays; more than these are summed in one product, and not in one each
_DEEPEST = 40  # operations; shared values could make the search grow without end
_MOST_SUMS = 64  # each is a product to compile
_REARRANGING = {"broadcast_in_dim", "reshape", "squeeze", "copy"}
_LINEAR = _REARRANGING | {"add", "add_any", "sub", "neg", "concatenate", "stack", "pad"}
_LINEAR |= {"slice", "transpose", "rev", "reduce_sum", "convert_element_type"}


@dataclass(eq=False)
class _Node:
    """A value in the program of one row."""

    aval: Any
    by_row: bool = False  # whether it depends on the row
    moving: bool = False  # and on the parameters or the assumptions
    equation: Any = None
    inputs: Sequence["_Node"] = field(default=(), repr=False)

    @property
    def size(self) -> int:
        return prod(self.aval.shape)

    @property
    def operation(self) -> str:
        return "" if self.equation is None else self.equation.primitive.name

    def scalar(self) -> "_Node | None":
        """The single number that fills it, if there is one."""
        if self.size == 1:
            return self
        return self.inputs[0].scalar() if self.operation in _REARRANGING else None


class _Path(NamedTuple):
    """What multiplies a value on its way to an output: one number for each row."""

    factors: tuple[tuple[Callable[[Array, Array], Array], _Node], ...] = ()
    branches: tuple[tuple[_Node, int], ...] = ()  # a condition, and the value that it must have


Sum = Callable[[dict[_Node, Array], Array], Array]  # of the nodes' values and the rows' weights


class FactoredSum:
    """Sums `program(x, cells, assumptions)` over the rows, and joins its outputs.

    Attributes:
        saves: Whether any product is left unformed.
        formed: How many values are still formed for each row and replicate, and then summed.
    """

    def __init__(self, program: ClosedJaxpr, columns: int) -> None:
        self._constants: dict[_Node, Any] = {}
        self._steps: list[tuple[Any, Sequence[_Node], Sequence[_Node]]] = []
        self._inputs = [
            _Node(aval, by_row=0 < place <= columns, moving=not 0 < place <= columns)
            for place, aval in enumerate(program.in_avals)
        ]
        self._wanted: dict[_Node, None] = {}
        self.saves, self.formed, self._sums = False, 0, 0
        outputs = self._inline(program, self._inputs)
        self._outputs = [self._sum(node, _Path(), 0) for node in outputs]
        self._traced_once = jax.jit(self._total)  # for the several loops of a solver

    def __call__(self, x: Array, args: Any) -> Array:
        return self._traced_once(x, args)

    def _total(self, x: Array, args: Any) -> Array:
        table, weights, assumptions = args

        def row(cells: list[Array]) -> tuple[list[Array], list[Array]]:
            values = self._evaluate(jax.tree.leaves((x, cells, assumptions)))
            return [values[node] for node in own], [values[node] for node in shared]

        own = [node for node in self._wanted if node.by_row]
        shared = [node for node in self._wanted if not node.by_row]
        by_row, once = jax.vmap(row, out_axes=(0, None))(table)
        values = dict(zip(own + shared, by_row + once, strict=True))
        return jnp.concatenate([total(values, weights) for total in self._outputs])

    def _inline(self, program: ClosedJaxpr, inputs: Sequence[_Node]) -> list[_Node]:
        def constant(aval: Any, value: Any) -> _Node:
            self._constants[node := _Node(aval)] = value
            return node

        def read(atom: Any) -> _Node:
            return constant(atom.aval, atom.val) if isinstance(atom, Literal) else nodes[atom]

        jaxpr = program.jaxpr
        nodes = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, program.consts, strict=True):
            nodes[variable] = constant(variable.aval, value)
        for equation in jaxpr.eqns:
            given = [read(atom) for atom in equation.invars]
            if equation.primitive.name == "jit":
                made = self._inline(equation.params["jaxpr"], given)
            else:
                by_row, moving = any(n.by_row for n in given), any(n.moving for n in given)
                made = [_Node(v.aval, by_row, moving, equation, given) for v in equation.outvars]
                self._steps.append((equation, given, made))
            nodes.update(zip(equation.outvars, made, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _needed(self) -> Iterator[tuple[Any, Sequence[_Node], Sequence[_Node]]]:
        """The steps behind the wanted values, last first."""
        needed = set(self._wanted)
        for step in reversed(self._steps):
            if needed.intersection(step[2]):
                needed.update(step[1])
                yield step

    def _evaluate(self, inputs: Sequence[Array]) -> dict[_Node, Array]:
        values = self._constants | dict(zip(self._inputs, inputs, strict=True))
        for equation, given, made in reversed(list(self._needed())):
            operands = [values[node] for node in given]
            if equation.primitive.name == "dot_general" and given[1].moving and not given[0].moving:
                values[made[0]] = _swapped_product(equation, *operands)
                continue
            results = _apply(equation, operands)
            several = equation.primitive.multiple_results
            values.update(zip(made, results if several else [results], strict=True))
        return values

    def _sum(self, node: _Node, path: _Path, depth: int) -> Sum:
        """The sum over the rows of a value, times the weights and what lies on its path."""
        wide = node.by_row and node.moving and node.size > 1
        real = [each.aval.dtype == jnp.float64 for each in (node, *node.inputs)]
        if not (wide and real[0]) or depth > _DEEPEST or self._sums > _MOST_SUMS:
            return self._as_written(node, path)
        name, inputs, shape = node.operation, node.inputs, node.aval.shape

        def inside(part: _Node, path: _Path = path) -> Sum:
            return self._sum(part, path, depth + 1)

        if name in _LINEAR and all(real) and len(inputs) <= _MOST_STACKED:
            parts = [inside(part) for part in inputs]
            return lambda *given: _apply(node.equation, [part(*given) for part in parts])
        if name == "select_n" and (test := inputs[0].scalar()) and not test.moving:
            cases = [
                inside(case, path._replace(branches=(*path.branches, (test, place))))
                for place, case in enumerate(inputs[1:])
            ]
            return lambda *given: sum((case(*given) for case in cases), jnp.zeros(shape))
        if name not in ("mul", "div", "dot_general") or not all(real):
            return self._as_written(node, path)
        operate = jnp.divide if name == "div" else jnp.multiply
        for part, other in [inputs] if name == "div" else [inputs, inputs[::-1]]:
            if name != "dot_general" and (factor := other.scalar()):
                self.saves = True
                total = inside(part, path._replace(factors=(*path.factors, (operate, factor))))
                return lambda *given: jnp.broadcast_to(total(*given), shape)
        if name == "div" or not all(part.by_row for part in inputs):
            return self._as_written(node, path)
        # An outer or a matrix product takes the rows as one more axis to sum over.
        if name == "dot_general":
            summed, batch = (
                [tuple(axis + 1 for axis in side) for side in pair]
                for pair in node.equation.params["dimension_numbers"]
            )
            axes = (((0, *summed[0]), (0, *summed[1])), (batch[0], batch[1]))
            return self._paired(node, path, lambda a, b: lax.dot_general(a, b, axes))
        if node.size == inputs[0].size * inputs[1].size:
            return self._paired(node, path, lambda a, b: jnp.einsum("n...,n...->...", a, b))
        return self._as_written(node, path)

    def _paired(self, node: _Node, path: _Path, product: Callable[[Array, Array], Array]) -> Sum:
        left, right = node.inputs
        self._want(path, left, right)
        self.saves = True
        first = (not left.moving, left.size) <= (not right.moving, right.size)

        def total(values: dict[_Node, Array], weights: Array) -> Array:
            weights, masked = _along(path, values, weights)
            a, b = masked(values[left]), masked(values[right])
            if first:
                return product(_by_row(weights, a) * a, b)
            return product(a, _by_row(weights, b) * b)

        return total

    def _as_written(self, node: _Node, path: _Path) -> Sum:
        self._want(path, node)

        def total(values: dict[_Node, Array], weights: Array) -> Array:
            weights, masked = _along(path, values, weights)
            value = jnp.asarray(values[node], weights.dtype)
            if node.by_row and node.size == 1:
                # On a CPU, `sum` would hold each operand of the formula at full size.
                terms = weights * masked(value).ravel()
                return (terms @ jnp.ones(len(terms))).reshape(node.aval.shape)
            if node.by_row:
                return jnp.tensordot(weights, masked(value), 1)
            used = masked(jnp.ones(len(weights))).any()
            return jnp.where(used, (weights @ jnp.ones(len(weights))) * value, 0)

        return total

    def _want(self, path: _Path, *nodes: _Node) -> None:
        self._sums += 1
        self.formed += sum(node.size for node in nodes if node.by_row and node.moving)
        on_path = [node for _, node in path.factors] + [node for node, _ in path.branches]
        self._wanted |= dict.fromkeys([*nodes, *on_path])


def _along(
    path: _Path, values: dict[_Node, Array], weights: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """The weights times a path's factors; and a function that clears the rows of other branches.

    Both are cleared, since a branch that is not taken may hold NaN.
    """
    for operate, node in path.factors:
        weights = operate(weights, jnp.ravel(values[node]))
    if not path.branches:
        return weights, lambda rows: rows
    taken = jnp.ones(len(weights), bool)
    for node, place in path.branches:
        taken &= jnp.ravel(values[node]) == place
    return jnp.where(taken, weights, 0), lambda rows: jnp.where(_by_row(taken, rows), rows, 0)


def _swapped_product(equation: Any, left: Array, right: Array) -> Array:
    """The same product with the parameters on the left, which puts replicates before rows.

    The weights are laid out that way, and a transposition costs more than the product.
    """
    summed, batch = equation.params["dimension_numbers"]
    swapped = equation.params | {"dimension_numbers": (summed[::-1], batch[::-1])}
    product = equation.primitive.bind(right, left, **swapped)
    first, count = len(batch[1]), right.ndim - len(summed[1]) - len(batch[1])
    return jnp.moveaxis(product, tuple(range(first, first + count)), tuple(range(-count, 0)))


def _by_row(numbers: Array, like: Array) -> Array:
    return numbers.reshape(-1, *[1] * (like.ndim - 1))


def _apply(equation: Any, inputs: Sequence[Array]) -> Any:
    return equation.primitive.bind(*inputs, **equation.primitive.get_bind_params(equation.params))
