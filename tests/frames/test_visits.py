import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import jaxcausal as jc

ROLES = {"subject": "id", "time": "visit"}


@pytest.fixture
def data():
    """Ann skips visits 1 and 2 and is positive at 3. Bea skips 2. Cat attends them all."""
    rows = [
        ("ann", 0, 1.0, 0),
        ("ann", 3, 0.0, 1),
        ("bea", 0, np.nan, 0),
        ("bea", 1, 1.0, 0),
        ("bea", 3, np.nan, 0),
        ("cat", 0, 0.0, 0),
        ("cat", 1, 1.0, 0),
        ("cat", 2, 0.0, 1),
    ]
    return pd.DataFrame(rows, columns=["id", "visit", "use", "hiv"]).sample(frac=1, random_state=0)


def test_missed_visits_copy_the_last_one_attended(data):
    before = data.copy()
    filled = jc.fill_missed_visits(data, **ROLES)
    assert filled["visit"].tolist() == [0, 1, 2, 3, 0, 1, 2, 3, 0, 1, 2]
    assert filled["missed"].tolist() == [0, 1, 1, 0, 0, 0, 1, 0, 0, 0, 0]
    assert_array_equal(filled["use"], [1, 1, 1, 0, np.nan, 1, 1, np.nan, 0, 1, 0])
    assert_frame_equal(jc.fill_missed_visits(filled, **ROLES), filled)
    assert_frame_equal(data, before)


def test_values_are_carried_only_within_a_subject(data):
    filled = jc.fill_missed_visits(data, **ROLES, carry="use")
    assert_array_equal(filled["use"][4:8], [np.nan, 1, 1, 1])


def test_a_schedule_adds_visits_that_nobody_attended(data):
    filled = jc.fill_missed_visits(data[data["id"] == "ann"], **ROLES, visits=range(9))
    assert filled["visit"].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("schedule", "negative", "positive", "expected"),
    [(range(9), 3, 4, 4), (range(9), 3, 5, 4), (range(9), 3, 6, 5), ([0, 1, 2, 12], 0, 12, 12)],
)
def test_the_event_moves_to_the_visit_that_covers_the_midpoint(
    schedule, negative, positive, expected
):
    tests = {"id": [1, 1], "visit": [negative, positive], "hiv": ["no", "yes"]}
    moved = jc.event_at_midpoint(tests, **ROLES, event="hiv", visits=schedule)
    assert moved["visit"].iloc[-1] == expected
    assert moved["hiv"].tolist() == [0] * (len(moved) - 1) + [1]


def test_moving_events_twice_or_after_filling_is_the_same(data):
    moved = jc.event_at_midpoint(data, **ROLES, event="hiv")
    assert moved.loc[moved["hiv"] == 1, "visit"].tolist() == [2, 2]
    for again in (moved, jc.fill_missed_visits(data, **ROLES)):
        assert_frame_equal(jc.event_at_midpoint(again, **ROLES, event="hiv"), moved)


def test_a_missing_test_is_negative_only_if_a_later_one_is():
    tests = {"id": [1] * 4 + [2] * 4, "visit": [0, 1, 2, 3] * 2}
    tests["hiv"] = [0, np.nan, 0, np.nan, 0, np.nan, 1, 1]
    moved = jc.event_at_midpoint(tests, **ROLES, event="hiv")
    assert_array_equal(moved["hiv"], [0, 0, 0, np.nan, 0, 1])


def test_lagging_shifts_only_the_named_columns(data):
    filled = jc.fill_missed_visits(data, **ROLES)
    for k in (1, 2):
        expected = filled.assign(use=filled.groupby("id")["use"].shift(k)).query("visit >= @k")
        lagged = jc.lag_measurements(filled[::-1], **ROLES, columns="use", k=k)
        assert_frame_equal(lagged, expected.reset_index(drop=True))


def test_bad_visits_are_refused(data):
    with pytest.raises(jc.DataError, match="repeats a visit, for subject 'cat'"):
        jc.fill_missed_visits(pd.concat([data, data.loc[[7]]]), **ROLES)
    with pytest.raises(jc.DataError, match="off the schedule"):
        jc.fill_missed_visits(data, **ROLES, visits=[0, 1, 2])
    with pytest.raises(jc.DataError, match="skips a visit"):
        jc.lag_measurements(data, **ROLES, columns="use")
    with pytest.raises(jc.DataError, match="not the subject or time"):
        jc.lag_measurements(data, **ROLES, columns="visit")
