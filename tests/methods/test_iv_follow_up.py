"""How follow-up is cut into rows, and what exposure does to its length."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcausal as jc
from bench.coverage import iv as simulated
from bench.peers.iv import contrasts
from bench.validation.iv import ROLES
from tests import support

COMPLIERS = "complier_rate_ratio"
parting = pytest.mark.filterwarnings("ignore:iv_rate_ratio .* parts from")


def analyse(data, **options):
    return jc.iv_rate_ratio(data, **ROLES, **{"subject": "subject"} | options)


def recut(data, chosen):
    """The same follow-up, with the chosen rows cut in two at random, and the rows shuffled."""
    data = data.reset_index(drop=True)
    share = np.random.default_rng(0).random(len(data)) * np.asarray(chosen)
    first = data.assign(time=data["time"] * share, event=0)[share > 0]
    pieces = pd.concat([first, data.assign(time=data["time"] * (1 - share))], ignore_index=True)
    return pieces.sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def eras():
    data = simulated.eras(0, 450).reset_index(drop=True)
    return data.assign(age=data["start"].groupby(data["subject"]).transform("min") - 1960)


@pytest.fixture(scope="module")
def trial():
    return simulated.trial(0, 900, compliers=0.8, ratio=0.5, confounded=True)


def test_a_changing_instrument_balances_person_time(eras):
    fit = analyse(eras, adjust="age")
    assert_allclose(fit.estimates, contrasts(eras, "age", sizes=eras["time"]), rtol=1e-8)
    picks = np.random.default_rng(0).integers(450, size=(1, 450))
    drawn = support.resampled(eras, fit, picks[0], "subject")
    fresh = contrasts(drawn, "age", sizes=drawn["time"])
    assert_allclose(fit.bootstrap(indices=picks).draws, [fresh], rtol=1e-6)
    with pytest.warns(jc.EstimationWarning, match="balance 'person_time'.* by 'rows'"):
        support.assert_same_fit(analyse(eras, adjust="age", subject=None, cluster="subject"), fit)
    support.assert_same_fit(analyse(eras, adjust="scale(age)"), fit)
    assert "Weights balance: person-time" in repr(fit)

    balance = analyse(eras, adjust="old").diagnostics["balance"].loc["old"]
    assert balance["unweighted"] > 1
    assert abs(balance["weighted"]) < 1e-9


def test_balancing_subjects_shares_each_among_its_rows(eras):
    uneven = eras.assign(time=eras["time"] * (1 + eras["subject"] % 3))
    shares = uneven["time"] / uneven.groupby("subject")["time"].transform("sum")
    fit = analyse(uneven, adjust="age", weigh_by="subjects")
    assert_allclose(fit.estimates, contrasts(uneven, "age", sizes=shares), rtol=1e-8)
    with pytest.raises(ValueError, match="needs subject="):
        analyse(eras, adjust="age", weigh_by="subjects", subject=None, cluster="subject")
    with pytest.raises(ValueError, match="person_time"):
        analyse(eras, adjust="age", weigh_by="persontime")


def test_cuts_and_the_unit_of_time_change_nothing(eras):
    options = {"adjust": "rcs(age, 3)", "truncate": (0.02, 0.98)}
    fit, cut = analyse(eras, **options), recut(eras, eras["age"] > 34.5)
    support.assert_same_fit(analyse(cut, **options), fit)
    days = analyse(cut.assign(time=365 * cut["time"]), **options)
    assert_allclose(*(x.summary().filter(like="ratio", axis=0) for x in (days, fit)), rtol=1e-7)


def test_adjusting_removes_confounding_from_split_follow_up():
    summary = analyse(simulated.eras(1, 20_000), adjust="old").summary().loc["iv_rate_ratio"]
    assert abs(summary["estimate"] - 0.5) < 3 * summary["std_error"] < 0.06


def test_rows_that_balance_neither_time_nor_subjects_are_warned_of(trial):
    data = recut(trial, (trial["age"] > 0) & (trial["instrument"] == 1))
    data = recut(data, (data["age"] > 0) & (data["instrument"] == 1))
    data.loc[data["subject"].duplicated().idxmax(), "exposure"] ^= 1
    with pytest.warns(jc.EstimationWarning, match="depends on how follow-up is cut"):
        fit = analyse(data, adjust="age")
    support.assert_same_fit(analyse(data, adjust="age", weigh_by="rows"), fit)
    assert COMPLIERS not in fit.estimates


@parting
def test_follow_up_that_the_design_made_unequal():
    rng = np.random.default_rng(0)
    z, old = rng.integers(2, size=(2, 900))
    years, exposure = np.where(old == z, 4, 1), z * (rng.random(900) < 0.8)
    columns = {"subject": range(900), "instrument": z, "exposure": exposure, "age": old * 1.0}
    whole = pd.DataFrame(columns).assign(time=years, event=rng.poisson(0.1 * years * 5.0**old))
    with pytest.warns(jc.EstimationWarning, match="balance 'subjects'.* by 'person_time'"):
        assert analyse(whole, adjust="age").summary().loc["iv_rate_ratio", "conf_low"] > 1
    low, high = analyse(whole, adjust="age", weigh_by="person_time").summary().iloc[0, 2:]
    assert low < 1 < high


def test_centres_are_not_taken_for_subjects(trial):
    centres = trial.assign(site=trial["subject"] // 2)
    with warnings.catch_warnings(action="ignore"):
        fit, named = (
            analyse(centres, adjust="age", subject=None, cluster="site"),
            analyse(trial, adjust="age"),
        )
    assert_allclose(fit.estimates, named.estimates[:-1])


def test_one_subject_who_switches_does_not_silence_the_warning():
    data = simulated.trial(0, 100_000)
    switched = data[:1].assign(exposure=1 - data["exposure"][:1], time=0.1, event=0)
    with pytest.warns(jc.EstimationWarning, match="not the compliers' ratio"):
        analyse(pd.concat([data, switched]))


def plain_ratio(data, weights):
    x, z = data["exposure"], data["instrument"]

    def shift(values):
        return np.diff([np.average(values[z == k], weights=weights[z == k]) for k in (0, 1)])[0]

    rates = [shift(data["event"] * (x == k)) / shift(data["time"] * (x == k)) for k in (0, 1)]
    return rates[1] / rates[0]


@parting
@pytest.mark.parametrize("adjust", [None, "age"])
def test_the_complier_ratio_is_differenced_events_over_differenced_time(trial, adjust):
    fit = analyse(trial, adjust=adjust)
    weights = fit.diagnostics["weights"]["raw"] if adjust else np.ones(len(trial))
    assert fit.estimates.index[-1] == COMPLIERS
    assert_allclose(fit.estimates, [*contrasts(trial, adjust), plain_ratio(trial, weights)])
    support.assert_influence_matches_differences(fit)
    support.assert_same_fit(analyse(recut(trial, trial["age"] > 0.8), adjust=adjust), fit)
    turned = analyse(trial, adjust=adjust, reference=1)
    assert_allclose(turned.estimates[COMPLIERS], 1 / fit.estimates[COMPLIERS])
    with pytest.warns(jc.EstimationWarning, match="lowers exposure|parts"):
        flipped = analyse(trial, adjust=adjust, levels={"instrument": (1, 0)})
    assert_allclose(flipped.summary().loc[COMPLIERS], fit.summary().loc[COMPLIERS])
    assert_allclose(flipped.fieller(term=COMPLIERS), fit.fieller(term=COMPLIERS))
    assert_allclose(fit.fieller(term=COMPLIERS)[0], fit.summary().iloc[-1, 2:], rtol=0.1)


@parting
def test_the_complier_ratio_needs_subjects_who_do_not_change(trial, eras):
    clustered = analyse(trial.assign(site=trial["subject"] // 2), cluster="site")
    assert_allclose(clustered.estimates, analyse(trial).estimates)
    for fit in (
        analyse(trial, subject=None, cluster="subject"),
        analyse(trial, adjust="age", weigh_by="person_time"),
        analyse(eras, adjust="age"),
    ):
        assert COMPLIERS not in fit.estimates
        with pytest.raises(ValueError, match="term="):
            fit.fieller(term=COMPLIERS)


def test_an_exposure_that_prolongs_follow_up():
    data = simulated.trial(0, 100_000)
    with pytest.warns(jc.EstimationWarning, match="parts from complier_rate_ratio"):
        summary = analyse(data).summary()
    assert summary.loc["iv_rate_ratio", "conf_high"] < 0.2
    estimate, error = summary.loc[COMPLIERS].iloc[:2]
    assert abs(estimate - 0.2) < 3 * error < 0.03
    assert analyse(simulated.trial(0, 100_000, ratio=1)).diagnostics["warnings"] == []


def test_the_papers_own_cohorts_get_no_warning():
    assert not any(analyse(simulated.paper(seed)).diagnostics["warnings"] for seed in range(30))


def test_no_exposed_events_give_the_complier_ratio_an_exact_limit():
    # Everyone complies, so the limit is near that of a plain rate ratio.
    z = np.arange(400) % 2
    data = pd.DataFrame({"subject": range(400), "instrument": z, "exposure": z, "time": 1 + 2 * z})
    data["event"] = (data["subject"] < 20) * (1 - z)
    with pytest.warns(jc.EstimationWarning, match="no events where"):
        summary = analyse(data).summary()
    assert_allclose(summary.loc[COMPLIERS], summary.loc["itt_rate_ratio"])
    share = stats.binomtest(0, 10).proportion_ci().high
    assert_allclose(summary.loc[COMPLIERS, "conf_high"], share / (1 - share) / 3, rtol=0.02)
