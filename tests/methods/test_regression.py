import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxcausal as jc
from tests import support

FAMILIES = ("gaussian", "binomial", "poisson", "multinomial", "ordinal")


def simulate(rows, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, rows))
    eta = 0.3 + 0.7 * x - 0.4 * z
    utilities = np.column_stack([0 * x, eta, -eta]) + rng.gumbel(size=(rows, 3))
    outcomes = {
        "gaussian": eta + rng.normal(size=rows),
        "binomial": (rng.random(rows) < expit(eta)).astype(int),
        "poisson": rng.poisson(np.exp(eta)),
        "multinomial": utilities.argmax(axis=1),
        "ordinal": np.digitize(eta + rng.logistic(size=rows), [0, 1]),
    }
    others = {"w": rng.uniform(0.5, 2, rows), "site": rng.integers(30, size=rows)}
    return pd.DataFrame({"x": x, "z": z} | outcomes | others)


@pytest.fixture(scope="module")
def data():
    return simulate(480)


def fit(data, family="binomial", right="x + z", **options):
    return jc.regression(data, f"{family} ~ {right}", family=family, **options)


@pytest.mark.parametrize(
    ("key", "table", "formula", "family", "cluster"),
    [
        (
            "logit_thornton",
            "thornton_hiv",
            "got ~ C(d_level) + distance_km + age + male",
            "binomial",
            "village",
        ),
        ("multinom_respdis", "respdis", "y ~ trt + visit", "multinomial", "id"),
        ("multinom_respdis_nnet", "respdis", "y ~ trt + visit", "multinomial", None),
        ("propodds_respdis", "respdis", "y ~ trt + visit", "ordinal", "id"),
        (
            "propodds_jobs2",
            "jobs2",
            "job_disc ~ treat + depress1 + econ_hard + sex",
            "ordinal",
            None,
        ),
    ],
)
def test_outside_values(key, table, formula, family, cluster):
    values, data = support.reference(key)["values"], support.outside_table(table)
    data = data.dropna(subset=[cluster] if cluster else [])
    kinds = {"se_model": {"variance": "model"}, "se_hc0": {}, "se_cluster": {"cluster": cluster}}
    for kind in kinds.keys() & values.keys():
        summary = jc.regression(
            data, formula, family=family, missing="drop", **kinds[kind]
        ).summary()
        assert_allclose(summary["estimate"], list(values["coef"].values()), rtol=1e-6)
        assert_allclose(summary["std_error"], list(values[kind].values()), rtol=1e-4)


@pytest.mark.parametrize("family", FAMILIES[:3])
@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
def test_weights_offsets_and_clusters_match_statsmodels(data, family):
    kind = getattr(sm.families, family.capitalize())()
    peer = smf.glm(f"{family} ~ x", data, family=kind, var_weights=data["w"], offset=data["z"])
    groups = {"groups": data["site"], "use_correction": False}
    peer = peer.fit(cov_type="cluster", cov_kwds=groups, tol=1e-13)
    ours = fit(data, family, "x", weights="w", offset="z", cluster="site")
    assert_allclose(ours.estimates, peer.params, rtol=1e-8)
    assert_allclose(ours.vcov(), peer.cov_params(), rtol=1e-6)


def test_model_based_linear_regression_is_ordinary_least_squares(data):
    peer, ours = smf.ols("gaussian ~ x + z", data).fit(), fit(data, "gaussian", variance="model")
    assert_allclose(ours.summary(), np.column_stack([peer.params, peer.bse, peer.conf_int()]))


@pytest.mark.parametrize("family", FAMILIES)
def test_the_simulated_truth_is_recovered(family):
    truths = {"multinomial": [0.3, 0.7, -0.4, -0.3, -0.7, 0.4], "ordinal": [-0.3, 0.7, 0.7, -0.4]}
    summaries = [fit(simulate(480, seed), family).summary() for seed in range(30)]
    scores = [
        (s["estimate"] - truths.get(family, [0.3, 0.7, -0.4])) / s["std_error"] for s in summaries
    ]
    assert np.abs(np.mean(scores, axis=0)).max() < 3.5 / np.sqrt(30)
    assert 0.75 < np.std(scores) < 1.25


