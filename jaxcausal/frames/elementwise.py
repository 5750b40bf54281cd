"""Python's logical operators, rewritten to work on whole columns with missing values."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from .values import kind


class Elementwise(ast.NodeTransformer):
    """Turns `and`, `or`, `not`, `in`, `if` and chained comparisons into calls of `OPERATORS`."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        _refuse_constants(node, node.values)
        return _call("_all" if isinstance(node.op, ast.And) else "_any", *self._each(node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not | ast.Invert):
            name = "_not" if isinstance(node.op, ast.Not) else "_invert"
            return _call(name, self.visit(node.operand))
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        names = {ast.BitAnd: "_all", ast.BitOr: "_any", ast.BitXor: "_xor"}
        if name := names.get(type(node.op)):
            _refuse_constants(node, [] if name == "_xor" else [node.left, node.right])
            return _call(name, *self._each([node.left, node.right]))
        return self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        node.slice = _as_mask(node.slice)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Columns arrive as numbers, and some functions need a yes/no column as conditions."""
        self.generic_visit(node)
        match node:
            case ast.Call(
                ast.Attribute(attr="where" | "mask" | "select"), [ast.List() as tests, *_]
            ):
                tests.elts = list(map(_as_mask, tests.elts))
            case ast.Call(ast.Attribute(attr="where" | "mask"), [test, *_]):
                node.args[0] = _as_mask(test)
            case ast.Call(ast.Attribute(attr="map" | "replace") as method, [first, *_]):
                keys = first.keys if isinstance(first, ast.Dict) else [first]
                if any(isinstance(getattr(key, "value", None), bool) for key in keys):
                    method.value = _as_mask(method.value)
        return node

    def visit_IfExp(self, node: ast.IfExp) -> ast.AST:
        return _call("_if", *self._each([node.test, node.body, node.orelse]))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [node.left, *node.comparators]
        for side in sides:
            # Without brackets of its own, such a side is "1 & x" in "k == 1 & x > 2".
            if isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr):
                raise DataError(
                    f"In {ast.unparse(node)!r}, & and | bind before the comparison. Write 'and' "
                    "or 'or', or put each comparison in brackets."
                )
        sides, tests = self._each(sides), []
        for left, operator, right in zip(sides, node.ops, sides[1:], strict=False):
            test: ast.expr = ast.Compare(left, [operator], [right])
            if isinstance(operator, ast.In | ast.NotIn):
                test = _call("_in", left, right)
            tests.append(_call("_not", test) if isinstance(operator, ast.NotIn) else test)
        return tests[0] if len(tests) == 1 else _call("_all", *tests)

    def _each(self, nodes: list[ast.expr]) -> list[ast.expr]:
        return [self.visit(node) for node in nodes]


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


def _as_mask(node: ast.expr) -> ast.expr:
    return _call("_mask", node) if isinstance(node, ast.Name | ast.Call) else node


def _refuse_constants(node: ast.expr, operands: list[ast.expr]) -> None:
    for operand in (getattr(x, "operand", x) for x in operands):
        if isinstance(operand, ast.Constant) and not isinstance(operand.value, bool):
            raise DataError(
                f"In {ast.unparse(node)!r}, {operand.value!r} is no condition by itself. For one "
                "of several values, write k in (1, 2)."
            )


def _mask(values: Any) -> Any:
    numbers = kind(values) == "f" and np.ndim(values) == 1
    return values == 1 if numbers and np.isin(values, (0, 1)).all() else values


def _truths(conditions: tuple[Any, ...]) -> np.ndarray:
    """Condition by row: 0, 1, or NaN where it is not known."""
    if any(isinstance(getattr(c, "dtype", None), pd.CategoricalDtype) for c in conditions):
        raise DataError("A column of labels is not true or false. Compare it, as in site == 'a'.")
    return np.abs(np.sign(np.broadcast_arrays(*(np.asarray(c, float) for c in conditions))))


def _decided_by(value: bool) -> Callable[..., Any]:
    """As in R, one false condition decides "and", and one true decides "or", known or not."""

    def combine(*conditions: Any) -> Any:
        truths = _truths(conditions)
        decided = (truths == value).any(axis=0)
        if not np.ndim(decided):
            return bool(decided == value)
        unknown = ~decided & np.isnan(truths).any(axis=0)
        return pd.Series(pd.arrays.BooleanArray(decided == value, unknown))

    return combine


def _not(condition: Any) -> Any:
    return _truths((condition,))[0] == 0


def _invert(condition: Any) -> Any:
    if not np.isin(condition, (0, 1)).all():
        raise DataError(
            "~ applies to what follows it directly, which is not true or false. Put the "
            "condition in brackets, as in ~(age > 40)."
        )
    return _not(condition)


def _xor(one: Any, other: Any) -> Any:
    if not all(np.asarray(side).dtype == bool for side in (one, other)):
        raise DataError("Inside a function, ^ is not a power. Write **, as in I(age**2).")
    return one ^ other


def _in(values: Any, members: Any) -> Any:
    members = [members] if isinstance(members, str) or np.isscalar(members) else list(members)
    return pd.Series(values).isin(members) if np.ndim(values) else values in members


OPERATORS: dict[str, Callable[..., Any]] = {
    "_all": _decided_by(False),
    "_any": _decided_by(True),
    "_not": _not,
    "_invert": _invert,
    "_xor": _xor,
    "_in": _in,
    "_mask": _mask,
    "_if": np.where,
}
