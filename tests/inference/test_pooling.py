import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcausal as jc


@pytest.fixture(scope="module")
def fits(sample, estimate):
    rng = np.random.default_rng(0)
    filled = [sample["y"].mask(sample["group"], rng.gamma(2, size=60)) for _ in range(5)]
    return [estimate({"y": y}, scale={"mean": "log"}) for y in filled]


def rubin(points, variances, complete):
    m = len(points)
    total = variances.mean() + (1 + 1 / m) * points.var(ddof=1)
    share = 1 - variances.mean() / total
    df = (m - 1) / share**2
    if complete is not None:
        observed = (complete + 1) / (complete + 3) * complete * (1 - share)
        df = df * observed / (df + observed)
    return (
        points.mean(),
        np.sqrt(total),
        df,
        stats.t.interval(0.95, df, points.mean(), np.sqrt(total)),
    )


@pytest.mark.parametrize("df", [None, 59])
def test_each_term_is_pooled_on_its_own_scale(fits, df):
    pooled = jc.pool(fits, df=df)
    values, errors = np.array([fit.summary().loc["mean"][:2] for fit in fits]).T
    mean, error, degrees, limits = rubin(values, errors**2, df)
    assert_allclose(pooled.summary().loc["moved"], [mean, error, *limits])
    assert_allclose(pooled.diagnostics["pooling"]["df"]["moved"], degrees)
    mean, error, _, limits = rubin(np.log(values), (errors / values) ** 2, df)
    assert_allclose(
        pooled.summary().loc["mean"], [np.exp(mean), np.exp(mean) * error, *np.exp(limits)]
    )
    assert_allclose(np.diag(pooled.vcov()), pooled.summary()["std_error"] ** 2)


def test_small_sample_fits_bring_their_degrees_of_freedom(fits):
    corrected = [fit.small_sample() for fit in fits]
    assert_allclose(jc.pool(corrected).summary(), jc.pool(corrected, df=59).summary())


def test_identical_fits_pool_to_themselves(fit):
    pooled = jc.pool([fit] * 3)
    assert_allclose(pooled.summary(), fit.summary())
    assert "Rubin's rules over 3" in repr(pooled)
    assert len(pooled.plot().get_yticklabels()) == 2


def test_a_term_outside_its_scale_keeps_an_estimate_and_is_warned_of(sample, estimate, fit):
    negative = estimate(-2 * sample[["y"]], scale={"mean": "log"})
    with pytest.warns(jc.EstimationWarning, match="'mean' has no pooled interval"):
        summary = jc.pool([fit, negative]).summary()
    assert_allclose(summary["estimate"], -fit.estimates / 2)
    assert list(summary["conf_low"].isna()) == [True, False]


def test_only_like_fits_are_pooled(sample, estimate, fit):
    with pytest.raises(ValueError, match="at least two"):
        jc.pool([fit])
    with pytest.raises(ValueError, match="differ in the terms 'mean'"):
        jc.pool([fit, estimate(sample)])
    with pytest.raises(TypeError, match="list of fits"):
        jc.pool([fit.summary(), fit.summary()])


def test_fits_of_different_estimands_are_warned_of():
    roles = {"events": "events", "time": "person_years", "exposure": "haart"}
    table = jc.datasets.haart_eras()
    fits = [jc.iv_rate_ratio(table, **roles, instrument="haart_era", reference=r) for r in (0, 1)]
    with pytest.warns(jc.EstimationWarning, match="different things"):
        jc.pool(fits)
