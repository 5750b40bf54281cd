"""Double robustness, coverage and sensitivity curves of `longitudinal_effect`, in simulation."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcausal as jc

from ..tables import show
from .direct import summarize

REGIMES = {
    "never": {"treated": 0},
    "always": {"treated": 1},
    "once_ill": {"treated": jc.Rule("(ill == 1) | (lag(treated) == 1)")},
}
# The wrong models lack `ill`, the confounder that treatment affects.
OUTCOME = {True: "y ~ frail * ill * treated", False: "y ~ frail * treated"}
COVARIATES = {True: "frail + ill", False: "frail"}
TERMS = ["risk[never]", "risk[always]", "risk[once_ill]", "risk_difference[always]"]


def analyse(data, right_weights=True, right_outcome=True, **options):
    """Of data like those of `jc.simulate.treated_cohort`."""
    covariates = COVARIATES[right_weights]
    defaults = {
        "outcome": OUTCOME[right_outcome],
        "weights": [
            jc.WeightModel(f"treated ~ {covariates} + lag(treated)", by="visit"),
            jc.WeightModel(f"censored ~ {covariates} + treated", by="visit"),
        ],
        "censored": "censored",
        "competing": "died" if "died" in data else None,
        "regimes": REGIMES,
    }
    return jc.longitudinal_effect(data, subject="subject", time="visit", **defaults | options)


def trials(draws, design, **options):
    def one(seed):
        data, truth = jc.simulate.treated_cohort(seed=seed, **design)
        return analyse(data, **options).summary().assign(truth=truth, unweighted=np.nan)

    return pd.concat(map(one, range(draws)))


def rows(table, terms, **labels):
    found = (summarize(term, table.loc[term]) for term in terms)
    return [labels | {k: v for k, v in row.items() if k != "Unweighted"} for row in found]


def robustness(draws):
    """Each singly robust estimator is right or wrong as its own models are."""
    table = []
    for weights, outcome, methods in (
        (False, True, ("tmle", "ipw")),
        (True, False, ("tmle", "gcomp")),
        (False, False, ("tmle",)),
    ):
        for method in methods:
            found = trials(draws, {}, right_weights=weights, right_outcome=outcome, method=method)
            words = ["right" if right else "wrong" for right in (weights, outcome)]
            labels = {"Weight models": words[0], "Outcome model": words[1], "Method": method}
            table += rows(found, [TERMS[0], TERMS[-1]], **labels)
    show(f"Wrong models: 2,000 subjects, {draws:,} data sets", pd.DataFrame(table))


def coverage(draws):
    table = []
    for title, design, options in (
        ("event", {}, {"method": "tmle"}),
        ("event", {}, {"method": "gcomp"}),
        ("event", {}, {"method": "ipw"}),
        ("continuous, at the end", {"outcome": "continuous"}, {"method": "tmle"}),
    ):
        terms = [*TERMS, "risk_ratio[always]"] if not table else [TERMS[2], TERMS[3]]
        found = trials(draws, design, **options)
        table += rows(found, terms, Outcome=title, Method=options["method"])
    show(f"Right models: 2,000 subjects, {draws:,} data sets", pd.DataFrame(table))


def hidden_trial(size, seed, outcome, *, hidden=0.0, loss=0.0):
    """Three visits, and the true mean under "never", from each subject's own outcomes under it.

    `hidden` and `loss` are the log odds ratios of treatment and of censoring, per unit of the
    outcome that "never" would bring: that visit's event, or the outcome at the end.
    """
    rng, at_end = np.random.default_rng(seed), outcome != "event"
    frail, ill, course = rng.binomial(1, 0.4, size), np.zeros(size), []
    for _ in range(3):  # treatment changes only the outcome, so `ill` can be drawn beforehand
        ill = rng.binomial(1, expit(-0.9 + 0.8 * frail + 1.5 * ill))
        died = rng.binomial(1, expit(-2.8 + 0.8 * ill)) * (not at_end)
        course.append((ill, died, rng.binomial(1, expit(-2.6 + 0.6 * frail + ill)) * (1 - died)))
    score = 0.6 * frail + ill - 1
    final = rng.normal(score) if outcome == "continuous" else rng.binomial(1, expit(score))

    rows, treated, present = [], np.zeros(size), np.ones(size, bool)
    free, risk = np.ones(size), 0.0
    for visit, (ill, died, event) in enumerate(course, 1):
        would = final if at_end else event
        chosen = -1.6 + 0.4 * frail + 0.8 * ill + treated + hidden * would
        treated = rng.binomial(1, expit(chosen))
        y = would * np.where(treated, rng.binomial(1, 0.6, size), 1)
        censored = rng.binomial(1, expit(-2.6 + 0.6 * ill + loss * y))
        seen = (censored == 0) & (visit == 3 or not at_end)
        columns = {"frail": frail, "ill": ill, "treated": treated, "censored": censored}
        columns |= {"y": np.where(seen, y, np.nan)} | ({} if at_end else {"died": died * seen})
        rows.append(pd.DataFrame({"visit": visit, **columns})[present])
        present = present & (censored == 0) & (at_end | ((y == 0) & (died == 0)))
        risk, free = risk + np.mean(free * event), free * (1 - event) * (1 - died)
    data = pd.concat(rows).rename_axis("subject").reset_index()
    return data, final.mean() if at_end else risk


def open_to_threats(data, **options):
    weights = [
        jc.WeightModel("treated ~ frail * ill * lag(treated)", by="visit"),
        jc.WeightModel("censored ~ frail * ill * treated", by="visit"),
    ]
    fit = analyse(
        data, weights=weights, regimes={"never": {"treated": 0}}, truncate=None, **options
    )
    return fit.allowing(hidden=jc.Confounding("treated", level=0), loss=jc.Confounding("censored"))


def threats(draws):
    table = []
    for outcome, name, size in (
        ("event", "hidden", 1.0),
        ("event", "loss", 1.0),
        ("binary", "hidden", 0.8),
        ("continuous", "hidden", 0.4),
        ("continuous", "loss", 0.6),
    ):
        for method in ("tmle", "ipw"):
            found = []
            for seed in range(draws):
                data, truth = hidden_trial(20_000, seed, outcome, **{name: size})
                fit = open_to_threats(data, method=method)
                curve = fit.sensitivity(**{name: [0, size]}).table
                found.append([truth, *curve["estimate"]])
            truth, naive, allowed = np.transpose(found)
            table.append(
                {
                    "Outcome": outcome,
                    "Threat": f"`{name}` = {size}",
                    "Method": method,
                    "Truth": f"{truth.mean():.3f}",
                    "At 0": f"{naive.mean():.3f}",
                    "At its true size": f"{allowed.mean():.3f}",
                    "Monte Carlo error": f"{np.std(allowed - truth, ddof=1) / np.sqrt(draws):.3f}",
                }
            )
    show(f"Sensitivity curves: 20,000 subjects, {draws:,} data sets", pd.DataFrame(table))


def main(share=1.0):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.EstimationWarning)
        coverage(max(int(1000 * share), 2))
        robustness(max(int(100 * share), 2))
        threats(max(int(8 * share), 2))
