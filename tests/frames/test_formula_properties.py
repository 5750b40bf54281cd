"""Formulas from a small grammar, on frames of mixed dtypes, against plain pandas.

Each node of the grammar is its text, with a function that computes it on a clean frame of floats
and strings, in which NaN is missing. Set JAXCAUSAL_EXAMPLES for a longer run.
"""

import operator
import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcausal as jc
from jaxcausal.frames.design import build_design, response
from jaxcausal.frames.formula import Formula
from jaxcausal.frames.model_frame import model_frame

SIZE = 30
SEEDED = settings(
    max_examples=int(os.environ.get("JAXCAUSAL_EXAMPLES", 100)),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


class Node(NamedTuple):
    text: str
    plain: Callable

    def __repr__(self):
        return repr(self.text)


def node(template, function):
    """A rule of the grammar. The result is missing wherever an argument is."""

    def build(*parts):
        def plain(data):
            values = [part.plain(data) for part in parts]
            result = pd.Series(function(*values), data.index)
            result = result.astype(float) if result.dtype.kind in "biu" else result
            return result.where(np.all([value.notna() for value in values], axis=0))

        return Node(template.format(*(part.text for part in parts)), plain)

    return build


def rules(table, *arguments):
    return st.one_of([st.builds(node(*rule), *arguments) for rule in table.items()])


def finite(values):
    return values[np.isfinite(values)]


def column(name, text=None):
    return Node(text or name, lambda data: data[name])


def choose(test, one, other):
    def plain(data):
        picks = test.plain(data)
        return one.plain(data).where(picks == 1, other.plain(data)).where(picks.notna())

    return Node(f"np.where({test.text}, {one.text}, {other.text})", plain)


def logic(symbol, one, other):
    def plain(data):
        sides = [side.plain(data).astype("boolean") for side in (one, other)]
        return (operator.and_ if symbol in ("&", "and") else operator.or_)(*sides).astype(float)

    return Node(f"({one.text} {symbol} {other.text})", plain)


SITE = st.just(column("site"))
COLUMNS = st.sampled_from(
    [
        column("x"),
        column("k"),
        column("scale"),
        column("CD4%", "`CD4%`"),
        column("CD4#", "Q('CD4#')"),
    ]
)
SCORES = {"north": 0, "south": 2.5, "Lomé": 7}
NUMBER = st.deferred(
    lambda: (
        COLUMNS
        | rules({"({} + {})": operator.add, "({} - {})": operator.sub}, NUMBER, NUMBER | TEST)
        | rules({"({} + {})": operator.add, "({} * {})": operator.mul}, TEST, TEST)
        | rules({"({} / {})": operator.truediv, "np.maximum({}, {})": np.maximum}, NUMBER, COLUMNS)
        | rules({"({} - 4)**2": lambda v: (v - 4) ** 2, "np.sqrt({})": np.sqrt}, NUMBER)
        | rules({"np.log({})": np.log, "np.log({} - 0.3)": lambda v: np.log(v - 0.3)}, COLUMNS)
        | rules(
            {
                "center({})": lambda v: v.where(np.isfinite(v)) - finite(v).mean(),
                "({0} - np.mean({0}))": lambda v: v - finite(v).mean(),
            },
            COLUMNS | rules({"np.log({})": np.log}, COLUMNS),
        )
        | rules({"scale({})": lambda v: (v - v.mean()) / v.std()}, COLUMNS)
        | rules({f"{{}}.map({{{SCORES}}})": lambda v: v.map(SCORES).astype(float)}, SITE)
        | st.builds(choose, TEST, NUMBER, NUMBER)
    )
)
TEST = st.deferred(
    lambda: (
        st.just(column("used"))
        | rules(
            {
                "({} > 0.3)": lambda v: v > 0.3,
                "(0.1 < {} <= 2)": lambda v: v.between(0.1, 2, "right"),
            },
            COLUMNS,
        )
        | rules({"({} < 0.123456)": lambda v: (1.0 * (v < 0.123456)).where(np.isfinite(v))}, NUMBER)
        | rules({"({0} >= {0}.median())": lambda v: v >= v.median()}, COLUMNS)
        | rules(
            {
                "({} == 'Lomé')": lambda v: v == "Lomé",
                "{}.isin(['north', 'west'])": lambda v: v.isin(["north", "west"]),
                "({} not in ('south',))": lambda v: v != "south",
                "{}.str.contains('th')": lambda v: v.isin(["north", "south"]),
            },
            SITE,
        )
        | rules({"(~{})": lambda v: 1 - v, "(not {})": lambda v: 1 - v}, TEST)
        | st.builds(logic, st.sampled_from(["&", "|", "and", "or"]), TEST, TEST)
    )
)
GROUPS = {"north": "N", "south": "S", "Lomé": "S"}
LABEL = (
    SITE
    | rules({"C({})": lambda v: v.map("{:09.3f}".format)}, st.just(column("k")))
    | rules({f"C({{}}.map({{{GROUPS}}}))": lambda v: v.map(GROUPS)}, SITE)
    | rules({"np.where({}, 'hi', 'lo')": lambda v: np.where(v == 1, "hi", "lo")}, TEST)
)
FORMS = {
    "number": [
        lambda v: v,
        lambda v: v.astype("float32"),
        lambda v: v.astype("Float64"),
        lambda v: v.astype("float32").astype("float[pyarrow]"),
        lambda v: v.astype(object),
        lambda v: v.map(lambda cell: "." if cell != cell else f" {cell:.1f}"),
        lambda v: v.map(lambda cell: "NA" if cell != cell else f"{cell:.1f}".replace(".", ",")),
    ],
    "k": [lambda v: v, lambda v: v.astype("UInt8"), lambda v: v.astype("uint8[pyarrow]")],
    "used": [
        lambda v: v,
        lambda v: v.astype("boolean"),
        lambda v: v.map({0: "No ", 1: "y"}),
        lambda v: v.map({0: "no", 1: "yes"}).astype("category"),
    ],
    "site": [
        lambda v: v,
        lambda v: v.astype("string[pyarrow]"),
        lambda v: v.astype("category").cat.add_categories("zzz"),
        lambda v: v.where(v.index % 2 == 0, v.str.normalize("NFD")),
    ],
}


@st.composite
def frames(draw):
    """A clean frame, and the same in other dtypes and with an odd index."""
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    clean = pd.DataFrame(
        {name: rng.integers(-5, 60, SIZE) / 10 for name in ("x", "scale", "CD4%", "CD4#")}
    ).assign(
        k=rng.integers(0, 4, SIZE) * 60.0,
        used=rng.integers(2, size=SIZE) * 1.0,
        site=np.resize(["north", "south", "Lomé", "west", "north"], SIZE),
    )
    for name in draw(st.sets(st.sampled_from(list(clean)), max_size=2)):
        clean.loc[rng.integers(SIZE), name] = np.nan
    untidy = {
        name: draw(st.sampled_from(FORMS.get(name, FORMS["number"])))(values)
        for name, values in clean.items()
    }
    return clean, pd.DataFrame(untidy).set_axis(rng.integers(5, size=SIZE))


def lacking(nodes, data):
    values = [part.plain(data) for part in nodes]
    return np.any([v.isna() | v.isin([np.inf, -np.inf]) for v in values], axis=0)


@SEEDED
@given(frames(), NUMBER, NUMBER | TEST, LABEL, st.booleans())
def test_a_design_is_what_plain_pandas_gives(tables, left, number, label, interact):
    clean, untidy = tables
    terms = f"I({number.text}) {'*' if interact else '+'} {label.text}"
    formula, nodes = Formula(f"{left.text} ~ {terms}"), (left, number, label)
    # Rows go first for the columns that are needed throughout, then for what the formula makes.
    needed = [name for part in formula.parts for name in set(part.columns) - part.mended]
    kept = clean.dropna(subset=needed)
    kept = kept[~lacking(nodes, kept)]
    assume(len(kept) > SIZE / 3 and not lacking(nodes, kept).any())
    assume("Lomé" in set(kept["site"]))

    if len(kept) < SIZE:
        with pytest.raises(jc.DataError, match="missing='drop'"):
            model_frame(untidy, {}, [formula])
    frame = model_frame(untidy, {}, [formula], missing="drop")
    assert list(frame.rows) == list(kept.index)
    values = number.plain(kept).to_numpy(float)[:, None]
    dummies = pd.get_dummies(label.plain(kept), drop_first=True).to_numpy(float)
    expected = np.hstack([np.ones_like(values), values, dummies, *[values * dummies] * interact])
    design = build_design(frame, formula)
    assert_allclose(design.matrix, expected, rtol=1e-9, atol=1e-9)
    assert_allclose(response(frame, formula).numbers(), left.plain(kept), rtol=1e-9, atol=1e-9)

    for rows in (np.array([1]), np.array([7, 2, 2, 5])):  # whichever rows are evaluated together
        assert_allclose(design.on(frame.take(rows)), expected[rows], rtol=1e-9, atol=1e-9)


PIECES = ["x", "k", "site", "used", "`CD4%`", "1", "0", "2", "'a'", "+", "-", "*", ":", "/", "**"]
PIECES += ["^", "(", ")", "I(", "C(", "log(", "scale(", "rcs(", "poly(", ",", "==", ">", "|", "&"]
PIECES += ["~", ".", ".mean()", ".shift()", "[", "]", "{", "}", "`", " in ", "np.", "lag("]


@SEEDED
@given(frames(), st.lists(st.lists(st.sampled_from(PIECES), max_size=7), min_size=10, max_size=10))
def test_any_text_gives_a_finite_design_or_a_data_error(tables, texts):
    for pieces in texts:
        text = "".join(pieces)
        for whole in (f"x ~ {text}", f"x ~ I({text})", f"{text} ~ x"):
            try:
                formula = Formula(whole)
                frame = model_frame(tables[1], {}, [formula], missing="drop")
                matrix, outcome = build_design(frame, formula).matrix, response(frame, formula)
            except jc.DataError:
                continue
            assert np.isfinite(matrix).all()
            assert len(matrix) == len(outcome.missing) == len(frame)
            assert not outcome.missing.any()
