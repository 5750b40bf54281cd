"""What an accelerator gets: the CPU's answers, in a number of steps that the data do not set."""

import re
from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh
from numpy.testing import assert_allclose, assert_array_equal

import jaxcausal as jc
from jaxcausal.inference.bootstrap import replicates
from jaxcausal.models.glm import gram
from jaxcausal.runtime import runner
from jaxcausal.runtime.compaction import in_turns
from jaxcausal.runtime.lapack import guarded
from jaxcausal.runtime.settings import own_settings
from jaxcausal.solvers import linalg
from tests.accelerator import as_on_a_gpu, for_cuda, loops, loose_products
from tests.doors import DOORS, people, visits

pytestmark = pytest.mark.filterwarnings("ignore::jaxcausal.EstimationWarning")
BY_NAME = {door.name: door for door in DOORS}


@cache
def larger(door):
    """A fit with more rows, event times and columns than the door's own."""
    data = door.make(4 * len(door.fit.units))
    if door.duration:
        data[door.duration] += np.random.default_rng(0).integers(200, size=len(data))
    return door(data, covariates="age + site + np.cos(age)")


def lowered(fit, lanes):
    """For CUDA: the resamples, and the refits of a curve over all the assumptions.

    Those are a bootstrap's refits at several points, unless threats give the curve another kernel.
    """
    found, mesh = fit._found, Mesh(np.array(jax.devices()[:1]), ("lanes",))
    analysis = found.analysis
    opened = found.opening(analysis.assumptions, resampled=True)
    moved = {name: value + 0.01 for name, value in opened.assumptions.items()}
    # Only the shapes are read, so the second point need not be solved.
    refits = [(opened, [opened, replace(opened, assumptions=moved)])] if moved else []
    refits += [(found, [found])] if analysis.threats or not moved else []

    def program(stage):
        return runner.chunk_program(stage, mesh, gather=False)

    with jax.enable_x64():
        strata = analysis.units.strata(None)
        draw = (
            *program(replicates.draw_stage(analysis, "multinomial", strata, 0)),
            np.arange(lanes),
        )
        weights = jax.eval_shape(*draw)
        stages = [replicates.refit_stage(*refit) for refit in refits]
        return [for_cuda(*draw), *(for_cuda(*program(stage), weights) for stage in stages)]


def steps(door):
    small, large = lowered(door.fit, 40), lowered(larger(door), 56)
    return list(map(loops, small)), list(map(loops, large)), large


@pytest.mark.parametrize("door", DOORS, ids=lambda door: door.name)
def test_no_loop_grows_with_the_rows_times_columns_or_replicates(door):
    _ = door.fit, larger(door)
    with as_on_a_gpu():
        small, large, modules = steps(door)
    assert small == large
    assert not any(map(loose_products, modules))
    for text in map(str, modules):  # nor does it call on the host
        calls = re.findall(r"custom_call @([\w.$]+)", text)
        assert [call for call in calls if "callback" in call or "lapack" in call] == []
        assert "stablehlo.token" not in text
    results = str(modules[-1]).partition("func.func public @main")[2].partition("\n")[0]
    assert re.search(r"-> \(tensor<56x[\dx]+xf64>", results)


def test_the_loops_of_a_cpu_are_seen_to_grow():
    (small_draw, small_refit), (large_draw, large_refit), _ = steps(BY_NAME["cumulative_incidence"])
    assert small_draw != large_draw
    assert small_refit != large_refit


def test_a_wide_refit_allows_no_tf32():
    fit = jc.regression(people(), "y ~ arm * site + use * age")
    with jax.enable_x64():
        module = for_cuda(jax.jit(jax.vmap(fit.estimator)), np.ones((8, 600)))
    assert any("dot_general" in line and "f32>" in line for line in str(module).splitlines())
    assert loose_products(module) == []


