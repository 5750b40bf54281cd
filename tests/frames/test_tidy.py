import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.io.stata import StataMissingValue

import jaxcausal as jc
from jaxcausal.frames.frame import read


def column(cells, **options):
    return read({"x": cells, "row": range(len(cells))}, {"role": "x"}, **options)["x"]


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["2,810.12", "63.13"], [2810.12, 63.13]),
        (["\uff11\uff0e\uff15", "2"], [1.5, 2]),
        (["1,5", "2"], [1.5, 2]),
        (["1.234,5", "7,25"], [1234.5, 7.25]),
        ([" 3 ", "\u22121e2"], [3, -100]),
        (["1", ".", "NA", "2"], [1, 2]),
        ([" Yes", "n", "TRUE"], [1, 0, 1]),
        (np.array([1, "2.5", None], object), [1, 2.5]),
    ],
)
def test_text_with_one_reading(cells, numbers):
    assert_array_equal(column(cells, missing="drop").numbers(), numbers)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1,234", "2,810"], "two ways"),
        (["1.5", "<0.1"], "not a number: '<0.1'"),
        (["2020-01-05", "2020-02-01"], "dates"),
        (pd.to_timedelta([1, 2], "D"), "time spans"),
    ],
)
def test_text_with_no_sure_reading(cells, message):
    with pytest.raises(jc.DataError, match=message):
        column(cells).numbers()


def test_yes_is_1_whatever_the_order_of_its_categories():
    assert_array_equal(column(pd.Categorical(["yes", "no"], ["yes", "no"])).binary(), [1, 0])


def test_levels_can_be_keyed_by_role_and_must_list_every_value():
    assert_array_equal(column([1, 2, 1], levels={"role": (2, 1)}).binary(), [1, 0, 1])
    with pytest.raises(jc.DataError, match="'other'"):
        column(["a", "b", "other"], levels={"x": ("a", "b")})


def test_ids_are_never_read_as_numbers():
    assert read({"id": ["7", "007"]}, {}, subject="id").ids["subject"].labels()[1] == ["007", "7"]


def test_dropping_a_row_drops_the_rest_of_its_history():
    data = {"id": [1, 1, 1, 2], "visit": [3, 2, 1, 3], "x": [0, np.nan, 0, 0]}
    frame = read(data, {"x": "x"}, subject="id", visit="visit", missing="drop")
    assert (list(frame.index), frame.dropped) == ([2, 3], 2)


def test_numbers_that_pandas_sorted_as_text_get_their_own_order():
    codes, levels = column(pd.Categorical(["2", "10", None, "1"]), missing="drop").labels()
    assert (list(codes), levels) == ([1, 2, 0], ["1", "2", "10"])
    assert column(pd.Categorical([1, 2, 3], [2, 1, 3])).labels()[1] == [2, 1, 3]


def test_a_listed_level_is_never_a_gap():
    drinks = column(["none", "2", "1"], levels={"x": ("none", 1, 2)}, missing="drop")
    assert_array_equal(drinks.labels()[0], [0, 2, 1])
    declared = pd.Categorical(["None", "2", "1"], ["None", "1", "2"], ordered=True)
    assert_array_equal(column(declared).labels()[0], [0, 2, 1])


def test_a_gap_that_became_text_is_no_label():
    assert column(["EU", "nan", "NA", "<NA>"], missing="drop").labels()[1] == ["EU", "NA"]
    with pytest.raises(jc.DataError, match="1 in 'id'"):
        read({"id": ["a", "nan"], "x": [1, 2]}, {"role": "x"}, cluster="id")


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]", "category", object])
def test_single_precision_is_read_as_it_prints(dtype):
    values = np.random.default_rng(0).lognormal(0, 5, 500).astype(np.float32)
    cells = pd.Series([np.float32(0.1), *values], dtype=object if dtype is object else np.float32)
    printed = [0.1, *(float(str(value)) if value % 1 else value for value in values)]
    assert_array_equal(column(cells.astype(dtype)).numbers(), printed)


def test_values_that_differ_by_rounding_are_one_level():
    codes, levels = column([0.1 * 3, 0.3, 4.1 - 1.1, 3, 0.30001]).labels()
    assert (list(codes), levels) == ([0, 0, 2, 2, 1], [0.3, 0.30001, 3])
    assert len(column(1.7e9 + np.array([0, 0.01, 0.02])).labels()[1]) == 3


@pytest.mark.parametrize(
    "cells",
    [
        np.ma.array([1.5, 99, 3], mask=[0, 1, 0]),
        np.ma.masked_equal([1, -9, 3], -9),
        np.ma.masked_equal(["a", "?", "b"], "?"),
        np.ma.masked_equal([[1, 2], [3, -9], [5, 6]], -9),
        [1.5, np.ma.masked, 3],
        [Decimal(1), Decimal("NaN"), Decimal(3)],
        [1.5, StataMissingValue(102), 3],
        ["1.5", ".a", "3"],
        ["1.5", "#DIV/0!", "3"],
        ["low", "#VALUE!", "high"],
        pd.arrays.SparseArray([1.5, np.nan, 3]),
    ],
)
def test_any_mark_of_a_missing_value(cells):
    assert list(column(cells, missing="drop").index) == [0, 2]


@pytest.mark.parametrize(
    ("cells", "levels"),
    [
        (["2.10", "10.1", "2.1"], ["2.1", "2.10", "10.1"]),
        (["01", "1", "0"], ["0", "01", "1"]),
        (np.array([2**60, 2**60 + 1]), [2**60, 2**60 + 1]),
        (["2", "2.0", " 2", "3"], [2, 3]),
        (["Lom\u00e9", "Lome\u0301", "Accra"], ["Accra", "Lom\u00e9"]),
        (["\uff21\uff11", "A1", "B\u00a01", "B 1"], ["A1", "B 1"]),
    ],
)
def test_which_cells_are_one_label(cells, levels):
    assert column(cells).labels()[1] == levels
    ordered = column(cells, levels={"x": levels[::-1]})
    assert_array_equal(ordered.labels()[0], len(levels) - 1 - column(cells).labels()[0])


@pytest.mark.parametrize(
    "twin", ["St-Luc.", "St\u2013Luc", "St-\u200bLuc", "St-Luc\x1b[0m", "St-Luc\x07"]
)
def test_labels_that_look_alike_are_both_named(twin):
    with pytest.raises(jc.DataError, match=re.escape(f"'St-Luc' and {twin!r}")):
        column(["St-Luc", twin]).labels()
