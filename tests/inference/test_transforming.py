import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxcausal as jc
from tests import support

quiet = pytest.mark.filterwarnings("ignore::jaxcausal.EstimationWarning")


def many(xp, special):
    def function(e):
        a, b = e["mean"], e["moved"] ** 2
        both = xp.array([a, b])
        return {
            "plain": xp.exp(a) - 2 / xp.sqrt(b) + np.float64(3) * xp.log1p(abs(-a)),
            "special": special.expit(a) * special.ndtr(b - 3),
            "summaries": xp.mean(both) + xp.sum(both**2) + xp.std(both),
            "vector": xp.log(both) * np.array([1.0, 2.0]),
            "contrast": np.array([1.0, -1.0]) @ both,
            "choice": xp.where(a > b, a, xp.maximum(b, 1.0)) + xp.clip(a, 0, 9),
            "stacked": xp.cumsum(xp.stack([a, b]))[1] + xp.dot(both, both),
            "mixed": jnp.sin(a) + xp.cos(b),
        }

    return function


def test_numpy_gives_what_jax_gives(fit):
    ours = fit.transform(many(np, special))
    support.assert_same_fit(ours, fit.transform(many(jnp, jax.scipy.special)))
    mean = fit.transform(lambda e: {"mean": np.mean([np.log(x) for x in e.values()])}).summary()
    estimate, error = fit.summary().loc["mean"][:2]
    assert_allclose(mean.iloc[0, :2], [np.log(estimate), error / estimate])


@pytest.mark.parametrize(
    ("function", "remedy"),
    [
        (math.exp, "jnp.exp"),
        (stats.norm.cdf, "jax.scipy.stats"),
        (lambda x: np.array([x, x], float).sum(), "jnp.array"),
        (lambda x: special.j1(x), "jax.scipy.special"),
        (lambda x: x if x > 0 else 0.0, "jnp.where"),
        (lambda x: max(x, 1), "jnp.maximum"),
        (lambda x: [1, 2][x.astype(int)], "jax.numpy"),
    ],
)
def test_what_cannot_be_differentiated_names_the_remedy(fit, sample, function, remedy):
    calls = [
        lambda: fit.transform(lambda e: {"new": function(e["mean"])}),
        lambda: jc.m_estimate(sample, lambda t, row: {"m": function(row.y - t["m"])}, {"m": 0}),
        lambda: jc.max_likelihood(sample, lambda t, row: function(row.y - t["m"]), {"m": 0}),
    ]
    for call in calls:
        with pytest.raises(TypeError, match=remedy) as caught:
            call()
        assert not isinstance(caught.value, jax.errors.JAXTypeError)


@pytest.fixture(scope="module")
def spoilt(fit):
    def function(e):
        zero, centred = e["mean"] - e["mean"], e["mean"] - fit.estimates["mean"]
        bad = {"nan": zero / zero, "inf": e["moved"] / zero, "steep": jnp.sqrt(zero)}
        return bad | {"often": jnp.log(centred + 0.05), "good": e["moved"]}

    with pytest.warns(jc.EstimationWarning, match="'nan', 'inf', 'steep' is not finite"):
        return fit.transform(function)


def test_an_undefined_term_spoils_no_other(fit, spoilt):
    assert spoilt.summary()["std_error"].isna().tolist() == [True] * 3 + [False] * 2
    assert_allclose(spoilt.influence()["good"], fit.influence()["moved"])
    assert_allclose(spoilt.vcov().loc["good", "good"], fit.vcov().loc["moved", "moved"])
    ours, theirs = (f.sensitivity(shift=[0, 1]).table.set_index("term") for f in (spoilt, fit))
    assert_allclose(ours.loc["good"], theirs.loc["moved"])


@quiet
def test_nor_does_an_undefined_input(fit, spoilt):
    again = spoilt.transform(
        lambda e: {"good": e["good"], "bad": e["steep"] + e["good"], "zero": 1 / e["inf"]}
    )
    assert_allclose(again.summary().loc["good"], fit.summary().loc["moved"])
    assert again.summary().loc[["bad", "zero"], "std_error"].isna().all()


def test_a_replicate_keeps_the_terms_that_it_has(fit, spoilt):
    with pytest.warns(jc.EstimationWarning, match="no finite value of 'often', as"):
        boot = spoilt.bootstrap(200)
    own = fit.bootstrap(200)
    assert boot.failed == 0
    assert boot.draws["often"].isna().equals(own.draws["mean"] < fit.estimates["mean"] - 0.05)
    assert_allclose(
        boot.summary(interval="bca").loc["good"], own.summary(interval="bca").loc["moved"]
    )


def test_a_transform_has_second_derivatives_and_takes_a_reverse_only_function(fit):
    square = jax.custom_vjp(lambda x: x**2)
    square.defvjp(lambda x: (x**2, x), lambda x, change: (2 * x * change,))
    mean, error = fit.summary().loc["mean"][:2]
    new = fit.transform(lambda e: {"new": square(e["mean"])})
    assert_allclose(new.summary().loc["new", "std_error"], 2 * mean * error)
    estimator = fit.transform(lambda e: {"new": e["moved"] ** 2}).estimator
    with jax.enable_x64():
        second = jax.hessian(lambda s: estimator(jnp.ones(60), {"shift": s})[0]["new"])(0.0)
    assert_allclose(second, 4 * mean**2)
