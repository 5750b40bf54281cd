"""The three estimators over visits, row by row in pandas and statsmodels, and unkind data."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.optimize import brentq
from scipy.special import expit, logit

import jaxcausal as jc

REGIMES = {
    "never": {"treated": 0},
    "mixed": {"treated": [1, jc.Rule("marker > 0.2 * arm"), jc.Rule("lag(treated) == 0")]},
}


def trial(size=1500, seed=0, continuous=False):
    """Enrolment and three visits, with censoring, a competing death, and rows that just end."""
    rng = np.random.default_rng(seed)
    arm, age = rng.binomial(1, 0.6, size), rng.normal(size=size)
    marker, treated, present, rows = np.zeros(size), np.zeros(size), np.ones(size, bool), []
    for visit in range(4):
        marker = 0.5 * marker - 0.5 * treated - 0.3 * arm + 0.4 + rng.normal(size=size)
        treated = rng.binomial(1, expit(-0.3 + 0.6 * marker + 0.3 * treated - 0.3 * arm))
        censored, died, y = (
            rng.binomial(1, expit(eta)) * (visit > 0)
            for eta in (0.5 * marker - 2.6, age - 3, 0.6 * marker + 0.4 * age - 0.5 * treated - 1.7)
        )
        died, y = died * (1 - censored), y * (1 - died)
        if continuous:
            died, y = 0 * died, np.exp(0.4 * marker - 0.3 * treated + 0.3 * rng.normal(size=size))
        columns = {"arm": arm, "age": age, "marker": marker, "treated": treated}
        columns |= {"censored": censored, "died": died, "y": np.where(censored, np.nan, y)}
        rows.append(pd.DataFrame({"visit": visit, **columns})[present])
        present = present & (censored + died == 0) & (continuous | (y == 0))
        present = present & (rng.random(size) > 0.04 + 0.05 * arm)
    return pd.concat(rows).rename_axis("id").reset_index().assign(site=lambda x: x["id"] // 6)


def analyse(data, **options):
    defaults = {
        "outcome": "y ~ age + marker + arm + treated + lag(treated)",
        "weights": [
            jc.WeightModel("treated ~ marker + arm + lag(treated)", by="visit"),
            jc.WeightModel("censored ~ marker + treated"),
        ],
        "regimes": REGIMES,
        "censored": "censored",
        "competing": "died",
        "arm": "arm",
        "start": 1,
        "truncate": 40,
    }
    return jc.longitudinal_effect(data, subject="id", time="visit", **defaults | options)


def _predict(rows, response, columns, new, weights=None):
    """Without the columns that are aliased, as some are among followers."""
    x, at = (np.column_stack([np.ones(len(d)), d[columns]]) for d in (rows, new))
    keep = [j for j in range(x.shape[1]) if np.linalg.matrix_rank(x[:, : j + 1]) > _rank(x[:, :j])]
    family = sm.families.Binomial()
    model = sm.GLM(np.asarray(response), x[:, keep], family=family, var_weights=weights)
    return pd.Series(expit(at[:, keep] @ model.fit(tol=1e-12).params), new.index)


def _rank(x):
    return np.linalg.matrix_rank(x) if x.size else 0


def risk(data, arm, regime, method, stratify=False, continuous=False, horizon=3, own_arm=False):
    """What `analyse` should give for one arm and regime."""
    visits = [data[data["visit"] == k].set_index("id") for k in range(4)]
    low, span = (visits[3]["y"].min(), np.ptp(visits[3]["y"].dropna())) if continuous else (0, 1)
    given, follows, worlds = visits[0]["treated"], visits[0]["arm"] == arm, {}
    for k in (1, 2, 3):
        rows = visits[k]
        rows["before"], rows["eligible"] = visits[k - 1]["treated"], follows
        previous = given[rows.index]
        choices = {1: 1, 2: rows["marker"] > 0.2 * arm, 3: previous == 0}
        given = pd.Series(0 if regime == "never" else choices[k] * 1, rows.index)
        rows["follows"] = follows = rows["eligible"] & (rows["treated"] == given)
        worlds[k] = rows.assign(arm=arm, treated=given, before=previous)

    everyone = pd.concat(visits[1:])
    leaving = everyone[everyone["follows"]] if stratify else everyone
    g = pd.Series((visits[1]["arm"] == arm).mean(), visits[1].index)
    for k in range(1, horizon + 1):
        rows = visits[k]
        chose = rows[rows["eligible"]] if stratify else rows
        p = _predict(chose, chose["treated"], ["marker", "arm", "before"], rows)
        stay = 1 - _predict(leaving, leaving["censored"], ["marker", "treated"], rows)
        g = g[rows.index] * np.where(rows["treated"], p, 1 - p) * stay
        rows["weight"], rows["size"] = np.minimum(1 / g, 40), 1.0 * (rows["censored"] == 0)
        rows["ends"] = (rows["died"] == 1) | ((rows["y"] == 1) & (not continuous)) | (k == horizon)
        if k < horizon:
            survivors = rows[(rows["censored"] == 0) & ~rows["ends"]]
            stays = pd.Series(survivors.index.isin(visits[k + 1].index), survivors.index)
            share = stays.groupby(survivors["arm"]).transform("mean")
            rows.loc[survivors.index, "size"] = stays / share
            g = g * share

    if method == "ipw":
        ends = pd.concat(visits[1 : horizon + 1]).query("follows and ends and size > 0")
        return np.average(ends["y"], weights=ends["weight"])
    q = pd.Series(dtype=float)
    for k in range(horizon, 0, -1):
        rows = visits[k].assign(later=q).query("size > 0")
        rows = rows.assign(z=np.where(rows["ends"], (rows["y"] - low) / span, rows["later"]))
        own = rows[rows["follows"]]
        fitted = own if stratify else rows
        columns = ["age", "marker", "arm", "treated", "before"]
        q = _predict(fitted, fitted["z"], columns, worlds[k], fitted["size"].to_numpy())
        if method == "tmle" and len(own):
            h, offset, z = own["weight"] * own["size"], logit(q[own.index]), own["z"]

            def score(shift, h=h, offset=offset, z=z):
                return h @ (z - expit(offset + shift))

            q = expit(logit(q) + brentq(score, -30, 30, xtol=1e-13)) if z.any() else 0 * q
    return low + span * q[(visits[1]["arm"] == arm) | (not own_arm)].mean()
