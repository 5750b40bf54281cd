"""Coverage by the summaries of `longitudinal_principal_effect` and `principal_moments`."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import jaxcausal as jc

from ..tally import outcome, row
from ..validation.principal import ONE_PERIOD, ROLES

# How each cohort differs from the simulator's defaults, and how it is analysed.
COHORTS = {
    "The paper's size: 1,170 subjects, 12 periods, 50 events": ({}, ROLES),
    "280 subjects, strong confounding, a third censored, SE of the log near 1": (
        {
            "size": 280,
            "periods": 1,
            "odds_ratio": 0.3,
            "stratum_odds_ratio": 4.0,
            "encouragement": 15.0,
            "risk": 0.1,
            "dropout": 0.3,
        },
        ONE_PERIOD,
    ),
    "250 subjects, 3 periods, a harmful exposure that confounding hides": (
        {
            "size": 250,
            "periods": 3,
            "odds_ratio": 3.0,
            "stratum_odds_ratio": 0.35,
            "encouragement": 12.0,
            "risk": 0.08,
            "dropout": 0.1,
        },
        ROLES | {"history": "b + lag(used)"},
    ),
}

# Subjects; by stratum, the shares and the risks if unexposed; the odds ratio; the dropout.
TRIALS = {
    "The paper's size: 1,170 subjects, 4% moved, 50 events": (
        1170,
        [0.91, 0.045, 0.045],
        [0.045, 0.12, 0.29],
        0.11,
        0.045,
    ),
    "600 subjects, half moved, rare events": (600, [0.3, 0.5, 0.2], [0.01, 0.04, 0.1], 0.3, 0.1),
    "1,500 subjects, three levels, strong confounding, a third censored": (
        1500,
        [0.25, 0.25, 0.3, 0.2],
        [0.05, 0.3, 0.5, 0.8],
        0.4,
        0.25,
    ),
    "800 subjects, a sixth moved, strong confounding": (
        800,
        [0.6, 0.16, 0.24],
        [0.1, 0.6, 0.9],
        0.2,
        0.15,
    ),
}


def trial(seed, size, shares, risks, odds_ratio, dropout):
    """One period with a randomised factor, and the true risk difference in stratum 1.

    Higher strata drop out more, and the exposed less.
    """
    rng, levels = np.random.default_rng(seed), len(shares) - 1
    stratum, level = rng.choice(levels + 1, size, p=shares), rng.integers(1, levels + 1, size)
    used = 1 * (stratum >= level)
    risk = expit(logit(risks) + np.log([[1], [odds_ratio]]))  # exposure by stratum
    censored = rng.random(size) < expit(logit(dropout) + 0.5 * stratum - 0.7 * used)
    hiv = np.where(censored, np.nan, rng.random(size) < risk[used, stratum])
    data = pd.DataFrame({"distance": level, "used": used, "censored": censored, "hiv": hiv})
    return data, risk[1, 1] - risk[0, 1]


def of_likelihood(seed, design, roles):
    data, truth = jc.simulate.needle_exchange(seed=seed, **design)
    fit = partial(jc.longitudinal_principal_effect, data, **roles)
    return outcome(fit, "odds_ratio", truth["odds_ratio"])


def of_moments(seed, design):
    data, truth = trial(seed, *design)
    roles = {role: ROLES[role] for role in ("factor", "exposure", "outcome", "censored")}
    return outcome(partial(jc.principal_moments, data, **roles), "risk_difference[1]", truth)


def rows(draws):
    for name, design in COHORTS.items():
        outcomes = (of_likelihood(seed, *design) for seed in range(draws))
        yield row("`longitudinal_principal_effect`", name, "odds_ratio", outcomes)
    for name, design in TRIALS.items():
        outcomes = (of_moments(seed, design) for seed in range(draws))
        yield row("`principal_moments`", name, "risk_difference[1]", outcomes)
