"""Inverse-probability weights against their definitions."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxcausal as jc
from jaxcausal.compose.data import read_for
from jaxcausal.compose.weighting import WeightReview
from jaxcausal.models.weights.inverse import marginal, overlap, weigh
from jaxcausal.models.weights.propensity import bind_propensity
from jaxcausal.runtime.padding import pad


@pytest.mark.parametrize("count", [2, 3])
def test_weights_are_their_definitions(count):
    rng, size = np.random.default_rng(0), 200
    x = rng.normal(size=size)
    level = np.argmax(np.arange(count) * x[:, None] + rng.gumbel(size=(size, count)), axis=1)
    p = sm.MNLogit(level[1:], sm.add_constant(x[1:])).fit(disp=0).predict(sm.add_constant(x))
    own, h = p[np.arange(size), level], 1 / (1 / p).sum(axis=1)
    shares = np.bincount(level[1:])[level] / (size - 1)
    expected = {
        "all": 1 / own,
        "capped": np.minimum(1 / own, 3),
        "stabilized": shares / own,
        "tilted": 1 + 2 * (1 - own) / own,
        "overlap": h / own,
        "tilted overlap": h * (1 + 2 * (1 - own) / own),
        "share": h,
    } | ({"treated": p[:, 1] / own} if count == 2 else {})

    x[0] = 2000 if level[0] == 0 else -2000  # out of the sample, and fitted as impossible
    model, sizes = jc.Glm("x"), np.append(0.0, np.ones(size - 1))
    frame = read_for(pd.DataFrame({"x": x}), [model], {})
    bound = bind_propensity(model, frame, "treatment", sizes, level, range(count))

    @jax.jit
    def made(prepared, sizes):
        fit = prepared.fit(sizes, sizes)
        return weigh(fit), {
            "all": weigh(fit).used,
            "capped": weigh(fit, 3.0).used,
            "stabilized": weigh(fit, numerator=marginal(fit, sizes)).used,
            "tilted": weigh(fit, tilt=2.0).used,
            "overlap": weigh(fit, population="overlap").used,
            "tilted overlap": weigh(fit, population="overlap", tilt=2.0).used,
            "share": overlap(fit),
            "treated": weigh(fit, population="treated").used,
        }

    with jax.enable_x64():
        weighing, found = jax.device_get(made(bound.prepare({}), pad(sizes)))
    for kind, values in expected.items():
        assert np.isfinite(found[kind]).all()
        assert_allclose(found[kind][1:size], values[1:], rtol=1e-7, err_msg=kind)
    diagnostics = WeightReview(bound, weighing, frame, range(count)).diagnostics
    assert_allclose(diagnostics["propensity"][1:], p[1:], rtol=1e-7)
    assert list(diagnostics["weights_by_level"]["rows"]) == list(np.bincount(level))
