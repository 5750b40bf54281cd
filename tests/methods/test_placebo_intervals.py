"""The choice of target, the trial's interval from few cohorts, and efficacy at few events."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcausal as jc
from bench.peers import placebo as plain
from jaxcausal.methods.placebo.limits import fitted_limits
from tests.methods.test_placebo import COHORTS, LIMITS, TRIAL, analyse


def test_the_default_is_the_line_with_a_warning_and_the_trials_limits_beside_it():
    with pytest.warns(jc.EstimationWarning, match="No target was chosen.*target='trial'"):
        default = jc.counterfactual_placebo(COHORTS, TRIAL)
    line, own = analyse(target="line"), analyse(target="trial")
    assert default.summary().equals(line.summary())
    assert line.diagnostics["warnings"] == own.diagnostics["warnings"] == []
    for term, limits in own.summary()[LIMITS[1:]][:2].iterrows():
        printed = re.search(rf"^{re.escape(term)} (.*)$", repr(default), re.MULTILINE)[1]
        assert_allclose(np.array(printed.split()[-2:], float), limits, rtol=1e-4)
    assert "trial_low" in line._repr_html_()
    assert "trial_low" not in repr(own)


def test_a_design_with_a_residual_warns_once_of_the_default_target():
    design = jc.PlaceboDesign(8, residual=True)
    for ask in (
        lambda: design.simulate(5),
        lambda: jc.PlaceboDesign(8).power(5, residual=[False, True], cohorts=[6, 8]),
        lambda: design.required_follow_up(0.5, trials=20),
    ):
        with pytest.warns(jc.EstimationWarning, match="has a residual") as caught:
            ask()
        assert len(caught) == 1


@pytest.mark.parametrize(
    "fields",
    [
        {"cohorts": 8, "correlation": 0.971, "follow_up": 6243},
        {"cohorts": 5},
        {"cohorts": 5, "correlation": 0.6, "placebo_rate": 0.09},
        {"cohorts": 6, "efficacy": 0.95},
    ],
)
def test_the_trials_interval_covers_from_few_cohorts(fields):
    table = jc.PlaceboDesign(residual=True, **fields).simulate(2000, target="trial")
    covered = table["truth"].between(table["conf_low"], table["conf_high"])
    assert covered.groupby(table["term"]).mean().between(0.93, 0.98).all()


@pytest.mark.parametrize("size", [3, 5, 8])
def test_without_sampling_error_it_is_the_prediction_interval_of_least_squares(size):
    trial = TRIAL.assign(marker_events=2e7, marker_time=2.5e8)
    cohorts = COHORTS[:size] * 100_000
    ours = analyse(cohorts, trial, target="trial").summary()[LIMITS].iloc[0]
    assert_allclose(ours, plain.analyse(cohorts, trial, "working", target="trial")[0], rtol=2e-3)


def test_functions_of_the_terms_inherit_the_trials_interval():
    fit = analyse(target="trial")
    same = fit.transform(lambda terms: {"rate": terms["placebo_rate"]}, scale="logit")
    assert_allclose(same.summary().iloc[0], fit.summary().iloc[0])


def test_resampling_few_cohorts_for_the_trial_warns():
    with pytest.warns(jc.EstimationWarning, match="Resamples of 8 cohorts"):
        analyse(method="working", target="trial", efficacy_interval="bootstrap")


def assert_fall(limits):
    low, high = np.transpose(limits)
    assert high[0] == 1
    assert (np.diff(low) < 0).all()
    assert (np.diff(high) < 0).all()


@pytest.mark.filterwarnings("ignore::jaxcausal.EstimationWarning")
@pytest.mark.parametrize("size", [3, 5, 8])
@pytest.mark.parametrize("target", ["line", "trial"])
@pytest.mark.parametrize("method", ["likelihood", "working", "counts"])
def test_limits_of_efficacy_fall_as_infections_rise(method, target, size):
    fits = [
        analyse(COHORTS[:size], TRIAL.assign(outcome_events=events), method=method, target=target)
        for events in [*range(9), 12, 20, 40]
    ]
    for level in (0.8, 0.95):
        if (method, target) == ("working", "line"):
            assert_fall([fit.summary(level)[LIMITS[1:]].iloc[1] for fit in fits])
        else:  # a summary's limits, without the wait for the correlation's profile
            found = [fitted_limits(f._found, level, f._analysis.limits.interval) for f in fits]
            assert_fall(np.array(found)[:, :, 1])


@pytest.mark.filterwarnings("ignore:Arm 'new' has no outcome events")
def test_a_bootstraps_limits_of_efficacy_fall_too():
    fits = [analyse(trial=TRIAL.assign(outcome_events=k), method="working") for k in range(6)]
    assert_fall([fit.bootstrap(seed=1).summary()[LIMITS[1:]].iloc[1] for fit in fits])


@pytest.mark.parametrize("events", [2, 3, 10])
def test_the_log_interval_stands_once_it_falls(events):
    trial = TRIAL.assign(outcome_events=events)
    assert_allclose(analyse(trial=trial).summary()[LIMITS][:2], plain.analyse(COHORTS, trial), 1e-5)
