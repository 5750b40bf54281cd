"""Neither the user's linear algebra, nor a fork, nor JAX's settings hang or spoil a fit."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxcausal as jc
from jaxcausal.runtime import lapack
from jaxcausal.runtime.jaxprs import equations
from tests.doors import people
from tests.support import ROOT


@pytest.fixture(scope="module")
def hazards():
    done = subprocess.run(
        [sys.executable, "-m", "tests.runtime.hazards"],
        env=os.environ | {"JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1"},
        cwd=ROOT,
        stdout=subprocess.PIPE,
        check=True,
        timeout=300,
    )
    return json.loads(done.stdout)


def test_a_worker_forked_before_jax_starts_can_fit(hazards):
    assert hazards["forked early"] == pytest.approx(49)


def test_a_worker_forked_later_is_told_to_spawn(hazards):
    assert "spawn" in hazards["forked late"]


def test_a_changed_array_changes_the_next_fit_and_not_the_last(hazards):
    assert_allclose(hazards["array"], [24.5 * 2001, 24.5 * 3001])


def test_a_likelihood_that_factorises_is_bootstrapped(hazards):
    found = hazards["lapack"]
    assert_allclose([found["draws"], found["mapped"]], [found["expected"]] * 2, rtol=1e-8)


def batches(program):
    """The operations on a stack of 4 by 4 matrices that are left to LAPACK."""
    stacked = [e for e in equations(program) if e.invars and e.invars[0].aval.shape[1:] == (4, 4)]
    return {e.primitive for e in stacked} & {
        value for value in vars(lax.linalg).values() if isinstance(value, type(lax.add_p))
    }


def test_every_factorisation_takes_one_matrix_at_a_time(monkeypatch):
    def function(a):
        a = a @ a.T + jnp.eye(4)
        inner = lax.cond(a[0, 0] > 2, jnp.linalg.inv, jnp.linalg.cholesky, a)
        looped = lax.fori_loop(0, 2, lambda _, b: jnp.linalg.solve(a, b), a[0])
        parts = inner, looped, jnp.linalg.eigvalsh(a), jnp.linalg.pinv(a), jnp.linalg.qr(a)[1]
        return sum(jnp.sum(part**2) for part in parts) + jnp.linalg.slogdet(a)[1]

    monkeypatch.setattr(lapack, "_faulty", lambda: True)
    many = jax.vmap(jax.value_and_grad(function))
    matrices = np.random.default_rng(0).normal(size=(3, 4, 4))
    with jax.enable_x64():
        assert len(batches(jax.make_jaxpr(many)(matrices))) >= 6
        assert batches(jax.make_jaxpr(lapack.guarded(many))(matrices)) == set()
        found, plain = (jax.jit(f)(matrices) for f in (lapack.guarded(many), many))
    for one, other in zip(found, plain, strict=True):
        assert_allclose(one, other, rtol=1e-10)


def test_strict_promotion_changes_nothing():
    def answers():
        fit = jc.regression(people(50), "y ~ age")
        ratio = fit.transform(lambda e: {"odds": jnp.exp(jnp.ones((1, 2)) * e["age"][None])})
        with jax.enable_x64():
            mapped = jax.vmap(fit.estimator)(1 + np.eye(3, 50))[0]["age"]
        return ratio.summary(), fit.bootstrap(8).summary(interval="bca"), mapped

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        strict = answers()
    for one, other in zip(strict, answers(), strict=True):
        assert_allclose(one, other, rtol=1e-12)
