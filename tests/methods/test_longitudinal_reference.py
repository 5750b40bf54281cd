"""Regimes over visits against R's ltmle, and against a stacked sandwich of its estimators."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcausal as jc
from jaxcausal.inference.sensitivity.removal import reweighed
from tests.support import outside_table, reference

pytestmark = pytest.mark.filterwarnings("ignore::jaxcausal.EstimationWarning")

THEIRS = {"tmle": "tmle", "gcomp": "ice", "ipw": "iptw"}
CAPS = {"haart": 5, "pbc": 10}
each_fit = pytest.mark.parametrize(("name", "method"), [(n, m) for n in CAPS for m in THEIRS])


def haart(stratify=False, **options):
    regimes = {
        "never": {"haart": 0},
        "always": {"haart": 1},
        "start_below_350": {"haart": jc.Rule("(cd4 < 350) | (lag(haart) == 1)")},
    }
    if stratify:
        del regimes["always"]
    treated = "" if stratify else " + haart"
    return jc.longitudinal_effect(
        outside_table("haart_3visits"),
        subject="id",
        time="visit",
        outcome=f"event ~ age + np.sqrt(cd4){treated}",
        weights=[
            jc.WeightModel("haart ~ sex + age + np.sqrt(cd4)", by="visit", where="lag(haart) == 0"),
            jc.WeightModel(f"censored ~ sex + age + np.sqrt(cd4){treated}", by="visit"),
        ],
        censored="censored",
        regimes=regimes,
        stratify=stratify,
        **options,
    )


def pbc(**options):
    return jc.longitudinal_effect(
        outside_table("pbc_3visits"),
        subject="id",
        time="visit",
        arm="arm",
        outcome="event ~ age + np.log(bili) + albumin + arm + hepato",
        weights=[
            jc.WeightModel("hepato ~ np.log(bili) + albumin + arm", by="visit", where="visit == 1"),
            jc.WeightModel(
                "hepato ~ np.log(bili) + arm + lag(hepato)", by="visit", where="visit > 1"
            ),
            jc.WeightModel("censored ~ age + np.log(bili) + hepato", by="visit"),
        ],
        censored="censored",
        competing="transplant",
        regimes={
            "never": {"hepato": 0},
            "always": {"hepato": 1},
            "if_bili_above_2": {"hepato": jc.Rule("bili > 2")},
        },
        **options,
    )


@cache
def fitted(name, method):
    return {"haart": haart, "pbc": pbc}[name](method=method)


def index(regime):
    """Our index of a term, for their name of a regime."""
    return f"{regime[3]},{regime[5:]}" if regime.startswith("arm") else regime


def close(ours, theirs):
    assert_allclose(ours, theirs, rtol=0, atol=1e-6)


@each_fit
def test_risks_by_each_visit(name, method):
    ours = fitted(name, method).by_visit().estimates
    pairs = [
        (ours[f"risk[{index(regime)},{visit[-1]}]"], values[THEIRS[method]])
        for regime, visits in reference(f"ltmle_{name}")["values"]["pooled"].items()
        for visit, values in visits.items()
        if THEIRS[method] in values
    ]
    assert len(pairs) >= 9
    close(*np.transpose(pairs))


@each_fit
def test_errors_are_the_full_sandwich(name, method):
    table, word = fitted(name, method).summary(), THEIRS[method]
    for key, values in reference(f"ltmle_{name}_full_sandwich")["values"].items():
        if " vs " not in key:
            close(table.loc[f"risk[{index(key)}]", "std_error"], values[f"{word}_se"])
            continue
        regime = index(key.split()[0]).split(",")[-1]
        difference, ratio = (table.loc[f"risk_{x}[{regime}]"] for x in ("difference", "ratio"))
        close(
            [*difference[:2], ratio["estimate"], ratio["std_error"] / ratio["estimate"]],
            [values[word][x] for x in ("difference", "difference_se", "ratio", "log_ratio_se")],
        )
        if method != "gcomp":
            theirs = reference(f"ltmle_{name}")["values"]["contrasts"][key][word]
            close(
                [difference["estimate"], ratio["estimate"]], [theirs["difference"], theirs["ratio"]]
            )


@pytest.mark.parametrize("name", CAPS)
@pytest.mark.parametrize("method", ["tmle", "ipw"])
def test_a_cap_that_binds(name, method):
    curve = fitted(name, method).sensitivity(truncate=[CAPS[name]]).table.set_index("term")
    for regime, values in reference(f"ltmle_{name}")["values"]["tight_bound"].items():
        close(curve.loc[f"risk[{index(regime)}]", "estimate"], values[THEIRS[method]])


@each_fit
def test_observation_weights(name, method):
    fit = fitted(name, method)
    weights = 1.0 + fit.units.to_numpy() % 3
    analysis = fit._analysis  # its program is compiled already, and a bootstrap's is not
    ours = replace(analysis, units=replace(analysis.units, counts=weights)).solve()
    for regime, values in reference(f"ltmle_{name}")["values"]["weighted"].items():
        close(ours[f"risk[{index(regime)}]"], values[THEIRS[method]])


@pytest.mark.parametrize("name", CAPS)
def test_followers_and_intercepts(name):
    table = fitted(name, "tmle").diagnostics["regimes"].sort_index()
    for regime, visits in reference(f"ltmle_{name}")["values"]["pooled"].items():
        ours = table.xs((int(regime[3]), regime[5:]) if name == "pbc" else regime)
        assert list(ours["followers"]) == [visit["followers_last"] for visit in visits.values()]
        close(ours["intercept"], visits["visit_3"]["epsilon"])


@pytest.mark.parametrize("method", THEIRS)
def test_stratified(method):
    ours = haart(stratify=True, method=method).estimates
    for regime, values in reference("ltmle_haart")["values"]["stratified"].items():
        close(ours[f"risk[{regime}]"], values[THEIRS[method]])


def test_separation_by_a_thin_margin_is_no_failure():
    fit = fitted("haart", "gcomp")
    size = len(fit.units)
    counts = np.bincount(np.random.default_rng(0).integers(size, size=size), minlength=size)
    refit = reweighed(fit._analysis, counts * 1.0).solve()
    assert refit.details.passes.steps.fit.steps.max() == 150  # the solver's limit
    assert (abs(refit.values - fit.estimates) < 3 * fit.summary()["std_error"]).all()


def test_a_continuous_outcome_at_one_visit():
    entry = reference("point_nhefs_wt82_71")
    data = outside_table("nhefs").dropna(subset="wt82_71").rename(columns={"wt82_71": "y"})
    fit = jc.longitudinal_effect(
        data.assign(id=range(len(data)), visit=1),
        subject="id",
        time="visit",
        outcome=entry["model"]["outcome"],
        weights=jc.WeightModel(entry["model"]["treatment"]),
        regimes={0: {"qsmk": 0}, 1: {"qsmk": 1}},
    )
    theirs = entry["values"]["tmle_ltmle"]
    close(fit.estimates[["risk[0]", "risk[1]"]], [theirs["mean0"], theirs["mean1"]])
