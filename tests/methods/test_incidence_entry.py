"""Limits and warnings where delayed entry leaves a risk set thin."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxcausal as jc
from bench.coverage import competing as simulated
from tests import support

thin = pytest.mark.filterwarnings("ignore:The risk set is thin")


def incidence(data, at=(4, 6, 10), **options):
    roles = {"time": "time", "event": "event", "entry": "entry"}
    return jc.cumulative_incidence(data, at=at, **roles | options)


def waves(early):
    """`early` subjects from time 0 and the rest of 200 from 5, with two events at 9."""
    data = pd.DataFrame({"entry": 5.0 * (np.arange(200) >= early), "time": 10.0, "event": 0})
    data.loc[198:, ["time", "event"]] = 9, 1
    return data


def exact(size):
    return stats.binomtest(0, size).proportion_ci().high


def logit_limits(summary):
    risk, error = summary["estimate"], summary["std_error"]
    width = special.ndtri(0.975) * error / (risk * (1 - risk))
    return np.column_stack([special.expit(special.logit(risk) + s * width) for s in (-1, 1)])


def test_upper_limits_follow_the_thinnest_risk_set_so_far():
    with pytest.warns(jc.EstimationWarning, match="after time 0 it holds only 9"):
        fit = incidence(waves(9))
    summary = fit.summary()
    assert_allclose(summary["conf_high"], [exact(9), exact(9), 0.01 + 0.99 * exact(9)])
    assert_allclose(summary["conf_low"], [0, 0, logit_limits(summary[2:])[0, 0]])
    assert_allclose(fit.curves()["conf_high"], summary["conf_high"].iloc[-1])
    assert_allclose(incidence(waves(10)).summary()["conf_high"].iloc[1], exact(10))


@thin
def test_a_thin_spell_in_the_middle_counts_from_when_it_begins():
    data = waves(100)
    data.loc[3:99, "time"] = 4.0
    assert_allclose(incidence(data).summary()["conf_high"][:2], [exact(100), exact(3)])


@thin
def test_the_risk_set_is_counted_in_independent_units():
    data, expected = waves(6), incidence(waves(6)).summary()["conf_high"].iloc[1]
    counted = data.value_counts().reset_index()
    support.assert_same_fit(incidence(counted, counts="count"), incidence(data))
    heavy = incidence(data.assign(weight=np.where(data["entry"], 1, 50)), weights="weight")
    assert_allclose(heavy.summary()["conf_high"].iloc[1], expected)
    paired = incidence(waves(12).assign(home=np.arange(200) // 2), cluster="home")
    assert_allclose(paired.summary()["conf_high"].iloc[1], expected)
    assert "only 12, who count as fewer than 10" in paired.diagnostics["warnings"][0]


def test_a_brief_thin_spell_matters_only_if_it_has_an_event():
    data = simulated.cohort(0, 2000, simulated.spread)
    assert not incidence(data).diagnostics["warnings"]
    # The thinnest twentieth of the period is passed over, and leaves about a twentieth at risk.
    high = incidence(data.assign(event=1 * (data["time"] > 8))).summary()["conf_high"].iloc[0]
    assert exact(130) < high < exact(70)
    data.loc[0, ["time", "event"]] = np.sort(data["entry"])[4], 1
    with pytest.warns(jc.EstimationWarning, match="holds only 4"):
        incidence(data)


def test_a_thin_start_counts_however_long_follow_up_is():
    data = waves(5).replace({"time": {10.0: 200.0, 9.0: 120.0}})
    with pytest.warns(jc.EstimationWarning, match="holds only 5"):
        high = incidence(data, at=[130, 150, 190]).summary()["conf_high"]
    assert_allclose(high, 0.01 + 0.99 * exact(5))


def test_entry_at_time_zero_is_no_delay():
    data = simulated.cohort(0, 200).assign(entry=0.0)
    at = [1e-3, 5, data["time"].max()]
    support.assert_same_fit(incidence(data, at), incidence(data, at, entry=None))


@thin
def test_limits_cover_where_the_early_events_were_too_few_to_see():
    hazards = np.array([0.015, 0.08])
    cohorts = (simulated.cohort(s, 200, simulated.early_few(12), hazards) for s in range(30))
    limits = np.array([incidence(data, at=5).summary().iloc[0, 2:] for data in cohorts])
    assert (
        (limits[:, 0] < simulated.risk(hazards)) & (simulated.risk(hazards) < limits[:, 1])
    ).sum() >= 27


def test_a_group_that_is_never_at_risk_has_no_information():
    data = waves(100).assign(group=np.arange(200) < 3)
    data.loc[:2, "entry"] = 10.0
    assert_allclose(incidence(data, by="group").summary()["conf_high"][3:], 1)


def test_rows_of_weight_zero_are_absent():
    data = waves(100).assign(weight=np.arange(200) >= 5)
    data.loc[0, ["time", "event"]] = 20, 2
    fit, without = incidence(data, weights="weight"), incidence(data[5:], weights="weight")
    support.assert_same_fit(fit.small_sample(), without.small_sample())