@pytest.mark.parametrize("family", FAMILIES)
def test_a_replicate_equals_a_fresh_fit(data, family):
    full, picks = fit(data, family), np.random.default_rng(0).integers(480, size=(4, 480))
    fresh = [fit(data.iloc[rows], family).estimates for rows in picks]
    assert_allclose(full.bootstrap(indices=picks).draws, fresh, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("family", FAMILIES)
def test_row_order_counts_and_units_change_nothing(data, family):
    plain = fit(data, family)
    support.assert_same_fit(fit(data.sample(frac=1, random_state=0), family), plain)
    counted = data.assign(n=1 + (np.arange(480) < 25))
    repeated = counted.loc[counted.index.repeat(counted["n"])]
    support.assert_same_fit(fit(counted, family, counts="n"), fit(repeated, family))
    rescaled = fit(data.assign(x=1e9 * data["x"], z=data["z"] + 2000), family).summary()
    assert_allclose(
        1e9 * rescaled.filter(regex="x$", axis=0),
        plain.summary().filter(regex="x$", axis=0),
        rtol=1e-7,
    )


def with_rare_site(data, family, name, outcomes):
    rare = data.assign(g=np.where(np.arange(480) < 3, name, "b"))
    rare.loc[:2, family] = outcomes
    return rare


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_separation_leaves_the_finite_coefficients_at_their_limits(data, family):
    limit = fit(data[3:], family, "x").summary()
    for name in "ac":  # the separated site as the reference, and not
        with pytest.warns(jc.EstimationWarning, match=rf"{family} ~ x \+ g' has separation.*g\[T"):
            ours = fit(with_rare_site(data, family, name, 0), family, "x + g").summary()
        finite = limit.filter(regex="x$", axis=0) if name == "a" else limit
        assert_allclose(ours.loc[finite.index], finite, rtol=1e-7)
        assert ours.drop(finite.index).isna().all(axis=None)


@pytest.mark.filterwarnings("ignore:The model", "ignore:The estimate or error of 'lost'")
def test_a_separated_fit_has_model_errors_transforms_and_replicates(data):
    data = data.assign(w=1e-9)
    rare, options = with_rare_site(data, "binomial", "a", 1), {"variance": "model", "weights": "w"}
    ours, limit = fit(rare, right="x + g", **options), fit(data[3:], right="x", **options)
    peer = smf.logit("binomial ~ x", data[3:]).fit(disp=0)
    assert_allclose(limit.summary()["std_error"], peer.bse / np.sqrt(1e-9), rtol=1e-6)
    new = ours.transform(lambda e: {"x": e["x"], "lost": e["x"] + e["Intercept"]}).summary()
    assert_allclose(new.loc["x"], limit.summary().loc["x"], rtol=1e-7)
    assert new.loc["lost"].isna().all()
    picks = np.random.default_rng(0).integers(480, size=(2, 480))
    fresh = [fit(data.iloc[rows[rows > 2]], right="x").estimates["x"] for rows in picks]
    assert_allclose(ours.bootstrap(indices=picks).draws["x"], fresh, rtol=1e-6)


def test_complete_separation_has_no_estimate(data):
    with pytest.raises(jc.EstimationError, match=r"separation.*'z'"):
        fit(data.assign(binomial=data["z"] > 0.3))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("far", [1e6, -1e6])
def test_one_far_out_value_is_not_separation(data, family, far):
    odd = data.copy()
    odd.loc[0, ["z", family]] = far, 0
    full, picks = fit(odd, family), np.random.default_rng(0).integers(1, 480, size=(4, 480))
    assert full.summary().notna().all(axis=None)
    if far > 0 and family in ("binomial", "poisson", "ordinal"):  # the row is fitted perfectly
        assert_allclose(full.summary(), fit(data[1:], family).summary(), rtol=1e-6)
    picks[2:, :2] = 0
    fresh = [fit(odd.iloc[rows], family).estimates for rows in picks]
    assert_allclose(full.bootstrap(indices=picks).draws, fresh, rtol=1e-6, atol=1e-8)


def test_a_far_out_row_that_a_resample_contradicts_is_found(data):
    odd = data.assign(z=data["w"])  # of no effect, so that its slope takes either sign
    odd.loc[0, ["z", "binomial"]] = 1e9, 1
    picks = np.random.default_rng(0).integers(480, size=(60, 480))
    assert fit(odd).bootstrap(indices=picks).draws.notna().all(axis=None)


def test_an_ordinal_replicate_that_loses_a_middle_level_merges_its_thresholds(data):
    rare = data.assign(ordinal=np.where(np.arange(480) < 3, 0.5, data["ordinal"]))
    picks = np.random.default_rng(0).integers(3, 480, size=(1, 480))
    fresh = fit(data.iloc[picks[0]], "ordinal").estimates.iloc[[0, 0, 1, 2, 3]]
    assert_allclose(fit(rare, "ordinal").bootstrap(indices=picks).draws.loc[0], fresh, rtol=1e-6)


@pytest.mark.parametrize(
    ("outcome", "family", "remedy"),
    [
        ("gaussian", "binomial", 'family="gaussian"\\.'),
        ("poisson", "binomial", 'family="gaussian".*family="poisson"'),
        ("ordinal", "binomial", 'family="ordinal"'),
        ("text", "binomial", 'family="multinomial"'),
        ("text", "gaussian", 'family="multinomial"'),
        ("gaussian", "poisson", 'family="gaussian"'),
        ("gaussian", "ordinal", 'family="gaussian"'),
        ("binomial", "logistic", 'family="binomial"'),
    ],
)
def test_the_wrong_family_names_the_right_one(data, outcome, family, remedy):
    data = data.assign(text=np.array(["low", "mid", "top"])[data["ordinal"]])
    with pytest.raises(ValueError, match=remedy):
        jc.regression(data, f"{outcome} ~ x", family=family)


def test_rows_and_clusters_of_weight_zero_are_as_if_absent(data):
    kept = data[data["site"] < 6]
    rest = data.drop(kept.index).assign(w=0.0, x=np.nan, z=99.0, ordinal=7)
    with pytest.warns(jc.EstimationWarning, match="only 6 independent units"):
        full, part = (
            fit(rows, "gaussian", "x + rcs(z, 3) + C(ordinal)", weights="w", cluster="site")
            for rows in (pd.concat([rest, kept]), kept)
        )
    support.assert_same_fit(full.small_sample(), part.small_sample())
    assert list(full.units) == list(range(6))
    assert_allclose(full.bootstrap(20).draws, part.bootstrap(20).draws)


def test_aliased_columns_are_dropped_by_name(data):
    with pytest.warns(jc.EstimationWarning, match="'twice', 'one'"):
        wide = fit(data.assign(twice=2 * data["x"], one=1), right="x + z + twice + one")
    support.assert_same_fit(wide, fit(data))


def test_a_replicate_that_loses_a_level_fails_alone(data):
    rare = data.assign(z=np.arange(480) < 4)
    rare.loc[:3, "binomial"] = [0, 1, 0, 1]
    picks = np.tile(np.arange(480), (3, 1))
    picks[1, :4], picks[2, :4] = 9, 0
    full = fit(rare)
    with pytest.warns(jc.EstimationWarning, match="2 of 3 replicates.*vanished level"):
        boot = full.bootstrap(indices=picks)
    assert_allclose(boot.draws.loc[0], full.estimates)
    assert boot.draws.loc[1:].isna().all(axis=None)


def test_data_of_about_the_same_size_compile_nothing(data):
    fit(data).bootstrap(10)
    with support.compilations() as seen:
        fit(simulate(470, seed=1)).bootstrap(300, seed=5).summary(interval="bca")
    assert seen == []


def test_variances_that_cannot_be_trusted_are_warned_of(data):
    with pytest.warns(jc.EstimationWarning, match="only 5 independent units"):
        fit(data.assign(site=data["site"] % 5), cluster="site")
    with pytest.warns(jc.EstimationWarning, match="reads 'w' as precisions"):
        fit(data, weights="w", variance="model")


def test_an_ordinal_outcome_of_numbers_keeps_their_order_as_a_categorical(data):
    jumbled = data.assign(ordinal=pd.Categorical(data["ordinal"], [1, 0, 2]))
    support.assert_same_fit(fit(jumbled, "ordinal"), fit(data, "ordinal"))


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_a_wide_model_searches_in_single_precision_and_answers_in_double(family):
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.normal(size=(900, 8))).add_prefix("x").assign(rare=np.arange(900) < 30)
    wide["y"] = rng.random(900) < 0.4 if family == "binomial" else rng.normal(1e5, 1, 900)
    formula = "y ~ " + " + ".join(wide.columns[:-1])
    full, picks = jc.regression(wide, formula, family=family), rng.integers(900, size=(4, 900))
    picks[3] = rng.integers(30, 900, size=900)  # the rare level vanishes
    with pytest.warns(jc.EstimationWarning, match="1 of 4"):
        draws = full.bootstrap(indices=picks, chunk_size=4).draws
    fresh = [jc.regression(wide.iloc[rows], formula, family=family).estimates for rows in picks[:3]]
    assert full._found.warm_kernel.model.problem.rough is not None
    assert_allclose(draws[:3], fresh, rtol=1e-7, atol=1e-7)
    assert draws.iloc[3].isna().all()
