import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcausal as jc

SPANS = pd.DataFrame({"from": [1990, 1995, 1996, 1994], "to": [1993, 1998, 1999, 1996], "aids": 1})
ROLES = {"start": "from", "stop": "to", "events": "aids"}


def test_a_straddling_row_becomes_two_with_its_event_in_the_later():
    pieces = jc.split_follow_up(SPANS, **ROLES, at=1996)
    assert list(pieces.index) == [0, 1, 1, 2, 3]
    assert pieces.to_numpy().tolist() == [
        [1990, 1993, 1, 0, 3],
        [1995, 1996, 0, 0, 1],
        [1996, 1998, 1, 1, 2],
        [1996, 1999, 1, 1, 3],
        [1994, 1996, 1, 0, 2],
    ]


def test_dates_give_the_same_pieces():
    dated = SPANS.assign(**{c: pd.to_datetime(SPANS[c].astype(str)) for c in ("from", "to")})
    pieces = jc.split_follow_up(dated, **ROLES, at="1996-01-01", unit="days")
    assert_allclose(pieces["person_time"], [1096, 365, 731, 1096, 730])
    assert list(pieces["to"].dt.year) == [1993, 1996, 1998, 1999, 1996]
    plain = dated.assign(**{c: dated[c].dt.date for c in ("from", "to")})
    assert_allclose(
        jc.split_follow_up(plain, **ROLES, at="1996-01-01", unit="days")["person_time"],
        pieces["person_time"],
    )
    for at in (1996, None):
        with pytest.raises(jc.DataError, match="must be a date"):
            jc.split_follow_up(dated, **ROLES, at=at)


def test_follow_up_cannot_run_backwards():
    with pytest.raises(jc.DataError, match="backwards"):
        jc.split_follow_up(SPANS.assign(to=1994), **ROLES, at=1996)


def test_a_status_coded_1_and_2_is_not_split_as_counts():
    coded = pd.concat([SPANS] * 3).assign(aids=[1, 2] * 6)
    with pytest.raises(jc.DataError, match="levels="):
        jc.split_follow_up(coded, **ROLES, at=1996)
    assert jc.split_follow_up(coded, **ROLES, at=1996, levels={"aids": (1, 2)})["aids"].sum() == 6


@pytest.mark.parametrize("dtype", [None, object, "timestamp[us, tz=Africa/Harare][pyarrow]"])
@pytest.mark.parametrize("at", ["2016-01-01", "2015-12-31 22:00+00:00"])
def test_dates_with_a_time_zone(dtype, at):
    days = pd.Series(pd.to_datetime(["2015-01-01", "2017-01-01"]).tz_localize("Africa/Harare"))
    days = days if dtype is None else days.astype(dtype)
    data = pd.DataFrame({"a": days[:1].array, "b": days[1:].array, "e": 1})
    cut = jc.split_follow_up(data, start="a", stop="b", events="e", at=at, unit="days")
    assert cut["person_time"].tolist() == [365, 366]


def test_a_time_zone_on_one_side_only_is_refused():
    days = pd.to_datetime(["2015-01-01"])
    data = {"a": days, "b": days.tz_localize("UTC"), "e": [1]}
    with pytest.raises(jc.DataError, match="tz_localize"):
        jc.split_follow_up(data, start="a", stop="b", events="e", at="2016-01-01")


@pytest.mark.parametrize("stop", [np.float32([0.3]), [0.1 + 0.2]])
def test_an_event_that_prints_as_the_cut_off_is_in_the_earlier_period(stop):
    cut = jc.split_follow_up(
        {"a": [0], "b": stop, "e": [1]}, start="a", stop="b", events="e", at=0.3
    )
    assert cut[["period", "e"]].to_numpy().tolist() == [[0, 1]]
