"""Bias and coverage of the principal stratification of Frangakis et al. (2004), simulated."""

import warnings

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
STRONG = {
    "periods": 4,
    "odds_ratio": 0.5,
    "stratum_odds_ratio": 2.0,
    "encouragement": 50.0,
    "risk": 0.08,
}
# How many cohorts, and how they differ from the simulator's defaults.
DESIGNS = {"A strong factor and common events": (1000, STRONG), "The paper's study": (500, {})}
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


def one_study(design, seed):
    data, truth = jc.simulate.needle_exchange(seed=seed, **design)
    row = {"truth": np.log(truth["odds_ratio"]), "events": data["hiv"].sum()}
    row["standard"], row["standard_error"] = standard_model(data)
    try:
        fit = jc.longitudinal_principal_effect(data, **ROLES, **({"starts": 3} if design else {}))
    except jc.EstimationError as error:
        return row | {"failure": "infinite" if "no finite estimate" in str(error) else "solver"}
    row["ours"], row["ours_error"] = fit.summary().loc["outcome:used", ["estimate", "std_error"]]
    said = " ".join(fit.diagnostics["warnings"])
    row |= {"weak": "weakly identified" in said, "disagree": "starts disagree" in said}
    if not design:
        # The profile interval holds the truth if this one test accepts it, at a tenth of the cost.
        held = fit._profile(fit._parts[1].effects * 1.0, row["truth"])
        row["deviance"] = 2 * (fit.diagnostics["log_likelihood"] - held)
    return row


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
    if "deviance" in studies:
        deviances = studies["deviance"].dropna()
        rows.append(
            {
                "Estimator": "Principal strata, profile",
                "Intervals": len(deviances),
                "Coverage": f"{np.mean(deviances <= Z**2):.1%}",
            }
        )
    return pd.DataFrame(rows)


def report(name, studies):
    title = (
        f"{name}: true odds ratio {np.exp(studies['truth'].iloc[0]):.3g}, "
        f"{studies['events'].mean():.0f} events on average, {len(studies):,} simulated cohorts"
    )
    show(title, interval_rows(studies))
    failures = studies.get("failure", pd.Series())
    counts = {
        "No finite estimate": (failures == "infinite").sum(),
        "Solver failed": (failures == "solver").sum(),
        "Warned: weakly identified": studies["weak"].sum(),
        "Warned: starts disagree": studies["disagree"].sum(),
    }
    show("Failures and warnings", pd.DataFrame([counts], dtype=int))


def main(share=1.0):
    warnings.simplefilter("ignore", jc.EstimationWarning)
    for name, (draws, design) in DESIGNS.items():
        seeds = range(max(int(draws * share), 4))
        report(name, pd.DataFrame([one_study(design, seed) for seed in seeds]))
