"""Controlled direct effects in plain pandas and statsmodels, as an analyst would write them."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.linalg import qr
from scipy.special import expit

BASELINE = [
    "employed",
    "cohabiting",
    "age",
    "ever_pregnant",
    "hsv2",
    "partner_positive",
    "partner_age",
    "partner_employed",
    "decides_condom",
    "lifetime_partners",
    "sex_per_week",
    "contraception",
    "alcohol",
    "condom_at_entry",
    "site",
]
CONFOUNDERS = ["diaphragm", "new_hsv2", "concurrent"]
REGIMES = {"never": {"condom": 0, "sex": 1}, "always": {"condom": 1, "sex": 1}}
TERMS = [f"risk[{arm},{regime}]" for arm in (0, 1) for regime in REGIMES]
TERMS += [f"risk_ratio[{regime}]" for regime in REGIMES]


def _past(*names):
    return [f"lag({name})" for name in names] + [f"past_mean({name}, 2)" for name in names]


# The models of Sections 6.5 and 6.6 of Rosenblum et al. (2007), as lists of terms.
NUMERATOR = ["site", *_past("sex", "condom")]
DENOMINATORS = {
    "sex": [*BASELINE, *_past("sex", "condom", *CONFOUNDERS)],
    "condom": [
        *BASELINE,
        *CONFOUNDERS,
        *_past("condom"),
        *(f"past_mean({name})" for name in ["sex", *CONFOUNDERS]),
    ],
}
HAZARD = ["visit", "site", "past_mean(condom)", "past_mean(sex)"]


def _glm(family, y, x, weights, offset=None):
    """Coefficients. statsmodels does not converge with aliased columns, so they are set to 0."""
    triangle, order = qr(x.T @ x, mode="r", pivoting=True)
    kept = order[np.abs(np.diag(triangle)) > 1e-13 * abs(triangle[0, 0])]
    coefficients = np.zeros(x.shape[1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # separation is expected
        model = sm.GLM(y, x[:, kept], family=family, var_weights=weights, offset=offset)
        coefficients[kept] = model.fit().params
    return coefficients


def _logistic(y, x, weights):
    return _glm(sm.families.Binomial(), y, x, weights)


def tilted_inverse(p, x, y, gamma, sizes=1.0):
    """1 / p under hidden confounding, for the rows of one model at one level and in one arm."""
    odds = (1 - p) / p
    shift = _glm(sm.families.Poisson(), np.ones(len(y)), x, odds * sizes, gamma * y)
    return 1 + odds * np.exp(x @ shift + gamma * y)


class Mira:
    """The paper's time-dependent analysis of `jaxcausal.simulate.mira` data.

    Histories and design matrices are built once. A call takes a resample's rows from them, and
    fits the 64 weight models and the 4 hazard models.
    """

    def __init__(self, data, *, denominators=DENOMINATORS, stabilized=True, truncate=25):
        data = data.sort_values(["subject", "visit"], ignore_index=True).fillna({"condom": 0})
        for name in ["sex", "condom", *CONFOUNDERS]:
            values = data[name].groupby(data["subject"])
            means = (values.cumsum() / (data["visit"] + 1)).groupby(data["subject"])
            data[f"lag({name})"] = values.shift(1, fill_value=0)
            data[f"past_mean({name})"] = means.shift(1, fill_value=0)
            data[f"past_mean({name}, 2)"] = means.shift(2, fill_value=0)
        self.sites = pd.get_dummies(data.loc[data["visit"] == 0, "site"]).to_numpy(float)
        data = data[data["visit"] > 0]

        def design(terms):
            columns = pd.get_dummies(data[terms], drop_first=True).to_numpy(float)
            return np.column_stack([np.ones(len(data)), columns])

        self.denominators = {name: design(terms) for name, terms in denominators.items()}
        self.numerator = design(NUMERATOR) if stabilized else None
        self.hazard = design(HAZARD)
        self.columns = {k: data[k].to_numpy() for k in ["arm", "visit", "sex", "condom", "hiv"]}
        self.lengths = np.bincount(data["subject"])
        self.starts = np.cumsum(self.lengths) - self.lengths
        self.truncate = truncate

    def __call__(self, picks=None, counts=None):
        """The estimates of `TERMS`. `counts` weights the subjects, for taking derivatives."""
        return self.curve([None], picks, counts)[0]

    def curve(self, gammas, picks=None, counts=None, *, cells=((1, 0),)):
        """The same at each size of a hidden confounder of condom use, in some cells (arm, level).

        The weight models are fitted once for the whole curve.
        """
        picks = np.arange(len(self.lengths)) if picks is None else picks
        lengths = self.lengths[picks]
        subject = np.repeat(np.arange(len(picks)), lengths)
        rows = (
            np.arange(len(subject)) + (self.starts[picks] + lengths - np.cumsum(lengths))[subject]
        )
        d = {name: values[rows] for name, values in self.columns.items()}
        visits = np.arange(1, self.columns["visit"].max() + 1)
        sizes = np.ones(len(rows)) if counts is None else counts[subject]

        factor, doubted = np.ones(len(rows)), []
        for name, denominator in self.denominators.items():
            applies = d["sex"] == 1 if name == "condom" else True
            for arm in (0, 1):
                for visit in visits:
                    group = np.flatnonzero(applies & (d["arm"] == arm) & (d["visit"] == visit))
                    y = d[name][group]
                    for design, power in ((self.numerator, 1), (denominator, -1)):
                        if design is not None:
                            x = design[rows[group]]
                            p = expit(x @ _logistic(y, x, sizes[group]))
                            own = np.where(y == 1, p, 1 - p)
                            factor[group] *= own**power
                    for level in (c for a, c in cells if a == arm and name == "condom"):
                        doubted.append((group[y == level], x[y == level], own[y == level]))

        shares, curve = np.average(self.sites[picks], axis=0, weights=counts), []
        for gamma in gammas:
            tilted = factor.copy()
            for cell, x, p in doubted if gamma is not None else ():
                tilted[cell] *= p * tilted_inverse(p, x, d["hiv"][cell], gamma, sizes[cell])
            weights = pd.Series(tilted).groupby(subject).cumprod().clip(upper=self.truncate)
            curve.append(self._risks(d, rows, weights.to_numpy() * sizes, shares, visits))
        return np.array(curve)

    def _risks(self, d, rows, weights, shares, visits):
        risks = []
        for arm in (0, 1):
            for condom in (0, 1):
                group = (d["sex"] == 1) & (d["arm"] == arm) & (d["condom"] == condom)
                b = _logistic(d["hiv"][group], self.hazard[rows[group]], weights[group])
                by_site = b[0] + b[2] * condom + b[3] + np.append(0, b[4:])
                hazards = expit(by_site[:, None] + b[1] * visits)
                risks.append(shares @ (1 - np.prod(1 - hazards, axis=1)))
        return [*risks, risks[2] / risks[0], risks[3] / risks[1]]


def single_time(
    data, mediator, outcome_model, *, normalize=True, truncate=np.inf, confounding=0, cells=None
):
    """Weighted, g-computation and doubly robust risks of `simulate.mediated_trial` data.

    `cells` adds to `confounding`, by (arm, level).
    """
    fitted = smf.mnlogit(mediator, data).fit(disp=0, tol=1e-12)
    p = fitted.predict()[np.arange(len(data)), data["use"]]
    weight, x, y = 1 / p, fitted.model.exog, data["y"].to_numpy()
    for cell, rows in data.groupby(["arm", "use"]).indices.items():
        if gamma := confounding + (cells or {}).get(cell, 0):
            weight[rows] = tilted_inverse(p[rows], x[rows], y[rows], gamma)
    weight = np.minimum(weight, truncate)
    family = sm.families.Binomial() if data["y"].isin([0, 1]).all() else sm.families.Gaussian()
    model = smf.glm(outcome_model, data, family=family).fit(tol=1e-12)
    risks = {}
    for arm, group in data.assign(weight=weight).groupby("arm"):
        for level, cell in group.groupby("use"):
            total = cell["weight"].sum() if normalize else len(group)
            standardized = model.predict(group.assign(use=level)).mean()
            residuals = cell["y"] - model.predict(cell)
            risks[f"risk[{arm},{level}]"] = cell["weight"] @ cell["y"] / total
            risks[f"gcomp_risk[{arm},{level}]"] = standardized
            risks[f"dr_risk[{arm},{level}]"] = standardized + cell["weight"] @ residuals / total
    return pd.Series(risks)
