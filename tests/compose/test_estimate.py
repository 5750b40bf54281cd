"""Composed estimators against statsmodels, outside numbers and a simulated truth."""

import runpy
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxcausal as jc
from tests.support import (
    ROOT,
    assert_influence_matches_differences,
    assert_same_fit,
    assert_slopes_match_differences,
    compilations,
    outside_table,
    reference,
)

BOTH = [{"a": 0}, {"a": 1}]
MODELS = {"a": jc.Glm("a ~ x + site"), "y": jc.Glm("y ~ a + x + site", at=BOTH)}


def simulated(size=500, seed=0):
    rng = np.random.default_rng(seed)
    x, site = rng.normal(size=size), rng.choice(["east", "west"], size)
    a = rng.binomial(1, expit(0.7 * x + 0.4 * (site == "west")))
    return pd.DataFrame({"x": x, "site": site, "a": a, "y": rng.binomial(1, expit(x - a))})


def aipw(s, shift=0.0):
    a, y, m = s["a"], s["y"], s.fit("y").at
    risk = s.mean(m + jnp.stack([1 - a, a]) / s.fit("a").probability * (y * jnp.exp(shift) - m))
    return {"risk": risk}


def composed(data, **options):
    return jc.estimate(data, aipw, models=MODELS, assumptions={"shift": 0.0}, **options)


@cache
def usual():
    return composed(simulated())


@cache
def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def logistic(formula, data):
    return smf.glm(formula, data, family=sm.families.Binomial()).fit(tol=1e-12)


def assert_replicates_are_fresh_fits(fit, data, plain):
    picks = np.random.default_rng(0).integers(len(data), size=(2, len(data)))
    draws = fit.bootstrap(indices=picks, chunk_size=2).draws
    assert_allclose(fit.estimates, plain(data), atol=1e-8)
    assert_allclose(draws, [plain(data.iloc[rows]) for rows in picks], atol=1e-6)


def test_the_example_of_augmented_weighting_equals_statsmodels():
    found = example("augmented_ipw")
    low, middle, high = found["data"]["age"].quantile([0.1, 0.5, 0.9])

    def plain(data):
        cubes = [np.maximum(data["age"] - knot, 0) ** 3 for knot in (low, middle, high)]
        tails = (cubes[2] * (middle - low) - cubes[1] * (high - low)) / (high - middle)
        data = data.assign(bend=(cubes[0] + tails) / 1e3).reset_index(drop=True)
        right = found["CONFOUNDERS"].replace("rcs(age, 3)", "age + bend")
        p = logistic(f"qsmk ~ {right}", data).fittedvalues
        outcome, risk = logistic(f"death ~ qsmk + {right}", data), []
        for level, probability in enumerate([1 - p, p]):
            m = outcome.predict(data.assign(qsmk=level))
            risk.append(np.mean(m + (data["qsmk"] == level) / probability * (data["death"] - m)))
        return [*risk, risk[1] / risk[0]]

    assert_replicates_are_fresh_fits(found["fit"], found["data"], plain)


def test_the_example_of_iterated_expectations_equals_statsmodels_and_the_truth():
    found = example("iterated_expectations")

    def plain(data):
        last, risks = logistic("y ~ l0 + a0 + l1 + a1", data), []
        for a in (0, 1):
            later = data.assign(q=last.predict(data.assign(a0=a, a1=a)).to_numpy())
            risks.append(logistic("q ~ l0 + a0", later).predict(data.assign(a0=a)).mean())
        return [*risks, risks[1] - risks[0]]

    assert_replicates_are_fresh_fits(found["fit"], pd.DataFrame(found["data"]), plain)
    noise = np.random.default_rng(1).normal(0, np.hypot(0.5, 1), 1_000_000)
    never, always = expit(noise).mean(), expit(noise - 1.5).mean()
    table = found["fit"].summary()
    assert (
        abs(table["estimate"] - [never, always, always - never]) < 2.5 * table["std_error"]
    ).all()


def test_the_example_on_nhefs_gives_the_books_figures():
    estimates = example("nhefs")["table"]["estimate"]
    assert_allclose(estimates[:6], [3.4405, 3.4965, 3.5174, 3.4459, 3.4626, 2.3963], atol=5e-5)
    assert_allclose(estimates[6:], [0.805, 0.807, 0.002], atol=5e-4)


