"""Python's logical operators, rewritten so that a condition works on whole columns."""

import ast

from ..errors import DataError


class Elementwise(ast.NodeTransformer):
    """Makes `and`, `or`, `not`, `in` and chained comparisons work on columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        return _numpy(
            "all" if isinstance(node.op, ast.And) else "any",
            ast.List([self.visit(v) for v in node.values], ast.Load()),
            ast.Constant(0),
        )

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not | ast.Invert):
            return _numpy("logical_not", self.visit(node.operand))
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            operator = ast.And() if isinstance(node.op, ast.BitAnd) else ast.Or()
            return self.visit(ast.BoolOp(operator, [node.left, node.right]))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [node.left, *node.comparators]
        if any(
            isinstance(s, ast.BinOp) and isinstance(s.op, ast.BitAnd | ast.BitOr) for s in sides
        ):
            raise DataError(
                f"In {ast.unparse(node)!r}, & and | bind before the comparison. Write 'and' or "
                "'or', or put each comparison in brackets."
            )
        sides, tests = [self.visit(side) for side in sides], []
        for left, operator, right in zip(sides, node.ops, sides[1:], strict=False):
            test: ast.expr = ast.Compare(left, [operator], [right])
            if isinstance(operator, ast.In | ast.NotIn):
                members = ast.List([ast.Starred(right, ast.Load())], ast.Load())
                test = _numpy(
                    "isin",
                    left,
                    members,
                    ast.Constant(False),
                    ast.Constant(isinstance(operator, ast.NotIn)),
                )
            tests.append(test)
        return (
            tests[0]
            if len(tests) == 1
            else _numpy("all", ast.List(tests, ast.Load()), ast.Constant(0))
        )


def _numpy(function: str, *args: ast.expr) -> ast.Call:
    return ast.Call(ast.Attribute(ast.Name("np", ast.Load()), function, ast.Load()), list(args), [])
