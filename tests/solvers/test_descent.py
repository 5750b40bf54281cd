import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxcausal.runtime.compaction import in_turns
from jaxcausal.runtime.lanes_last import lanes_last
from jaxcausal.solvers.descent import bfgs, newton
from jaxcausal.solvers.linalg import invert_as_positive


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64():
        yield


def valley(x, a=1.0):
    """Rosenbrock's function, which is least at (a, a squared)."""
    return (a - x[0]) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2


def by_newton(loss, start):
    def evaluate(x):
        return loss(x), jax.grad(loss)(x), invert_as_positive(jax.hessian(loss)(x), 1e-14)[0], None

    return jax.jit(lambda x: newton(evaluate, x, None, tolerance=1e-12, limit=100))(start)


def test_newton_leaves_a_region_that_curves_downwards():
    assert_allclose(by_newton(valley, np.array([0.0, 2.0])).point, 1, atol=1e-6)


def test_a_minimum_at_infinity_ends_with_a_huge_inverse_curvature():
    found = by_newton(lambda x: jnp.exp(x[0]) + (x[1] - 3) ** 2, np.zeros(2))
    assert found.decrement <= 1e-12
    assert found.inverse[0, 0] > 1e11
    assert_allclose([found.point[1], found.inverse[1, 1]], [3, 0.5])


def test_bfgs_solves_each_lanes_own_problem():
    def until(found, steps, _):
        return (found.decrement < 1e-16) | (steps >= 200)

    def solve(a):
        gradient = jax.grad(lambda x, a, _: valley(x, a))
        return bfgs(gradient, jnp.ones(2), jnp.eye(2) / 20, a, None, until=until).point

    a = np.linspace(-1.5, 2, 37)
    assert_allclose(jax.jit(jax.vmap(solve))(a), np.column_stack([a, a**2]), atol=1e-6)


def countdown(left, stride):
    def step(state, _, stride):
        return (state[0] - stride, state[1] + 1), state[0] > stride

    return in_turns(step, (left, jnp.int32(0)), left > 0, None, stride, group=4)[1]


def test_lanes_take_their_own_number_of_turns_under_any_vmap():
    left = np.random.default_rng(0).integers(0, 30, (3, 7)).astype(float)
    assert jax.jit(countdown)(9.0, 2.0) == 5
    nested = jax.vmap(jax.vmap(countdown, (0, None)), (0, None))
    assert_array_equal(jax.jit(nested)(left, 2.0), np.ceil(left / 2))
    strides = np.arange(1.0, 8)
    assert_array_equal(jax.jit(jax.vmap(countdown))(left[0], strides), np.ceil(left[0] / strides))


def test_off_the_cpu_all_lanes_step_together_and_none_is_compared_with_another(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    left, run = np.arange(37.0), jax.jit(jax.vmap(lambda left: countdown(left, 2.0)))
    assert "37x37" not in run.lower(left).as_text()
    assert_array_equal(run(left), np.ceil(left / 2))


def test_lanes_last_changes_neither_values_nor_derivatives():
    group, x = np.array([0, 2, 2, 1, 0]), np.random.default_rng(0).normal(size=(4, 5))

    def sums(group, x):
        return jax.ops.segment_sum(x**2, group, 3)

    def moved(x):
        return lanes_last(sums, group, x)

    assert_allclose(jax.jit(jax.vmap(moved))(x), x**2 @ np.eye(3)[group])
    assert_allclose(jax.jit(jax.vmap(jax.grad(lambda x: moved(x)[2])))(x), 2 * x * (group == 2))
