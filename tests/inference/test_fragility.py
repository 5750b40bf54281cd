import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxcausal as jc
from jaxcausal.inference.analysis import Analysis
from jaxcausal.inference.sensitivity.ranking import unit_slopes
from tests import doors, support

Z = stats.norm.ppf(0.975)


def line(seed, size=14, slope=0.8):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)
    return pd.DataFrame({"x": x, "y": slope * x + rng.normal(size=size)})


def regress(data, **options):
    return jc.regression(data, "y ~ x", family="gaussian", **options)


def plain_slope(data, weights):
    """Least squares' slope and its HC0 lower limit, for each row of `weights`."""
    x, y = (v - (weights @ v / weights.sum(axis=1))[:, None] for v in data.to_numpy().T)
    spread = (weights * x**2).sum(axis=1)
    slope = (weights * x * y).sum(axis=1) / spread
    error = np.sqrt((weights * (x * (y - slope[:, None] * x)) ** 2).sum(axis=1)) / spread
    return {"estimate": slope, "conf_low": slope - Z * error}


def rate_table(events, time=(1e3, 1e3, 1e3, 1e3)):
    cells = {"exposure": [0, 0, 1, 1], "instrument": [0, 1, 0, 1]}
    table = pd.DataFrame({**cells, "events": events, "time": time}, index=list("abcd"))
    return table, lambda data: jc.iv_rate_ratio(data, **{name: name for name in table})


def less(data, column, units):
    gone = units.value_counts().reindex(data.index, fill_value=0)
    return data.assign(**{column: data[column] - gone})


@pytest.fixture
def refits(monkeypatch):
    seen, evaluate = [], Analysis.evaluate
    monkeypatch.setattr(Analysis, "evaluate", lambda *a, **k: seen.append(1) or evaluate(*a, **k))
    return seen


@pytest.mark.parametrize("of", ["estimate", "conf_low"])
@pytest.mark.filterwarnings("ignore::jaxcausal.EstimationWarning")
def test_against_every_subset(of):
    """The set always tips and is minimal. A greedy search need not find the smallest of all."""
    subsets = np.array([w for w in itertools.product((0.0, 1.0), repeat=14) if sum(w) > 3])
    excess = []
    for seed in range(12):
        data = line(seed)
        fit, values = regress(data), plain_slope(data, subsets)[of]
        side = np.sign(fit.summary().loc["x", of])
        fewest = 14 - subsets[side * values <= 0].sum(axis=1).max()
        units = fit.fragility("x", of=of).units
        kept = np.array([~data.index.isin(gone) for gone in (units, units[:-1])], float)
        assert list(np.sign(plain_slope(data, kept)[of])) == [-side, side]
        excess.append(len(units) - fewest)
    assert min(excess) == 0
    assert excess.count(0) >= 10


@pytest.mark.parametrize("variance", ["sandwich", "model"])
def test_a_limits_slopes_include_those_of_its_standard_error(variance):
    data = line(0, 30)
    fit, design = regress(data, variance=variance), sm.add_constant(data["x"])

    def limit(weights):
        if variance == "sandwich":
            return plain_slope(data, weights[None])["conf_low"][0]
        plain = sm.GLM(data["y"], design, freq_weights=weights).fit()
        return plain.params["x"] - stats.t.ppf(0.975, 28) * plain.bse["x"]

    expected = [(limit(1 + step) - limit(1 - step)) / 2e-5 for step in 1e-5 * np.eye(30)]
    slopes = unit_slopes(fit._found, 1, "conf_low", fit.summary().loc["x", "conf_low"], 0.95)
    assert_allclose(slopes, expected, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"cluster": "g"}])
