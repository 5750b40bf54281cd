"""The partial likelihood. Most tests share one shape of data, and so one compilation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxcausal as jc
from bench.peers import principal as plain
from bench.validation.principal import ROLES
from tests.support import assert_same_fit, assert_slopes_match_differences, resampled

pytestmark = pytest.mark.usefixtures("optimised")
DESIGN = {
    "size": 410,
    "periods": 5,
    "distances": 3,
    "odds_ratio": 0.3,
    "stratum_odds_ratio": 2.0,
    "encouragement": 50.0,
    "risk": 0.08,
}
TABLE_3 = ["stratum:b", "outcome:principal_stratum", "odds_ratio"]


def cohort(**changes):
    return jc.simulate.needle_exchange(**DESIGN | changes)


def fitted(data, **options):
    return jc.longitudinal_principal_effect(data, **ROLES | {"starts": 3} | options)


@pytest.fixture(scope="module")
def data():
    return cohort().data


@pytest.fixture(scope="module")
def fit(data):
    return fitted(data)


@pytest.mark.parametrize("assumed", [{}, {"factor_effect": 0.3, "outcome_censoring": 0.8}])
def test_a_plain_scipy_likelihood_agrees(data, assumed):
    fit, rows = fitted(data, **assumed), plain.needle_periods(data)
    beta, errors, sandwich, height = plain.plain_fit(rows, cohort().truth.to_numpy()[1:], **assumed)
    table = fit.summary().iloc[1:]
    assert_allclose(table["estimate"], beta, atol=1e-5)
    assert_allclose(table["std_error"], errors, rtol=1e-4)
    robust = fitted(data, variance="sandwich", **assumed).summary()["std_error"]
    assert_allclose(robust.iloc[1:], sandwich, rtol=1e-4)
    assert_allclose(fit.diagnostics["log_likelihood"], height, rtol=1e-10)
    assert_allclose(
        np.log(fit.summary().iloc[0, [0, 2, 3]]), table.loc["outcome:used"].iloc[[0, 2, 3]]
    )
    joint = plain.joint(beta, rows, **assumed)
    assert_allclose(fit.posterior(), (joint / joint.sum(axis=0)).T, atol=1e-5)


@pytest.mark.parametrize(
    ("size", "violation"), [(410, {}), (445, {"factor_effect": 0.4, "outcome_censoring": 1.0})]
)
def test_the_simulated_truth_is_recovered(size, violation):
    studies = [cohort(size=size, seed=seed, **violation) for seed in range(1, 10)]
    tables = [fitted(study.data, **violation).summary().iloc[1:] for study in studies]
    z = [(t["estimate"] - studies[0].truth.iloc[1:]) / t["std_error"] for t in tables]
    assert np.abs(np.sum(z, axis=0) / 3).max() < 3.5


def test_rows_in_any_order_give_the_same(data, fit):
    shuffled = data.sample(frac=1, random_state=0)
    other = fitted(shuffled)
    assert_same_fit(other, fit)
    pd.testing.assert_frame_equal(other.posterior(), fit.posterior().loc[shuffled.index], atol=1e-9)


def test_each_model_may_have_its_own_history(data, fit):
    same = {"stratum": ROLES["history"], "outcome": "lag(distance) + I(1000 * b) + t + lag(used)"}
    other = fitted(data, history=same | {"censoring": "I(b + t) + t + lag(used) + lag(distance)"})
    assert_allclose(other.summary().loc["odds_ratio"], fit.summary().loc["odds_ratio"], rtol=1e-7)
    assert_allclose(1000 * other.estimates["outcome:I(1000 * b)"], fit.estimates["outcome:b"])


@pytest.mark.parametrize("parameter", ["factor_effect", "outcome_censoring"])
def test_slopes_match_differences(fit, parameter):
    assert_slopes_match_differences(fit, parameter, 0.2, step=1e-4)


def test_a_replicate_is_a_fresh_fit_and_fails_only_as_one_would(data, fit):
    by_subject, rng = data.groupby("id"), np.random.default_rng(0)
    infected_users = (data["hiv"] * data["used"]).groupby(data["id"]).sum() > 0
    pools = [np.arange(len(fit.units))] * 3 + [np.flatnonzero(~infected_users)]
    pools += [np.flatnonzero(by_subject["censored"].sum() == 0)]
    picks = np.array([rng.choice(pool, len(fit.units)) for pool in pools])
    with pytest.warns(jc.EstimationWarning, match="1 of 5 replicates failed.*no finite estimate"):
        draws = fit.bootstrap(indices=picks).draws
    for number in range(3):
        fresh = fitted(resampled(data, fit, picks[number], "id")).summary()
        gaps = (draws.iloc[number] - fresh["estimate"]) / fresh["std_error"]
        assert np.abs(gaps).max() < 1e-4
    assert draws.iloc[3].isna().all()
    # With nobody censored that model runs off, and the odds ratio is that of the limit.
    rows = plain.needle_periods(data)
    limit = plain.bfgs_replicate(rows, picks[4], fit.estimates.to_numpy()[1:])
    assert_allclose(draws.iloc[4, 1:15], limit[:14], atol=1e-4)


def test_profile_limits_are_where_the_plain_likelihood_has_fallen(data, fit):
    rows, start = plain.needle_periods(data), fit.estimates.to_numpy()[1:]
    weights, terms = np.ones(len(data)), list(fit.estimates.index[1:])
    low, high = np.log(fit.profile_interval(level=0.9))
    assert low < fit.estimates["outcome:used"] < high
    held = np.array(terms) == "outcome:used"
    free = np.eye(len(start))[:, ~held]
    root = free @ np.linalg.cholesky(free.T @ fit.vcov().to_numpy()[1:, 1:] @ free)

    def loss(z, limit):
        beta = np.where(held, limit, start) + root @ z
        value, gradient = plain.loss_and_gradient(beta, rows, weights)
        return value, gradient @ root

    for limit in (low, high):
        lowest = optimize.minimize(loss, np.zeros(len(start) - 1), limit, jac=True).fun
        deviance = 2 * (fit.diagnostics["log_likelihood"] + lowest)
        assert_allclose(deviance, stats.chi2.ppf(0.9, 1), rtol=1e-5)
    with pytest.raises(ValueError, match="threshold"):
        fit.profile_interval("stratum:threshold[2]")


def test_no_events_among_the_exposed_give_an_odds_ratio_of_0(data):
    spared = data.assign(hiv=data["hiv"] * (1 - data["used"]))
    for variance in ("model", "sandwich"):
        with pytest.warns(jc.EstimationWarning) as said:
            table = fitted(spared, variance=variance).summary()
        assert "odds_ratio is 0" in str(said[0].message)
        assert "0, 0, 0 among the exposed" in str(said[0].message)
        assert_allclose(table.iloc[0, :3], [0, np.nan, 0])
        assert 0 < table.loc["odds_ratio", "conf_high"] < 0.05
        assert list(table.index[table.isna().any(axis=1)]) == ["odds_ratio", "outcome:used"]


def test_a_well_identified_fit_has_walds_interval_and_no_extreme_starts(fit):
    log, error, *limits = fit.summary().loc["outcome:used"]
    assert_allclose(limits, stats.norm.interval(0.95, log, error))
    assert fit.diagnostics["weakly_identified"] == []
    assert len(fit.diagnostics["starts"]) == 3


def test_a_prior_reaches_replicates_and_slopes(data):
    fit = fitted(data, prior_sd=0.5)
    picks = np.random.default_rng(0).integers(len(fit.units), size=(5, len(fit.units)))
    fresh = fitted(resampled(data, fit, picks[0], "id"), prior_sd=0.5).estimates
    assert_allclose(fit.bootstrap(indices=picks).draws.iloc[0], fresh, atol=1e-4)
    assert_slopes_match_differences(fit, "factor_effect", 0.2, step=1e-4)


def test_clusters_widen_a_profile_interval_by_their_design_effect(data):
    rare = data.assign(hiv=data["hiv"] * (data["id"] % 12 == 0))
    half = rare[rare["id"] <= 205]
    twins = pd.concat([half, half.assign(id=half["id"] + 1000)])
    with pytest.warns(jc.EstimationWarning):
        plain_fit = fitted(twins)
    with pytest.warns(jc.EstimationWarning):
        fit = fitted(twins.assign(pair=twins["id"] % 1000), cluster="pair", variance="sandwich")
    errors = [each.summary().loc["outcome:used", "std_error"] for each in (fit, plain_fit)]
    assert errors[0] > errors[1]
    level = 2 * stats.norm.cdf(stats.norm.ppf(0.975) * errors[0] / errors[1]) - 1
    assert_allclose(fit.summary().iloc[0, 2:], plain_fit.profile_interval(level=level), rtol=1e-4)


def test_a_separated_nuisance_is_named_and_spoils_nothing_else(data):
    last_used = data.groupby("id")["used"].shift(fill_value=0)
    with pytest.warns(jc.EstimationWarning, match=r"no finite estimate of 'outcome:lag\(used\)'"):
        table = fitted(data.assign(hiv=data["hiv"] * (1 - last_used))).summary()
    assert list(table.index[table.isna().any(axis=1)]) == ["outcome:lag(used)"]


def test_thresholds_stay_ordered_when_exposure_is_not_monotone(data):
    # Of the two farther levels, the one with less exposure is now said to be the nearer.
    swapped = data.assign(level=data["distance"].map({0: 0, 1: 2, 2: 1}))
    with pytest.warns(jc.EstimationWarning, match="share of stratum 2 is estimated as 0"):
        estimates = fitted(swapped, factor="level").estimates
    assert 0 <= estimates["stratum:threshold[2]"] - estimates["stratum:threshold[3]"] < 1e-9


def test_a_weak_factor_is_warned_of(data):
    noise = data.assign(level=np.random.default_rng(1).integers(3, size=len(data)))
    with pytest.warns(jc.EstimationWarning) as said:
        fit = fitted(noise, factor="level")
    text = " ".join(str(each.message) for each in said)
    assert "the factor barely moves exposure" in text
    assert "The starts disagree" in text
    starts = fit.diagnostics["starts"]
    assert fit.estimates["odds_ratio"] == starts["odds_ratio"][starts["log_likelihood"].idxmax()]
    # A level at which the lowest peak only just passes, and so the valley before it does not.
    starts = starts[~starts["extreme"]]
    fall = fit.diagnostics["log_likelihood"] - starts["log_likelihood"].min()
    level = stats.chi2.cdf(2 * fall + 1e-3, 1)
    low, high = fit.profile_interval(level=level)
    assert starts["odds_ratio"].between(low, high).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"history": "b + used"}, "not known when a period begins"),
        ({"history": "I(lag(used) * distance)"}, "not known when a period begins"),
        ({"history": "lag(used, 0)"}, "not known when a period begins"),
        ({"history": "visited"}, "determines the exposure"),
        ({"history": {"stratum": "b", "outcome": "b"}}, "a formula for each"),
        ({"time": None, "history": "b"}, "Pass time="),
        ({"subject": None}, "time needs subject"),
        ({"factor": "b", "history": "t"}, "from 2 to 30 levels"),
    ],
)
def test_impossible_requests_are_refused(data, options, message):
    with pytest.raises(jc.DataError, match=message):
        fitted(data.assign(visited=data["used"]), **options)


class Published:
    """Three estimates and their covariance, all on the log scale."""

    def __init__(self, centre, covariance):
        scale = np.array([1, 1, np.exp(centre[2])])
        self.estimates = pd.Series([*centre[:2], scale[2]], TABLE_3)
        self.vcov = lambda: pd.DataFrame(covariance * np.outer(scale, scale), TABLE_3, TABLE_3)


def test_the_joint_region_has_the_papers_lower_limit():
    errors = np.array([0.0145, 1.25, np.log(7.99 / 0.002) / 2 / 1.96])
    paper = Published([0.14, 1.07, np.log(0.11)], np.diag(errors**2))
    assert round(jc.principal_joint_region(paper, "b").loc["odds_ratio", "conf_low"], 4) == 0.0003


@pytest.mark.parametrize("centre", [(0.14, 1.07, -2.2), (0.02, 0.3, 0), (-0.1, -0.5, 1)])
def test_the_joint_region_matches_a_search_of_the_ellipsoid(centre):
    root = np.array([[0.04, 0, 0], [0.3, 1.2, 0], [-0.2, -2.0, 0.6]])
    ball = np.random.default_rng(0).normal(size=(200_000, 3))
    ball *= np.sqrt(stats.chi2.ppf(0.95, 3)) / np.linalg.norm(ball, axis=1, keepdims=True)
    points = centre + ball @ root.T
    for constrained in (False, True):
        kept = points[(points[:, 0] * points[:, 1] >= 0) | (not constrained)]
        table = jc.principal_joint_region(
            Published(centre, root @ root.T), "b", constrained=constrained
        )
        gaps = np.log(table[["conf_low", "conf_high"]]) - np.column_stack(
            [kept.min(0), kept.max(0)]
        )
        assert (np.abs(gaps).max(axis=1) < 0.03 * np.linalg.norm(root, axis=1)).all()


def test_a_region_that_the_constraint_empties_is_warned_of():
    with pytest.warns(jc.EstimationWarning, match="The region is empty"):
        table = jc.principal_joint_region(Published([5, -5, 0], np.eye(3)), "b")
    assert table["conf_low"].isna().all()


def test_a_pool_of_fits_has_a_joint_region(fit):
    pooled = jc.principal_joint_region(jc.pool([fit, fit]), "b")
    pd.testing.assert_frame_equal(pooled, jc.principal_joint_region(fit, "b"))


def test_the_simulator_resembles_the_study():
    studies = [jc.simulate.needle_exchange(seed=seed).data for seed in range(10)]
    figures = np.mean([[d["hiv"].sum(), len(d) / 1170, d["used"].mean()] for d in studies], axis=0)
    assert_allclose(figures, [54, 9, 0.14], rtol=0.1)
