"""Each family of `Glm`, on some of the rows, against statsmodels."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel

import jaxcausal as jc

SIZE = 300
FAMILIES = {
    "gaussian": sm.families.Gaussian,
    "binomial": sm.families.Binomial,
    "poisson": sm.families.Poisson,
}


def simulated():
    rng = np.random.default_rng(0)
    x, a = rng.normal(size=SIZE), rng.integers(2, size=SIZE)
    y = np.digitize(x + a + rng.logistic(size=SIZE), [0, 1])
    columns = {
        "x": x,
        "a": a,
        "y": y,
        "shift": rng.normal(0, 0.3, SIZE),
        "v": rng.uniform(size=SIZE),
    }
    return pd.DataFrame(columns).assign(kept=np.arange(SIZE) % 3 > 0)


def check(fit, data, plain):
    picks = np.random.default_rng(1).integers(SIZE, size=SIZE)
    replicate = fit.estimator(np.bincount(picks, minlength=SIZE) * 1.0)[0]
    assert_allclose(fit.estimates, plain(data), atol=1e-6)
    assert_allclose(
        [replicate[term] for term in fit.estimates.index], plain(data.iloc[picks]), atol=1e-6
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_a_given_response_offset_and_weights(family):
    def terms(s):
        fit = s.fit("m", response=s["y"] / 2, offset=s["v"], weights=1 + s["v"])
        return {"beta": fit.coefficients, "mean": s.mean(fit.mean), "at": s.mean(fit.at)}

    def plain(data):
        x, offset, kept = sm.add_constant(data[["x", "a"]]), data["shift"] + data["v"], data["kept"]
        options = {"offset": offset[kept], "var_weights": 1 + data["v"][kept]}
        fit = sm.GLM(data["y"][kept] / 2, x[kept], FAMILIES[family](), **options).fit(tol=1e-12)
        means = [fit.predict(rows, offset=offset).mean() for rows in (x, x.assign(a=1))]
        return [*fit.params, *means]

    model = jc.Glm("~ x + a", family=family, where="kept", offset="shift", at=[{"a": 1}])
    check(jc.estimate(simulated(), terms, models={"m": model}), simulated(), plain)


@pytest.mark.parametrize(("family", "where"), [("multinomial", "kept"), ("ordinal", None)])
def test_an_outcome_with_several_levels(family, where):
    def terms(s):
        fit = s.fit("m")
        return {
            "mean": s.mean(fit.mean),
            "at": s.mean(fit.at),
            "log": s.mean(jnp.log(fit.probability)),
        }

    def plain(data):
        x, kept = data[["x", "a"]], data["kept"] | (where is None)
        if family == "ordinal":
            model = OrderedModel(data["y"][kept], x[kept], distr="logit")
        else:
            model = sm.MNLogit(data["y"][kept], (x := sm.add_constant(x))[kept])
        fit = model.fit(method="newton", disp=0)
        own, changed = (np.asarray(fit.predict(rows)) for rows in (x, x.assign(a=1)))
        probability = np.where(kept, own[np.arange(SIZE), data["y"]], 1)
        return [*own.mean(axis=0), *changed.mean(axis=0), np.log(probability).mean()]

    model = jc.Glm("y ~ x + a", family=family, where=where, at=[{"a": 1}])
    check(jc.estimate(simulated(), terms, models={"m": model}), simulated(), plain)


def test_separation_leaves_the_predictions_at_their_limits():
    data = simulated().assign(rare=lambda rows: (rows["a"] == 0) & (rows.index < 20))
    with pytest.warns(jc.EstimationWarning, match="model 'm' has separation in 'rare'"):
        fit = jc.estimate(
            data, lambda s: {"share": s.mean(s.fit("m").mean)}, models={"m": jc.Glm("a ~ x + rare")}
        )
    share = data["a"].mean()
    assert_allclose(
        fit.summary().iloc[0, :2], [share, np.sqrt(share * (1 - share) / SIZE)], rtol=1e-6
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": [{"b": 1}]}, "not on the right side"),
        ({"family": "logit"}, "binomial"),
        ({"where": "a ="}, "not valid"),
    ],
)
def test_a_slip_shows_where_the_model_is_written(options, message):
    with pytest.raises(ValueError, match=message):
        jc.Glm("y ~ a", **options)
