import jax
import numpy as np

from bench.peers import placebo as plain
from jaxcausal.methods.placebo.bivariate import Studies, fit_bivariate


def test_few_unequal_studies_reach_the_highest_maximum():
    """Such likelihoods often peak on the boundary, and sometimes have several peaks."""
    rng = np.random.default_rng(0)
    variances = np.exp(rng.uniform(-6, 0, (2, 2000, 5)))
    estimates = 0.3 * rng.normal(size=(2000, 5)) + rng.normal(size=variances.shape) * np.sqrt(
        variances + 0.02
    )
    data = np.stack([*estimates, *variances, 0.3 * np.sqrt(variances.prod(axis=0))])
    with jax.enable_x64():
        fits = jax.device_get(jax.jit(jax.vmap(fit_bivariate))(Studies(*data, np.ones((2000, 5)))))
    assert (fits.status == 0).all()
    assert (np.abs(fits.moments[:, 4]) == 1).mean() > 0.3

    sets = [tuple(data[:, k]) for k in range(2000)]
    logliks = [
        -plain.loss(moments[:5], *one)[0] for moments, one in zip(fits.moments, sets, strict=True)
    ]
    np.testing.assert_allclose(fits.loglik, logliks, atol=1e-8)
    from_one_start = np.array([plain.maximum(one)[1] for one in sets[:250]])
    assert (fits.loglik[:250] > from_one_start - 1e-8).all()
    hard = np.flatnonzero(fits.loglik[:250] > from_one_start + 1e-3)
    assert len(hard) > 2
    assert all(fits.loglik[k] > plain.best_maximum(sets[k])[1] - 1e-8 for k in hard[:8])
