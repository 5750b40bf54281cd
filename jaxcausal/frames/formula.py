"""Formulas and conditions before they meet data: which columns they use, and in what way."""

import ast
import builtins
import re
from dataclasses import dataclass, field
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize
from formulaic.transforms import TRANSFORMS

from ..errors import DataError
from .elementwise import Elementwise

_MODULES = {"np", "contr"}
_CONTRASTS = {"Treatment", "Poly", "Sum", "Helmert", "Diff"}
# Functions that learn something from the rows, unless they are given one of the keywords.
REMEMBERED = {"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"}  # for other rows
_SUMMARIES = REMEMBERED | {"rank", "mean", "average", "median", "std", "var", "quantile"}
_SUMMARIES |= {"percentile", "min", "max", "sum", "nanmean", "nanmedian", "nanstd"}
_FIXED_BY = {"knots", "raw", "axis"}


@dataclass
class Expression:
    """A piece of Python, or a bare column name, in which backticks quote names."""

    text: str
    bare: bool = False  # whether it is just a column's name
    columns: list[str] = field(default_factory=list)
    categories: set[str] = field(default_factory=set)  # the columns given to C()
    comparisons: list[tuple[str, Any]] = field(default_factory=list)  # column == constant
    by_label: set[str] = field(default_factory=set)  # the columns that it refers to by label
    ranked: set[str] = field(default_factory=set)  # the columns that stand beside < or >
    calls: set[str] = field(default_factory=set)
    summaries: set[str] = field(default_factory=set)  # the calls that summarise the rows
    code: Any = None
    aliases: dict[str, str] = field(default_factory=dict)  # a stand-in for each quoted name

    @classmethod
    def parse(cls, text: str) -> "Expression":
        if not isinstance(text, str):
            raise DataError(f"A condition must be text, such as 'age >= 18'; got {text!r}.")
        quoted = re.findall(r"`([^`]*)`", text)
        self = cls(text, aliases={f"_quoted_{quoted.index(name)}": name for name in quoted})
        source = re.sub(r"`([^`]*)`", lambda m: f" _quoted_{quoted.index(m[1])} ", text)
        try:
            tree = ast.parse(source.strip(), mode="eval")
        except SyntaxError as error:
            raise DataError(
                f"{text!r} is not valid: {error.msg}. Put names with spaces in backticks."
            ) from None
        self._visit(tree.body)
        self.code = compile(ast.fix_missing_locations(Elementwise().visit(tree)), text, "eval")
        return self

    def _column(self, node: ast.AST) -> str | None:
        if isinstance(node, ast.Name) and node.id not in _MODULES:
            return self.aliases.get(node.id, node.id)
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" and _constants(node):
            return _constants(node)[0]
        return None

    def _visit(self, node: ast.AST) -> None:
        if (name := self._column(node)) is not None:
            self.columns.append(name)
            return
        children = list(ast.iter_child_nodes(node))
        self._note_pitfalls(node)
        if isinstance(node, ast.Compare) and isinstance(
            node.ops[0], ast.Eq | ast.NotEq | ast.In | ast.NotIn
        ):
            for one, other in ((node.left, node.comparators[0]), (node.comparators[0], node.left)):
                if isinstance(other, ast.Constant | ast.List | ast.Tuple | ast.Set):
                    self._compare(one, other)
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            self.calls.add(node.func.id)
            children.remove(node.func)
            if node.func.id == "C":  # only after its first argument is Treatment not a column
                children[1:] = [child for child in children[1:] if not _is_contrast(child)]
            if node.func.id == "C" and node.args and (name := self._column(node.args[0])):
                self.categories.add(name)
                if any(isinstance(c, str) for rest in children[1:] for c in _constants(rest)):
                    self.by_label.add(name)
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            if node.func.attr in ("isin", "eq", "ne") and node.args:
                self._compare(node.func.value, node.args[0])
            elif node.func.attr == "astype":
                children = [node.func]
        for child in children:
            self._visit(child)

    def _note_pitfalls(self, node: ast.AST) -> None:
        match node:
            case ast.BinOp(ast.Compare(), ast.Add(), ast.Compare()):
                raise DataError(
                    f"In {self.text!r}, + between two comparisons would mean 'or'. To count them, "
                    "write 1 * (a > 0) + (b > 0); for either, use |."
                )
            case ast.Compare(left, [ast.Lt() | ast.LtE() | ast.Gt() | ast.GtE(), *_], others):
                self.ranked |= {name for side in (left, *others) if (name := self._column(side))}
            case ast.Call(ast.Name(name) | ast.Attribute(attr=name), _, keywords):
                if name in _SUMMARIES and not _FIXED_BY & {keyword.arg for keyword in keywords}:
                    self.summaries.add(name)

    def _compare(self, node: ast.AST, constants: ast.AST) -> None:
        if (name := self._column(node)) is not None:
            self.comparisons += [(name, constant) for constant in _constants(constants)]
            if any(isinstance(constant, str) for constant in _constants(constants)):
                self.by_label.add(name)

    def check_calls(self, known: set[str]) -> None:
        for name in self.calls - known - set(dir(builtins)):
            hint = (
                "Formulas know np, rcs and formulaic's transforms; else add a column to the data."
            )
            if name in ("lag", "past_mean"):
                hint = "It needs an analysis with subjects and visits; here, add a column instead."
            raise DataError(f"{self.text!r} calls {name}, which is not available. {hint}")


