"""Augmented inverse-probability weighting with three logistic models, on resampled rows."""

import numpy as np
from scipy.special import expit

from . import logistic


def risks(refit, x, a, y, starts, picks):
    """`refit` is one of those in `logistic`, and `starts` are the full data's coefficients."""
    treated = expit(x[picks] @ refit(x, a, starts[0], picks))
    found = []
    for level, probability in enumerate([1 - treated, treated]):
        mine = a[picks] == level
        mean = expit(x[picks] @ refit(x, y, starts[1 + level], picks[mine]))
        found.append(np.mean(mean + mine / probability * (y[picks] - mean)))
    return found


def full_fits(x, a, y):
    rows, zeros = np.arange(len(a)), np.zeros(x.shape[1])
    parts = [(a, rows), (y, rows[a == 0]), (y, rows[a == 1])]
    return [logistic.statsmodels_logit(x, outcome, zeros, some) for outcome, some in parts]
