"""Appendix Table 1 of Cain et al. (2009), on simulated cohorts."""

import warnings

import numpy as np
import pandas as pd

import jaxcausal as jc

from ..tables import show

ESTIMATORS = ("As treated", "ITT", "IV", "IV, half event")
TARGETS = {1: 1.82, 2: 1.96}  # the paper's true ratio, by Weibull shape
# By size and shape, for each estimator: the mean log ratio, its SD and its root mean squared error.
PAPER = {
    (50, 1): [(0.40, 0.42, 0.71), (0.43, 0.42, 0.68), (0.71, 0.83, 0.95), (0.73, 0.83, 0.96)],
    (50, 2): [(0.38, 0.40, 0.81), (0.48, 0.39, 0.71), (0.80, 0.80, 0.95), (0.83, 0.82, 1.00)],
    (200, 1): [(0.41, 0.20, 0.60), (0.43, 0.20, 0.57), (0.66, 0.35, 0.48), (0.66, 0.35, 0.49)],
    (200, 2): [(0.39, 0.19, 0.72), (0.48, 0.19, 0.62), (0.76, 0.36, 0.55), (0.77, 0.36, 0.57)],
    (400, 1): [(0.41, 0.14, 0.58), (0.43, 0.14, 0.56), (0.64, 0.22, 0.34), (0.64, 0.24, 0.36)],
    (400, 2): [(0.39, 0.13, 0.71), (0.48, 0.13, 0.60), (0.74, 0.24, 0.44), (0.74, 0.24, 0.45)],
}
ROLES = {"events": "event", "time": "time", "exposure": "exposure", "instrument": "instrument"}


def one_cohort(size, shape, seed):
    """The four ratios, and whether the IV interval holds that term's large-sample value."""
    data, truth = jc.simulate.instrumented_cohort(size, shape=shape, seed=seed)
    plain = jc.iv_rate_ratio(data, **ROLES, subject="subject").summary()
    half = jc.iv_rate_ratio(data, **ROLES, subject="subject", augment=True).estimates
    ratios = plain["estimate"][["as_treated_rate_ratio", "itt_rate_ratio", "iv_rate_ratio"]]
    low, high = plain.loc["iv_rate_ratio", ["conf_low", "conf_high"]]
    covered = np.nan if np.isnan(low) else low <= truth["iv_rate_ratio"] <= high
    return [*ratios, half["iv_rate_ratio"], covered]


def main(share=1.0):
    draws, rows = max(int(2000 * share), 2), []
    for (size, shape), printed in PAPER.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jc.EstimationWarning)
            *ratios, covered = np.array([one_cohort(size, shape, s) for s in range(draws)]).T
        for name, values, (mean, sd, rmse) in zip(ESTIMATORS, ratios, printed, strict=True):
            logs = np.log(values[np.isfinite(values) & (values > 0)])
            error = np.sqrt(np.mean((logs - np.log(TARGETS[shape])) ** 2))
            rows.append(
                {
                    "n": size,
                    "Shape": shape,
                    "Estimator": name,
                    "Mean log ratio (paper)": f"{logs.mean():.2f} ({mean:.2f})",
                    "SD (paper)": f"{logs.std(ddof=1):.2f} ({sd:.2f})",
                    "RMSE (paper)": f"{error:.2f} ({rmse:.2f})",
                    "No log": draws - len(logs),
                    "Coverage": f"{np.nanmean(covered):.1%}" if name == "IV" else "",
                }
            )
    show(f"Appendix Table 1, {draws:,} simulated cohorts a row", pd.DataFrame(rows))
