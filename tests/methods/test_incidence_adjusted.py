"""Adjusted risks, a later start, contrasts and restricted means."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxcausal as jc
from bench.peers import competing as peer
from jaxcausal.methods.incidence import kernel
from tests import support

ROLES = {"time": "time", "event": "event", "by": "group"}
EVERYTHING = {"adjust": "age", "truncate": 6, "entry": "entry", "start": 2, "at": [5, 9]}
EVERYTHING |= {"weights": "weight", "cluster": "home", "counts": "copies"}


def cohort(size=300):
    """Three groups that depend on age, two causes, heavy ties, and homes that span the groups."""
    rng = np.random.default_rng(0)
    age, time = rng.normal(size=size), rng.integers(1, 14, size).astype(float)
    group = np.argmax(np.outer(age, [0, 0.4, -0.4]) + rng.gumbel(size=(size, 3)), axis=1)
    return pd.DataFrame(
        {
            "time": time,
            "event": rng.choice(3, size),
            "group": np.array(["a", "b", "c"])[group],
            "age": age,
            "weight": rng.uniform(0.5, 2, size),
            "entry": np.floor(time * rng.random(size) ** 6),
            "home": rng.integers(60, size=size),
            "copies": rng.integers(1, 3, size),
        }
    )


@pytest.fixture(scope="module")
def fit():
    return jc.cumulative_incidence(cohort(), **ROLES, **EVERYTHING)


def plain(data, sizes):
    """The terms of `EVERYTHING` under some weights, which may be complex."""
    x, level = sm.add_constant(data["age"].to_numpy()), pd.get_dummies(data["group"]).to_numpy()
    beta = np.zeros((2, 2), sizes.dtype)
    for _ in range(12):
        odds = np.exp(np.column_stack([np.zeros(len(x)), x @ beta.T]))
        p = odds / odds.sum(axis=1, keepdims=True)
        spread = p[:, 1:, None] * (np.eye(2) - p[:, None, 1:])
        information = np.einsum("n,njk,np,nq->jpkq", sizes, spread, x, x).reshape(4, 4)
        score = (sizes * (level - p)[:, 1:].T) @ x
        beta = beta + np.linalg.solve(information, score.ravel()).reshape(2, 2)
    inverse = 1 / p[level]
    weights, terms = sizes * np.where(inverse.real > 6, 6, inverse), {}
    for group in "abc":
        rows = ((data["group"] == group) & (data["time"] > 2)).to_numpy()
        time, event, entry = data.loc[rows, ["time", "event", "entry"]].to_numpy().T
        for cause in (1, 2):
            for at in (5, 9):
                risk = peer.aalen_johansen(time, event, cause, at, weights[rows], entry)
                terms[f"risk[{group},{cause},{at}]"] = risk
            lost = peer.time_lost(time, event, cause, 7.5, weights[rows], entry)
            terms[f"time_lost[{group},{cause},7.5]"] = lost
        lost = terms[f"time_lost[{group},1,7.5]"] + terms[f"time_lost[{group},2,7.5]"]
        terms[f"time_event_free[{group},7.5]"] = 5.5 - lost
    for name, value in list(terms.items()):
        stem, rest = name.split("[")
        against = terms[f"{stem}[b{rest[1:]}"]
        terms[f"{stem}_ratio[{rest}"] = value / against
        terms[f"{stem}_difference[{rest}"] = value - against
    return pd.Series(terms)


def test_everything_at_once_equals_a_plain_implementation(fit):
    data, means = cohort(), fit.restricted_mean(7.5)
    sizes, home = (data["weight"] * data["copies"]).to_numpy(), data["home"].to_numpy()
    steps = [plain(data, sizes * (1 + 1e-30j * (home == unit))) for unit in fit.units]
    errors = pd.Series(np.linalg.norm(np.imag(steps) * 1e30, axis=0), steps[0].index)
    estimates, contrasts = plain(data, sizes), means.contrasts("b")
    for found in (fit, fit.contrasts("b"), means, contrasts):
        table = found.summary()
        assert_allclose(table["estimate"], estimates[table.index], rtol=1e-7)
        assert_allclose(table["std_error"], errors[table.index], rtol=1e-6)
    assert len(contrasts.estimates) == 12
    assert fit.diagnostics["truncated"] > 0
    assert fit.diagnostics["rows_before_start"] == (data["time"] <= 2).sum()

    picks = np.random.default_rng(0).integers(len(fit.units), size=(2, len(fit.units)))
    draws = contrasts.bootstrap(indices=picks).draws
    for row, draw in zip(picks, draws.to_numpy(), strict=True):
        drawn = (fit.units[row].to_numpy() == home[:, None]).sum(axis=1)
        assert_allclose(draw, plain(data, sizes * drawn)[draws.columns], rtol=0, atol=1e-6)
    support.assert_slopes_match_differences(contrasts, "truncate", 5.0)


def test_derived_fits_keep_a_small_sample_correction(fit):
    before, after = fit.small_sample().restricted_mean(7.5), fit.restricted_mean(7.5)
    support.assert_same_fit(before, after.small_sample())
    support.assert_same_fit(before.contrasts(), after.contrasts().small_sample())
    assert (before.summary()["std_error"] > after.summary()["std_error"]).all()


def test_whole_curves_and_figures(fit, monkeypatch):
    # Curves of many units do without their influence values.
    monkeypatch.setattr(kernel, "_MOST_INFLUENCE", 1000)
    curves = fit.curves().query("time in (5, 9)")
    assert_allclose(curves[fit.summary().columns], fit.summary(), rtol=1e-9)
    assert fit._every_step._gradients is None
    assert fit.plot(cause=1).lines[0].get_xydata()[0].tolist() == [2, 0]
    balance = fit.diagnostics["balance"].abs()
    assert balance["weighted"].max() < balance["unweighted"].max() / 3
    for plot in (fit.plot_weights, fit.plot_balance, fit.plot_positivity):
        assert plot().has_data()


def test_recovers_the_risks_of_potential_outcomes_under_confounding():
    rng, size = np.random.default_rng(0), 30_000
    z = rng.normal(size=size)
    treated = rng.random(size) < special.expit(0.8 * z)
    hazards = np.array([0.2 * np.exp(0.7 * z) * [[1], [0.5]], 0.1 * np.exp(-0.3 * z) * [[1], [1]]])
    waits = rng.exponential(1 / hazards)  # cause by treatment by subject
    times, causes = waits.min(axis=0), 1 + waits.argmin(axis=0)
    time, cause = (np.where(treated, x[1], x[0]) for x in (times, causes))
    lost = rng.exponential(np.where(treated, 4, 10))
    data = {
        "time": np.minimum(time, lost),
        "event": cause * (time < lost),
        "group": treated,
        "z": z,
    }
    later = times > 1
    risk = np.average((times <= 4) & (causes == 1), axis=1, weights=later)
    free = np.average(np.minimum(times, 4) - 1, axis=1, weights=later)

    fit = jc.cumulative_incidence(data, **ROLES, at=4, start=1, adjust="z")
    found = pd.concat([fit.summary().iloc[::2], fit.restricted_mean(4).summary().iloc[2::3]])
    assert (np.abs(found["estimate"] - [*risk, *free]) < 3 * found["std_error"]).all()
    crude = jc.cumulative_incidence(data, **ROLES, at=4, start=1).estimates.iloc[::2]
    assert (np.abs(crude - risk) > 6 * found["std_error"].iloc[:2]).all()


def mgus2():
    data = support.outside_table("mgus2").rename(columns={"cause": "event"})
    return data.assign(weighted=1 + data["id"] % 3 / 2, unweighted=1.0)


@pytest.mark.parametrize("weights", ["weighted", "unweighted"])
@pytest.mark.parametrize("entry", ["cif_mgus2_weighted", "cif_mgus2_delayed_entry"])
@pytest.mark.filterwarnings("ignore:The risk set is thin")
def test_survfit_with_weights_and_late_entry(entry, weights):
    data, expected, options = mgus2(), support.reference(entry)["values"][weights], {}
    if "delayed" in entry:
        data = data.query("age >= 60").eval("entry = 12 * age").eval("time = time + entry")
        options = {"entry": "entry", "start": 720}
    found = jc.cumulative_incidence(
        data, time="time", event="event", at=expected["time"], weights=weights, **options
    ).summary()
    assert_allclose(found["estimate"], expected["cif1"] + expected["cif2"], rtol=1e-10)
    assert_allclose(found["std_error"], expected["se1"] + expected["se2"], rtol=1e-10)


@pytest.mark.parametrize("name", ["colon", "mgus2", "mgus2_weighted"])
def test_survfits_restricted_means(name):
    expected = pd.DataFrame(support.reference("restricted_mean_time_lost")["values"][name])
    if name == "colon":
        data = support.outside_table(name).rename(columns={"cause": "event", "rx": "group"})
        fit = jc.cumulative_incidence(data, **ROLES, at=365)
    else:
        weights = "weighted" if "weighted" in name else "unweighted"
        data = mgus2().assign(group=lambda rows: rows["male"].map("male_{}".format))
        fit = jc.cumulative_incidence(data, **ROLES, at=12, weights=weights)
    found = fit.restricted_mean(expected.loc["tau"].iloc[0]).summary()
    for column, prefix in (("estimate", ""), ("std_error", "se_")):
        rows = [prefix + key for key in ("lost1", "lost2", "event_free")]
        assert_allclose(found[column], expected.loc[rows].to_numpy().T.ravel(), rtol=1e-10)


def test_start_is_the_fit_of_those_with_no_event_by_then():
    data, options = cohort(), ROLES | {"entry": "entry", "at": [5, 9]}
    later = data.query("time > 3").assign(entry=lambda rows: rows["entry"].clip(lower=3))
    started = jc.cumulative_incidence(data, **options, start=4.1 - 1.1)
    support.assert_same_fit(started, jc.cumulative_incidence(later, **options), rtol=1e-12)
    assert started.units.equals(later.index)
    assert started.diagnostics["rows_used"] == len(later)


def two_groups():
    """No events among 20, and 10 among 40; everybody else is followed to time 10."""
    time = np.r_[np.full(20, 10.0), 1:5.6:0.5, np.full(30, 10.0)]
    return pd.DataFrame({"time": time, "event": 1 * (time < 10), "group": np.arange(60) >= 20})


def test_contrasts_with_a_group_that_has_no_events():
    fit = jc.cumulative_incidence(two_groups(), **ROLES, at=8)
    exact = stats.binomtest(0, 20).proportion_ci().high
    risk, _, low, high = fit.summary().iloc[1]
    with pytest.warns(jc.EstimationWarning, match="Nobody or everybody"):
        forward, back = fit.contrasts(), fit.contrasts(reference=1)
    limits = ["estimate", "conf_low", "conf_high"]
    difference = [risk, risk - np.hypot(risk - low, exact), high]
    assert_allclose(forward.summary()[limits], [[np.inf, low / exact, np.inf], difference])
    assert_allclose(back.summary()[limits], [[0, 0, exact / low], -np.array(difference)[[0, 2, 1]]])

    means = fit.restricted_mean(8)
    assert_allclose(means.summary()[limits][:2], [[0, 0, 8 * exact], [8, 8 * (1 - exact), 8]])
    with pytest.warns(jc.EstimationWarning, match="Nobody or everybody"):
        table = means.contrasts().summary()
    lost, free = table.filter(like="difference", axis=0).to_numpy()
    assert lost[2] < lost[0] - 8 * exact
    assert free[3] > free[0] + 8 * exact


def test_contrasts_without_at_and_means_past_follow_up():
    data = two_groups()
    data.loc[:19, "time"], data.loc[:3, "event"] = np.r_[2.2, 2.4, 2.6, 2.8, [4.2] * 16], 1
    fit = jc.cumulative_incidence(data, **ROLES)
    found = fit.contrasts().estimates.filter(like="difference")
    times = [1, 1.5, 2, 2.2, 2.4, 2.5, 2.6, 2.8, 3, 3.5, 4, 4.2]
    events = data[data["event"] == 1]
    risks = [[np.sum(rows["time"] <= t) for t in times] for _, rows in events.groupby("group")]
    assert_allclose(found, np.array([-1 / 20, 1 / 40]) @ risks, atol=1e-15)
    with pytest.warns(jc.EstimationWarning, match="restricted means up to 8.0 are NaN"):
        means = fit.restricted_mean(8)
    assert means.summary().isna().all(axis=1).tolist() == [True, True, False, False]
    assert means.contrasts().summary().isna().all(axis=None)
    with pytest.raises(ValueError, match="tau must be after 0"):
        fit.restricted_mean(0)
    with pytest.raises(ValueError, match="not a group"):
        fit.contrasts("placebo")


def test_groups_that_select_who_enters_are_warned_of():
    data = cohort().eval("entry = (time - 1) * (index % 2)")
    data.loc[(data["group"] == "a") & (data["time"] < 8), "event"] = 0
    with pytest.warns(jc.EstimationWarning, match="selected who entered"):
        jc.cumulative_incidence(data, **ROLES, **EVERYTHING)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truncate": 10}, "weights from adjust="),
        ({"adjust": "age", "by": None}, "balances the groups"),
        ({"adjust": "group ~ age"}, "right-hand side"),
        ({"adjust": "age + np.log(time)"}, "must not contain 'time'"),
        ({"adjust": "age", "by": "home"}, "from 2 to 20"),
        ({"adjust": "age", "truncate": 0.99}, "not a quantile"),
        ({"start": [1, 2]}, "one time"),
        ({"start": 6}, "not be before start"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        jc.cumulative_incidence(cohort(), **ROLES | options, at=5)


def test_split_follow_up_is_refused_with_adjust():
    data = cohort().assign(id=np.arange(300), entry=0.0)
    pieces = pd.concat([data.assign(time=0.5, event=0), data.assign(entry=0.5)])
    with pytest.raises(jc.DataError, match="one row for each subject"):
        jc.cumulative_incidence(pieces, **ROLES, adjust="age", entry="entry", cluster="id")
