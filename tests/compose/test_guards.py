"""Slips in a user's function, missing values, and the warnings that our own methods give."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxcausal as jc
from tests.support import assert_same_fit


def simulated(size=64):
    """64 rows need no padding, so only the weights can show a slip."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=size)
    columns = {"x": x, "a": rng.binomial(1, expit(x)), "y": x + rng.normal(size=size)}
    return pd.DataFrame(columns).assign(seen=np.arange(size) % 5 > 0)


TREATMENT = {"a": jc.Glm("a ~ x")}


@pytest.mark.parametrize(
    "slip",
    [
        lambda s: s["y"].mean(),
        lambda s: s.sum(s["y"]) / len(s["y"]),
        lambda s: s.mean(s["y"], weights=s.weights),
        lambda s: s.mean(s["y"] / s["y"].max()),
        lambda s: s["y"] @ (s.weights > 0) / s.sum(1),
        lambda s: s.mean(s["y"] * (jnp.arange(len(s["y"])) % 2)),
        lambda s: s.fit("a").mean.mean(),
        lambda s: s.fit("a", offset=s["y"] - s["y"].mean()).coefficients[0],
    ],
)
def test_a_function_that_ignores_the_weights_is_refused(slip):
    with pytest.raises(ValueError, match=r"s\.mean\(x\)"):
        jc.estimate(simulated(), lambda s: {"term": slip(s)}, models=TREATMENT)


def test_a_slip_does_not_hide_behind_an_assumption_of_zero():
    with pytest.raises(ValueError, match=r"s\.mean\(x\)"):
        jc.estimate(
            simulated(), lambda s, d: {"m": s.mean(s["y"]) - d * s["y"].std()}, assumptions={"d": 0}
        )


def test_a_function_may_work_within_clusters():
    def mean_of_means(s):
        who = s["id"].astype(int)
        rows = jnp.zeros(64).at[who].add(s.weights > 0)
        return {"m": s.mean(s["y"], weights=1 / jnp.maximum(rows[who], 1))}

    data = simulated().assign(id=(np.arange(64) ** 0.8).astype(int))
    means = data.groupby("id")["y"].mean()
    table = jc.estimate(data, mean_of_means, cluster="id").summary()
    assert_allclose(table.iloc[0, :2], [means.mean(), means.sem(ddof=0)])
    with pytest.raises(ValueError, match=r"s\.mean\(x\)"):
        jc.estimate(data, lambda s: {"m": s.mean(s["y"], weights=s.weights)}, cluster="id")


def test_a_sum_has_the_error_of_a_fixed_number_of_units_and_an_undefined_term_spoils_none():
    def terms(s):
        none = s.mean(s["y"] * 0)
        return {"mean": s.sum(s["y"] + 10) / 64, "log": jnp.log(none / none)}

    with pytest.warns(jc.EstimationWarning, match="of 'log' is not finite"):
        error = jc.estimate(simulated(), terms).summary()["std_error"]["mean"]
    assert_allclose(error, simulated()["y"].sem(ddof=0))


def test_a_cut_off_on_a_contrast_of_predictions_is_a_jump():
    models = {"y": jc.Glm("y ~ a * x", family="gaussian", at=[{"a": 0}, {"a": 1}])}
    with pytest.warns(jc.EstimationWarning, match="jump"):
        jc.estimate(
            simulated(400),
            lambda s: {"helped": s.mean(jnp.diff(s.fit("y").at, axis=0) > 0)},
            models=models,
        )


def test_a_function_may_apply_the_weights_itself():
    def spread(s):
        y, weights = s["y"], s.weights
        variance = weights @ (y - s.mean(y)) ** 2 / (weights.sum() - 1)
        return {"variance": variance, "top": s.mean(y / jnp.where(weights > 0, y, -jnp.inf).max())}

    y = (data := simulated(61))["y"]
    assert_allclose(jc.estimate(data, spread).estimates, [y.var(), y.mean() / y.max()])


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda s: {"m": s.mean(s["yy"])}, jc.DataError, "Did you mean 'y'"),
        (lambda s: {"m": s.fit("b").mean}, ValueError, "no model 'b'"),
        (lambda s: {"m": s.fit("a").at}, AttributeError, "at="),
        (lambda s: {"m": s.fit("a").mean}, ValueError, "a value for each row"),
        (lambda s: {"m": s.mean(np.exp(s["y"]))}, TypeError, "jax.numpy"),
        (lambda s: {"m": s.mean(np.ones(64))}, TypeError, r"s\['name'\]"),
        (lambda s: {"m": s.mean(jnp.where(s["a"] == "drug", 1, 0))}, jc.DataError, "0 and 1"),
        (lambda s: s.mean(s["y"]), TypeError, "dict of terms"),
        (lambda s: {"m": s.fit("a", y=s["y"]).coefficients}, TypeError, "takes no y="),
        (
            lambda s: {"m": jax.vmap(lambda k: s.fit("a", weights=k).coefficients)(jnp.ones(2))},
            TypeError,
            "Python loop",
        ),
        (
            lambda s: {"m": s.fit("a", response=s["y"]).coefficients},
            jc.EstimationError,
            "'a'.*range",
        ),
    ],
)
def test_a_slip_is_explained(function, error, message):
    with pytest.raises(error, match=message):
        jc.estimate(simulated(), function, models=TREATMENT)


