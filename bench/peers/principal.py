"""The partial likelihood of Frangakis et al. (2004) in NumPy and SciPy, sharing no code with ours.

Coefficients are in the order of jaxcausal's terms: thresholds and the stratum model's slopes; then,
for the outcome and for censoring, intercept, exposure, stratum and slopes.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.special import expit


class Periods(NamedTuple):
    """Rows run along the last axis."""

    history: np.ndarray  # column by row
    level: np.ndarray  # from 1
    exposed: np.ndarray
    event: np.ndarray
    censored: np.ndarray
    subject: np.ndarray  # from 0
    possible: np.ndarray  # stratum by row

    def take(self, rows):
        return Periods(*(np.ascontiguousarray(column[..., rows]) for column in self))

    def split(self, beta):
        width = len(self.history)
        return np.split(beta, np.cumsum([len(self.possible) - 1, width, 3, width, 3]))


def needle_periods(data):
    """The rows of `simulate.needle_exchange`, with history b, t, lag(used) and lag(distance)."""
    data = data.sort_values(["id", "t"])
    lags = data.groupby("id")[["used", "distance"]].shift(fill_value=0)
    level, exposed = data["distance"].to_numpy() + 1, data["used"].to_numpy()
    return Periods(
        np.vstack([data["b"], data["t"], lags.T]),
        level,
        exposed * 1.0,
        data["hiv"].fillna(0).to_numpy(),
        data["censored"].to_numpy(float),
        np.unique(data["id"], return_inverse=True)[1],
        (np.arange(level.max() + 1)[:, None] >= level) == exposed,
    )


def _logistic(x):
    """Faster than SciPy's expit, as NumPy's exponential is vectorised."""
    return 1 / (1 + np.exp(np.minimum(-x, 700)))


def _predictors(beta, rows):
    """Stratum by row: the cumulative logits, and those of the event and of censoring."""
    cuts, slopes, on_event, event_slopes, on_loss, loss_slopes = rows.split(beta)
    stratum = np.arange(len(rows.possible))[:, None]
    return cuts[:, None] + slopes @ rows.history, *(
        (own[0] + own[1] * rows.exposed + more @ rows.history) + own[2] * stratum
        for own, more in ((on_event, event_slopes), (on_loss, loss_slopes))
    )


def joint(beta, rows, factor_effect=0.0, outcome_censoring=0.0):
    """Stratum by row: the chance of the stratum and of all that the row shows."""
    cumulative, event, loss = _predictors(beta, rows)
    at_least = np.vstack([np.ones(len(rows.level)), expit(cumulative), np.zeros(len(rows.level))])
    risk, total = expit(event + factor_effect * (rows.level - 1)), 0
    for y in (0, 1):
        lost = expit(loss + outcome_censoring * y)
        seen = np.where(rows.censored == 1, lost, (1 - lost) * (rows.event == y))
        total = total + (risk if y else 1 - risk) * seen
    return (at_least[:-1] - at_least[1:]) * rows.possible * total


def plain_fit(rows, start, **assumptions):
    """Estimates, model-based and sandwich errors and the log-likelihood, all by differences."""

    def by_subject(beta):
        return np.bincount(rows.subject, np.log(joint(beta, rows, **assumptions).sum(axis=0)))

    def scores(beta):
        steps = 1e-4 * np.eye(len(beta))
        return np.column_stack([by_subject(beta + h) - by_subject(beta - h) for h in steps]) / 2e-4

    first = scores(start)
    root = np.linalg.cholesky(np.linalg.inv(first.T @ first))
    with np.errstate(invalid="ignore"):
        found = optimize.minimize(
            lambda z: -by_subject(start + root @ z).sum(), 0 * start, method="BFGS", jac="3-point"
        )
    beta = start + root @ found.x
    steps = 1e-4 * np.eye(len(beta))
    inverse = np.linalg.inv([(scores(beta - h) - scores(beta + h)).sum(0) / 2e-4 for h in steps])
    sandwich = np.linalg.norm(scores(beta) @ inverse, axis=0)
    return beta, np.sqrt(np.diag(inverse)), sandwich, -found.fun


def _expectation(beta, rows):
    cumulative, event, loss = _predictors(beta, rows)
    at_least, risk, lost = _logistic(cumulative), _logistic(event), _logistic(loss)
    prior = -np.diff(at_least, axis=0, prepend=1, append=0)
    stayed = 1 - rows.censored
    chance = np.abs(1 - rows.event - risk * stayed) * np.abs(stayed - lost) * rows.possible
    return at_least, prior, risk, lost, chance


def loss_and_gradient(beta, rows, weights):
    """Minus the log-likelihood, and its analytic gradient."""
    at_least, prior, risk, lost, chance = _expectation(beta, rows)
    both = prior * chance
    likelihood = both.sum(axis=0)
    if likelihood.min() <= 0 or (np.diff(rows.split(beta)[0]) > 0).any():
        return np.inf, np.zeros(len(beta))
    scale = weights / likelihood
    on_cuts = at_least * (1 - at_least) * (chance[1:] - chance[:-1]) * scale
    parts, both = [on_cuts.sum(axis=1), rows.history @ on_cuts.sum(axis=0)], both * scale
    for residual in ((rows.event - risk) * (1 - rows.censored), rows.censored - lost):
        residual = residual * both
        by_row, by_stratum = residual.sum(axis=0), residual.sum(axis=1)
        own = [by_stratum.sum(), by_row @ rows.exposed, by_stratum @ np.arange(len(both))]
        parts += [own, rows.history @ by_row]
    return -weights @ np.log(likelihood), -np.concatenate(parts)


def _drawn(rows, picks):
    """Each subject drawn appears once, with a weight."""
    weights = np.bincount(picks, minlength=rows.subject.max() + 1)[rows.subject].astype(float)
    return rows.take(weights > 0), weights[weights > 0]


def bfgs_replicate(rows, picks, start, covariance=None):
    """SciPy's BFGS from the full fit, and from its covariance if that is given."""
    options = {"gtol": 1e-4}
    if covariance is not None:
        options["hess_inv0"] = (covariance + covariance.T) / 2
    given = _drawn(rows, picks)
    with np.errstate(invalid="ignore"):
        return optimize.minimize(
            loss_and_gradient, start, given, method="BFGS", jac=True, options=options
        ).x


