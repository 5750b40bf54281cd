"""Marginal structural models: outside values, dropout, regimes that vary, and refusals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.api import families

import jaxcausal as jc
from jaxcausal.frames.history import History
from tests import support

PLANS = {"never": [0, 0], "late": [0, 1], "always": [1, 1]}
MODELS = {"use": "use ~ ill + lag(use)", "stayed": "stayed ~ ill + use"}


def ill(before):
    return 0.6 - 0.3 * before


def hazard(is_ill, use):
    return 0.08 + 0.3 * is_ill - 0.06 * use


@pytest.fixture(scope="module")
def cohort():
    """Simulated: illness prompts use and dropout, and use makes later illness rarer."""
    rng, size, rows = np.random.default_rng(0), 8000, []
    before, present = np.zeros(size), np.ones(size, bool)
    for visit in (1, 2):
        now = {"ill": (rng.random(size) < ill(before)) * 1}
        now["use"] = (rng.logistic(size=size) < 2 * now["ill"] + 0.5 * before - 1.2) * 1
        now["stayed"] = (rng.logistic(size=size) < 3 - 2 * now["ill"]) * 1
        event = rng.random(size) < hazard(now["ill"], now["use"])
        now["y"] = np.where(now["stayed"], event, np.nan)
        rows.append(pd.DataFrame({"id": range(size), "visit": visit, **now})[present])
        before, present = now["use"], now["y"] == 0
    return pd.concat(rows, ignore_index=True)


def analyse(data, **options):
    usual = {
        "weights": [jc.WeightModel(formula) for formula in MODELS.values()],
        "hazard": jc.HazardModel("y ~ use * lag(use)", where="stayed == 1"),
        "regimes": {name: {"use": plan} for name, plan in PLANS.items()},
    }
    return jc.longitudinal_direct_effect(data, subject="id", time="visit", **usual | options)


@pytest.fixture(scope="module")
def fit(cohort):
    return analyse(cohort)


def by_statsmodels(data, counts=1.0):
    rows = data.assign(before=data.groupby("id")["use"].shift(fill_value=0), counts=counts)

    def logistic(formula, rows, weights):
        model = smf.glm(formula, rows, family=families.Binomial(), var_weights=weights)
        return model.fit(tol=1e-12)

    chance = 1
    for name, formula in MODELS.items():
        p = logistic(formula.replace("lag(use)", "before"), rows, rows["counts"]).predict(rows)
        chance *= p.where(rows[name] == 1, 1 - p)
    weights, stayed = 1 / chance.groupby(rows["id"]).cumprod(), rows["stayed"] == 1
    model = logistic("y ~ use * before", rows[stayed], (weights * counts)[stayed])
    risks = [
        1 - np.prod(1 - model.predict(pd.DataFrame({"use": plan, "before": [0, plan[0]]})))
        for plan in PLANS.values()
    ]
    return np.array(risks), weights


def test_dropout_weights_and_a_varying_regime_match_statsmodels(cohort, fit):
    risks, weights = by_statsmodels(cohort)
    assert_allclose(fit.estimates[:3], risks, rtol=1e-8)
    assert_allclose(fit.estimates["risk_ratio[late]"], risks[1] / risks[0], rtol=1e-8)
    assert_allclose(fit.diagnostics["weights"]["raw"], weights, rtol=1e-8)
    # The large weights of those who left are never used, so they are not summarised.
    largest = fit.diagnostics["weight_summary"].loc["raw", "max"]
    assert_allclose(largest, weights[cohort["stayed"] == 1].max())


def test_derivatives_match_differences(cohort, fit):
    direction, step = np.random.default_rng(0).uniform(-1, 1, len(fit.units)), 1e-3
    above, below = (
        by_statsmodels(cohort, 1 + h * direction[cohort["id"]])[0] for h in (step, -step)
    )
    assert_allclose((direction @ fit.influence())[:3], (above - below) / (2 * step), rtol=1e-5)
    support.assert_slopes_match_differences(fit, "truncate", 10.0)


def test_the_truth_is_recovered_where_the_unweighted_analysis_is_biased(fit):
    truth = [1 - (1 - hazard(ill(0), a)) * (1 - hazard(ill(a), b)) for a, b in PLANS.values()]
    table = fit.summary()[:3]
    assert (abs(table["estimate"] - truth) < 3 * table["std_error"]).all()
    unweighted = fit.sensitivity(truncate=[1]).table.iloc[0]  # no unstabilized weight is below 1
    assert truth[0] - unweighted["estimate"] > 8 * unweighted["std_error"]


def test_a_regime_may_be_given_by_visit(cohort, fit):
    regimes = {name: {"use": {2: plan[1], 1: plan[0]}} for name, plan in PLANS.items()}
    support.assert_same_fit(analyse(cohort, regimes=regimes), fit)


@pytest.mark.parametrize("dropped", [0, 1])
def test_the_data_are_read_once_and_again_only_if_rows_are_dropped(cohort, monkeypatch, dropped):
    histories, conditions, construct = [], [], History.__init__

    def counted(self, frame, visit):
        histories.append(len(frame))
        construct(self, frame, visit)

    def noted(name):
        conditions.append(name)
        return 1.0

    monkeypatch.setattr(History, "__init__", counted)
    monkeypatch.setattr(np, "noted", noted, raising=False)
    data = cohort.assign(ill=cohort["ill"].mask(cohort.index >= len(cohort) - dropped))
    weights = [jc.WeightModel(text, where="visit >= np.noted('w')") for text in MODELS.values()]
    model = jc.HazardModel("y ~ use * lag(use)", where="stayed == np.noted('h')")
    analyse(data, weights=weights, hazard=model, missing="drop")
    passes = [len(data), len(data) - 1][: 1 + dropped]
    # The regimes are laid out on two rows of their own, one for each visit.
    assert histories == [*passes, 2]
    assert conditions == ["w", "h"] * len(passes) + ["h"] * len(PLANS)


def test_a_regime_with_no_events_has_a_risk_of_0_and_an_interval(cohort):
    data = cohort.assign(y=cohort["y"] * cohort["use"])
    with pytest.warns(jc.EstimationWarning) as caught:
        row = analyse(data).summary().loc["risk[never]"]
    assert any("exactly 0 or 1" in str(warning.message) for warning in caught)
    assert row["estimate"] == row["conf_low"] == 0 < row["conf_high"] < 0.01


@pytest.mark.filterwarnings("ignore:Some weights are extreme")
def test_models_that_miss_the_estimand_are_warned_of(cohort):
    with pytest.warns(jc.EstimationWarning, match="keep the hazard model to those rows"):
        analyse(cohort.fillna(0), hazard=jc.HazardModel("y ~ use * lag(use)"))
    with pytest.warns(jc.EstimationWarning, match="'ill', which changes over visits"):
        analyse(cohort, hazard=jc.HazardModel("y ~ use + lag(use) + ill", where="stayed == 1"))


def hazard_model(formula, where="stayed == 1"):
    return {"hazard": jc.HazardModel(formula, where=where)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regimes": {"a": {"use": [0, 1, 1]}}}, "one for each of the 2 visits"),
        ({"regimes": {"a": {"use": 2}}}, "which the data never have"),
        ({"regimes": {"a": {"use": 0}, "b": {"ill": 0}}}, "the same columns"),
        ({"regimes": {"a": {"y": 0}}}, "cannot set 'y'"),
        ({"start": 5}, "not a value of 'visit'"),
        ({"weights": [jc.WeightModel("use ~ ill"), jc.WeightModel("use ~ 1")]}, "count it twice"),
        ({"weights": jc.WeightModel("use ~ use + ill")}, r"Did you mean lag\(use\)"),
        ({"arm": "ill"}, "lacks the arm"),
        (hazard_model("y ~ visit"), "cannot tell the regimes"),
        (hazard_model("y ~ use", None), "missing values"),
        (hazard_model("y ~ lag(use)", "stayed == 1 and use == 1"), "fails at some visit"),
    ],
)
def test_impossible_requests_are_refused(cohort, options, message):
    with pytest.raises(jc.DataError, match=message):
        analyse(cohort[cohort["id"] < 200], **options)


def assert_matches_r(fit, values, data, formula, unit):
    """R's errors hold the weights fixed, so they are those of a regression given our weights."""
    weights, expected = fit.diagnostics["weights"]["raw"], values["weights"]
    summary = fit.diagnostics["weight_summary"].loc["raw", ["mean", "sd", "min", "max"]]
    assert_allclose(summary, [expected[key] for key in summary.index], rtol=1e-6)
    assert_allclose(weights[:10], expected["first10"], rtol=1e-6)
    ours, theirs = fit.hazard_coefficients().estimates, pd.Series(values["coef"])
    assert_allclose(np.sort(ours), np.sort(theirs), rtol=1e-6)

    model = smf.glm(formula, data, family=families.Binomial(), var_weights=weights)
    coefficients = model.fit(tol=1e-12).params
    scores = pd.DataFrame(model.score_obs(coefficients)).groupby(data[unit]).sum()
    influence = np.linalg.solve(model.hessian(coefficients), scores.T)
    errors = sorted(values["se_cluster_weights_fixed"].values())
    assert_allclose(np.sort(np.linalg.norm(influence, axis=1)), errors, rtol=1e-4)