def _is_contrast(node: ast.AST) -> bool:
    value = node.value if isinstance(node, ast.keyword) else node
    return isinstance(value, ast.Name) and value.id in _CONTRASTS


def _constants(node: ast.AST) -> list[Any]:
    return [child.value for child in ast.walk(node) if isinstance(child, ast.Constant)]


KNOWN_CALLS = set(TRANSFORMS) - {"lag"} | {"rcs"}


class Formula:
    """A whole formula if `response` is true, and otherwise a right-hand side alone."""

    def __init__(self, text: str, *, response: bool = True) -> None:
        example = "'y ~ age + C(site)'" if response else "'age + C(site)', with no outcome"
        if not isinstance(text, str):
            raise DataError(f"A formula must be text, such as {example}; got {text!r}.")
        try:
            parsed = formulaic.Formula(text)
        except (FormulaicError, SyntaxError) as error:
            reason = str(error).splitlines()[0].rstrip(".")
            raise DataError(
                f"The formula {text!r} is not valid: {reason}. Put names with spaces in backticks."
            ) from None
        left, self.terms = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
        simple = isinstance(self.terms, formulaic.SimpleFormula)
        single = isinstance(left, formulaic.SimpleFormula) and [len(t.factors) for t in left] == [1]
        if not simple or not (single if response else left is None):
            raise DataError(f"The formula {text!r} must have the form {example}.")
        _check_powers(text)
        self.text = text
        self.response = _factor(left[0].factors[0]) if left is not None else None
        self.factors = {f.expr: _factor(f) for term in self.terms for f in term.factors}

    @property
    def predictors(self) -> list[str]:
        """The columns on the right-hand side."""
        return list(dict.fromkeys(name for f in self.factors.values() for name in f.columns))

    @property
    def columns(self) -> list[str]:
        return list(
            dict.fromkeys([*(self.response.columns if self.response else ()), *self.predictors])
        )


def _check_powers(text: str) -> None:
    """In a formula x**2 and x*x are just x, which nobody who writes them means."""
    tokens = list(tokenize(text))
    for left, operator, right in zip(tokens, tokens[1:], tokens[2:], strict=False):
        power = operator.token in ("**", "^") and right.token != "1"
        square = operator.token in ("*", ":") and left.token == right.token
        if left.token not in (")", "]", ".") and (power or square):
            raise DataError(
                f"In {text!r}, {left.token}{operator.token}{right.token} would be read as just "
                f"{left.token}. Write I({left.token}**{right.token if power else 2})."
            )


def _factor(factor: Any) -> Expression:
    if factor.eval_method.value == "lookup":
        return Expression(factor.expr, bare=True, columns=[factor.expr])
    return Expression.parse(factor.expr)
