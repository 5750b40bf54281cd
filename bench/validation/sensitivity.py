"""Whether a sensitivity curve passes through the truth at the true size of its threat."""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import jaxcausal as jc

from ..tables import show
from ..threatened import THREATS, at_one_time, cohort, in_cohort, over_visits, trial

ONCE = partial(trial, visits=1), at_one_time, THREATS
VISITS = trial, over_visits, THREATS
IN_COHORT = {"hidden": jc.Confounding("treated", level=0), "loss": jc.Confounding("y")}
COHORT = cohort, in_cohort, IN_COHORT
NEVER, ALWAYS = ["risk[1,never]", "risk_ratio[never]"], ["risk[0,always]", "risk_ratio[always]"]
ALL_THREE = {"hidden": 1.2, "loss": 1.0, "boast": 0.25}

# By title: the method, the subjects, the true sizes of the threats, other settings, and the terms.
DESIGNS = {
    "One time point, confounder": (ONCE, 2000, {"hidden": 1.2}, {}, ["risk[1,0]", "risk_ratio[0]"]),
    "The same, 400 subjects": (ONCE, 400, {"hidden": 1.2}, {}, ["risk[1,0]", "risk_ratio[0]"]),
    "One time point, misreporting": (
        ONCE,
        2000,
        {"boast": 0.25},
        {},
        ["risk[0,1]", "risk_ratio[1]"],
    ),
    "TMLE, continuous, confounder": (COHORT, 2000, {"hidden": 0.25}, {}, ["difference[1]"]),
    "TMLE, continuous, missing outcomes": (COHORT, 2000, {"loss": 0.25}, {}, ["mean[1]"]),
    "Three visits, confounder": (VISITS, 3000, {"hidden": 1.2}, {}, NEVER),
    "Three visits, dropout": (VISITS, 3000, {"loss": 1.0}, {}, ["risk[0,never]", NEVER[1]]),
    "Three visits, misreporting": (VISITS, 3000, {"boast": 0.25}, {"lasting": False}, ALWAYS),
}


def rows(title, method, size, sizes, settings, terms, draws):
    """`sizes` are given to the curve; and to the simulator too, unless it has a frailty."""
    simulate, analyse, threats = method
    tables = {"ignored": [], "allowed": []}
    for seed in range(draws):
        data, truth = simulate(size, seed, **settings | ({} if "frailty" in settings else sizes))
        fit = analyse(data).allowing(**{name: threats[name] for name in sizes})
        tables["ignored"].append(fit.summary().loc[terms])
        tables["allowed"].append(fit.sensitivity(**sizes).table.set_index("term").loc[terms])
    for term in terms:
        row = {"Design": title, "Term": f"`{term}`", "Truth": truth[term]}
        for name, parts in tables.items():
            table = pd.concat(parts).loc[[term]]
            covered = (table["conf_low"] <= truth[term]) & (truth[term] <= table["conf_high"])
            row[f"Median, {name}"] = table["estimate"].median()
            row[f"Coverage, {name}"] = f"{covered.mean():.1%}"
        row["No estimate"] = int(table["estimate"].isna().sum())
        print("measured:", *row.values(), sep=" | ", file=sys.stderr, flush=True)
        yield row


def approximate_rows(draws):
    """With a frailty, the nearest thing to gamma is the log odds ratio of use for the event."""
    title = "All three, and true use has a lasting effect"
    yield from rows(title, VISITS, 3000, ALL_THREE, {}, NEVER + ALWAYS, draws)
    for frailty in (0.5, 1.0):
        data, truth = trial(200_000, 10**6, frailty=frailty)
        data["before"] = data.groupby("subject")["use"].shift(fill_value=0)
        choice = smf.logit("use ~ age + sore + before + unseen", data[data["arm"] == 1])
        gamma = choice.fit(disp=0).params["unseen"]
        large, term = over_visits(data).allowing(hidden=THREATS["hidden"]), NEVER[0]
        needed = large.tipping_point(term, "hidden", null=truth[term], within=(0, 2))
        title = f"Frailty of SD {frailty:g}: at {gamma:.2f}; the truth is met at {needed:.2f}"
        yield from rows(title, VISITS, 3000, {"hidden": gamma}, {"frailty": frailty}, NEVER, draws)


def main(share=1.0):
    draws = max(int(np.ceil(1000 * share)), 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.EstimationWarning)
        table = [row for title, design in DESIGNS.items() for row in rows(title, *design, draws)]
        show("Threats of known size", pd.DataFrame(table))
        show("Where the model only approximates", pd.DataFrame(approximate_rows(-(-draws // 4))))
