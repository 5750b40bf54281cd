import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcausal as jc
from jaxcausal.frames.design import build_design, condition
from jaxcausal.frames.formula import Expression, Formula
from jaxcausal.frames.frame import read
from jaxcausal.frames.history import History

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
        ("k ~ x", "no outcome"),
        ("x + x**2", r"I\(x\*\*2\)"),
        ("np.log(k)^3", r"I\(np.log\(k\)\*\*3\)"),
        ("k + x*x", "read as just x"),
        ("I((x > 1) + (k > 1))", "would mean 'or'"),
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


@pytest.mark.parametrize("text", ["center(x)", "bs(x, df=4)", "I(x > x.median())"])
def test_a_summary_that_would_ignore_counts_is_refused(text):
    with pytest.raises(jc.DataError, match="ignore their counts"):
        design(text, counts="k")


def test_two_recoded_levels_are_not_compared_as_their_old_numbers():
    with pytest.raises(jc.DataError, match="read as 0 and 1"):
        design("I(month > 4)", DATA.assign(month=pd.Categorical([3, 6] * 10, ordered=True)))


def test_numbers_in_an_unordered_categorical_keep_their_own_order():
    data = {"id": [1, 1, 1], "visit": pd.Categorical([1, 2, 3], [2, 3, 1])}
    history = History(read(data, {"time": "visit"}, subject="id"), "visit")
    assert_array_equal(history.lag([10, 20, 30]), [0, 10, 20])


def test_a_summary_is_never_recomputed_on_the_rows_to_predict():
    frame = read(DATA, {"x": "x"})
    centred = build_design(frame, Formula("center(x) - 1", response=False))
    assert_allclose(centred.on(frame.assign({"x": 0})), -DATA["x"].mean())
    with pytest.raises(jc.DataError, match=r"use center\(\)"):
        build_design(frame, Formula("I(x - x.mean())", response=False)).on(frame)