@pytest.mark.parametrize("variance", ["sandwich", "model"])
@pytest.mark.filterwarnings("ignore::jaxcausal.EstimationWarning")
def test_degrees_of_freedom_and_corrections_follow_the_units(variance, options):
    data = line(1, 30).assign(g=np.arange(30) // 2)
    for derive in (
        lambda fit: fit,
        lambda fit: fit.small_sample(),
        lambda fit: fit.small_sample().transform(lambda e: {"x": 2 * e["x"]}),
    ):
        fit = derive(regress(data, variance=variance, **options))
        found = fit.fragility("x", of="conf_low", level=0.9)
        rest = data[~data["g"].isin(found.units)] if options else data.drop(found.units)
        refit = derive(regress(rest, variance=variance, **options))
        assert_allclose(found.summary(), refit.summary(0.9), rtol=1e-8)
        assert_allclose(found.summary(0.5), refit.summary(0.5), rtol=1e-8)


def test_members_of_a_row_go_one_at_a_time(estimate):
    data = pd.DataFrame({"y": [-1.0, 0.5, 2.0, 3.0], "n": [400, 300, 200, 7]}, index=list("abcd"))
    found = estimate(data, counts="n").fragility("mean")
    # The total is 171: seven threes and then 75 twos bring it to 0.
    assert list(found.units) == ["d"] * 7 + ["c"] * 75
    assert_allclose(found.summary().loc["mean", "estimate"], 0, atol=1e-12)
    assert "without 82 of 907 units (9%)" in repr(found)


def test_a_table_of_a_million_events_takes_few_refits_and_no_compiling(refits):
    table, door = rate_table([300_000, 100_000, 100_000, 450_000], (3e6, 1e6, 1e6, 3e6))
    fit = door(table)
    refits.clear()
    with support.compilations() as seen:
        found = fit.fragility("itt_rate_ratio", of="conf_low")
    assert seen == []
    assert len(refits) < 100
    events = 550_000 - np.arange(200_000)
    lower = np.log(events / 400_000) - Z * np.sqrt(1 / events + 1 / 400_000)
    assert len(found.units) == np.argmax(lower <= 0)
    assert_allclose(found.summary(), door(less(table, "events", found.units)).summary(), rtol=1e-9)


@pytest.mark.filterwarnings("ignore::jaxcausal.EstimationWarning")
def test_a_pole_is_no_crossing(estimate):
    """Without the last unit the mean is negative. On the way `both` falls to 20, turns, passes
    through infinity and returns below 0, which it never equals."""
    fit = estimate(pd.DataFrame({"y": [-1.0] * 10 + [0.9] * 10 + [4.0]}))
    assert list(fit.fragility("mean").units) == [20]
    both = fit.transform(lambda e: {"both": 1 / e["mean"] + 100 * e["mean"]})
    assert both.estimates["both"] > 20
    assert both.fragility("both") is None


@pytest.mark.filterwarnings("ignore::jaxcausal.EstimationWarning")
def test_a_refit_that_fails_is_no_crossing():
    """Only with no events under the instrument would the ratio be below the null."""
    table, door = rate_table([30, 2, 10, 3], (3e3, 1e3, 1e3, 3e3))
    assert door(table).fragility("itt_rate_ratio", null=0.02) is None
    assert len(door(table).fragility("itt_rate_ratio", null=0.03).units) == 4


def test_nothing_tips_a_mean_of_positive_numbers_below_zero(fit, sample):
    assert fit.fragility("mean", null=0) is None
    assert len(fit.fragility("mean", null=sample["y"].mean()).units) == 0


def test_bad_arguments(fit, sample, estimate):
    with pytest.raises(ValueError, match="Did you mean 'mean'"):
        fit.fragility("maen")
    with pytest.raises(ValueError, match="conf_low"):
        fit.fragility("mean", of="lower")
    with pytest.raises(ValueError, match="null must be a finite number"):
        fit.fragility("mean", null=np.nan)
    with pytest.raises(jc.EstimationError, match="conf_low of mean does not exist"):
        estimate(-sample[["y"]], scale="log").fragility("mean", of="conf_low")


@pytest.mark.filterwarnings("ignore::jaxcausal.EstimationWarning")
def test_contrasts_take_exact_limits_from_the_groups_that_are_left():
    data = doors.people(90).assign(event=lambda d: np.where(d["arm"] == 1, 0, d["event"] > 0))

    def contrasts(rows):
        roles = {"time": "time", "event": "event", "by": "arm"}
        return jc.cumulative_incidence(rows, **roles, at=1503).contrasts()

    fit = contrasts(data)
    term = fit.estimates.index[-1]
    found = fit.fragility(term, of="conf_high")
    assert fit.summary().loc[term, "conf_high"] < 0 <= found.summary().loc[term, "conf_high"]
    assert_allclose(found.summary(), contrasts(data.drop(found.units)).summary(), rtol=1e-8)


@pytest.mark.parametrize("options", [{}, {"cluster": "g"}])
@pytest.mark.filterwarnings("ignore::jaxcausal.EstimationWarning")
def test_limits_under_delayed_entry_rest_on_the_risk_sets_that_are_left(options):
    data = doors.people(200).assign(entry=lambda d: d["id"] % 7 * 35.0, g=lambda d: d["id"] // 2)

    def risks(rows):
        roles = {"time": "time", "event": "event", "by": "site", "entry": "entry"}
        return jc.cumulative_incidence(rows, **roles, at=2100, **options)

    fit, term = risks(data), "risk[west,2,2100]"
    found = fit.fragility(term, of="conf_high", null=fit.summary().loc[term, "conf_high"] - 0.08)
    rest = data[~data["g" if options else "id"].isin(found.units)]
    assert_allclose(found.summary(), risks(rest).summary(), rtol=1e-8)


def test_a_risk_brought_to_zero_warns_of_its_exact_limits():
    data = pd.DataFrame({"a": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [50, 20, 60, 3]})
    fit = jc.treatment_effect(data, "y", "a ~ 1", counts="n")
    with pytest.warns(jc.EstimationWarning, match=r"mean\[1\].* is 0 or 1"):
        assert list(fit.fragility("mean[1]").units) == [3, 3, 3]
