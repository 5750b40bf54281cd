import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcausal as jc
from jaxcausal.frames.design import build_design, condition, response
from jaxcausal.frames.expression import Expression
from jaxcausal.frames.formula import Formula
from jaxcausal.frames.frame import read
from jaxcausal.frames.history import History
from jaxcausal.frames.model_frame import model_frame

DATA = pd.DataFrame(
    {
        "x": np.arange(20.0) ** 1.5,
        "site": list("abcd") * 5,
        "used": ["yes", "no"] * 10,
        "k": [1, 2, 3, 2] * 5,
    }
)


def design(text, data=DATA, **options):
    formula = Formula(text, response=False)
    return build_design(read(data, {}, uses=formula.columns, **options), formula)


def test_rcs_is_harrells_spline_at_his_quantiles():
    x, knots = DATA["x"].to_numpy(), np.quantile(DATA["x"], [0.05, 0.275, 0.5, 0.725, 0.95])
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    far, near = knots[4] - knots[:3], knots[3] - knots[:3]
    columns = cubes[:, :3] + (cubes[:, [4]] * near - cubes[:, [3]] * far) / (knots[4] - knots[3])
    expected = np.column_stack([x, columns / np.ptp(knots) ** 2])
    assert_allclose(design("rcs(x, 5)").matrix[:, 1:], expected, atol=1e-12)


def test_knots_and_levels_stay_fixed_on_other_rows():
    built = design("rcs(x, 3) + site + C(k)")
    some = read(DATA[:2], {}, uses=built.formula.columns)
    assert_allclose(built.on(some), built.matrix[:2])


def test_knots_follow_counts():
    repeated = design("rcs(x, 4)", DATA.loc[DATA.index.repeat(DATA["k"])]).matrix
    assert_allclose(design("rcs(x, 4)", counts="k").matrix.repeat(DATA["k"], axis=0), repeated)


def test_columns_are_named_as_formulaic_names_them():
    names = ["Intercept", "used", "C(k)[T.2]", "C(k)[T.3]", "site[T.b]", "site[T.c]", "site[T.d]"]
    assert design("used + C(k) + site").names == names


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("used == 1 and x < 9", [0, 2, 4]),
        ("used == 'no' and not x > 9", [1, 3]),
        ("site in ('a', 'b') and 0 < x <= 8", [1, 4]),
        ("(k == 3) & (x < 9) | (x == 0)", [0, 2]),
    ],
)
def test_conditions(text, rows):
    where = Expression.parse(text)
    assert_array_equal(np.flatnonzero(condition(read(DATA, {}, uses=where.columns), where)), rows)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("np.log(x)", "not finite in rows 0"),
        ("I(site == 'A ')", "Did you mean 'a'"),
        ("I(k == 1 & x > 2)", "bind before"),
        ("lag(x)", "subjects and visits"),
        ("x +", "not valid"),
        ("(]", "not valid"),
        ("I(k == 1 or 2)", r"k in \(1, 2\)"),
        ("C(k.where(k > 1, '2'))", "mixes numbers with the text '2'"),
        ("x.abs().round()", "chain of methods"),
        ("k ~ x", "no outcome"),
        ("x + x**2", r"I\(x\*\*2\)"),
        ("np.log(k)^3", r"I\(np.log\(k\)\*\*3\)"),
        ("k + x*x", "read as just x"),
        ("(x - 40)**2", r"I\(\(x - 40\)\*\*2\)"),
        ("(x + 1)^2", r"I\(\(x \+ 1\)\*\*2\)"),
        ("(x)**2", "read as just x"),
        ("x - k", "no term k for it to remove"),
        ("(x - 1):k", "no term 1 for it to remove"),
        ("x*k - x:site", "no term x:site"),
        ("x / 10", r"I\(age / 10\)"),
        ("I(x^2)", r"Write \*\*"),
        ("I(~x > 2)", "in brackets"),
        ("I(site %in% 'a')", "write 'in'"),
        ("np.maximum(x, k, 3)", "takes 2"),
        ("I(max(x, k))", "np.maximum"),
        ("np.max(x, 0)", "one value for each row"),
        ("factor(k)", r"C\(x\)"),
        ("sqrt(x)", "np.sqrt"),
        ("x + offset(k)", "offset="),
        ("x + (1 | site)", "cluster="),
        ("I(k.astype(str) == '1')", "never is"),
        ("C(site.map({'a': 'low', 'b': 'Low', 'c': 'c', 'd': 'd'}))", "differ only by case"),
        ("C(site.map({'a': '__a', 'b': 'b', 'c': 'c', 'd': 'd'}))", "underscores"),
        ("C(k, levels=[1, 2])", "outside of the nominated levels"),
    ],
)
def test_slips_in_a_formula_are_explained(text, message):
    with pytest.raises(jc.DataError, match=message):
        design(text)


