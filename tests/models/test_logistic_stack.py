from functools import partial

import jax
import numpy as np
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

from jaxcausal.models.glm.logistic_refit import find_jumps
from jaxcausal.models.glm.logistic_stack import Member, Stack
from jaxcausal.models.glm.prediction import estimable, undetermined
from jaxcausal.runtime.padding import pad


def sparse_member():
    """Rows 0 to 19 have a rare level, in which only rows 0 and 1 have the event."""
    rng = np.random.default_rng(0)
    x, rare = rng.normal(size=300), np.arange(300) < 20
    y = np.where(rare, np.arange(300) < 2, rng.random(300) < expit(x))
    return Member(np.column_stack([np.ones(300), x, rare]), y * 1.0)


def test_a_jump_names_the_rows_that_prevent_separation():
    design, y = sparse_member()
    jumps = find_jumps(design, design, y)
    assert set(jumps.rows[0]) == {0, 1}
    assert_allclose(jumps.steps, [[0, 0, -32], [0, 0, 0], [0, 0, 0]], atol=1e-10)


def test_refits_reach_the_limits_of_the_fitted_chances_in_hard_resamples():
    design, y = member = sparse_member()
    weights = np.random.default_rng(1).poisson(size=(300, 5)) * 1.0
    weights[:2] = 1
    weights[:2, 1] = 0  # separation that a jump foresees
    weights[:20, 2] = 0  # the level vanishes
    weights[:, 3] *= np.where(y == 1, 300, 1)  # far from the full fit
    weights[2:20, 4] = 0  # separation that none foresees

    stack = Stack.of([member], 4)
    cold, rows = jax.tree.map(lambda x: x[0], stack), stack.height
    with jax.enable_x64():
        full = jax.jit(Stack.fit)(cold, pad(np.ones(300), rows))
        warm = jax.tree.map(lambda x: x[0], stack.warmed(jax.tree.map(lambda x: x[None], full)))
        fits = jax.device_get(jax.jit(partial(Stack.fit, predicts=True))(warm, pad(weights, rows)))
        white = cold.models.design[:300]
        chances = expit(white @ fits.theta)
        unknown = jax.jit(jax.vmap(undetermined, (-1, None, -1)))(
            fits, white, chances * (1 - chances)
        )

    assert not fits.status.any()
    for lane, counts in enumerate(weights.T):
        drawn = counts > 0
        x = design[drawn][:, design[drawn].any(axis=0)]
        model = sm.GLM(y[drawn], x, family=sm.families.Binomial(), freq_weights=counts[drawn])
        assert_allclose(chances[drawn, lane], model.fit(tol=1e-12).predict(), atol=1e-6)
    lanes, lost = np.nonzero(np.asarray(unknown))
    assert (set(lanes), set(lost)) == ({2}, set(range(20)))


def test_pooling_identical_rows_keeps_their_weights():
    x = np.arange(400) % 3
    stack = Stack.of([Member(np.column_stack([np.ones(400), x]), np.arange(400) % 2)], 2)
    one = jax.tree.map(lambda x: jax.numpy.asarray(x[0]), stack)
    totals = one.unpool(one.pooled(pad(np.arange(400.0), stack.height)))[:400]
    assert len(one.models.design) < 400
    assert_allclose(totals, np.bincount(np.arange(400) % 6, np.arange(400))[np.arange(400) % 6])


def test_only_rows_that_keep_an_aliasing_are_estimable():
    x = np.arange(5.0)
    design = np.column_stack([np.ones(5), x, 1e6 * x, np.zeros(5)])
    targets = np.array([[1, 9, 9e6, 0], [1, 9, 8e6, 0], [1, 9, 9e6, 1]])
    assert estimable(design, np.array([1, 1, 0, 0], bool), targets).tolist() == [True, False, False]
