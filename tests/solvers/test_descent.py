from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxcausal.runtime.compaction import in_turns
from jaxcausal.runtime.lanes_last import lanes_last
from jaxcausal.solvers.linalg import invert_as_positive
from jaxcausal.solvers.line_search import BacktrackingArmijo, Quadratic
from jaxcausal.solvers.newton import DampedNewton
from jaxcausal.solvers.quasi_newton import BFGS, Secant, bfgs_update, broyden_update

ARMIJO = BacktrackingArmijo(longest_move=3.0)


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64():
        yield


def valley(x, a=1.0):
    """Rosenbrock's function, which is least at (a, a squared)."""
    return (a - x[0]) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2


def settled(params, state, *args):
    return state.model.decrement <= 1e-14


def newton_for(loss):
    def evaluate(x):
        inverse = invert_as_positive(jax.hessian(loss)(x), 1e-16)[0]
        return Quadratic.of(*jax.value_and_grad(loss)(x), inverse)

    return DampedNewton(evaluate, ARMIJO, stop=settled, maxiter=100)


def test_newton_leaves_a_region_that_curves_downwards_by_run_or_by_updates():
    solver, params = newton_for(valley), np.array([0.0, 2.0])
    end, last = jax.jit(solver.run)(params)
    assert_allclose(end, 1, atol=1e-6)
    state, update = solver.init_state(params), jax.jit(solver.update)
    while not settled(params, state):
        params, state = update(params, state)
    assert state.iter_num == last.iter_num
    assert_allclose(params, end, rtol=1e-12)


def test_a_minimum_at_infinity_ends_with_a_huge_inverse_curvature():
    point, state = jax.jit(newton_for(lambda x: jnp.exp(x[0]) + (x[1] - 3) ** 2).run)(np.zeros(2))
    assert state.model.decrement <= 1e-12
    assert state.model.inverse[0, 0] > 1e11
    assert_allclose([point[1], state.model.inverse[1, 1]], [3, 0.5])


def test_bfgs_solves_each_lanes_own_problem():
    gradient = jax.grad(lambda x, a, _: valley(x, a))
    solver = BFGS(gradient, ARMIJO, np.eye(2) / 20, stop=settled, maxiter=200)
    a = np.linspace(-1.5, 2, 37)
    ends = jax.jit(jax.vmap(lambda a: solver.run(jnp.ones(2), a, None).params))(a)
    assert_allclose(ends, np.column_stack([a, a**2]), atol=1e-6)


@pytest.mark.parametrize("update", [bfgs_update, partial(broyden_update, units=np.arange(1.0, 4))])
@pytest.mark.parametrize("taken", [True, False])
def test_a_secant_step_teaches_the_inverse_whether_or_not_it_is_taken(update, taken):
    matrix, start = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 4]]), np.array([1.0, -3, 2])
    solver = Secant(
        lambda x: matrix @ x, update, lambda *_: np.bool_(taken), np.eye(3), stop=None, maxiter=1
    )
    point, state = jax.jit(lambda x: solver.update(x, solver.init_state(x)))(start)
    move = -matrix @ start
    assert_allclose(point, start + taken * move)
    assert_allclose(state.inverse @ matrix @ move, move)
    assert_allclose(state.direction, -state.inverse @ matrix @ point)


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
