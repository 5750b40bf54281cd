import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcausal.inference.bootstrap import resampling

pytestmark = pytest.mark.usefixtures("optimised")
COUNTS = np.array([1.0, 4, 2, 0, 3, 5, 1, 0])
STRATA = np.array([0, 1, 0, 0, 1, 1, 0, 1], np.int32)


def draw(resampler):
    with jax.enable_x64():
        lane = jax.vmap(lambda r, b: r(resampling.key_for(resampling.seed_words(1), b)), (None, 0))
        return np.asarray(jax.jit(lane)(resampler, np.arange(20_000)))


@pytest.mark.parametrize(("times", "bayesian"), [(1, False), (1e7, False), (1, True)])
def test_weights_have_their_distributions_moments(times, bayesian):
    counts = COUNTS * times
    draws = draw(
        resampling.Dirichlet(counts, STRATA, False)
        if bayesian
        else resampling.multinomial(counts, STRATA)
    )
    same = STRATA[:, None] == STRATA
    sizes = same @ counts
    covariance = (np.diag(counts) - same * np.outer(counts, counts) / sizes) * (
        sizes / (sizes + bayesian)
    )
    assert_allclose(draws @ same, np.broadcast_to(sizes, draws.shape))
    assert_allclose(draws.mean(axis=0), counts, atol=0.04 * np.sqrt(times))
    assert_allclose(np.cov(draws.T) / times, covariance / times, atol=0.08)
    assert not draws[:, counts == 0].any()


@pytest.mark.parametrize("bayesian", [False, True])
def test_poisson_counts_of_any_size(bayesian):
    counts = np.array([0, 0.5, 3, 200, 1e7])
    draws = draw(resampling.Poisson(counts, bayesian))
    assert (abs(draws.mean(axis=0) - counts) <= 0.03 * np.sqrt(counts)).all()
    assert_allclose(draws.var(axis=0), counts, rtol=0.07)
