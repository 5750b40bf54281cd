"""A file that pandas read wrongly is refused, and the argument that the message names mends it."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxcausal as jc
from jaxcausal.frames.frame import read

TABLE = pd.DataFrame(
    {"site": list("abcde"), "événements": [3, 1, 4, 1, 5], "years": [20.5, 9.25, 31, 12, 40]}
)
CLEAN = TABLE.to_csv(index=False)
HEADER, BODY = CLEAN.split("\n", 1)


def used(table, **options):
    frame = read(table, {"events": "événements", "time": "years"}, **options)
    return np.column_stack([column.numbers() for column in frame.columns.values()])


@pytest.mark.filterwarnings("ignore::pandas.errors.ParserWarning")
@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "  "),
        f"Cohort report\n{CLEAN}",
        f"Cohort report,,\n,,\n{CLEAN}",
        f"Cohort report\n{CLEAN.replace(',', ';')}",
        f"{HEADER}\n,count,years at risk\n{BODY}",
        f"{HEADER}\n,,years at risk\n{BODY}",
        f"{CLEAN}Total,14,112.75\n",
        f"{CLEAN},14,112.75\n",
        f"{CLEAN}Total,14,\n",
        f"{CLEAN}Source:,the registry,2020\n",
    ],
)
def test_the_named_argument_mends_the_file(text):
    with pytest.raises(jc.DataError) as raised:
        used(pd.read_csv(io.StringIO(text)))
    arguments = re.findall(r"\w+=(?:r?'.+?'|\[.*?\]|\d+)", str(raised.value))
    mended = pd.read_csv(io.StringIO(text), **eval(f"dict({', '.join(arguments)})"))
    assert_array_equal(used(mended), used(TABLE))


def test_a_wrong_encoding_is_named():
    with pytest.raises(jc.DataError, match="encoding='utf-8-sig'"):
        used(pd.read_csv(io.BytesIO(CLEAN.encode()), encoding="latin-1"))


def test_totals_are_found_wherever_sorting_put_them():
    table = pd.read_csv(io.StringIO(f"{CLEAN}Summe,14,112.75\n")).sort_values("site")
    with pytest.raises(jc.DataError, match="Row 5 holds the totals"):
        used(table, missing="drop")


def test_totals_with_a_gap_are_dropped_on_request():
    table = pd.read_csv(io.StringIO(f"{CLEAN}Total,14,\n"))
    assert_array_equal(used(table, missing="drop"), used(TABLE))


def test_a_large_row_is_no_total():
    table = pd.concat([TABLE, pd.DataFrame({"site": ["f"], "événements": 14, "years": 100})])
    assert len(used(table)) == 6


def test_a_label_counts_for_as_much_as_it_says():
    rates = pd.read_csv(io.StringIO(f"{CLEAN}All sites,14,112.75\n")).assign(rate=0.1)
    with pytest.raises(jc.DataError, match="totals"):
        used(rates)
    leukaemias = {"type": ["AML", "CML", "ALL"], "événements": [1, 2, 3], "years": [3, 9, 4]}
    assert len(used(leukaemias)) == 3
