"""Bias and coverage of the controlled direct effects, on simulated trials with known truths."""

import warnings

import numpy as np
import pandas as pd

import jaxcausal as jc

from ..peers.direct import REGIMES
from ..tables import show

# The confounders of infection, and not the paper's 25 covariates: a trial takes a third as long.
HISTORY = "lag(condom) + past_mean(condom)"
WEIGHTS = [
    jc.WeightModel("sex ~ lag(sex) + cohabiting + lag(concurrent)", numerator="lag(sex)"),
    jc.WeightModel(
        f"condom ~ arm + {HISTORY} + diaphragm + concurrent + new_hsv2 + partner_positive + hsv2"
        " + cohabiting + site",
        numerator=f"arm + {HISTORY}",
        where="sex == 1",
    ),
]
HAZARD = jc.HazardModel(
    "hiv ~ visit + site + past_mean(condom)", by=["arm", "condom"], where="sex == 1"
)
UNWEIGHTED = 100  # trials; its bias shows in far fewer than coverage needs


def over_visits(seed):
    data, truth = jc.simulate.mira(seed=seed)

    def fit(weights):
        return jc.longitudinal_direct_effect(
            data,
            subject="subject",
            time="visit",
            arm="arm",
            start=1,
            truncate=25,
            weights=weights,
            hazard=HAZARD,
            regimes=REGIMES,
        )

    table = fit(WEIGHTS).summary()
    unweighted = fit(None).estimates if seed < UNWEIGHTED else np.nan
    return table.assign(unweighted=unweighted, truth=truth).loc[truth.index]


def single_time(seed):
    data, truth = jc.simulate.mediated_trial(seed=seed)
    table = jc.direct_effect(
        data,
        outcome="y",
        arm="arm",
        mediator="use ~ arm + frailty + gel",
        outcome_model="y ~ arm * use + frailty + gel",
    ).summary()
    means = data.groupby(["arm", "use"])["y"].mean()
    crude = {f"risk[{arm},{use}]": mean for (arm, use), mean in means.items()}
    crude |= {f"risk_ratio[{use}]": means[1, use] / means[0, use] for use in (0, 1)}
    ratios = truth[["risk_ratio[0]", "risk_ratio[1]"]]
    truth = pd.concat([truth, ratios.add_prefix("gcomp_"), ratios.add_prefix("dr_")])
    return table.assign(unweighted=pd.Series(crude), truth=truth).loc[truth.index]


def summarize(term, trials):
    """Ratios are averaged, and their spread is taken, on the log scale."""
    truth, estimates, errors = trials["truth"].iloc[0], trials["estimate"], trials["std_error"]
    forward, back = (np.log, np.exp) if "ratio" in term else (np.positive, np.positive)
    errors = errors / estimates if "ratio" in term else errors
    covered = (trials["conf_low"] <= truth) & (truth <= trials["conf_high"])
    return {
        "Term": f"`{term}`",
        "Truth": truth,
        "Mean": back(forward(estimates).mean()),
        "Unweighted": back(forward(trials["unweighted"]).mean()),
        "SD": forward(estimates).std(),
        "Mean SE": errors.mean(),
        "Coverage": f"{covered.mean():.1%}",
    }


def main(share=1.0):
    draws = max(int(1000 * share), 2)
    designs = {
        "A single time point, 2,000 subjects": single_time,
        "Eight visits, 5,000 subjects": over_visits,
    }
    for title, one_trial in designs.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jc.EstimationWarning)
            trials = pd.concat(map(one_trial, range(draws)))
        rows = [summarize(*group) for group in trials.groupby(level=0, sort=False)]
        show(f"{title}, {draws:,} simulated trials", pd.DataFrame(rows))