def test_errors_are_delicatessens_full_sandwich():
    entry, data = reference("point_nhefs_wt82_71"), outside_table("nhefs")
    data = data.rename(columns={"wt82_71": "y", "qsmk": "a"}).dropna(subset="y")
    treatment, outcome = (entry["model"][k].replace("qsmk", "a") for k in ("treatment", "outcome"))
    models = {"a": jc.Glm(treatment), "y": jc.Glm(outcome, family="gaussian", at=BOTH)}
    table = jc.estimate(data, aipw, models=models).summary()
    expected = [entry["values"]["aipw_delicatessen"][f"mean{level}"] for level in (0, 1)]
    assert_allclose(table.iloc[:, :2], [[x["est"], x["se"]] for x in expected], rtol=1e-6)


def test_derivatives_match_differences():
    assert_influence_matches_differences(usual())
    assert_slopes_match_differences(usual(), "shift", 0.2)


def test_row_order_counts_and_sampling_weights():
    data = simulated()
    assert_same_fit(composed(data[::-1]), usual())
    data["n"] = 1 + (data.index % 50 == 0) - (data.index % 70 == 1)
    repeated = composed(data.loc[data.index.repeat(data["n"])])
    assert_same_fit(composed(data, counts="n"), repeated)
    assert_allclose(composed(data, weights="n").estimates, repeated.estimates, rtol=1e-9)


def test_other_data_of_about_the_same_size_compile_nothing():
    usual()
    with compilations() as seen:
        composed(simulated(490, seed=1))
    assert not seen


def test_a_changed_global_is_seen_and_an_earlier_fit_is_not_changed():
    factor = {"value": 1.0}

    def scaled(s):
        return {"mean": factor["value"] * s.mean(s["x"])}

    data = simulated()
    first = jc.estimate(data, scaled)
    factor["value"] = 2.0
    assert_allclose(jc.estimate(data, scaled).estimates, 2 * data["x"].mean())
    assert_allclose(first.bootstrap(indices=[np.arange(500)], chunk_size=1).draws, data["x"].mean())


def test_imputations_pool():
    fits = [usual(), composed(simulated(seed=1))]
    assert_allclose(jc.pool(fits).estimates, (fits[0].estimates + fits[1].estimates) / 2)


def test_a_replicate_in_which_a_model_fails_is_counted():
    data = simulated()
    everyone = np.arange(len(data))
    lacking = [data["a"] == 1, data["site"] == "east"]
    picks = [everyone, *(np.resize(everyone[rows], len(data)) for rows in lacking)]
    with pytest.warns(jc.EstimationWarning, match="1 of 3 replicates failed"):
        boot = usual().bootstrap(indices=picks, chunk_size=4)
    # Without the untreated their risk is unknown; without one site, nothing is lost.
    assert boot.draws.isna().all(axis=1).tolist() == [False, True, False]


def test_a_requirement_holds_only_for_the_rows_in_the_sample():
    def mean(s):
        s.require(s["x"] < 2.5, jc.Status.EMPTY_GROUP)
        return {"mean": s.mean(s["x"])}

    data = simulated()
    with pytest.raises(jc.EstimationError, match="is empty"):
        jc.estimate(data, mean)
    kept = data["x"] < 2.5
    fit = jc.estimate(data.assign(x=data["x"].where(kept, 0)), mean)
    assert fit.estimator(np.ones(500))[1] == jc.Status.OK


class WeightedLine:
    """Least squares, as a user would write it."""

    columns = ("x", "site")

    def prepare(self, data):
        return np.column_stack([np.ones(len(data)), data["x"], data["site"] == "west"])

    def fit(self, design, weights, response):
        beta = jnp.linalg.solve((design.T * weights) @ design, design.T @ (weights * response))
        return {"beta": beta, "mean": design @ beta}, jnp.isfinite(beta).all()

    def warm_start(self, design, result):
        assert result["mean"].shape == (len(design),)
        return design


def test_a_users_own_model():
    def own(s):
        line = s.fit("line", response=s["y"], weights=1 + s["a"])
        return {"beta": line["beta"], "square": s.mean(line["mean"] ** 2)}

    def ours(s):
        line = s.fit("line", response=s["y"], weights=1 + s["a"])
        return {"beta": line.coefficients, "square": s.mean(line.mean**2)}

    data = simulated()
    fit = jc.estimate(data, own, models={"line": WeightedLine()})
    like = jc.estimate(data, ours, models={"line": jc.Glm("~ x + site", family="gaussian")})
    assert isinstance(WeightedLine(), jc.Model)
    assert_same_fit(fit, like)
    with jax.enable_x64():
        weights = np.arange(500.0) % 3
        assert_allclose(fit.estimator(weights)[0]["square"], like.estimator(weights)[0]["square"])
