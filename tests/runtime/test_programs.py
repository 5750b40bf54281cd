"""Compiled code is reused while it is wanted, and then released."""

import gc
import weakref
from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcausal as jc
from jaxcausal.runtime import programs
from jaxcausal.runtime.compiling import quick_jit
from jaxcausal.runtime.frozen import Frozen
from tests.support import compilations


@pytest.fixture(autouse=True)
def _none_kept(monkeypatch):
    monkeypatch.setattr(programs, "_programs", OrderedDict())


@quick_jit
def apply(function, x):
    return function(x)


def alive():
    gc.collect()
    return len(jax.devices()[0].client.live_executables())


def compiles(function):
    with compilations() as seen:
        apply(Frozen(function, np.ones(3)), np.ones(3))
    return "jit(apply)" in seen


def test_a_loop_over_a_constant_keeps_only_the_last_code():
    x, counts = np.arange(20.0), []
    for c in (1.1, 1.2, 1.3):
        fit = jc.estimate({"x": x}, lambda s, c=c: {"mean": c * s.mean(s["x"])})
        assert fit.bootstrap(8).summary()["estimate"].item() == pytest.approx(c * 9.5)
        counts.append(alive())
    assert counts[2] <= counts[0]


def test_a_constant_that_the_loop_returns_to_stays():
    sweeps = [[compiles(lambda x, c=c: jnp.cos(c * x)) for c in (2, 3, 4)] for _ in range(3)]
    assert sweeps[0] == [True] * 3
    assert sweeps[2] == [False] * 3


def test_different_functions_stay_until_there_are_too_many(monkeypatch):
    monkeypatch.setattr(programs, "_MOST", 3)
    assert all(map(compiles, (jnp.sin, jnp.cos, jnp.exp)))
    before = alive()
    assert not compiles(jnp.sin)
    assert compiles(jnp.tanh)
    assert alive() <= before
    assert [compiles(jnp.sin), compiles(jnp.cos)] == [False, True]


def test_code_is_released_before_the_mappings_run_out(monkeypatch):
    monkeypatch.setattr(programs, "_FEWEST", 1)
    monkeypatch.setattr(programs, "_mappings", lambda: 12_000 * len(programs._programs))
    assert all(map(compiles, (jnp.sin, jnp.cos, jnp.exp)))
    assert [compiles(jnp.cos), compiles(jnp.sin)] == [False, True]


def test_a_released_program_holds_on_to_nothing(monkeypatch):
    monkeypatch.setattr(programs, "_MOST", 1)
    function = Frozen(jnp.sin, np.ones(3))
    apply(function, np.ones(3))
    held = weakref.ref(function)
    del function
    compiles(jnp.cos)
    gc.collect()
    assert held() is None
