"""A piece of Python from a formula or a condition: which columns it uses, and in what way."""

import ast
import re
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..errors import DataError
from .elementwise import Elementwise

HISTORY = {"lag", "past_mean"}
# A missing value makes the result of any function missing, but for these, whose job it is.
MENDERS = {"isna", "isnull", "notna", "notnull", "fillna", "replace", "combine_first", "isnan"}
MENDERS |= {"isfinite", "nan_to_num", "fmax", "fmin", "nansum", "nanmean", "nanmax", "nanmin"}
MENDERS |= {"isinf", "ffill", "bfill", "interpolate"}
_MENDING_KEYWORDS = {"fill_value", "na"}
# These need their first argument, a condition, and of the others only the one that it picks.
CHOOSERS = {"where", "mask", "select", "_if"}

_MODULES = {"np", "contr"}
_CONTRASTS = {"Treatment", "Poly", "Sum", "Helmert", "Diff"}
_TYPES = {"int", "float", "bool", "str", "object"}
_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]*)`""")
_FROM_R = {"%in%": "in", "&&": "and", "||": "or", "!": "not"}


def unquote(text: str) -> tuple[str, dict[str, str]]:
    """The text with an identifier for each name in backticks, and the names by identifier."""
    aliases: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        return f" {aliases.setdefault(match[1], f'_quoted_{len(aliases)}_')} "

    source = _QUOTED.sub(stand_in, text)
    return source, {alias: name for name, alias in aliases.items()}


class Variable(ast.expr):
    """A column, in the tree of an expression."""

    _fields = ("name",)

    def __init__(self, name: str) -> None:
        self.name = name


@dataclass
class Expression:
    """A piece of Python, or a bare column name, in which backticks quote names."""

    text: str
    tree: ast.expr
    columns: list[str] = field(default_factory=list)
    present: set[str] = field(default_factory=set)  # the columns read at the row's own visit
    past: set[str] = field(default_factory=set)  # the columns read through lag or past_mean
    mended: set[str] = field(default_factory=set)  # the columns whose gaps it may fill or avoid
    tested: set[str] = field(default_factory=set)  # of those, the ones given to fillna or its like
    categories: set[str] = field(default_factory=set)  # the columns given to C()
    comparisons: list[tuple[str, Any]] = field(default_factory=list)  # column == constant
    mentions: list[tuple[str, str]] = field(default_factory=list)  # a column, and a label of it
    by_label: set[str] = field(default_factory=set)  # the columns that it compares with labels
    as_text: set[str] = field(default_factory=set)  # the columns that it slices as text
    beside: list[tuple[str, Any]] = field(default_factory=list)  # a column, and a constant it meets
    as_groups: set[str] = field(default_factory=set)  # the columns that it groups or makes text of
    ranked: set[str] = field(default_factory=set)  # the columns that stand beside < or >
    dotted: set[str] = field(default_factory=set)  # such as "tumor.size", taken as an attribute
    calls: set[str] = field(default_factory=set)  # the functions that it calls by a plain name
    bare: bool = False  # whether it is just a column's name

    @classmethod
    def column(cls, name: str) -> "Expression":
        return cls(name, Variable(name), [name], {name}, bare=True)

    @classmethod
    def parse(cls, text: str) -> "Expression":
        if not isinstance(text, str):
            raise DataError(f"A condition must be text, such as 'age >= 18'; got {text!r}.")
        source, aliases = unquote(text)
        try:
            tree = ast.parse(f"({source.strip()}\n)", mode="eval").body
        except SyntaxError as error:
            raise DataError(f"{text!r} is not valid: {error.msg}. {syntax_hint(source)}") from None
        finder = _Variables(aliases)
        self = cls(text, finder.visit(Elementwise().visit(tree)), dotted=finder.dotted)
        self._note(self.tree, lagged=False, mended=False)
        return self

    def _note(self, node: ast.AST, lagged: bool, mended: bool) -> None:
        if isinstance(node, Variable):
            self.columns.append(node.name)
            self.present |= set() if lagged else {node.name}
            self.mended |= {node.name} if mended else set()
            return
        self._note_labels(node)
        name, needed = called(node), None
        if isinstance(node, ast.Call):
            self.calls |= {name} if isinstance(node.func, ast.Name) else set()
            self.tested |= variables(node) if mends(node) else set()
            if name in HISTORY:
                self.past |= variables(node)
                steps = [*node.args[1:], *(word.value for word in node.keywords if word.arg == "k")]
                lagged |= constants(ast.Tuple(steps)) != [0]
            needed = node.args[0] if name in CHOOSERS and node.args else None
        for child in ast.iter_child_nodes(node):
            self._note(
                child, lagged, mended or ((mends(node) or name in CHOOSERS) and child is not needed)
            )

    def _note_labels(self, node: ast.AST) -> None:
        match node:
            case ast.Compare(left, [ast.Lt() | ast.LtE() | ast.Gt() | ast.GtE()], [right]):
                self.ranked |= {side.name for side in (left, right) if isinstance(side, Variable)}
            case ast.Call(ast.Name("C"), [Variable(name=name), *rest], keywords):
                self.categories.add(name)
                labels = _texts(ast.Tuple([*rest, *(word.value for word in keywords)]))
                self.mentions += [(name, label) for label in labels]
                self.by_label |= {name} if labels else set()
            case ast.Call(ast.Attribute(Variable(name=name), "astype"), [kind]):
                self.as_groups |= set() if re.search("int|float", ast.unparse(kind)) else {name}
            case ast.Call(ast.Attribute(attr="groupby"), [Variable() | ast.List() as by, *_]):
                self.as_groups |= variables(by)
            case ast.Attribute(value, "str"):
                self.as_text |= variables(value)
        self.beside += _meetings(node)
        side, values = compared(node)
        if isinstance(side, Variable):
            self.comparisons += [(side.name, value) for value in values]
            labels = [value for value in values if isinstance(value, str)]
            self.mentions += [(side.name, label) for label in labels]
            self.by_label |= {side.name} if labels else set()


class _Variables(ast.NodeTransformer):
    """Tells columns from functions by where they stand, so that both may have the same name."""

    def __init__(self, aliases: dict[str, str]) -> None:
        self.aliases = aliases
        self.bound: set[str] = set()  # by a lambda or a comprehension
        self.dotted: set[str] = set()

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return node if node.id in self.bound else Variable(self.aliases.get(node.id, node.id))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        root, *rest = ast.unparse(node).split(".")
        if root in _MODULES and all(part.isidentifier() for part in rest):
            return node
        if all(part.isidentifier() for part in (root, *rest)) and root not in self.bound:
            if not hasattr(pd.Series, rest[0]) and root not in self.aliases:
                return Variable(ast.unparse(node))  # a name from R, such as wt.loss
            self.dotted.add(ast.unparse(node))
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str() as name)], []):
                return Variable(name)
        if isinstance(method := node.func, ast.Attribute):
            if not (isinstance(method.value, ast.Name) and method.value.id in _MODULES):
                method.value = self.visit(method.value)
        elif not isinstance(method, ast.Name):
            node.func = self.visit(method)

        def argument(value: ast.expr, first: bool, word: str | None = None) -> ast.expr:
            special = _CONTRASTS if called(node) == "C" and not first else set()
            special = (
                _TYPES if called(node) in ("astype", "isinstance") or word == "dtype" else special
            )
            return (
                value if isinstance(value, ast.Name) and value.id in special else self.visit(value)
            )

        node.args = [argument(value, place == 0) for place, value in enumerate(node.args)]
        for word in node.keywords:
            word.value = argument(word.value, False, word.arg)
        return node

    def _scope(self, node: ast.AST) -> ast.AST:
        outer = self.bound
        self.bound = outer | {
            part.arg if isinstance(part, ast.arg) else part.id
            for part in ast.walk(node)
            if isinstance(part, ast.arg)
            or (isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store))
        }
        self.generic_visit(node)
        self.bound = outer
        return node

    visit_Lambda = visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = _scope


def called(node: ast.AST) -> str:
    """The name of the function or method that a node calls, or nothing."""
    match node:
        case ast.Call(ast.Name(name) | ast.Attribute(attr=name)):
            return name
    return ""


def mends(node: ast.AST) -> bool:
    """Whether a node is a call that deals with missing values itself."""
    keywords = {word.arg for word in getattr(node, "keywords", ())}
    return called(node) in MENDERS or bool(keywords & _MENDING_KEYWORDS)


def _meetings(node: ast.AST) -> list[tuple[str, Any]]:
    """The columns whose values a comparison or a call takes, each with each of its constants."""
    if isinstance(node, ast.Compare):
        parts = [node.left, *node.comparators]
    elif isinstance(node, ast.Call) and called(node) not in {"C", "astype", *HISTORY}:
        parts = [*node.args[called(node) in CHOOSERS :], *(word.value for word in node.keywords)]
        parts += [node.func.value] if isinstance(node.func, ast.Attribute) else []
    else:
        return []
    parts = [element for part in parts for element in getattr(part, "elts", [part])]
    written = [part for part in parts if not variables(part)]
    values = [value for part in written for value in constants(part)]
    values += [x.arg for part in written for x in ast.walk(part) if isinstance(x, ast.keyword)]
    return [(name, value) for name in filter(None, map(_passed_on, parts)) for value in values]


def _passed_on(node: ast.AST) -> str:
    """The column whose values a node has, though perhaps in other rows or with gaps filled."""
    match node:
        case Variable(name=name):
            return name
        case ast.Call(ast.Name("lag" | "I"), [inner, *_]):
            return _passed_on(inner)
        case ast.Call(ast.Attribute(inner, "astype" | "fillna" | "where" | "mask" | "round")):
            return _passed_on(inner)
    return ""


def compared(node: ast.AST) -> tuple[ast.AST | None, list[Any]]:
    """For a test of equality with constants, or of membership: what is tested, and they."""
    match node:
        case (
            ast.Compare(one, [ast.Eq() | ast.NotEq()], [other])
            | ast.Call(ast.Name("_in") | ast.Attribute(ast.Name("np"), "isin"), [one, other, *_])
            | ast.Call(ast.Attribute(one, "isin" | "eq" | "ne"), [other, *_])
        ):
            for side, written in ((one, other), (other, one)):
                if isinstance(written, ast.Constant | ast.List | ast.Tuple | ast.Set):
                    parts = getattr(written, "elts", [written])
                    return side, [part.value for part in parts if isinstance(part, ast.Constant)]
    return None, []


def variables(node: ast.AST) -> set[str]:
    return {part.name for part in ast.walk(node) if isinstance(part, Variable)}


def constants(node: ast.AST) -> list[Any]:
    return [part.value for part in ast.walk(node) if isinstance(part, ast.Constant)]


def _texts(node: ast.AST) -> list[str]:
    return [value for value in constants(node) if isinstance(value, str)]


def syntax_hint(source: str) -> str:
    for theirs, ours in _FROM_R.items():
        if theirs in source.replace("!=", ""):
            return f"For R's {theirs}, write '{ours}'."
    return "Put names with spaces in backticks."
