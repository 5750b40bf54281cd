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
