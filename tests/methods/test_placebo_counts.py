"""The exact likelihood of the counts, and cohorts that report only one rate."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcausal as jc
from bench.peers import placebo as plain
from tests.methods.test_placebo import COHORTS, LIMITS, MOMENTS, TRIAL, analyse, table
from tests.support import (
    assert_slopes_match_differences,
    outside_table,
    reference,
)

# Made-up counts at small sites.
SITES = table([0, 9, 2, 14, 1, 3, 11, 4], [3, 12, 10, 31, 2, 22, 14, 5], [90, 70, 120, 100] * 2)
PARTIAL = COHORTS.astype(float)
PARTIAL.loc["b", "outcome_events"] = PARTIAL.loc["g", ["marker_events", "marker_time"]] = np.nan


def exact(cohorts=SITES, trial=TRIAL, **options):
    return analyse(cohorts, trial, method="counts", **options)


@pytest.fixture(scope="module")
def fit():
    return exact()


def assert_is_the_maximum(fit, loglik):
    at = fit.estimates[MOMENTS].to_numpy()
    assert fit.diagnostics["log_likelihood"] == pytest.approx(loglik(at), abs=1e-5)
    slopes = [(loglik(at + step) - loglik(at - step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    assert_allclose(slopes, 0, atol=2e-4)


def assert_matches_quadrature_in_r(fit, values):
    expected = values["quadrature_ours"]
    moments = [*expected["mean"], *expected["sd"], expected["correlation"]]
    assert_allclose(fit.estimates[MOMENTS], moments, atol=1e-7, rtol=0)
    assert_allclose(np.sqrt(np.diag(fit.vcov())[2:4]), expected["mean_se"], atol=1e-7, rtol=0)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(expected["loglik"], abs=1e-7)


def test_binomial_counts_match_r():
    bcg = outside_table("bcg")
    cohorts = table(bcg["tpos"], bcg["cpos"], bcg["tpos"] + bcg["tneg"])
    cohorts["marker_time"] = bcg["cpos"] + bcg["cneg"]
    assert_matches_quadrature_in_r(exact(cohorts), reference("glmm_bcg_binomial")["values"])


def test_poisson_counts_match_r():
    years, values = outside_table("hiv_rgc_cohorts"), reference("glmm_hiv_rgc_poisson")["values"]
    cohorts = table(values["counts"]["hiv"], values["counts"]["rgc"], years["hiv_py"])
    cohorts["marker_time"] = years["rgc_py"]
    assert_matches_quadrature_in_r(exact(cohorts, link="log", sampling="poisson"), values)


@pytest.mark.parametrize("link", ["logit", "log"])
@pytest.mark.parametrize("sampling", ["binomial", "poisson"])
def test_small_sites_maximise_the_plain_likelihood(link, sampling):
    """One has no events, and needs no continuity correction."""
    fit = exact(link=link, sampling=sampling)
    assert_is_the_maximum(fit, lambda at: plain.counts_loglik(at, SITES, link, sampling))


def test_counts_in_the_millions_give_the_normal_approximation():
    large = COHORTS * 10_000
    one, other = (analyse(large, method=way, target="trial") for way in ("counts", "likelihood"))
    assert_allclose(one.estimates, other.estimates, rtol=1e-5)
    assert_allclose(np.diag(one.vcov()), np.diag(other.vcov()), rtol=1e-4)


def test_the_higher_of_two_local_maxima_is_found():
    """From the normal approximation's maximum, Newton's method reaches a correlation of 1."""
    cohorts = table(
        [4, 61, 7, 2, 12, 131, 59, 12],
        [43, 96, 38, 5, 36, 431, 120, 18],
        [589, 4732, 314, 230, 384, 2204, 4152, 224],
    )
    free = exact(cohorts)
    assert free.estimates["correlation"] < 0.99
    assert_is_the_maximum(free, lambda at: plain.counts_loglik(at, cohorts))


def test_the_correlations_limit_is_where_the_profile_falls(fit):
    limit = fit.summary().loc["correlation", "conf_low"]
    fixed = exact(correlation=limit)
    there = plain.counts_loglik(fixed.estimates[MOMENTS], SITES)
    fall = fit.diagnostics["log_likelihood"] - there
    assert 2 * fall == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-4)
    assert np.isfinite(exact(correlation=1).vcov().iloc[:6, :6]).all(axis=None)


def test_derivatives_match_differences(fit):
    analysis, direction = fit._analysis, np.random.default_rng(0).uniform(-1, 1, 8)
    above, below = (
        replace(analysis, units=replace(analysis.units, counts=1 + step * direction)).solve().values
        for step in (1e-4, -1e-4)
    )
    assert_allclose(direction @ fit.influence(), (above - below) / 2e-4, rtol=1e-5)
    assert_slopes_match_differences(fit, "marker_effect", 0.2)


@pytest.mark.filterwarnings("ignore:The likelihood's maximum is on the boundary")
def test_replicates_are_fresh_fits_in_any_order(fit):
    picks = np.array([[7, 6, 5, 4, 3, 2, 1, 0], [0, 0, 1, 3, 5, 5, 6, 7], [1, 2, 2, 3, 3, 3, 4, 4]])
    draws = fit.bootstrap(indices=picks).draws
    for row, chosen in enumerate(picks):
        assert_allclose(draws.iloc[row], exact(SITES.iloc[chosen]).estimates, atol=1e-6)


@pytest.mark.filterwarnings("ignore:The likelihood's maximum is on the boundary")
def test_small_sites_recover_the_truth():
    fields = {"cohort_time": (40, 200), "placebo_rate": 0.03}
    trials = jc.PlaceboDesign(16, **fields).simulate(128, method="counts")
    first = exact(*jc.simulate.counterfactual_placebo(16, **fields).data)
    assert_allclose(trials["estimate"][:2], first.estimates[:2], rtol=1e-7)
    assert_allclose(trials["std_error"][:2] ** 2, np.diag(first.vcov())[:2], rtol=1e-5)
    trials = trials.query("term == 'placebo_rate'")
    assert trials["estimate"].median() == pytest.approx(0.03, rel=0.04)
    assert trials["truth"].between(trials["conf_low"], trials["conf_high"]).mean() > 0.9


@pytest.mark.parametrize("method", ["likelihood", "working"])
def test_the_approximation_warns_of_small_sites(method):
    with pytest.warns(jc.EstimationWarning, match="too few outcome events.*method='counts'"):
        analyse(SITES.assign(outcome_events=SITES["outcome_events"] + 1), method=method)


def test_small_sites_are_warned_of_when_given_as_estimates():
    columns = {}
    for side in ("outcome", "marker"):
        events, time = SITES[f"{side}_events"] + 1, SITES[f"{side}_time"]
        columns[f"{side}_estimate"] = np.log(events / (time - events))
        columns[f"{side}_variance"] = 1 / events + 1 / (time - events)
    with pytest.warns(jc.EstimationWarning, match="too few outcome events"):
        analyse(columns)


@pytest.mark.filterwarnings("ignore::jaxcausal.EstimationWarning")
def test_the_papers_design_does_not_warn_of_small_sites():
    for seed in range(30):
        fit = analyse(*jc.simulate.counterfactual_placebo(8, seed=seed).data)
        assert not any("too few" in message for message in fit.diagnostics["warnings"])


def test_what_the_exact_likelihood_cannot_use():
    with pytest.raises(ValueError, match="no within_correlation"):
        exact(within_correlation=0.3)
    with pytest.warns(jc.EstimationWarning, match="ignores the column 'within_correlation'"):
        exact(SITES.assign(within_correlation=0.3))
    with pytest.raises(jc.DataError, match="For estimates, pass method='likelihood'"):
        exact(SITES.drop(columns="marker_events").assign(marker_estimate=-2, marker_variance=1))
    with pytest.raises(jc.EstimationError, match="need some events"):
        exact(SITES.assign(outcome_events=0))


# Cohorts with one rate


def test_one_rate_counts_as_a_pair_whose_other_half_says_nothing():
    names = ["outcome_estimate", "marker_estimate", "outcome_variance", "marker_variance"]
    vague = pd.DataFrame(dict(zip(names, plain.studies(PARTIAL), strict=False)))
    vague = vague.fillna(dict(zip(names, [-3, -2, 1e7, 1e7], strict=True)))
    fit, same = analyse(PARTIAL), analyse(vague)
    assert_allclose(fit.estimates, same.estimates, rtol=1e-5)
    assert_allclose(fit.vcov(), same.vcov(), rtol=1e-4, atol=1e-8)
    gap = fit.diagnostics["log_likelihood"] - same.diagnostics["log_likelihood"]
    assert gap == pytest.approx(np.log(2 * np.pi * 1e7), abs=1e-5)
    assert fit.diagnostics["one_rate"] == ["b", "g"]
    assert len(fit.plot().collections[0].get_offsets()) == 6


def test_degrees_of_freedom_count_the_cohorts_with_both_rates():
    fit = analyse(PARTIAL, correlation=0.9, target="trial")
    estimate, error, low, _ = fit.summary().loc["mean_marker"]
    assert (estimate - low) / error == pytest.approx(stats.t.ppf(0.975, 4))
    assert "only one rate from cohorts 'b', 'g'" in repr(fit)
    left = fit.leave_one_out().set_index(["cohort", "term"])
    for cohort in "ab":
        fresh = analyse(PARTIAL.drop(cohort), correlation=0.9, target="trial").summary()
        assert_allclose(left.loc[cohort][LIMITS], fresh[LIMITS], rtol=1e-6)


def test_the_exact_likelihood_uses_one_rate():
    sites = SITES.astype(float)
    sites.loc[2, "outcome_events"] = sites.loc[4, "marker_events"] = np.nan
    assert_is_the_maximum(exact(sites), lambda at: plain.counts_loglik(at, sites))


def test_dropping_leaves_out_cohorts_with_one_rate():
    dropped = analyse(PARTIAL, missing="drop")
    assert_allclose(dropped.estimates, analyse(COHORTS.drop(["b", "g"])).estimates)
    assert (dropped.diagnostics["rows_dropped"], dropped.diagnostics["one_rate"]) == (2, [])


@pytest.mark.parametrize(
    ("cohorts", "method", "message"),
    [
        (PARTIAL, "working", "'b', 'g' have missing values for one rate.*missing='drop'"),
        (PARTIAL.iloc[[0, 1, 2, 6]], "likelihood", "3 cohorts with both rates, and there are 2"),
        (PARTIAL.assign(marker_events=PARTIAL["outcome_events"]), "counts", "missing values"),
    ],
)
def test_gaps_that_are_refused(cohorts, method, message):
    with pytest.raises(jc.DataError, match=message):
        analyse(cohorts, TRIAL, method=method)