def test_the_power_of_a_sum_is_still_its_interactions():
    assert design("(x + k)**2 + I(x**2)").names == ["Intercept", "x", "k", "I(x ** 2)", "x:k"]


def test_a_column_may_have_the_name_of_a_contrast():
    named = DATA.rename(columns={"k": "Treatment"})
    assert_array_equal(design("C(Treatment)", named).matrix, design("C(k)").matrix)
    assert_array_equal(design("C(k, Sum)").matrix, design("C(k, contr.sum)").matrix)
    where = Expression.parse("Treatment == 2")
    assert_array_equal(condition(read(named, {}, uses=where.columns), where), DATA["k"] == 2)


@pytest.mark.parametrize(
    "text", ["scale(x)", "bs(x, df=4)", "poly(x, 2)", "I(x > x.median())", "I(x / np.std(x))"]
)
def test_a_summary_follows_counts(text):
    repeated = design(text, DATA.loc[DATA.index.repeat(DATA["k"])]).matrix
    assert_allclose(design(text, counts="k").matrix.repeat(DATA["k"], axis=0), repeated)


@pytest.mark.parametrize(
    ("text", "scale"),
    [("x.rank()", 1), ("x.groupby(used).transform('mean')", 1), ("center(x)", 1e9)],
)
def test_a_summary_that_would_ignore_counts_is_refused(text, scale):
    with pytest.raises(jc.DataError, match="ignore their counts"):
        design(f"I({text})", DATA.assign(n=DATA["k"] * scale), counts="n")


@pytest.mark.parametrize(
    "text", ["month > 4", "month.astype(int) == 3", "month.gt(3)", "month.map({3: 1, 6: 2})"]
)
def test_two_recoded_levels_are_not_compared_as_their_old_numbers(text):
    with pytest.raises(jc.DataError, match="read as 0 and 1"):
        design(f"I({text})", DATA.assign(month=pd.Categorical([3, 6] * 10, ordered=True)))


def test_numbers_in_an_unordered_categorical_keep_their_own_order():
    data = {"id": [1, 1, 1], "visit": pd.Categorical([1, 2, 3], [2, 3, 1])}
    history = History(read(data, {"time": "visit"}, subject="id"), "visit")
    assert_array_equal(history.lag([10, 20, 30]), [0, 10, 20])


@pytest.mark.parametrize(
    "text",
    [
        "center(x)",
        "I(x - x.mean(axis=0))",
        "I(x > np.nanquantile(x, 0.75))",
        "I(x / x.describe()['max'])",
        "I(x - sum(x) / len(x))",
        "I(x - x[site == 'a'].mean())",
        "I(x - np.sort(x)[5])",
        "x.rank()",
        "I(x.groupby(site).transform('mean'))",
        "x.pipe(lambda v: v.clip(upper=v.median()))",
        "I(np.array([x, k]).sum(axis=0))",
        "I([v**2 for v in x])",
        "C(np.digitize(x, np.percentile(x, [30, 60])))",
        "I(site.cat.codes)",
    ],
)
def test_a_summary_is_never_recomputed_on_the_rows_to_predict(text):
    built, rows = design(text), [17, 3, 3, 18]
    some = read(DATA.iloc[rows], {}, uses=built.formula.columns)
    assert_allclose(built.on(some), built.matrix[rows])


