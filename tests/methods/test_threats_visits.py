"""Confounding, dropout and misreporting over visits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jaxcausal as jc
from bench import threatened
from bench.peers.direct import TERMS, Mira, tilted_inverse
from bench.speed.direct import analyse
from jaxcausal.inference.sensitivity import calibration
from tests import support

REGIMES = {**threatened.REGIMES, "late": {"use": [0, 1, 1]}}
SIZES = {"hidden": 1.2, "loss": 1.0, "boast": 0.25}


def fitted(data, **options):
    fit = threatened.over_visits(data, regimes=REGIMES, **options)
    return fit.allowing(**threatened.THREATS)


def at(fit, **values):
    return fit.sensitivity(**values).table.set_index("term")


@pytest.fixture(scope="module")
def data():
    return threatened.trial(2000, 0, **SIZES)[0]


@pytest.fixture(scope="module")
def fit(data):
    return fitted(data)


def plain(data, hidden=0, loss=0, boast=0, use="age + sore + before"):
    """The risks by statsmodels, with the threats of `threatened.THREATS`."""
    data = data.sort_values(["subject", "visit"], ignore_index=True)
    data["before"] = data.groupby("subject")["use"].shift(fill_value=0)
    factor, seen = pd.Series(1.0, data.index), data["stayed"] == 1

    def own(formula, rows):
        model = smf.logit(formula, rows).fit(disp=0, tol=1e-12)
        p = np.where(model.model.endog == 1, model.predict(), 1 - model.predict())
        return pd.Series(p, rows.index), pd.DataFrame(model.model.exog, rows.index)

    def inverse(formula, rows, cells, gamma):
        p, x = own(formula, rows)
        weights = 1 / p
        for cell in (rows.index[mask[rows.index]] for mask in cells):
            if len(cell):
                given = (v.to_numpy() for v in (p[cell], x.loc[cell], data["y"][cell]))
                weights[cell] = tilted_inverse(*given, gamma)
        return weights

    for _, rows in data.groupby("arm"):
        doubted = [seen & (data["arm"] == 1) & (data["use"] == 0)]
        weights = inverse(f"use ~ {use}", rows, doubted, hidden)
        factor[rows.index] = weights * own("use ~ before", rows)[0]
    stayers = [seen & (data["arm"] == arm) for arm in (0, 1)]
    factor *= inverse("stayed ~ arm + age + sore + use", data, stayers, loss)
    data["weight"] = (factor * own("stayed ~ 1", data)[0]).groupby(data["subject"]).cumprod()

    risks = {}
    for arm, rows in data[seen].groupby("arm"):
        options = {"family": sm.families.Binomial(), "var_weights": rows["weight"]}
        model = smf.glm("y ~ C(visit) + use * before", rows, **options).fit(tol=1e-12)
        for name, plan in REGIMES.items():
            use = np.broadcast_to(plan["use"], 3)
            world = pd.DataFrame({"visit": [1, 2, 3], "use": use, "before": [0, *use[:2]]})
            share = boast * (arm == 0) * use
            hazards = model.predict(world) - share * model.predict(world.assign(use=0))
            risks[f"risk[{arm},{name}]"] = 1 - np.prod(1 - hazards / (1 - share))
    return pd.Series(risks)


@pytest.mark.parametrize("sizes", [SIZES, {"hidden": -3.0, "loss": -0.5, "boast": 0.0}])
def test_all_three_threats_match_statsmodels(data, fit, sizes):
    expected = plain(data, **sizes)
    assert_allclose(at(fit, **sizes)["estimate"][expected.index], expected, rtol=1e-7)


def test_slopes_match_differences(fit):
    for name, step in zip(SIZES, np.eye(3) * 1e-5, strict=True):
        near = [dict(zip(SIZES, [*SIZES.values()] + k * step, strict=True)) for k in (-1, 1)]
        below, above = (at(fit, **values)["estimate"] for values in near)
        slope = at(fit, **{name: SIZES[name]} | SIZES)["slope"]
        assert slope.abs().max() > 0.01
        assert_allclose(slope, (above - below) / 2e-5, rtol=1e-5, atol=1e-8)


def test_a_replicate_is_a_fresh_fit_and_its_spread_is_the_standard_error(data, fit):
    picks = np.random.default_rng(0).integers(2000, size=(200, 2000))
    grids = SIZES | {"hidden": [1.2, 9.0]}
    curve = fit.sensitivity(**grids)
    band = curve.bootstrap(indices=picks)
    fresh = fitted(support.resampled(data, fit, picks[0], "subject")).sensitivity(**grids)
    assert band.failed == 0
    assert_allclose(band._replicates.draws[0].ravel(), fresh.table["estimate"], atol=1e-6)
    risks = curve.table["term"].str.startswith("risk[") & (curve.table["hidden"] == 1.2)
    assert_allclose(band.table["std_error"][risks], curve.table["std_error"][risks], rtol=0.16)


def test_the_curve_passes_through_the_truth():
    data, truth = threatened.trial(30_000, 1, lasting=False, **SIZES)
    fit = fitted(data)
    table = at(fit, **SIZES).loc[truth.index]
    assert (abs(table["estimate"] - truth) < 3 * table["std_error"]).all()
    for name, term in zip(SIZES, ["risk[1,never]", "risk[0,never]", "risk[0,always]"], strict=True):
        ignoring = at(fit, **SIZES | {name: 0.0}).loc[term]
        assert abs(ignoring["estimate"] - truth[term]) > 3 * ignoring["std_error"]


def test_row_order_and_the_outcomes_code_at_dropout_do_not_matter(data, fit):
    other = fitted(data.fillna({"y": 0}).sample(frac=1, random_state=0))
    assert_allclose(at(other, **SIZES), at(fit, **SIZES), rtol=1e-7, atol=1e-10)


def test_a_refuted_share_loses_only_the_regimes_that_report_use(fit):
    with pytest.warns(jc.EstimationWarning, match="refute.*2 of 3 points, from boast=0.9"):
        table = fit.sensitivity(**SIZES | {"boast": [0.25, 0.9, 1.0]}).table
    risks = table[table["term"].str.startswith("risk[")].pivot(index="boast", columns="term")
    lost = risks["estimate"].isna()
    assert not lost.loc[0.25].any()
    for share in (0.9, 1.0):
        assert set(lost.columns[lost.loc[share]]) == {"risk[0,always]", "risk[0,late]"}
    assert risks["std_error"].isna().equals(lost)


def test_the_risks_by_visit_allow_for_the_same(fit):
    by_visit = at(fit.by_visit(), **SIZES)
    assert_allclose(by_visit.loc["risk[0,late,3]"], at(fit, **SIZES).loc["risk[0,late]"])
    # Until the regime reports any use, misreporting cannot touch it.
    assert_allclose(by_visit.loc["risk[0,late,1]"], by_visit.loc["risk[0,never,1]"])


def test_calibration_is_a_refit_without_the_covariate(data, fit):
    term = "risk[1,never]"
    table = fit.calibrate(term, "hidden")
    assert list(table.index) == ["age", "sore"]
    refits = [plain(data, use=f"{other} + before")[term] for other in ("sore", "age")]
    assert_allclose(table["estimate"], refits, rtol=1e-7)
    reached = at(fit, hidden=table["hidden"])["estimate"][term]
    assert_allclose(reached, table["estimate"], rtol=1e-6)

    adjusted = fitted(data, hazard="C(visit) + use * lag(use) + I(age > 0)")
    without = calibration._without(adjusted._analysis, "use", ["age"])
    assert_allclose(without[adjusted.estimates.index.get_loc(term)], refits[0], rtol=1e-7)


def test_a_covariate_leaves_a_models_groups_too():
    model = jc.HazardModel("y ~ use", by=["arm", "old"])._parse()
    assert model.without(["old"]).by == ("arm",)
    assert model.without(["age"]) is model


@pytest.mark.filterwarnings("ignore::jaxcausal.EstimationWarning")
def test_sparse_models_by_arm_and_visit_match_statsmodels():
    data = jc.simulate.mira(4000, visits=2, seed=2).data
    fit = analyse(data).allowing(hidden=jc.Confounding("condom"))
    assert fit.diagnostics["models"]["separated"].map(len).sum() > 0
    gammas, cells, peer = [-1.0, 2.0], list(np.ndindex(2, 2)), Mira(data)
    curve = fit.sensitivity(hidden=gammas)
    estimates = curve.table.pivot(index="hidden", columns="term", values="estimate")[TERMS]
    assert_allclose(estimates, peer.curve(gammas, cells=cells), rtol=1e-6)
    support.assert_slopes_match_differences(fit, "hidden", 1.0)

    picks = np.random.default_rng(0).integers(4000, size=(1, 4000))
    draws = curve.bootstrap(indices=picks)._replicates.draws[0]
    places = fit.estimates.index.get_indexer(TERMS)
    assert_allclose(draws[:, places], peer.curve(gammas, picks[0], cells=cells), rtol=1e-5)


@pytest.mark.parametrize(
    ("threat", "message"),
    [
        (jc.Confounding("sore"), "has none"),
        (jc.Confounding("stayed", level=0), "has an outcome"),
        (jc.Confounding("use", arm=2), "arm=2 is not known"),
        (jc.Misreporting("stayed"), "one column only"),
    ],
)
def test_threats_that_cannot_act_are_refused(fit, threat, message):
    with pytest.raises(ValueError, match=message):
        fit.allowing(other=threat)


@pytest.mark.filterwarnings("ignore::jaxcausal.EstimationWarning")
def test_misreporting_needs_the_present_value_in_the_hazard_model(data):
    fit = threatened.over_visits(data, hazard="C(visit) + lag(use)")
    with pytest.raises(ValueError, match="does not read its present value"):
        fit.allowing(boast=jc.Misreporting("use"))
    with pytest.raises(ValueError, match="that the regimes set"):
        fit.allowing(boast=jc.Misreporting("stayed"))
