"""Direct effects at a single time point."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcausal as jc
from bench.peers.direct import single_time
from tests import support

MEDIATOR, OUTCOME = "use ~ arm + frailty + gel", "y ~ arm * use + frailty + gel"
NORMALISATIONS = {"hajek": True, "horvitz_thompson": False}


def analyse(data, **options):
    models = {"mediator": MEDIATOR, "outcome_model": OUTCOME}
    return jc.direct_effect(data, outcome="y", arm="arm", **models | options)


@pytest.fixture(scope="module")
def trial():
    return jc.simulate.mediated_trial(6000, mediator_levels=3)


@pytest.fixture(scope="module")
def fit(trial):
    return analyse(trial.data)


def assert_matches(fit, expected):
    table = fit.summary().loc[list(expected), ["estimate", "std_error"]]
    assert_allclose(table, [[v["est"], v["se"]] for v in expected.values()], rtol=1e-6)


@pytest.mark.parametrize("kind", NORMALISATIONS)
@pytest.mark.parametrize("study", ["jobs2", "jobcorps_3level"])
def test_risks_and_errors_match_the_stacked_equations(study, kind):
    values = support.reference(f"direct_cde_{study}")["values"][kind]
    if study == "jobs2":
        data = support.outside_table("jobs2").rename(columns={"treat": "arm", "employed": "y"})
        model = "job_dich ~ arm + depress1 + econ_hard + age + sex + nonwhite"
    else:
        data = support.outside_table("jobcorps").rename(columns={"assignment": "arm"})
        data = data.assign(years=data["trainy1"] + data["trainy2"], y=data["pworky4"] > 0)
        model = "years ~ arm + female + age + educ + I(pworky1 / 100)"
    fit = analyse(data, mediator=model, outcome_model=None, normalize=NORMALISATIONS[kind])
    assert_matches(fit, {f"risk[{key[3]},{key[6]}]": value for key, value in values.items()})


@pytest.mark.parametrize("outcome", ["wt82_71", "death"])
def test_without_an_arm_it_is_the_average_effect_in_nhefs(outcome):
    values = support.reference(f"direct_ipw_nhefs_{outcome}")["values"]
    data = support.outside_table("nhefs")
    squared = (f"{x} + I({x}**2)" for x in ("age", "smokeintensity", "smokeyrs", "wt71"))
    model = "qsmk ~ sex + race + C(education) + C(exercise) + C(active) + " + " + ".join(squared)
    names = {"difference": "risk_difference[1]", "mean1": "risk[1]", "mean0": "risk[0]"}
    for kind, normalize in NORMALISATIONS.items():
        fit = jc.direct_effect(data, outcome=outcome, mediator=model, normalize=normalize)
        assert_matches(fit, {names[key]: value for key, value in values[kind].items()})

    weights, fixed = fit.diagnostics["weights"]["raw"], values["hajek_weights_fixed"]
    variance = 0
    for _, y in data[outcome].groupby(data["qsmk"]):
        share = weights[y.index] / weights[y.index].sum()
        variance += np.sum((share * (y - share @ y)) ** 2)
    assert_allclose(np.sqrt(variance), fixed["se"], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:truncate=4 cuts")
@pytest.mark.parametrize(
    "options", [{}, {"normalize": False, "confounding": -0.4}, {"truncate": 4, "confounding": 0.7}]
)
def test_all_three_estimators_match_statsmodels(trial, options):
    expected = single_time(trial.data, MEDIATOR, OUTCOME, **options)
    assert_allclose(analyse(trial.data, **options).estimates[expected.index], expected, rtol=1e-8)


def test_a_continuous_outcome_matches_statsmodels_and_one_right_model_is_enough():
    data, truth = jc.simulate.mediated_trial(6000, outcome="continuous")
    expected = single_time(data, MEDIATOR, OUTCOME)
    assert_allclose(analyse(data).estimates[expected.index], expected, rtol=1e-8)

    data["noise"] = np.random.default_rng(0).normal(size=len(data))
    risks = truth.filter(like="risk[")
    for biased, wrong in (
        ("", {"mediator": "use ~ arm + noise + gel"}),
        ("gcomp_", {"outcome_model": "y ~ arm * use + noise + gel"}),
    ):
        table = analyse(data, **wrong).summary()
        robust, plain = (table.loc[prefix + risks.index] for prefix in ("dr_", biased))
        assert (abs(robust["estimate"] - risks.to_numpy()) < 3 * robust["std_error"]).all()
        assert (abs(plain["estimate"] - risks.to_numpy()) > 4 * plain["std_error"]).all()


def test_the_truth_is_recovered_where_the_crude_risks_are_biased(trial, fit):
    table = fit.summary().loc[trial.truth.index]
    assert (abs(table["estimate"] - trial.truth) < 3 * table["std_error"]).all()
    crude = trial.data.groupby(["arm", "use"])["y"].mean()
    term = "mediator_difference[0,2]"
    assert crude[0, 2] - crude[0, 0] - trial.truth[term] > 3 * table["std_error"][term]
    itt = trial.data.groupby("arm")["y"].mean()
    assert_allclose(fit.estimates["itt_risk_ratio"], itt[1] / itt[0])


def test_a_replicate_is_a_fresh_fit_and_its_slope_is_the_influence(trial, fit):
    rows = np.arange(len(trial.data))
    picks = np.random.default_rng(0).choice(rows, (1, len(rows)))
    fresh = analyse(support.resampled(trial.data, fit, picks[0]))
    assert_allclose(fit.bootstrap(indices=picks).draws.loc[0], fresh.estimates, rtol=1e-7)

    more, fewer = (analyse(trial.data.iloc[x]).estimates for x in (np.append(rows, 0), rows[1:]))
    assert_allclose(fit.influence().iloc[0], (more - fewer) / 2, rtol=1e-2, atol=1e-8)


def test_sensitivity_slopes_match_differences(fit):
    support.assert_slopes_match_differences(fit, "confounding", 0.3)
    support.assert_slopes_match_differences(fit, "truncate", 4.0, step=1e-6, rtol=1e-4)


def test_diagnostics_describe_the_weights(trial):
    data = trial.data.sample(frac=1, random_state=0)
    found = analyse(data, truncate=5).diagnostics
    own = found["propensity"].to_numpy()[np.arange(len(data)), data["use"]]
    assert found["weights"].index.equals(data.index)
    assert_allclose(found["weights"], np.column_stack([1 / own, np.minimum(1 / own, 5)]))
    assert found["truncated"] == (own < 0.2).sum() > 0
    assert found["positivity"]["observed"].tolist() == data.groupby(["arm", "use"]).size().tolist()
    frailty = found["balance"].xs("frailty", level="covariate").abs().max()
    assert frailty["weighted"] < frailty["unweighted"] / 2


def test_a_cell_with_no_events_has_an_interval_and_an_empty_one_has_no_estimate(trial):
    cell = (trial.data["arm"] == 1) & (trial.data["use"] == 2)
    with pytest.warns(jc.EstimationWarning, match="is exactly 0|'dr_risk.1,2.' lies outside"):
        fit = analyse(trial.data.assign(y=trial.data["y"] * ~cell))
    size = fit.diagnostics["weights_by_level"].loc[(1, 2), "effective_size"]
    row = fit.summary().loc["risk[1,2]", ["estimate", "conf_low", "conf_high"]]
    assert_allclose(row, [0, 0, 1 - 0.025 ** (1 / size)])
    assert 0 < fit.summary().loc["risk_ratio[2]", "conf_high"] < 0.1

    with pytest.warns(jc.EstimationWarning) as caught:
        table = analyse(trial.data.assign(use=trial.data["use"].mask(cell, 1))).summary()
    assert any("no estimate of 'risk[1,2]'" in str(warning.message) for warning in caught)
    assert table.loc[["risk[1,2]", "risk_ratio[2]", "dr_risk[1,2]"]].isna().all(axis=None)
    assert np.isfinite(table.loc[["risk[0,2]", "risk_ratio[1]"]]).all(axis=None)


def test_a_mediator_model_without_the_arm_is_warned_of(trial):
    with pytest.warns(jc.EstimationWarning, match="lacks the arm"):
        analyse(trial.data, mediator="use ~ frailty + I(frailty**2) + gel")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mediator": "use ~ arm + y"}, "may not have 'y'"),
        ({"mediator": "arm ~ frailty"}, "three different columns"),
        ({"mediator": "frailty ~ arm", "outcome_model": None}, "Cut a continuous mediator"),
        ({"outcome_model": "y ~ arm + gel"}, "must have the mediator"),
        ({"outcome_model": "gel ~ use"}, "on its left side"),
        ({"truncate": 0.99}, "not a quantile"),
    ],
)
def test_impossible_requests_are_refused(trial, options, message):
    with pytest.raises(ValueError, match=message):
        analyse(trial.data, **options)


def test_a_cap_that_cuts_much_is_warned_of(trial):
    with pytest.warns(jc.EstimationWarning, match="truncate=3 cuts .* of the total weight"):
        analyse(trial.data, truncate=3)


def test_a_level_that_some_subjects_could_hardly_have_is_warned_of(trial):
    """No observed weight is extreme, as none of those subjects has that level."""
    data = trial.data.copy()
    data.loc[data.query("use == 2").index[:3], "frailty"] = 12.0
    with pytest.warns(jc.EstimationWarning, match="seldom has anyone to stand for them"):
        analyse(data)


def test_figures_show_the_diagnostics(trial, fit):
    assert [tick.get_text() for tick in fit.plot_weights().get_xticklabels()] == ["0", "1", "2"]
    assert {tick.get_text() for tick in fit.plot_balance().get_yticklabels()} == {"frailty", "gel"}
    with_level = fit.plot_positivity(1).patches[0].get_data().values
    assert with_level.sum() == (trial.data["use"] == 1).sum()
