"""Sums that are factored must equal those that are formed as written, whatever the function."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxcausal as jc
from jaxcausal.methods.equations.factoring import FactoredSum

RNG = np.random.default_rng(0)
ROWS = 4  # as many as a design has columns, so that a wrong axis raises no error
TABLE = [RNG.normal(size=(ROWS, 4)), np.array([0.5, -1, 2, 0]), RNG.normal(size=(ROWS, 4, 3))]


def residual(t, x, y):
    return y - jnp.tanh(x @ t)


# Of the parameters, a row's design, outcome and matrix, and an assumption.
FACTORED = {
    "score": lambda t, x, y, m, k: residual(t, x, y) * x,
    "nested": lambda t, x, y, m, k: -(x * residual(t, x, y)) * k * t[0] / (1 + t[1] ** 2 + y**2),
    "difference": lambda t, x, y, m, k: y * x - jnp.exp(x @ t) * x**2 - k * t + 1,
    "slices": lambda t, x, y, m, k: (residual(t, x, y) * x)[1:][::-1] + x[0] * t[:3],
    "stack": lambda t, x, y, m, k: jnp.stack([t[0] * x, x / (2 + x @ t), t, x], axis=1).T,
    "concatenate": lambda t, x, y, m, k: jnp.concatenate([x[:2] * t[0], t, jnp.array([y, k])]),
    "outer": lambda t, x, y, m, k: jnp.outer(jax.nn.softmax(x @ m * t[:3]), x),
    "outer, turned": lambda t, x, y, m, k: x[:, None] * jnp.sin(t[:2] * y) * k,
    "matrix": lambda t, x, y, m, k: m.T @ (x - jnp.exp(m @ t[:3])),
    "batched": lambda t, x, y, m, k: jnp.einsum("ij,i->ij", m, x * t),
    "matrices": lambda t, x, y, m, k: k * (m.T @ jnp.outer(t, t[:2])),
    "gradient": lambda t, x, y, m, k: jax.grad(lambda t: residual(t[1:], x[1:], y) ** 2)(t),
    "summed": lambda t, x, y, m, k: (t[0] * m).sum(axis=0),
    "filled": lambda t, x, y, m, k: jnp.full((2, 4), x @ t) * x[None],
    "masked factor": lambda t, x, y, m, k: jnp.where(y > 0, jnp.log(y * t[0] ** 2) * x, 0),
    "masked design": lambda t, x, y, m, k: jnp.where(
        y <= 0, -t, t[0] * jnp.sqrt(y) * jnp.log(y * x**2)
    ),
    "masked divisor": lambda t, x, y, m, k: t[1] * jnp.where(y != 0, t[0] * x / y, x),
    "masked outer": lambda t, x, y, m, k: jnp.where(y > 0, jnp.outer(t * y**0.5, x / y), 1.0),
    "never taken": lambda t, x, y, m, k: jnp.where(y > 9, jnp.log(-(t**2)), t[0] * x),
    "unmasked NaN": lambda t, x, y, m, k: jnp.log(y * t[0]) * jnp.where(y > 9, t[1] * x, 0),
}
AS_WRITTEN = {
    "scalar": lambda t, x, y, m, k: residual(t, x, y) * y,
    "constant": lambda t, x, y, m, k: t - k,
    "elementwise": lambda t, x, y, m, k: jnp.sin(t * x) * x / (1 + (t * x) ** 2),
    "divided by": lambda t, x, y, m, k: y / (3 + t * x),
    "moving mask": lambda t, x, y, m, k: jnp.where(x @ t > 0, jnp.log(x @ t) * x, 0),
    "mask by column": lambda t, x, y, m, k: jnp.where(x > 0, t[0] * jnp.log(x), 0),
    "whole numbers": lambda t, x, y, m, k: (9 * t[0] * x).astype(int) + (t[0] * x > 0),
    "many": lambda t, x, y, m, k: jnp.array([t[0] * y**power for power in range(12)]),
    "clipped": lambda t, x, y, m, k: jnp.clip(t[0] * x, -0.1, 0.1),
}


@pytest.mark.parametrize("name", FACTORED | AS_WRITTEN)
def test_sums_and_their_jacobians_equal_those_formed_as_written(name):
    def row(t, cells, given):
        return [(FACTORED | AS_WRITTEN)[name](t, *cells, given["k"]).astype(float).ravel()]

    def both(t, weights, k):
        def plain(t):
            return weights @ jax.vmap(row, (None, 0, None))(t, TABLE, {"k": k})[0]

        def ours(t):
            return factored(t, (TABLE, weights, {"k": k}))

        return [jax.jvp(total, (t,), (jnp.cos(t),)) for total in (ours, plain)]

    rng = np.random.default_rng(1)
    lanes = rng.normal(size=(4, 4)), rng.poisson(1.0, (4, ROWS)) * 1.0, rng.normal(size=4)
    with jax.enable_x64():
        example = (lanes[0][0], [column[0] for column in TABLE], {"k": lanes[2][0]})
        factored = FactoredSum(jax.make_jaxpr(row)(*example), len(TABLE))
        (ours, our_slopes), (plain, slopes) = jax.jit(jax.vmap(both))(*lanes)
    assert factored.saves == (name in FACTORED)
    assert np.isfinite(plain).all() == (name != "unmasked NaN")
    assert_allclose(ours, plain, rtol=1e-11, atol=1e-13)
    if np.isfinite(plain).all():
        assert_allclose(our_slopes, slopes, rtol=1e-11, atol=1e-13)


def logistic(theta, row):
    eta = row.x @ theta["beta"]
    return row.y * eta - jnp.logaddexp(0, eta)


def test_replicates_without_a_jacobian_equal_fresh_fits_or_fail_where_those_do():
    rng, rows = np.random.default_rng(0), np.arange(640)
    x = np.column_stack([np.ones(640), rng.normal(size=(640, 14)), rows < 4, rng.normal(size=640)])
    x[4:, 16] = x[4:, 1] + x[4:, 2]  # collinear, but for the first rows
    x[:4, 15], x[4:8, 15] = 0, 1  # a rare level
    y = np.r_[[0, 1] * 4, rng.random(632) < 1 / (1 + np.exp(-x[8:, 1]))]
    data = pd.DataFrame(x[:, 1:]).add_prefix("x").assign(y=y)
    designs = {"x": " + ".join(data.columns[:-1])}
    fit = jc.m_estimate(data, jax.grad(logistic), {"beta": "x"}, designs=designs)
    assert fit.estimator._kernel._wide

    picks = rng.integers(8, 640, (7, 640))
    picks[:, :8] = np.arange(8)
    picks[3, 8:20] = 5  # the rare level is many times as heavy
    picks[4, :4] = 9  # collinear
    picks[5, 4:8] = 9  # the level is lost
    picks[6, 4:8] = 5  # separation
    with pytest.warns(jc.EstimationWarning, match="3 of 7"):
        draws = fit.bootstrap(indices=picks).draws
    fresh = [sm.Logit(y[some], x[some]).fit(disp=0, tol=1e-12).params for some in picks[:4]]
    assert_allclose(draws[:4], fresh, atol=1e-7)
    assert draws[4:].isna().all(axis=None)
    tiny = fit.estimator(1e-12 * np.bincount(picks[0], minlength=640))[0]
    assert_allclose(list(tiny.values()), fresh[0], atol=1e-7)
