"""Bias and coverage of the principal stratification of Frangakis et al. (2004), simulated."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import jaxcausal as jc

from ..tables import show

ROLES = {
    "factor": "distance",
    "exposure": "used",
    "outcome": "hiv",
    "censored": "censored",
    "subject": "id",
    "time": "t",
    "history": "b + t + lag(used) + lag(distance)",
}
ONE_PERIOD = ROLES | {"subject": None, "time": None, "history": "b"}
STRONG = {
    "periods": 4,
    "odds_ratio": 0.5,
    "stratum_odds_ratio": 2.0,
    "encouragement": 50.0,
    "risk": 0.08,
}
# How many cohorts, and how they differ from the simulator's defaults.
DESIGNS = {"A strong factor and common events": (1000, STRONG), "The paper's study": (500, {})}
# Small cohorts whose likelihoods often have several maxima: how many, their design and options.
SMALL = {"size": 500, "periods": 1, "odds_ratio": 0.5, "stratum_odds_ratio": 1.5, "dropout": 0.15}
SEARCHES = {
    "Two levels, a weak factor": (100, {"encouragement": 2.5, "risk": 0.05}, {}),
    "Four levels": (30, {"distances": 4, "encouragement": 10.0, "risk": 0.1}, {}),
}
THOROUGH = 60
Z = stats.norm.ppf(0.975)


def standard_model(data):
    """The log odds ratio of Section 5.2's observed stratification, and its standard error."""
    lags = data.groupby("id")[["used", "distance"]].shift(fill_value=0).add_prefix("last_")
    seen = data.join(lags).query("censored == 0")
    formula = "hiv ~ used + distance + b + t + last_used + last_distance"
    try:
        fit = jc.regression(seen, formula, variance="model")
    except jc.EstimationError:
        return np.nan, np.nan
    return tuple(fit.summary().loc["used", ["estimate", "std_error"]])


def described(fit):
    """The log odds ratio's row of the summary, and what the fit warned of."""
    row = fit.summary().loc["outcome:used"].set_axis(["ours", "ours_error", "low", "high"])
    said = " ".join(fit.diagnostics["warnings"])
    return {**row, "weak": "weakly identified" in said, "disagree": "starts disagree" in said}


def one_study(design, seed):
    data, truth = jc.simulate.needle_exchange(seed=seed, **design)
    row = {"truth": np.log(truth["odds_ratio"]), "events": data["hiv"].sum()}
    row["standard"], row["standard_error"] = standard_model(data)
    try:
        fit = jc.longitudinal_principal_effect(data, **ROLES, **({"starts": 3} if design else {}))
    except jc.EstimationError:
        return row | {"failed": True}
    return row | {"failed": False} | described(fit)


def interval_rows(studies):
    truth, rows = studies["truth"].iloc[0], []
    for name, key in {"Standard model": "standard", "Principal strata, Wald": "ours"}.items():
        logs, errors = studies[[key, f"{key}_error"]].dropna().to_numpy().T
        rows.append(
            {
                "Estimator": name,
                "Intervals": len(logs),
                "Median odds ratio": np.exp(np.median(logs)),
                "Bias of log": logs.mean() - truth,
                "SD of log": logs.std(ddof=1),
                "Median SE": np.median(errors),
                "Coverage": f"{np.mean(np.abs(logs - truth) <= Z * errors):.1%}",
            }
        )
    return pd.DataFrame(rows)


def report(name, studies):
    title = (
        f"{name}: true odds ratio {np.exp(studies['truth'].iloc[0]):.3g}, "
        f"{studies['events'].mean():.0f} events on average, {len(studies):,} simulated cohorts"
    )
    show(title, interval_rows(studies))
    counts = {
        "Failed": studies["failed"].sum(),
        "Odds ratio 0": (studies["ours"] == -np.inf).sum(),
        "Infinite": (studies["ours"] == np.inf).sum(),
        "NaN": (studies["ours"].isna() & ~studies["failed"]).sum(),
        "An unbounded interval": np.isinf(studies["high"] - studies["low"]).sum(),
        "Warned: weakly identified": studies["weak"].sum(),
        "Warned: starts disagree": studies["disagree"].sum(),
    }
    show("Estimates and warnings", pd.DataFrame([counts], dtype=int))


def against_a_thorough_search(name, design, options, seeds):
    """How often the default's ordinary starts, and all its starts, fall short of many more."""
    counts = dict.fromkeys(("Ordinary starts miss", "Default misses", "And does not warn"), 0)
    for seed in seeds:
        data = jc.simulate.needle_exchange(seed=seed, **SMALL | design).data
        fit = partial(jc.longitudinal_principal_effect, data, **ONE_PERIOD, **options)
        try:
            usual, thorough = fit().diagnostics, fit(starts=THOROUGH).diagnostics
        except jc.EstimationError:  # the factor moves nobody
            continue
        ordinary = usual["starts"].query("~extreme")["log_likelihood"].max()
        highest = thorough["log_likelihood"] - 1e-3
        missed, warned = usual["log_likelihood"] < highest, "disagree" in str(usual["warnings"])
        for key, hit in zip(
            counts, (ordinary < highest, missed, missed and not warned), strict=True
        ):
            counts[key] += int(hit)
    return {"Design": name, "Cohorts": len(seeds)} | counts


def main(share=1.0):
    warnings.simplefilter("ignore", jc.EstimationWarning)
    for name, (draws, design) in DESIGNS.items():
        seeds = range(max(int(draws * share), 4))
        report(name, pd.DataFrame([one_study(design, seed) for seed in seeds]))
    rows = [
        against_a_thorough_search(name, design, options, range(max(int(draws * share), 2)))
        for name, (draws, design, options) in SEARCHES.items()
    ]
    show(f"The default starts against {THOROUGH}", pd.DataFrame(rows))
