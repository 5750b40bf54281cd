"""Tables 1 and 2 of Long and Hudgens (2012), and the coverage of their uncertainty intervals."""

import warnings

import numpy as np
import pandas as pd

import jaxcausal as jc

from ..peers.competing import stratum_risk
from ..tables import show

TRIALS, REPLICATES = 1000, 500  # the paper has 10,000 trials for each row
BETAS = (-np.inf, -1.0, 0.0, 1.0, np.inf)
SCENARIOS = {1: (1, 0.02), 2: (3, 0.70)}  # the cause, and its observed risk among the treated

# Scenario by true beta by assumed beta, as printed.
PAPER_BIAS = [
    [
        [0.02, 0.22, 0.23, 0.24, 0.24],
        [-0.19, 0.01, 0.01, 0.02, 0.02],
        [-0.21, -0.01, 0.00, 0.00, 0.01],
        [-0.20, -0.01, 0.00, 0.00, 0.00],
        [-0.21, -0.01, 0.00, 0.00, 0.00],
    ],
    [
        [-0.01, -1.10, -2.01, -3.13, -6.69],
        [1.02, -0.01, -0.88, -1.96, -5.32],
        [2.00, 0.91, -0.01, -1.12, -4.67],
        [2.66, 1.77, 0.98, 0.00, -2.93],
        [6.50, 5.44, 4.55, 3.45, 0.00],
    ],
]
PAPER_COVERAGE = [
    [
        [0.95, 0.81, 0.80, 0.80, 0.79],
        [0.90, 0.95, 0.94, 0.94, 0.94],
        [0.88, 0.94, 0.94, 0.94, 0.94],
        [0.89, 0.95, 0.95, 0.95, 0.95],
        [0.89, 0.95, 0.95, 0.95, 0.95],
    ],
    [
        [0.95, 0.55, 0.06, 0.00, 0.00],
        [0.66, 0.94, 0.65, 0.06, 0.00],
        [0.14, 0.66, 0.94, 0.47, 0.00],
        [0.01, 0.12, 0.55, 0.94, 0.01],
        [0.00, 0.00, 0.00, 0.00, 0.94],
    ],
]
PAPER_UNCERTAINTY = 0.97


def one_trial(scenario, beta, seed):
    """By assumed beta: the shortfall, and whether each kind of interval covers the effect."""
    data, truth = jc.simulate.competing_risks(seed=seed, scenario=scenario, beta=beta)
    fit = jc.principal_competing_risks(
        data,
        time="time",
        event="event",
        arm="arm",
        early="early",
        at=28,
        cause=SCENARIOS[scenario][0],
    )
    effect, curve = truth["effect"], fit.sensitivity(beta=BETAS)
    tables = (curve.table, curve.bootstrap(REPLICATES, seed=seed, progress=False).table)
    wald, percentile = (table[table["term"] == "effect"] for table in tables)

    def covers(low, high):
        return np.broadcast_to((low <= effect) & (effect <= high), len(BETAS))

    return [
        (effect - wald["estimate"].to_numpy()) / effect,
        covers(percentile["conf_low"], percentile["conf_high"]),
        covers(wald["conf_low"], wald["conf_high"]),
        covers(*fit.uncertainty_interval()),
    ]


def large_sample_bias(scenario, beta):
    truth = jc.simulate.competing_risks(2, scenario=scenario, beta=beta).truth
    assumed = [stratum_risk(SCENARIOS[scenario][1], truth["gamma"], b) for b in BETAS]
    return (truth["risk_treated"] - np.array(assumed)) / truth["effect"]


def by_beta(ours, paper=None):
    rows = []
    for s, t in np.ndindex(ours.shape[:2]):
        row = {"Scenario": s + 1, "True beta": f"{BETAS[t]:g}"}
        for a, assumed in enumerate(BETAS):
            beside = "" if paper is None else f" ({paper[s][t][a]:.2f})"
            row[f"Assumed {assumed:g}"] = f"{ours[s, t, a]:z.2f}{beside}"
        rows.append(row)
    return pd.DataFrame(rows)


def main(share=1.0):
    trials = max(round(share * TRIALS), 2)
    means = np.empty((4, len(SCENARIOS), len(BETAS), len(BETAS)))
    with warnings.catch_warnings():
        # In scenario 1, gamma or the lower bound is often cut.
        warnings.simplefilter("ignore", jc.EstimationWarning)
        for row, (s, t) in enumerate(np.ndindex(means.shape[1:3])):
            seeds = range(row * trials, (row + 1) * trials)
            means[:, s, t] = np.mean([one_trial(s + 1, BETAS[t], seed) for seed in seeds], axis=0)
    bias, percentile, wald, uncertainty = means
    limits = np.array([[large_sample_bias(s, beta) for beta in BETAS] for s in SCENARIOS])

    each = f"{trials:,} simulated trials a row; the paper's values in brackets"
    show(f"Table 1: (truth - estimate) / truth ({each})", by_beta(bias, PAPER_BIAS))
    show("Its large-sample limits", by_beta(limits))
    title = f"Table 2: coverage of 95% percentile intervals from {REPLICATES} replicates ({each})"
    show(title, by_beta(percentile, PAPER_COVERAGE))
    show("Coverage of 95% Wald intervals", by_beta(wald))
    covered = {f"True beta {beta:g}": uncertainty[:, t, 0] for t, beta in enumerate(BETAS)}
    overall = {"All": uncertainty[..., 0].mean(axis=1), "Paper": PAPER_UNCERTAINTY}
    table = pd.DataFrame({"Scenario": list(SCENARIOS)} | covered | overall)
    show("Coverage of 95% uncertainty intervals", table)
