"""Longitudinal TMLE in plain pandas and statsmodels, as an analyst would write it."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.linalg import qr
from scipy.optimize import brentq
from scipy.special import expit

from .direct import BASELINE, CONFOUNDERS, DENOMINATORS, REGIMES, TERMS

__all__ = ["DENOMINATORS", "OUTCOME", "REGIMES", "TERMS", "MiraTmle"]

OUTCOME = [*BASELINE, *CONFOUNDERS, "arm", "sex", "condom", "lag(condom)", "lag(concurrent)"]


def _logistic(y, x):
    """Coefficients. statsmodels does not converge with aliased columns, so they are set to 0."""
    triangle, order = qr(x.T @ x, mode="r", pivoting=True)
    kept = order[np.abs(np.diag(triangle)) > 1e-13 * abs(triangle[0, 0])]
    coefficients = np.zeros(x.shape[1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # separation is expected
        coefficients[kept] = sm.GLM(y, x[:, kept], family=sm.families.Binomial()).fit().params
    return coefficients


def _intercept(y, offset, weights):
    """By a root search, since statsmodels' IRLS can diverge on a few followers with an offset."""
    if not y.any():
        return -np.inf if len(y) else 0.0
    return brentq(lambda shift: weights @ (y - expit(offset + shift)), -50, 50, xtol=1e-10)


def _histories(data):
    data = data.copy()
    for name in ["sex", "condom", *CONFOUNDERS]:
        values = data[name].groupby(data["subject"])
        means = (values.cumsum() / (data["visit"] + 1)).groupby(data["subject"])
        data[f"lag({name})"] = values.shift(1, fill_value=0)
        data[f"past_mean({name})"] = means.shift(1, fill_value=0)
        data[f"past_mean({name}, 2)"] = means.shift(2, fill_value=0)
    return data[data["visit"] > 0]


class MiraTmle:
    """TMLE of never and of always using a condom, in each arm of `jaxcausal.simulate.mira`.

    Histories, designs and followers are built once, as arrays of visit by subject. A call takes a
    resample's rows from them. The weight models, and the last visit's outcome regression, are
    fitted once and serve all four arms and regimes.
    """

    def __init__(self, data, *, denominators=DENOMINATORS, outcome=OUTCOME, truncate=100):
        data = data.sort_values(["subject", "visit"], ignore_index=True).fillna({"condom": 0})
        rows = _histories(data)
        cells = rows["visit"].to_numpy() - 1, rows["subject"].to_numpy()

        def wide(values):
            values = np.asarray(values, float)
            grid = np.zeros((cells[0].max() + 1, cells[1].max() + 1, *values.shape[1:]))
            grid[cells] = values
            return grid

        def design(table, terms):
            columns = pd.get_dummies(table[terms], drop_first=True).to_numpy(float)
            return wide(np.column_stack([np.ones(len(table)), columns]))

        self.columns = {name: wide(rows[name]) for name in ["arm", "sex", "condom", "hiv"]}
        self.at_risk = wide(np.ones(len(rows))) == 1
        self.denominators = {name: design(rows, terms) for name, terms in denominators.items()}
        self.outcome, self.truncate, self.scenarios = design(rows, outcome), truncate, []
        for arm in (0, 1):
            for plan in REGIMES.values():
                world = data.assign(arm=arm)
                world.loc[world["visit"] > 0, list(plan)] = list(plan.values())
                keeps = np.all([self.columns[k] == x for k, x in {**plan, "arm": arm}.items()], 0)
                follows = np.logical_and.accumulate(keeps & self.at_risk)
                self.scenarios.append((design(_histories(world), outcome), follows))

    def __call__(self, picks=None):
        """The estimates of `TERMS`."""
        picks = np.arange(self.at_risk.shape[1]) if picks is None else picks
        d = {name: values[:, picks] for name, values in self.columns.items()}
        at_risk, probability = self.at_risk[:, picks], np.ones(d["arm"].shape)
        for name, design in self.denominators.items():
            applies = at_risk & (d["sex"] == 1) if name == "condom" else at_risk
            for visit, arm in np.ndindex(len(at_risk), 2):
                group = np.flatnonzero(applies[visit] & (d["arm"][visit] == arm))
                x, y = design[visit, picks[group]], d[name][visit, group]
                p = expit(x @ _logistic(y, x))
                probability[visit, group] *= np.where(y == 1, p, 1 - p)
        share = np.where(d["arm"][0] == 1, d["arm"][0].mean(), 1 - d["arm"][0].mean())
        weights = np.minimum(1 / (share * probability.cumprod(axis=0)), self.truncate)

        later = np.zeros((len(self.scenarios), len(picks)))
        for visit in reversed(range(len(at_risk))):
            rows = np.flatnonzero(at_risk[visit])
            x = self.outcome[visit, picks[rows]]
            for number, (target, follows) in enumerate(self.scenarios):
                y = np.where(d["hiv"][visit, rows] == 1, 1.0, later[number, rows])
                if number == 0 or visit < len(at_risk) - 1:
                    coefficients = _logistic(y, x)
                logits = target[visit, picks[rows]] @ coefficients
                mine = follows[visit, picks[rows]]
                shift = _intercept(y[mine], logits[mine], weights[visit, rows[mine]])
                later[number, rows] = expit(logits + shift)
        risks = [q[d["arm"][0] == arm].mean() for q, arm in zip(later, (0, 0, 1, 1), strict=True)]
        return np.array([*risks, risks[2] / risks[0], risks[3] / risks[1]])