def test_an_own_model_that_ignores_its_weights_is_refused():
    class Mean:
        columns = ("y",)

        def prepare(self, data):
            return data["y"].to_numpy()

        def fit(self, y, weights):
            return y.mean(), True

    with pytest.raises(ValueError, match="ignores its weights"):
        jc.estimate(simulated(), lambda s: {"m": s.fit("mean")}, models={"mean": Mean()})


OUTCOME = {"y": jc.Glm("y ~ x", family="gaussian", where="seen")}


def imputed_mean(s):
    return {"mean": s.mean(jnp.where(s["seen"] == 1, s["y"], s.fit("y").mean))}


def test_an_outcome_may_be_missing_outside_where():
    data = simulated()
    gaps = data.assign(y=data["y"].where(data["seen"]))
    fit = jc.estimate(gaps, imputed_mean, models=OUTCOME, missing="drop")
    assert_same_fit(fit, jc.estimate(data, imputed_mean, models=OUTCOME))
    with pytest.raises(jc.DataError, match="13 in 'y'"):
        jc.estimate(gaps, lambda s: {"mean": s.mean(s["y"] - s.fit("y").mean)}, models=OUTCOME)
    for test in (lambda y: abs(y) < 0.5, jnp.isnan):
        with pytest.raises(jc.DataError, match="depend on values that are missing"):
            jc.estimate(gaps, lambda s, test=test: {"share": s.mean(test(s["y"]))}, models=OUTCOME)


def test_a_covariate_is_needed_where_its_prediction_is():
    data = simulated()
    gaps = data.assign(x=data["x"].mask(data.index.isin([1, 5])))  # inside where, and outside
    with pytest.raises(jc.DataError, match="1 in 'x'"):
        jc.estimate(gaps.drop(index=1), imputed_mean, models=OUTCOME)
    fit = jc.estimate(gaps, imputed_mean, models=OUTCOME, missing="drop")
    assert_same_fit(fit, jc.estimate(data.drop(index=[1, 5]), imputed_mean, models=OUTCOME))
    assert fit.diagnostics["rows_dropped"] == 2


@pytest.mark.filterwarnings("ignore:.*leaves out")
def test_a_level_that_no_fitted_row_has_is_not_predicted():
    data = simulated().assign(site=["north", *["south"] * 63])
    models = {"y": jc.Glm("y ~ x + site", family="gaussian", where="seen")}
    with pytest.raises(jc.DataError, match="cannot predict rows 0"):
        jc.estimate(data, imputed_mean, models=models)


def weighted_mean(limit):
    return lambda s: {"mean": s.mean(s["y"], weights=s["a"] * limit(1 / s.fit("a").mean))}


def test_extreme_weights_and_jumps_are_warned_of():
    data = simulated(400)
    data["a"] = (data["x"] + 0.3 * np.sin(data.index) > 0) | (data["x"].rank() == 100)
    with pytest.warns(jc.EstimationWarning, match="model 'a'.*extreme"):
        fit = jc.estimate(data, weighted_mean(lambda w: w), models=TREATMENT)
    assert len(fit.diagnostics["models"]["a"]["weights"]) == data["a"].sum()
    capped = jc.estimate(data, weighted_mean(lambda w: jnp.where(w > 2, 2, w)), models=TREATMENT)
    assert not capped.diagnostics["warnings"]
    with pytest.warns(jc.EstimationWarning, match="jump"):
        jc.estimate(data, weighted_mean(lambda w: w * (w < 2)), models=TREATMENT)