@pytest.mark.parametrize("text", ["x.rank()", "x.cumsum()", "I(x + np.arange(len(x)))"])
def test_a_value_that_other_rows_decide_is_not_predicted(text):
    with pytest.raises(jc.DataError, match="depends on the other rows"):
        design(text).on(read(DATA, {"x": "x"}).assign({"x": 0.5}))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I((x > 1) + (k > 1))", lambda d: 1 * (d.x > 1) + (d.k > 1)),
        ("I(site.isin(['a']) + (x > 9))", lambda d: 1 * (d.site == "a") + (d.x > 9)),
        ("np.add(x > 1, k.gt(1))", lambda d: 1 * (d.x > 1) + (d.k > 1)),
        ("I((x > 1) - (k > 1))", lambda d: 1 * (d.x > 1) - (d.k > 1)),
        ("I(-(x > 1))", lambda d: -1 * (d.x > 1)),
        ("np.exp(x > 1)", lambda d: np.exp(1.0 * (d.x > 1))),
        ("I(~used & (1 < k <= 2))", lambda d: (d.used == "no") & (d.k == 2)),
        ("I(x if used == 'Y' else 0)", lambda d: d.x * (d.used == "yes")),
        ("I(site.map({'a': 0, 'b': 1, 'c': 5, 'd': 9}))", lambda d: [0, 1, 5, 9] * 5),
        ("I(used.map({'yes': 3, 'no': 1}))", lambda d: [3, 1] * 10),
        ("np.where(x > 0, np.log(x), -1)", lambda d: [-1, *np.log(d.x[1:])]),
        ("I(x.where(k == 1).ffill())", lambda d: d.x[::4].repeat(4)),
        (
            "I(x - x.where(k == 3).groupby(used).transform('max').fillna(0))",
            lambda d: d.x - (d.used == "yes") * d.x[18],
        ),
        ("I(x.where(k > 1).shift().fillna(0))", lambda d: d.x.where(d.k > 1).shift().fillna(0)),
        ("I(x.where(k > 1).add(k, fill_value=0))", lambda d: d.x * (d.k > 1) + d.k),
        ("I(used.where(k > 1).fillna('no') == 'no')", lambda d: d.k < 3),
        ("np.where(k > 1, used, 'no')", lambda d: d.k == 3),
        ("I(used.apply(lambda v: v == 'yes'))", lambda d: d.used == "yes"),
        ("I(used.replace(dict(yes=5, no=2)))", lambda d: [5, 2] * 10),
        ("I(used.map({True: 5, False: 2}))", lambda d: [5, 2] * 10),
        ("I(x - x[used].mean())", lambda d: d.x - d.x[::2].mean()),
        ("I(x.where(used, 0) + np.select([used], [1]))", lambda d: (d.x + 1) * (d.used == "yes")),
        ("I(site.str.upper().isin(['A', 'Z']))", lambda d: d.site == "a"),
        ("np.maximum(np.log(x), -1)", lambda d: [-1, *np.log(d.x[1:])]),
        ("I(k * 0.1 > 0.3)", lambda d: np.zeros(20)),
        ("np.floor(k * 0.7 / 0.7 + 1e-15 - 2e-15)", lambda d: d.k),
    ],
)
def test_an_expression_means_what_it_would_in_r(text, expected):
    assert_allclose(design(text).matrix[:, 1], np.asarray(expected(DATA), float), rtol=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        "np.log(k - 1.5)",
        "I(np.log(k - 1.5) > 0)",
        "I(1 / (k - 1))",
        "I(1 / (k - 1) > 0.7)",
        "np.where(np.sqrt(k - 2) > 0, 1, 0)",
        "I(np.sqrt(k - 2).astype(int))",
        "C(np.digitize(np.sqrt(k - 2), [0.5]))",
        "C(site.map({'b': 'B', 'c': 'C', 'd': 'B'})):x",
        "scale(np.log(k - 1))",
    ],
)
def test_a_value_that_an_expression_lacks_is_missing(text):
    formula = Formula(text, response=False)
    with pytest.raises(jc.DataError, match=r"5 in .* rows 0, 4, 8.*missing='drop'"):
        model_frame(DATA, {}, [formula])
    frame = model_frame(DATA, {}, [formula], missing="drop")
    assert frame.dropped == 5
    assert_allclose(build_design(frame, formula).matrix, design(text, DATA[DATA["k"] > 1]).matrix)