def test_a_treatment_that_stays_on_matches_r_and_ipwtm():
    values = support.reference("direct_msm_haartdat")["values"]
    data, formula = support.outside_table("haartdat"), "event ~ haartind + sex + age"
    options = {"subject": "patient", "time": "fuptime", "hazard": jc.HazardModel(formula)}
    options["regimes"] = {"never": {"haartind": 0}, "always": {"haartind": 1}}
    started = jc.WeightModel(
        "haartind ~ sex + age + cd4_sqrt", numerator="sex + age", where="lag(haartind) == 0"
    )
    fit = jc.longitudinal_direct_effect(data, weights=started, **options)
    assert_matches_r(fit, values, data, formula, "patient")
    ipwtm = support.reference("direct_msm_haartdat_ipwtm")["values"]
    summary = fit.diagnostics["weight_summary"].loc["raw", ["mean", "sd", "min", "max"]]
    assert_allclose(summary, [ipwtm[key] for key in summary.index], rtol=1e-6)

    table = jc.longitudinal_direct_effect(data, weights=None, **options).hazard_coefficients()
    expected = pd.DataFrame(values["unweighted"])
    assert_allclose(table.summary()[["estimate", "std_error"]], expected, rtol=1e-4)


def test_weights_by_arm_and_visit_match_r():
    data = support.outside_table("jobcorps_long")
    fit = jc.longitudinal_direct_effect(
        data,
        subject="id",
        time="visit",
        arm="arm",
        weights=jc.WeightModel(
            "train ~ female + age + educ + health0 + lag(train) + pwork_prev",
            numerator="female + lag(train)",
            by=["arm", "visit"],
        ),
        hazard=jc.HazardModel("event ~ arm * train + C(visit) + lag(train) + female"),
        regimes={"never": {"train": 0}, "always": {"train": 1}},
    )
    values = support.reference("direct_msm_jobcorps")["values"]
    assert_matches_r(
        fit, values, data, "event ~ arm * train + C(visit) + train_prev + female", "id"
    )
