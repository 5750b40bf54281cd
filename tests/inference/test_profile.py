import numpy as np
import pytest
from scipy import stats

from jaxcausal.inference.profile import profile_interval

Z = stats.norm.ppf(0.975)


def quadratic(value):
    return 7 - ((value - 1) / 2) ** 2 / 2


@pytest.mark.parametrize("step", [0.01, 2.0, 500.0])
def test_a_quadratic_gives_the_wald_interval(step):
    assert profile_interval(quadratic, 1.0, step) == pytest.approx((1 - 2 * Z, 1 + 2 * Z))


def test_no_events_give_a_one_sided_interval():
    limits = profile_interval(lambda rate: -40 * rate, 0.0, 0.01, (0, np.inf), level=0.9)
    assert limits == pytest.approx((0, stats.chi2.ppf(0.9, 1) / 80))


def test_a_limit_is_the_end_of_the_range_where_the_profile_stays_high():
    assert profile_interval(quadratic, 1.0, 1.0, (0, 9)) == pytest.approx((0, 1 + 2 * Z))
    flat_below = profile_interval(lambda value: quadratic(max(value, 0)), 1.0, 1.0)
    assert flat_below == pytest.approx((-np.inf, 1 + 2 * Z))


def test_an_impossible_end_is_outside_the_interval():
    low, high = profile_interval(lambda p: stats.binom.logpmf(1, 2, p), 0.5, 1.0, (0, 1))
    assert -2 * np.log(4 * low * (1 - low)) == pytest.approx(Z**2)
    assert high == pytest.approx(1 - low)


def test_failed_fits_spoil_a_limit_only_if_they_come_before_it():
    limits = profile_interval(lambda x: quadratic(x) if -1 < x < 5.5 else np.nan, 1.0, 10.0)
    assert limits == pytest.approx((np.nan, 1 + 2 * Z), nan_ok=True)


@pytest.mark.parametrize("bad", [{"step": 0}, {"step": np.nan}, {"within": (2, 3)}, {"level": 95}])
def test_bad_arguments(bad):
    with pytest.raises(ValueError, match="must"):
        profile_interval(quadratic, **{"estimate": 1.0, "step": 1.0} | bad)