def test_a_gap_that_a_formula_fills_is_no_gap():
    data = DATA.assign(dose=DATA["x"].where(DATA["used"] == "yes"))
    formula = Formula(
        "np.where(used == 1, dose, 0) + dose.isna() + dose.fillna(-1)", response=False
    )
    matrix = build_design(model_frame(data, {}, [formula], missing="drop"), formula).matrix
    dose = data["dose"]
    assert_allclose(matrix[:, 1:], np.column_stack([dose.fillna(0), dose.isna(), dose.fillna(-1)]))


@pytest.mark.parametrize(
    ("left", "expected"),
    [
        ("x - k", DATA["x"] - DATA["k"]),
        ("1 - used", DATA["used"] == "no"),
        ("x / k + 1", DATA["x"] / DATA["k"] + 1),
        ("k > 1", DATA["k"] > 1),
        ("{2 * `x`}", 2 * DATA["x"]),
    ],
)
def test_the_left_side_is_arithmetic(left, expected):
    formula = Formula(f"{left} ~ site")
    assert_allclose(response(model_frame(DATA, {}, [formula]), formula).numbers(), expected)


@pytest.mark.parametrize("name", ["C", "scale", "np", "log", "rcs", "Intercept_", "wt.loss", "µg"])
def test_a_column_may_have_any_name(name):
    text = "{0} + C({0} > 9) + scale(np.sqrt({0})) + log({0} + 1)"
    named = DATA.rename(columns={"x": name})
    assert_array_equal(design(text.format(name), named).matrix, design(text.format("x")).matrix)


@pytest.mark.parametrize(
    "text", ["C(site)", "site.astype(str)", "I(x.groupby(site).transform('max'))"]
)
def test_codes_that_are_the_same_number_are_kept_apart(text):
    coded = DATA.assign(site=["1.5", "2.1", "2.10", "2.2"] * 5)
    assert_array_equal(design(text, coded).matrix, design(text).matrix)


@pytest.mark.parametrize("text", ["k", "C(k)", "k.fillna(1)", "C(k.map({1: 5, 2: 6, 3: 7}))"])
def test_a_categorical_of_numbers_stays_one(text):
    assert_array_equal(design(text, DATA.astype({"k": "category"})).matrix, design("C(k)").matrix)


def test_quoted_names_are_kept_apart():
    named = DATA.rename(columns={"x": "a b%", "k": "a b#"}).assign(**{"a b": 1.0})
    built = design("scale(`a b%`) + scale(`a b#`) + I(`a b%` * `a b`)", named)
    assert built.names[1:] == ["scale(`a b%`)", "scale(`a b#`)", "I(`a b%` * `a b`)"]
    assert_allclose(built.matrix, design("scale(x) + scale(k) + x").matrix)


def test_a_name_that_could_be_an_attribute_needs_backticks():
    with pytest.raises(jc.DataError, match="backticks"):
        design("I(k / x.size)", DATA.assign(**{"x.size": 2.0}))


def test_a_history_never_reads_a_lacking_value_as_zero():
    data = {"id": [1, 1, 1, 2, 2], "t": [1, 2, 3, 1, 2], "x": [4.0, -1, 9, 1, -1]}
    formula = Formula("lag(np.sqrt(x)) + past_mean(np.sqrt(x))", response=False)
    frame = model_frame(data, {}, [formula], subject="id", visit="t", missing="drop")
    assert list(frame.index) == [0, 1, 3, 4]
    assert_array_equal(build_design(frame, formula, History(frame, "t")).matrix[:, 1], [0, 2, 0, 1])
