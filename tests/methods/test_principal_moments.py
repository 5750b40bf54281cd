"""Section 3's moments, and the saturated likelihood that must agree with them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

import jaxcausal as jc
from tests.support import assert_same_fit, outside_table, reference

ROLES = {"factor": "d", "exposure": "e", "outcome": "y", "censored": "c"}
SHARES = [0.3, 0.2, 0.4, 0.1]
# Unexposed and exposed, by stratum.
RISKS = np.array([[0.1, 0.3, 0.5, np.nan], [np.nan, 0.2, 0.4, 0.6]])
UNCENSORED = np.array([[0.9, 0.7, 0.6, np.nan], [np.nan, 0.8, 0.5, 0.9]])
THEIRS = {
    "share": "share",
    "p_observed_exposed": "uncensored_exposed",
    "p_observed_unexposed": "uncensored_unexposed",
    "y_exposed": "risk_exposed",
    "y_unexposed": "risk_unexposed",
}


def population(shares=SHARES, uncensored=UNCENSORED):
    """The expected counts at three levels of unequal size."""
    rows = []
    for d, size in enumerate((10_000, 30_000, 20_000), 1):
        for s, share in enumerate(shares):
            risk, seen = RISKS[int(s >= d), s], uncensored[int(s >= d), s]
            for y, chance in ((0, seen * (1 - risk)), (1, seen * risk), (np.nan, 1 - seen)):
                rows.append((d, s >= d, y, np.isnan(y), round(size * share * chance)))
    table = pd.DataFrame(rows, columns=[*"deyc", "n"])
    return table.groupby([*"deyc"], dropna=False, as_index=False).sum()


def outside(name):
    if name.startswith("illinois"):
        data = outside_table("illinois_wellness")
        y = data[f"{name.split('_')[1]}_0717"]
        return pd.DataFrame({"d": 2 - data["treat"], "e": data["hra_c_yr1"], "y": y, "c": y.isna()})
    data = outside_table("thornton_hiv")
    d = data["d_level"] if name.endswith("4level") else 1 + (data["d_level"] == 4)
    return pd.DataFrame({"d": d, "e": data["got"], "y": data["anycond"], "c": data["censored"]})


def assert_same_odds_ratio(fit, term, moments, stratum):
    names = [f"risk_exposed[{stratum}]", f"risk_unexposed[{stratum}]"]
    risks = moments.estimates[names].to_numpy()
    ratio, slopes = np.exp(logit(risks) @ [1, -1]), [1, -1] / (risks * (1 - risks))
    error = ratio * np.sqrt(slopes @ moments.vcov().loc[names, names].to_numpy() @ slopes)
    assert_allclose(fit.summary().loc[term, ["estimate", "std_error"]], [ratio, error], rtol=1e-7)


@pytest.fixture(scope="module")
def moments():
    return jc.principal_moments(population(), **ROLES, counts="n")


@pytest.mark.parametrize(
    "name", ["illinois_active", "illinois_chronic", "thornton_2level", "thornton_4level"]
)
def test_moments_match_r(name):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        table = jc.principal_moments(outside(name), **ROLES).summary()
    for entry in reference(f"principal_{name}")["values"]:
        for key, kind in THEIRS.items():
            ours = table.loc[f"{kind}[{entry['stratum']}]", ["estimate", "std_error"]]
            assert_allclose(ours, [entry[key]["est"], entry[key]["se_hc0"]], rtol=1e-9)
    outside_range = any("'risk_exposed[2]' lies outside [0, 1]" in str(w.message) for w in said)
    assert outside_range == name.endswith("4level")


def test_moments_recover_a_population_exactly(moments):
    truth = {f"share[{s}]": share for s, share in enumerate(SHARES)}
    for e, name in enumerate(("unexposed", "exposed")):
        for s in range(e, e + 3):
            truth |= {f"risk_{name}[{s}]": RISKS[e, s], f"uncensored_{name}[{s}]": UNCENSORED[e, s]}
    truth |= {"risk_difference[1]": -0.1, "risk_difference[2]": -0.1}
    assert set(truth) == set(moments.estimates.index)
    assert_allclose(moments.estimates[list(truth)], list(truth.values()))
    z = moments.diagnostics["monotonicity"].loc[1, "z"]
    assert_allclose(z, 0.2 / np.sqrt(0.7 * 0.3 / 10_000 + 0.5 * 0.5 / 30_000))


def test_the_factor_may_run_either_way_or_be_labels(moments):
    table = population()
    turned = table.assign(d=-table["d"])
    assert_same_fit(jc.principal_moments(turned, **ROLES, counts="n", encourages="high"), moments)
    named = table.assign(d=table["d"].map({1: "near", 2: "middle", 3: "far"}))
    order = {"d": ("near", "middle", "far")}
    assert_same_fit(jc.principal_moments(named, **ROLES, counts="n", levels=order), moments)
    with pytest.raises(jc.DataError, match="no order"):
        jc.principal_moments(named, **ROLES, counts="n")
    with pytest.warns(jc.EstimationWarning, match="against monotonicity.*check encourages="):
        jc.principal_moments(turned, **ROLES, counts="n")


def test_a_risk_of_zero_gets_an_exact_limit():
    table = population()
    table = table[~((table["d"] == 3) & table["e"] & (table["y"] == 1))]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.EstimationWarning)
        row = jc.principal_moments(table, **ROLES, counts="n").summary().loc["risk_exposed[3]"]
    assert_allclose(row[["estimate", "conf_low", "conf_high"]], [0, 0, 1 - 0.025 ** (1 / 720)])


def test_a_categorical_of_numbers_is_ordered_by_its_numbers(moments):
    table = population()
    mixed = table.assign(d=pd.Categorical(table["d"], [2, 3, 1]))
    assert_same_fit(jc.principal_moments(mixed, **ROLES, counts="n"), moments)


def test_few_events_are_warned_of():
    table = population()
    table.loc[(table["d"] < 3) & ~table["e"] & (table["y"] == 1), "n"] = [0, 4]
    with pytest.warns(jc.EstimationWarning) as said:
        jc.principal_moments(table, **ROLES, counts="n")
    assert any("stratum 1 rest on as few as 4 events" in str(each.message) for each in said)


def test_an_event_in_a_censored_row_is_refused():
    with pytest.raises(jc.DataError, match="events where 'c' is 1"):
        jc.principal_moments(population().fillna(1), **ROLES, counts="n")


def test_the_saturated_likelihood_gives_the_moments_at_three_levels(moments):
    fit = jc.longitudinal_principal_effect(population(), **ROLES, counts="n", strata="saturated")
    for stratum in (1, 2):
        assert_same_odds_ratio(fit, f"odds_ratio[{stratum}]", moments, stratum)
    ours = fit.by_stratum().summary()[["estimate", "std_error"]]
    assert len(ours) == 10
    assert_allclose(ours, moments.summary().loc[ours.index, ours.columns], rtol=1e-7)
    with pytest.raises(ValueError, match="name one"):
        fit.profile_interval()
    with pytest.raises(ValueError, match="strata='linear'"):
        jc.principal_joint_region(fit, "b")


def test_the_saturated_likelihood_gives_the_moments_on_real_data():
    data = outside("thornton_2level")
    fit = jc.longitudinal_principal_effect(data, **ROLES, strata="categorical")
    assert_same_odds_ratio(fit, "odds_ratio", jc.principal_moments(data, **ROLES), 1)


def test_an_empty_stratum_and_no_censoring_are_ordinary():
    table = population([0.4, 0.6, 0, 0], np.ones((2, 4))).query("d < 3")
    fit = jc.longitudinal_principal_effect(table, **ROLES, counts="n")
    assert fit.diagnostics["empty_strata"] == [2]
    assert not fit.estimates.index.str.startswith("censoring").any()
    assert_allclose(fit.estimates["stratum:threshold[1]"], logit(0.6))
    assert_same_odds_ratio(fit, "odds_ratio", jc.principal_moments(table, **ROLES, counts="n"), 1)
