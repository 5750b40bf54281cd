import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcausal.runtime.lanes import only_if
from jaxcausal.runtime.status import Status
from jaxcausal.solvers import linalg
from jaxcausal.solvers.problem import Problem
from jaxcausal.solvers.roots import solve


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64():
        yield


def find_root(equations, start, args):
    return solve(Problem(equations, args), start)


def maximize(objective, start, args):
    return solve(Problem(objective, args, maximize=True), start)


def cube_root(a):
    return find_root(lambda x, a: x**3 - a, jnp.ones(1), a).value[0]


def logarithm(a):
    return maximize(lambda x, a: jnp.sum(a * x - jnp.exp(x)), jnp.zeros(1), a).value[0]


@pytest.mark.parametrize(("solved", "exact"), [(cube_root, jnp.cbrt), (logarithm, jnp.log)])
def test_derivatives_in_both_modes_and_twice(solved, exact):
    def orders(f):
        modes = [f, jax.jacfwd(f), jax.grad(f), jax.hessian(f), jax.grad(jax.grad(f))]
        return jax.jit(jax.vmap(lambda a: jnp.stack([g(a) for g in modes])))(jnp.array([0.2, 27.0]))

    assert_allclose(orders(solved), orders(exact), rtol=1e-9)


def test_each_lane_has_its_own_status():
    lanes = jax.vmap(lambda a: find_root(lambda x, a: x**2 - a, jnp.ones(1), a))
    found = jax.jit(lanes)(jnp.array([4.0, -1.0, jnp.nan]))
    assert_allclose(found.value[0], 2)
    assert found.status[0] == Status.OK
    assert found.status[1] in (Status.NOT_CONVERGED, Status.SINGULAR)
    assert found.status[2] == Status.NOT_FINITE


def test_poor_starts_reach_the_maximum():
    """From a far plateau, and from a minimum between two peaks, where Newton stands still."""

    def peaks(x, _):
        return jnp.sum(jnp.exp(-((x - 2) ** 2)) + jnp.exp(-((x + 2) ** 2)))

    found = jax.jit(jax.vmap(lambda x: maximize(peaks, x, ())))(jnp.array([[15.0], [0.0]]))
    assert list(found.status) == [Status.OK] * 2
    assert_allclose(np.abs(found.value), 2, atol=1e-5)


def test_inverses_match_lapack():
    matrix = np.random.default_rng(0).normal(size=(7, 7))
    matrix[0, 0], positive = 0, matrix @ matrix.T
    assert_allclose(linalg.invert(matrix), np.linalg.inv(matrix))
    assert_allclose(linalg.invert_positive(positive), np.linalg.inv(positive))
    inverse, lowest = linalg.invert_as_positive(matrix + matrix.T, 1e-8)
    assert lowest < 0 < np.linalg.eigvalsh(inverse).min()


def test_only_the_lanes_that_need_it_are_finished():
    def lane(x):
        return only_if(x % 3 == 0, lambda state, args: state + args, x, 100 * x)

    x = np.arange(50)
    assert_allclose(jax.vmap(lane)(x), np.where(x % 3 == 0, 101 * x, x))
    assert_allclose(jax.vmap(jax.vmap(lane))(x.reshape(5, 10)).ravel(), jax.vmap(lane)(x))