def em_replicate(rows, picks, start, tolerance=1e-6, limit=100_000):
    """EM from the full fit. Each M step is one scoring step in each of the three models."""
    rows, weights = _drawn(rows, picks)
    strata, count = rows.possible.shape
    stratum, row = np.nonzero(rows.possible)
    design = np.vstack([np.ones(len(row)), rows.exposed[row], stratum, rows.history[:, row]])
    beta = start.copy()
    for _ in range(limit):
        at_least, prior, risk, lost, chance = _expectation(beta, rows)
        both = prior * chance
        posterior = both * (weights / both.sum(axis=0))

        density = np.vstack([np.zeros(count), at_least * (1 - at_least), np.zeros(count)])
        score, information = 0, 0
        for s in range(strata):
            marks = np.eye(strata + 1)[1:-1, [s, s + 1]] * [1, -1]
            change = (density[s] - density[s + 1]) * rows.history
            change = np.vstack([marks @ density[s : s + 2], change])
            score = score + change @ (posterior[s] / prior[s])
            information = information + (change * (weights / prior[s])) @ change.T
        steps = [np.linalg.solve(information, score)]
        for y, mean, seen in ((rows.event, risk, 1 - rows.censored), (rows.censored, lost, 1)):
            share, mean = (posterior * seen)[stratum, row], mean[stratum, row]
            information = (design * (share * mean * (1 - mean))) @ design.T
            steps.append(np.linalg.solve(information, design @ (share * (y[row] - mean))))
        beta += np.concatenate(steps)
        if np.abs(np.concatenate(steps)).max() < tolerance:
            break
    return beta
