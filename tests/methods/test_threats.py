"""Confounding and misreporting at one time point."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxcausal as jc
from bench import threatened
from bench.peers.direct import single_time, tilted_inverse
from jaxcausal.frames.formula import without_columns
from tests import support

MEDIATOR, OUTCOME = "use ~ arm + frailty + gel", "y ~ arm * use + frailty + gel"
THREATS = {k: threatened.THREATS[k] for k in ("hidden", "boast")}


def analyse(data, mediator=MEDIATOR, outcome_model=OUTCOME, **options):
    options |= {"mediator": mediator, "outcome_model": outcome_model}
    return jc.direct_effect(data, outcome="y", arm="arm", **options)


def at(fit, **values):
    return fit.sensitivity(**values).table.set_index("term")


@pytest.fixture(scope="module")
def data():
    return jc.simulate.mediated_trial().data


@pytest.fixture(scope="module")
def fit(data):
    return analyse(data).allowing(**THREATS)


def test_threats_add_up_and_match_statsmodels(data, fit):
    expected = single_time(data, MEDIATOR, OUTCOME, confounding=-0.4, cells={(1, 0): 1.5})
    for prefix in ("", "gcomp_", "dr_"):
        absent, reported = (f"{prefix}risk[0,{level}]" for level in (0, 1))
        expected[reported] = (expected[reported] - 0.2 * expected[absent]) / 0.8
    table = at(fit, confounding=-0.4, hidden=1.5, boast=0.2)
    assert_allclose(table["estimate"][expected.index], expected, rtol=1e-8)


def test_allowing_changes_nothing_and_compiles_nothing_until_a_parameter_moves(data):
    plain = analyse(data)
    draws = plain.bootstrap(8).draws
    with support.compilations() as compiled:
        fit = plain.allowing(**THREATS)
        support.assert_same_fit(fit, plain, rtol=0)
        assert fit.bootstrap(8).draws.equals(draws)
        fit.sensitivity(truncate=[5, 10])
    assert compiled == []
    assert fit._analysis.kernel.function.allowance.tilts == {}
    assert type(fit) is type(plain)
    assert fit.assumptions == {"confounding": 0, "truncate": np.inf, "hidden": 0, "boast": 0}
    assert list(plain.assumptions) == ["confounding", "truncate"]
    assert_allclose(at(fit, hidden=0, boast=0)[plain.summary().columns], plain.summary())


def test_slopes_and_influence_match_differences(data, fit):
    support.assert_slopes_match_differences(fit, "hidden", 0.0)
    support.assert_slopes_match_differences(fit, "boast", 0.2)
    support.assert_influence_matches_differences(analyse(data, confounding=1.5))
    risks = fit.estimates[["risk[0,0]", "risk[0,1]"]]
    assert_allclose(at(fit, boast=0)["slope"]["risk[0,1]"], risks.diff().iloc[1])


def test_the_estimator_and_a_transform_read_the_threats(fit):
    expected, ones = at(fit, hidden=0.7, boast=0.1), np.ones(len(fit.units))
    with jax.enable_x64():
        value, slope = jax.value_and_grad(
            lambda x: fit.estimator(ones, {"hidden": x, "boast": 0.1})[0]["risk_ratio[0]"]
        )(0.7)
    assert_allclose([value, slope], expected.loc["risk_ratio[0]", ["estimate", "slope"]])

    def logged(terms):
        return {"log": jnp.log(terms["risk_ratio[0]"])}

    late = fit.transform(logged).allowing(again=THREATS["hidden"])
    assert_allclose(at(late, hidden=0.3, again=0.4)["estimate"], np.log(value))


def test_the_worst_case_of_eight_threats_is_the_corner_that_their_signs_give(data):
    cells = {f"{a}{c}": {"arm": a, "level": c} for a, c in np.ndindex(2, 2)}
    threats = {f"{k}{n}": jc.Confounding("use", **c) for k in "uv" for n, c in cells.items()}
    fit = analyse(data, outcome_model=None).allowing(**threats)
    box = {name: (-0.5, 0.5 if name[0] == "u" else 0.25) for name in threats}
    extremes = fit.worst_case("risk_ratio[0]", **box)["estimate"]
    corners = [at(fit, u10=top, u00=bottom) for top, bottom in ((-1, 0.75), (0.75, -1))]
    assert_allclose(extremes, [corner["estimate"]["risk_ratio[0]"] for corner in corners])


def test_one_cell_can_undo_a_confounder_that_all_cells_alike_cannot():
    rng, size = np.random.default_rng(0), 40_000
    hidden, arm = rng.integers(2, size=(2, size))
    use = rng.binomial(1, np.where(arm == 1, 0.3 + 0.4 * hidden, 0.5))
    data = pd.DataFrame({"arm": arm, "use": use, "y": rng.binomial(1, 0.03 + 0.09 * hidden)})
    fit = analyse(data, "use ~ arm", None).allowing(**THREATS)
    # The risk is 0.093 in arm 1's users and 0.057 in its non-users, and use has no effect.
    table = at(fit, hidden=np.log(0.093 / 0.907 * 0.943 / 0.057)).loc["risk_ratio[0]"]
    assert fit.summary()["conf_high"]["risk_ratio[0]"] < 0.9
    assert table["conf_low"] < 1 < table["conf_high"]
    assert 0.3 < fit.tipping_point("risk_ratio[0]", "hidden") < 0.8

    # With no covariates the ends of the curve are the no-assumption bounds themselves.
    treated = data[data["arm"] == 1]
    low = (treated["y"] * (1 - treated["use"])).mean()
    ends = at(fit, hidden=[-40, 40])["estimate"]["risk[1,0]"]
    assert_allclose(ends, [low, low + treated["use"].mean()], rtol=1e-9)


def test_risks_rise_with_confounding_and_keep_within_the_no_assumption_bounds(data, fit):
    table = at(fit, confounding=[-30, -6, -2, 0, 2, 6, 30])
    weights = fit.diagnostics["weights"]["raw"]
    for (arm, level), cell in data.groupby(["arm", "use"]):
        risks, total = table["estimate"][f"risk[{arm},{level}]"], weights[cell.index].sum()
        assert (np.diff(risks) > 0).all()
        assert cell["y"].sum() / total <= risks.min()
        assert risks.max() <= 1 - (1 - cell["y"]).sum() / total


@pytest.mark.parametrize("mediator", [MEDIATOR, "use ~ 0 + arm + frailty + gel"])
def test_the_outcomes_origin_and_unit_do_not_matter(mediator):
    data = jc.simulate.mediated_trial(outcome="continuous").data
    gammas = np.array([-4, 0.5, 4])
    usual = at(analyse(data, mediator), confounding=gammas)
    moved = at(analyse(data.assign(y=1e4 + 50 * data["y"]), mediator), confounding=gammas / 50)
    for term in ("risk[1,0]", "dr_risk[0,1]"):
        assert np.isfinite(usual["estimate"][term]).all()
        assert_allclose((moved["estimate"][term] - 1e4) / 50, usual["estimate"][term], rtol=1e-8)
        assert_allclose(moved["std_error"][term] / 50, usual["std_error"][term], rtol=1e-6)


def test_a_replicate_is_a_fresh_fit_and_counts_are_repeated_rows(data, fit):
    picks = np.random.default_rng(0).integers(len(data), size=(1, len(data)))
    grids = {"hidden": [-8, 1, 8], "boast": 0.1}
    drawn = fit.sensitivity(**grids).bootstrap(indices=picks)._replicates.draws[0].ravel()
    fresh = at(analyse(support.resampled(data, fit, picks[0])).allowing(**THREATS), **grids)
    assert_allclose(drawn, fresh["estimate"], rtol=1e-6, atol=1e-8)
    counted = data.assign(n=np.bincount(picks[0], minlength=len(data))).query("n > 0")
    assert_allclose(at(analyse(counted, counts="n").allowing(**THREATS), **grids), fresh, atol=1e-9)


def test_a_refuted_share_is_nan_and_replicates_beyond_it_stay_in_the_interval(fit):
    limit = fit.estimates["mediator_ratio[0,1]"]
    with pytest.warns(jc.EstimationWarning, match="The data refute the misreporting"):
        curve = fit.sensitivity(boast=[limit - 0.01, limit + 0.01, 1])
    table = curve.table.set_index("term")
    assert list(table["estimate"]["risk[0,1]"].isna()) == [False, True, True]
    assert_allclose(table["std_error"]["risk[0,0]"], fit.summary()["std_error"]["risk[0,0]"])
    band = curve.bootstrap(200)
    assert band.failed == 0
    assert band.table.set_index("term")["conf_low"]["risk[0,1]"].iloc[0] < 1e-6


def test_calibration_is_a_refit_without_the_covariate(data, fit):
    term = "dr_risk[1,0]"
    table = fit.calibrate(term, "hidden", {"frail": "frailty", "both": ["frailty", "gel"]})
    refits = [analyse(data, f"use ~ arm{x}", f"y ~ arm * use{x}") for x in (" + gel", "")]
    assert_allclose(table["estimate"], [refit.estimates[term] for refit in refits], rtol=1e-8)
    reached, opposite = (at(fit, hidden=table[k])["estimate"][term] for k in table.columns[1:])
    assert_allclose(reached, table["estimate"], rtol=1e-6)
    odds = fit.estimates[term] / (1 - fit.estimates[term])
    assert_allclose(reached / (1 - reached) * opposite / (1 - opposite), odds**2, rtol=1e-6)
    # The frail use more and have more events, so a hidden trait like frailty is positive.
    assert table["opposite_hidden"]["frail"] > 0.2

    ax = fit.sensitivity(hidden=np.linspace(-2, 2, 5)).plot(term, marks=table.loc[["frail"]])
    assert_allclose(sorted(t.get_position()[0] for t in ax.texts), sorted(table.iloc[0, 1:]))
    with pytest.warns(jc.EstimationWarning, match="No value of hidden moves"):
        assert fit.calibrate("risk[0,0]", "hidden")["hidden"].isna().all()
    with pytest.raises(ValueError, match=r"only a jc\.Confounding"):
        fit.calibrate(term, "boast")


def test_leaving_a_column_out_keeps_every_other_term(data):
    data = data.assign(**{"odd name": data["frailty"] ** 3, "site": np.arange(len(data)) % 3})
    rest = "`odd name` + {frailty ** 2} + C(site):arm + I(site.map({0: 1, 1: 5, 2: 6}) * frailty)"
    reduced = without_columns(f"y ~ {rest} + gel * frailty + np.exp(gel * arm)", ["gel"])
    fits = [jc.regression(data, text) for text in (reduced, f"y ~ {rest} + frailty")]
    assert_allclose(*(np.sort(fit.estimates) for fit in fits))


def test_leaving_out_a_factor_of_cells_keeps_the_other():
    assert without_columns("y ~ 0 + C(arm):C(site) + age", ["site"]) == "y ~ 1 + `age` + C(arm)"


@pytest.mark.filterwarnings("ignore::jaxcausal.EstimationWarning")
def test_the_limit_of_a_risk_with_no_events_follows_the_threats(data):
    spared = (data["arm"] == 0) | (data["use"] == 0)
    fit = analyse(data.assign(y=data["y"] * ~spared)).allowing(**THREATS)
    usual, moved = fit.summary()["conf_high"], at(fit, hidden=3, boast=0.5)["conf_high"]
    odds = usual["risk[1,0]"] / (1 - usual["risk[1,0]"]) * np.exp(3)
    assert_allclose(moved["risk[1,0]"], odds / (1 + odds))
    assert_allclose(moved["risk[0,1]"], 2 * usual["risk[0,1]"])
    assert moved["mediator_ratio[1,1]"] == np.inf
    assert moved[["risk[0,0]", "itt_risk[0]"]].equals(usual[["risk[0,0]", "itt_risk[0]"]])


def test_the_searches_reach_as_far_for_an_outcome_in_small_units():
    data = jc.simulate.mediated_trial(outcome="continuous").data
    usual, small = (analyse(data.assign(y=data["y"] * unit)) for unit in (1, 1e-3))
    null = at(usual, confounding=0.8)["estimate"]["risk[1,0]"]
    assert_allclose(small.tipping_point("risk[1,0]", "confounding", null=null * 1e-3), 800)
    marks = [fit.calibrate("risk[1,0]", "confounding", "gel") for fit in (usual, small)]
    assert_allclose(marks[1]["confounding"], 1e3 * marks[0]["confounding"], rtol=1e-5)


@pytest.fixture(scope="module")
def cohort():
    return threatened.cohort(3000, 0, hidden=0.25, loss=0.25)[0]


@pytest.mark.parametrize("population", ["all", "treated", "overlap"])
def test_a_treatments_weights_match_statsmodels(cohort, population):
    fit = threatened.in_cohort(cohort, method="ipw", population=population).allowing(
        hidden=jc.Confounding("treated"), loss=jc.Confounding("y", arm=1)
    )
    data = cohort.assign(seen=cohort["y"].notna() * 1)
    treated, seen = (
        smf.logit(formula, data).fit(disp=0, tol=1e-12)
        for formula in ("treated ~ age + poor", "seen ~ treated + age + poor")
    )
    p, means = treated.predict(), []
    for level in (0, 1):
        rows = ((data["treated"] == level) & (data["seen"] == 1)).to_numpy()
        y, own = data["y"][rows].to_numpy() - 50, (p if level else 1 - p)[rows]
        staying = seen.predict()[rows]
        followed = tilted_inverse(staying, seen.model.exog[rows], y, -0.2 * level)
        inverse = tilted_inverse(own, treated.model.exog[rows], y, 0.3, followed * staying)
        if population == "treated":
            inverse = np.ones(len(y)) if level else inverse - 1
        inverse *= own * (1 - own) if population == "overlap" else 1
        means.append(50 + np.average(y, weights=inverse * followed))
    assert_allclose(at(fit, hidden=0.3, loss=-0.2)["estimate"][:2], means, rtol=1e-9)


@pytest.mark.parametrize(
    ("method", "size", "threat"),
    [
        ("aipw", {"hidden": 0.25}, jc.Confounding("treated", level=0)),
        ("tmle", {"loss": 0.25}, jc.Confounding("y")),
    ],
)
def test_doubly_robust_curves_pass_through_the_truth(method, size, threat):
    data, truth = threatened.cohort(20_000, 1, **size)
    fit = threatened.in_cohort(data, method=method).allowing(threat=threat)
    table = at(fit, threat=0.25).loc[truth.index]
    assert (abs(table["estimate"] - truth) < 3 * table["std_error"]).all()
    assert truth["mean[0]"] - fit.estimates["mean[0]"] > 5 * table["std_error"]["mean[0]"]


def test_confounding_with_heavy_informative_missingness_gives_a_populations_exact_risk():
    rows = []
    for x, y in np.ndindex(2, 2):
        share, untreated = [0.7 - 0.1 * x, 0.3 + 0.1 * x][y] / 2, expit(0.4 * x + 1.5 * y - 0.3)
        treated, leaves = share * (1 - untreated), expit(0.2 * x + 1.5 * y - 1)
        rows += [(x, 1, y, treated * (1 - leaves)), (x, 1, np.nan, treated * leaves)]
        rows += [(x, 0, other, share * untreated / 3) for other in (0, 1, np.nan)]
    table = pd.DataFrame(rows, columns=["x", "a", "y", "n"]).eval("n = (n * 1e8) // 1")
    models = {"outcome_model": "y ~ a * x", "observed": "a * x", "method": "aipw"}
    fit = jc.treatment_effect(table, "y", "a ~ x", counts="n", **models)
    fit = fit.allowing(hidden=jc.Confounding("a", level=1), loss=jc.Confounding("y", arm=1))
    assert_allclose(at(fit, hidden=1.5, loss=1.5)["estimate"]["mean[1]"], 0.35, rtol=1e-6)


def test_a_treatments_misreporting_and_calibration(cohort):
    threats = {"boast": jc.Misreporting("treated"), "loss": jc.Confounding("y")}
    fit = threatened.in_cohort(cohort, by="poor").allowing(**threats)
    differences = fit.estimates.filter(like="difference")
    assert_allclose(at(fit, boast=0.2)["estimate"][differences.index], differences / 0.8)
    models = {"outcome_model": "y ~ treated + poor", "observed": "treated + poor"}
    refit = threatened.in_cohort(cohort, by="poor", **models)
    table = fit.calibrate("mean[0]", "loss", ["age"])
    assert_allclose(table["estimate"], refit.estimates["mean[0]"], rtol=1e-10)
    with pytest.raises(ValueError, match="g-computation has none"):
        threatened.in_cohort(cohort, method="gcomp").allowing(**threats)


@pytest.mark.parametrize(
    ("threats", "error", "message"),
    [
        ({"hidden": jc.Confounding("use")}, ValueError, "already has"),
        ({"slope": jc.Confounding("use")}, ValueError, "cannot be named"),
        ({"other": "use"}, TypeError, "must be a jc.Confounding"),
        ({"other": jc.Confounding("used")}, ValueError, "Did you mean 'use'"),
        ({"other": jc.Confounding("use", level=2)}, ValueError, "level=2 is not known"),
        ({"other": jc.Misreporting("use", arm="active")}, ValueError, "arm='active' is not known"),
    ],
)
def test_bad_threats_are_refused(fit, threats, error, message):
    with pytest.raises(error, match=message):
        fit.allowing(**threats)


def test_other_estimators_say_that_they_cannot_allow_for_threats(data):
    with pytest.raises(TypeError, match="weight by a treatment"):
        jc.regression(data, "y ~ use").allowing(**THREATS)
