import jax
import numpy as np
import pytest
from scipy import stats

from jaxcausal.methods.placebo.counts import count_quantile

NORMALS = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
quantile = jax.jit(count_quantile)


@pytest.mark.parametrize(
    ("trials", "mean"),
    [
        *[(np.inf, mean) for mean in (0.0, 0.5, 25.0, 25.1, 1e7)],
        *[(100, mean) for mean in (0.0, 1.0, 50.0, 97.5, 100.0)],
        *[(1, 0.3), (104, 52.0), (200, 30.0), (200, 170.0), (6243, 70.0), (6243, 1313.0)],
    ],
)
def test_counts_have_scipys_distribution(trials, mean):
    law = stats.poisson(mean) if np.isinf(trials) else stats.binom(trials, mean / trials)
    with jax.enable_x64():
        counts = np.asarray(quantile(NORMALS, mean, mean / trials))
        extremes = np.asarray(quantile(np.linspace(-8.3, 8.3, len(NORMALS)), mean, mean / trials))
    values = np.unique(counts)
    shares = np.searchsorted(counts, values, side="right") / len(counts)
    assert np.abs(shares - law.cdf(values)).max() < (1e-5 if law.var() <= 25 else 1e-4)
    assert (np.diff(extremes) >= 0).all()
    assert 0 <= extremes[0] <= extremes[-1] <= trials