def on_both(function, *arguments):
    with own_settings():
        plain = jax.jit(lambda *a: function(*a))(*arguments)
        with as_on_a_gpu():
            return jax.device_get((plain, jax.jit(guarded(lambda *a: function(*a)))(*arguments)))


def test_factorisations_give_the_inverses_of_elimination():
    square = np.random.default_rng(0).normal(size=(7, 5, 5))
    units = 10.0 ** np.arange(-2, 3)
    positive = square @ square.swapaxes(1, 2) * units * units[:, None]

    def inverses(square, positive):
        def raised(t):
            return linalg.invert_as_positive(positive + t * jnp.diag(units**2), 1e-11)[0]

        both = linalg.invert_as_positive(positive, 1e-11)
        return (
            linalg.invert(square),
            linalg.invert_positive(positive),
            *both,
            jax.jacrev(raised)(0.0),
        )

    for plain, factorised in zip(*on_both(jax.vmap(inverses), square, positive), strict=True):
        assert_allclose(factorised, plain, rtol=1e-8)


def test_a_matrix_that_is_not_positive_is_made_so_and_reported():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    matrices = np.stack([axes * [2, 1, last] @ axes.T for last in (-0.5, 0.0)])
    for inverses, lowest in on_both(
        jax.vmap(lambda m: linalg.invert_as_positive(m, 1e-9)), matrices
    ):
        assert (np.linalg.eigvalsh(inverses) > 0).all()
        assert lowest[0] < -0.1
        assert abs(lowest[1]) < 1e-12


def test_hessians_of_too_many_columns_are_one_product(monkeypatch):
    monkeypatch.setattr(gram, "_PAIRS_LIMIT", 0)
    rng = np.random.default_rng(0)
    design, weights = rng.normal(size=(30, 4)), rng.random((6, 30))
    many = jax.vmap(lambda w: gram.gram(jnp.asarray(design), w, None))
    for found in on_both(many, weights):
        assert_allclose(found, [design.T * w @ design for w in weights], rtol=1e-12)
    with as_on_a_gpu():
        assert loops(for_cuda(jax.jit(lambda w: many(w)), weights)) == []


def test_lanes_that_take_turns_are_never_compared_in_pairs():
    def halved(x):
        return in_turns(lambda x, own, _: (x / 2, x > own), x, jnp.asarray(True), x**0, (), group=4)

    starts = 1.7 ** np.arange(37)
    assert_array_equal(*on_both(jax.vmap(halved), starts))
    with as_on_a_gpu():
        assert "37x37x" not in str(for_cuda(jax.jit(jax.vmap(halved)), starts))


def late_entry():
    data = people(1100).assign(time=lambda d: d["time"] + d["id"] % 50)
    data["entry"] = data["time"] * (data["id"] % 4) / 5
    options = {"time": "time", "event": "event", "entry": "entry", "by": "site"}
    return jc.cumulative_incidence(data, **options, at=[300, 1500, 2700])


def rare_use():
    """So few users that resamples have separation, which Newton's method must finish."""
    data = visits(120)
    data["use"] *= data["id"] % 12 == 0
    return jc.longitudinal_direct_effect(
        data,
        subject="id",
        time="visit",
        arm="arm",
        weights=[jc.WeightModel("use ~ arm + age + site")],
        hazard=jc.HazardModel("y ~ visit + arm"),
        regimes={"never": {"use": 0}},
    )


def principal():
    door = BY_NAME["longitudinal_principal_effect"]
    return door(door.data)


@pytest.mark.parametrize("fitted", [late_entry, rare_use, principal])
def test_fits_and_replicates_are_those_of_the_cpu(fitted):
    def answers():
        fit = fitted()
        return fit.summary(), fit.bootstrap(40).draws

    summary, draws = answers()
    with as_on_a_gpu():
        accelerated = answers()
    assert (draws.std() > 0).any()
    assert_allclose(accelerated[0], summary, rtol=1e-9, atol=1e-12)
    assert_allclose(accelerated[1], draws, rtol=1e-6, atol=1e-7)  # the float32 search's tolerance
