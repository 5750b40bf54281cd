"""A simulated study of a treatment, and its four estimators written plainly with statsmodels."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit, logit, softmax

RIGHT = {
    "treatment": "a ~ x + I(x**2) + g",
    "outcome_model": "y ~ C(a) * (x + g) + I(x**2)",
    "observed": "C(a) + x + I(x**2)",
}


def study(size, levels=2, binary=True, lost=False, seed=0):
    """The data, each row's true probability of every level, and its potential outcomes.

    `x` confounds through its square, the effect varies with `x` and `g`, and `w` is arbitrary.
    """
    rng, level = np.random.default_rng(seed), np.arange(levels)
    x, g = rng.uniform(-2, 2, (size, 1)), rng.integers(2, size=(size, 1))
    p = softmax(level / (levels - 1) * (0.2 * x + 0.55 * x**2 - 0.5 * g - 0.7), axis=1)
    a = (rng.random((size, 1)) > p.cumsum(axis=1)).sum(axis=1)
    eta = 0.3 * x + 0.6 * x**2 - 1.2 + level * (0.6 * x - 0.8 * g + 0.4)
    noise = rng.logistic(size=(size, 1))
    potential = (eta + noise > 0) * 1.0 if binary else 5 + eta + noise / 2
    x, y = x[:, 0], potential[np.arange(size), a]
    if lost:
        y = np.where(rng.random(size) < expit(2 - 0.4 * a + 0.3 * x - 0.4 * x**2), y, np.nan)
    columns = {"x": x, "g": g[:, 0], "a": a, "y": y, "w": rng.integers(1, 4, size)}
    return pd.DataFrame(columns), p, potential


def share(population, p, a):
    return {"all": 1 + 0 * a, "treated": 1 * (a == 1), "overlap": 1 / (1 / p).sum(axis=1)}[
        population
    ]


def _logistic(formula, data, **options):
    return smf.glm(formula, data, family=sm.families.Binomial(), **options).fit(tol=1e-13)


def plain(data, method, population="all", by=None, truncate=np.inf):
    """The means, by term."""
    a, seen, levels = data["a"].to_numpy(), data["y"].notna().to_numpy(), sorted(set(data["a"]))
    p = np.asarray(smf.mnlogit(RIGHT["treatment"], data).fit(disp=0).predict(data))
    h = share(population, p, a)
    weights = (p[:, 1] if population == "treated" else h) / p[np.arange(len(a)), a]
    if not seen.all():
        weights /= _logistic(f"r ~ {RIGHT['observed']}", data.assign(r=seen * 1)).predict()
    weights, low, span = np.minimum(weights, truncate), 0, 1
    if method == "tmle":
        low, span = data["y"].min(), data["y"].max() - data["y"].min()
    data = data.assign(y=(data["y"] - low) / span)
    y, formula = data["y"].to_numpy(), RIGHT["outcome_model"]
    logistic = data["y"][seen].between(0, 1).all()
    model = _logistic(formula, data[seen]) if logistic else smf.ols(formula, data[seen]).fit()

    groups, means = {"": np.ones(len(a), bool)}, {}
    if by is not None:
        groups |= {f"{value},": (data[by] == value).to_numpy() for value in sorted(set(data[by]))}
    for name, rows in groups.items():
        for level in levels:
            q, cell = model.predict(data.assign(a=level)).to_numpy(), rows & seen & (a == level)
            if method == "tmle":
                inside = pd.DataFrame({"y": y[cell]})
                fit = _logistic("y ~ 1", inside, offset=logit(q[cell]), var_weights=weights[cell])
                q = expit(logit(q) + fit.params.iloc[0])
            mean = np.average(q[rows], weights=h[rows])
            if method == "aipw":
                mean += weights[cell] @ (y - q)[cell] / h[rows].sum()
            if method == "ipw":
                mean = np.average(y[cell], weights=weights[cell])
            means[f"mean[{name}{level}]"] = low + span * mean
    return pd.Series(means)
