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


def _logistic(y, x, weights):
    """Coefficients. statsmodels does not converge with aliased columns, so they are set to 0."""
    triangle, order = qr(x.T @ x, mode="r", pivoting=True)
    kept = order[np.abs(np.diag(triangle)) > 1e-13 * abs(triangle[0, 0])]
    coefficients = np.zeros(x.shape[1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # separation is expected
        model = sm.GLM(y, x[:, kept], family=sm.families.Binomial(), var_weights=weights)
        coefficients[kept] = model.fit().params
    return coefficients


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
        picks = np.arange(len(self.lengths)) if picks is None else picks
        lengths = self.lengths[picks]
        subject = np.repeat(np.arange(len(picks)), lengths)
        rows = (
            np.arange(len(subject)) + (self.starts[picks] + lengths - np.cumsum(lengths))[subject]
        )
        d = {name: values[rows] for name, values in self.columns.items()}
        visits = np.arange(1, self.columns["visit"].max() + 1)
        sizes = np.ones(len(rows)) if counts is None else counts[subject]

        factor = np.ones(len(rows))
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
                            factor[group] *= np.where(y == 1, p, 1 - p) ** power
        weights = pd.Series(factor).groupby(subject).cumprod().clip(upper=self.truncate).to_numpy()

        shares, risks = np.average(self.sites[picks], axis=0, weights=counts), []
        for arm in (0, 1):
            for condom in (0, 1):
                group = (d["sex"] == 1) & (d["arm"] == arm) & (d["condom"] == condom)
                x = self.hazard[rows[group]]
                b = _logistic(d["hiv"][group], x, weights[group] * sizes[group])
                by_site = b[0] + b[2] * condom + b[3] + np.append(0, b[4:])
                hazards = expit(by_site[:, None] + b[1] * visits)
                risks.append(shares @ (1 - np.prod(1 - hazards, axis=1)))
        return np.array([*risks, risks[2] / risks[0], risks[3] / risks[1]])


def single_time(data, mediator, outcome_model, *, normalize=True, truncate=np.inf, confounding=0):
    """Weighted, g-computation and doubly robust risks of `simulate.mediated_trial` data."""
    chances = smf.mnlogit(mediator, data).fit(disp=0, tol=1e-12).predict()
    p = chances[np.arange(len(data)), data["use"]]
    weight = np.minimum(1 + np.exp(confounding * data["y"]) * (1 - p) / p, truncate)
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
