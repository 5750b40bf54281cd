"""Competing risks without jaxcausal: textbook loops, statsmodels, and vectorised NumPy.

A trial is a frame with the columns arm, early, time and event.
"""

import numpy as np
from scipy import optimize, special
from statsmodels.duration.survfunc import CumIncidenceRight


def aalen_johansen(time, event, cause, at, weights=None, entry=None):
    """One step for each event time. The weights may be complex, for `influence`."""
    weights = np.ones(len(time)) if weights is None else weights
    entry = np.full(len(time), -np.inf) if entry is None else entry
    risk, event_free = 0.0, 1.0
    for now in np.unique(time[(event > 0) & (time <= at)]):
        at_risk = weights[..., (entry < now) & (time >= now)].sum(axis=-1)
        risk += event_free * weights[..., (time == now) & (event == cause)].sum(axis=-1) / at_risk
        event_free *= 1 - weights[..., (time == now) & (event > 0)].sum(axis=-1) / at_risk
    return risk


def time_lost(time, event, cause, tau, weights=None, entry=None):
    """The area under `aalen_johansen`, one rectangle for each event time."""
    knots = np.append(np.unique(time[(event == cause) & (time < tau)]), tau)
    risks = (aalen_johansen(time, event, cause, now, weights, entry) for now in knots[:-1])
    return sum(risk * width for risk, width in zip(risks, np.diff(knots), strict=True))


def influence(time, event, cause, at, weights, entry=None):
    """Each row's infinitesimal jackknife value, by a complex step in its weight."""
    nudged = weights * (1 + 1e-30j * np.eye(len(time)))
    return np.imag(aalen_johansen(time, event, cause, at, nudged, entry)) * 1e30


def stratum_risk(risk, share, log_odds):
    """The paper's line search for the root of (1) and (4), and its bounds (5) at infinity."""
    if log_odds == np.inf:
        return min(risk / share, 1.0)
    if log_odds == -np.inf:
        return max((risk - (1 - share)) / share, 0.0)
    odds = float(np.exp(log_odds))

    def gap(x):
        return share * x + (1 - share) * x / (x + odds * (1 - x)) - risk

    return optimize.brentq(gap, 0.0, 1.0, xtol=1e-15)


def columns(trial):
    arm, early = trial["arm"].to_numpy(int), trial["early"].to_numpy(bool)
    return arm, early, trial["time"].to_numpy(float), trial["event"].fillna(0).to_numpy(int)


def observed(trial, cause, at):
    """By arm: the share with no early event, and the risk among them."""
    arm, early, time, event = columns(trial)
    kept = [(arm == z) & ~early for z in (0, 1)]
    free = [kept[z].sum() / (arm == z).sum() for z in (0, 1)]
    return free, [aalen_johansen(time[rows], event[rows], cause, at) for rows in kept]


def effect_without_monotonicity(free, risk, harmed, beta, eta):
    size = free[0] - harmed
    return stratum_risk(risk[1], size / free[1], beta) - stratum_risk(risk[0], size / free[0], eta)


def statsmodels_curves(trial, cause, at, betas, picks):
    """Replicate by beta: CumIncidenceRight in each arm, and a root search at each point."""
    everyone, curves = columns(trial), []
    for rows in picks:
        arm, early, time, event = (column[rows] for column in everyone)
        free, risk = [], []
        for z in (0, 1):
            kept = (arm == z) & ~early
            with np.errstate(all="ignore"):  # its variance divides by an empty risk set
                fit = CumIncidenceRight(time[kept], event[kept])
            risk.append(fit.cinc[cause - 1][np.searchsorted(fit.times, at, side="right") - 1])
            free.append(kept.sum() / (arm == z).sum())
        gamma = min(free[0] / free[1], 1.0)
        curves.append([stratum_risk(risk[1], gamma, beta) - risk[0] for beta in betas])
    return np.array(curves)


class Vectorised:
    """Replicates as rows of counts: sorted once, with running sums and the quadratic's root.

    Rows with tied times are taken one after another, events first, which is exact.
    """

    def __init__(self, trial, cause, at, betas):
        arm, early, time, event = columns(trial)
        self.size, self.odds = len(arm), np.exp(betas)
        self.arms = []
        for z in (0, 1):
            rows = np.flatnonzero((arm == z) & ~early)
            rows = rows[np.lexsort((event[rows] == 0, time[rows]))]
            failed = np.flatnonzero((event[rows] > 0) & (time[rows] <= at))
            wanted = (event[rows][failed] == cause).astype(float)
            self.arms.append((rows, np.flatnonzero((arm == z) & early), failed, wanted))

    def curves(self, picks):
        offsets = self.size * np.arange(len(picks))[:, None]
        counts = np.bincount((picks + offsets).ravel(), minlength=picks.size).reshape(picks.shape)
        free, risk = [], []
        for rows, early, failed, wanted in self.arms:
            ordered = counts[:, rows]
            at_risk = np.cumsum(ordered[:, ::-1], axis=1)[:, ::-1]
            hazard = ordered[:, failed] / np.maximum(at_risk[:, failed], 1)
            hazard[:, 1:] *= np.cumprod(1 - hazard[:, :-1], axis=1)
            risk.append((hazard @ wanted)[:, None])
            free.append(at_risk[:, 0] / (at_risk[:, 0] + counts[:, early].sum(axis=1)))
        gamma = np.minimum(free[0] / free[1], 1.0)[:, None]
        square, constant = gamma * (1 - self.odds), risk[1] * self.odds
        linear = 1 - square - risk[1] + constant
        return 2 * constant / (linear + np.sqrt(linear**2 + 4 * square * constant)) - risk[0]

    def bootstrap(self, replicates, seed=0, chunk=100):
        """The replicates' curves, drawn in chunks that stay near the cache."""
        rng = np.random.default_rng(seed)
        sizes = np.diff([*range(0, replicates, chunk), replicates])
        return np.concatenate(
            [self.curves(rng.integers(self.size, size=(size, self.size))) for size in sizes]
        )


def bands(estimate, draws, level=0.95):
    """Standard errors, percentile limits and a sup-t band, as a bootstrapped curve reports."""
    errors = draws.std(axis=0, ddof=1)
    limits = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    widest = np.quantile((np.abs(draws - estimate) / errors).max(axis=1), level)
    return np.column_stack(
        [errors, *limits, estimate - widest * errors, estimate + widest * errors]
    )


def uncertainty_interval(lower, upper, lower_error, upper_error, level=0.95):
    width = (upper - lower) / max(lower_error, upper_error)
    c = optimize.bisect(lambda c: special.ndtr(c + width) - special.ndtr(-c) - level, 0, 10)
    return lower - c * lower_error, upper + c * upper_error
