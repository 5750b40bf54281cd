"""A panel without any method: what is needed where, histories from the start, and followers."""

from dataclasses import FrozenInstanceError, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxcausal import DataError
from jaxcausal.frames.design import build_design
from jaxcausal.frames.expression import Expression
from jaxcausal.frames.formula import Formula
from jaxcausal.frames.panel.needs import needed_rows
from jaxcausal.frames.panel.reading import read_panel
from jaxcausal.frames.panel.regimes import followers, read_schedules, under
from jaxcausal.frames.panel.request import Request, Uses

DATA = pd.DataFrame(
    {
        "id": [1, 1, 1, 2, 2, 2],
        "visit": [0, 1, 2, 0, 1, 2],
        "sex": [1, 0, 1, 1, 1, 1],
        "use": [1, 2, 0, 0, 1, 1],  # 2 is "undefined"
        "x": [0.5, 1.5, np.nan, 2.5, 3.5, np.nan],
    }
)


def request(where="sex == 1", **options):
    use = Uses("use", (), Expression.parse(where), [Expression.parse("lag(x)")], [])
    return Request(subject="id", time="visit", start=1, weights=[use], **options)


def test_a_value_is_needed_only_where_it_is_read():
    panel = read_panel(DATA, request())
    needed = needed_rows(panel, request())
    assert_array_equal(needed["use"], [0, 0, 1, 0, 1, 1])
    assert_array_equal(needed["x"], [1, 1, 0, 1, 1, 0])
    assert_array_equal(panel.frame["use"].missing, DATA["use"] == 2)

    gap = DATA.assign(x=DATA["x"].mask(DATA.index == 4))
    with pytest.raises(DataError, match="1 in 'x'"):
        read_panel(gap, request())
    assert read_panel(gap, request(), missing="drop").frame.index.tolist() == [0, 1, 2, 3]


def test_a_condition_reads_a_code_for_undefined_as_0_in_histories():
    asked = request("sex == 1 and lag(use) == 0")
    data = DATA.assign(use=[0, 2, 0, 0, 1, 1])
    assert_array_equal(read_panel(data, asked).rows(asked.weights[0].where), [0, 0, 1, 0, 1, 0])


@pytest.mark.parametrize(
    ("restart", "means"), [(False, [1, 0.5, 0, 0.5]), (True, [0, 0, 0, 1])], ids=str
)
def test_the_history_that_regimes_set_may_begin_at_the_start(restart, means):
    panel = read_panel(DATA, request(restart=restart))
    formula = Formula("past_mean(use)", response=False)
    design = build_design(panel.frame, formula, panel.regime_history)
    assert_array_equal(design.matrix[panel.active, 1], means)
    assert_array_equal(panel.history.lag(DATA["sex"]), [0, 1, 0, 0, 1, 1])


def test_a_panel_does_not_change():
    asked = request()
    panel, where = read_panel(DATA, asked), asked.weights[0].where
    with pytest.raises(FrozenInstanceError):
        panel.frame = None
    with pytest.raises(ValueError, match="read-only"):
        panel.holds(where)[0] = False
    other = panel.with_column(replace(panel.frame["sex"], values=np.ones(6)))
    assert other.holds(where).all()
    assert_array_equal(panel.holds(where), DATA["sex"])


def test_followers_have_kept_to_the_schedule_since_the_start():
    panel = read_panel(DATA, request())
    plans = read_schedules(panel, {"always": {"sex": 1}, "late": {"sex": [0, 1]}})
    assert_array_equal(followers(panel, plans["always"])[panel.active], [0, 0, 1, 1])
    assert_array_equal(followers(panel, plans["late"])[panel.active], [1, 1, 0, 0])
    world = under(panel.frame, plans["late"], panel.history.visit)
    assert_array_equal(world["sex"].values, [0, 0, 1] * 2)


def test_a_regime_may_set_numbers_that_are_spelt_in_several_ways():
    data = DATA.assign(dose=["1.5", "1.50", "2", "2", "2", "2"])
    panel = read_panel(data, request(fixed=["dose"]))
    plans = read_schedules(panel, {"seen": {"dose": 2}, "new": {"dose": 1.75}})
    assert_array_equal(followers(panel, plans["seen"])[panel.active], [0, 0, 1, 1])
    assert_array_equal(plans["new"]["dose"].values, [1.75] * 3)
