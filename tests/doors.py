"""Every front door, with small simulated data whose columns have the same names for all."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcausal as jc


def people(size=600, seed=0):
    """A row for each subject. `arm` moves `use`, and both bear on `y` and on `event`."""
    rng = np.random.default_rng(seed)
    age, arm = rng.normal(40, 10, size).round(2), rng.integers(2, size=size)
    site, z = rng.choice(["east", "north", "west"], size), (age - 40) / 10
    use = rng.random(size) < expit(3 * arm - 1.5 + 0.4 * z)
    columns = {"id": np.arange(size), "arm": arm, "age": age, "site": site, "use": use * 1}
    return pd.DataFrame(columns).assign(
        y=(rng.random(size) < expit(0.3 * z - 0.6 * use)) * 1,
        time=rng.integers(1, 12, size) * 250.5,
        event=rng.integers(3, size=size),
        early=(rng.random(size) < 0.2 - 0.12 * arm) * 1,
    )


def visits(size=280, seed=0):
    """Up to three rows for each subject, until `y` is 1."""
    rng = np.random.default_rng(seed + 1)
    rows = people(size, seed).merge(pd.DataFrame({"visit": [1, 2, 3]}), how="cross")
    z = (rows["age"] - 40) / 10
    rows["use"] = (rng.random(len(rows)) < expit(2 * rows["arm"] - 1 + 0.3 * z)) * 1
    rows["y"] = (rng.random(len(rows)) < expit(0.3 * z - 0.6 * rows["use"] - 1.2)) * 1
    before = rows.groupby("id")["y"].cumsum() - rows["y"]
    return rows[before == 0].reset_index(drop=True)


def habits(size=600, seed=0):
    """As `visits`, but `use` tends to persist, so that many keep to one value throughout."""
    rng = np.random.default_rng(seed + 1)
    rows = people(size, seed).merge(pd.DataFrame({"visit": [1, 2, 3]}), how="cross")
    z, use = (rows["age"].to_numpy().reshape(size, 3) - 40) / 10, np.zeros((size, 3), int)
    for visit in range(3):
        habit = 3 * use[:, visit - 1] - 1.5 if visit else 0
        use[:, visit] = rng.random(size) < expit(habit + 0.3 * z[:, visit])
    y = rng.random(z.shape) < expit(0.3 * z - 0.3 * use - 1.3)
    rows = rows.assign(use=use.ravel(), y=y.ravel() * 1)
    return rows[(y.cumsum(axis=1) == y).ravel()].reset_index(drop=True)


def cohorts(size=14, seed=0):
    """External cohorts, with `event` the outcome's count and `marker` the marker's."""
    table = jc.simulate.counterfactual_placebo(size, seed=seed).data.cohorts
    names = {"outcome_events": "event", "outcome_time": "time", "marker_events": "marker"}
    return table.rename(columns=names)[["event", "time", "marker", "marker_time"]].round(1)


TRIAL = pd.DataFrame(
    {
        "arm": ["oral", "injectable"],
        "outcome_events": [40, 15],
        "outcome_time": [2000.0, 2000.0],
        "marker_events": [300, 310],
        "marker_time": [2000.0, 2000.0],
    }
)
_COLUMN = re.compile(r"\b(id|arm|age|site|use|y|time|event|early|visit|marker|marker_time)\b")


class Names:
    """The caller's names for the usual columns, in roles and in formulas."""

    def __init__(self, renamed, covariates):
        self.renamed, self.covariates = renamed, covariates

    def __call__(self, name):
        return self.renamed.get(name, name)

    def roles(self, **roles):
        return {role: self(name) for role, name in roles.items()}

    def formula(self, text):
        text = text.replace("...", self.covariates)
        return _COLUMN.sub(lambda m: f"`{self(m[0])}`" if m[0] in self.renamed else m[0], text)


@dataclass(frozen=True)
class Door:
    """A front door, and which of the usual columns it reads as what."""

    open: Callable
    make: Callable = people
    number: str | None = "age"
    binary: str | None = "arm"
    label: str | None = "site"
    duration: str | None = None
    subject: str | None = None
    traits: frozenset = frozenset()  # what else it has, for checks that apply only to some

    @property
    def name(self):
        return self.open.__name__

    def __call__(self, data, renamed=None, covariates="age + site", **options):
        return self.open(data, Names(renamed or {}, covariates), **options)

    @property
    def data(self):
        return _data(self.make).copy()

    @property
    def fit(self):
        return _fit(self)


@cache
def _data(make):
    return make()


@cache
def _fit(door):
    return door(door.data)


DOORS = []


def door(*traits, **facts):
    return lambda function: DOORS.append(Door(function, traits=frozenset(traits), **facts))


@door("formula", "counts", "own", binary="y")
def m_estimate(data, n, **options):
    def psi(theta, row):
        return {"beta": row["x"] * (row[n("y")] - jax.nn.sigmoid(row["x"] @ theta["beta"]))}

    return jc.m_estimate(data, psi, {"beta": "x"}, designs={"x": n.formula("...")}, **options)


@door("formula", "counts", binary="y")
def estimate(data, n, **options):
    def coefficients(s):
        return {"beta": s.fit("y").coefficients}

    return jc.estimate(data, coefficients, models={"y": jc.Glm(n.formula("y ~ ..."))}, **options)


@door("formula", "counts", "own", binary="y")
def max_likelihood(data, n, **options):
    def loglik(theta, row):
        eta = row["x"] @ theta["beta"]
        return row[n("y")] * eta - jnp.logaddexp(0, eta)

    designs = {"x": n.formula("...")}
    return jc.max_likelihood(data, loglik, {"beta": "x"}, designs=designs, **options)


@door("formula", "counts", binary="y")
def regression(data, n, **options):
    return jc.regression(data, n.formula("y ~ ..."), **options)


@door("formula", "counts", "arms", "events", "weights", duration="time", subject="id")
def iv_rate_ratio(data, n, **options):
    roles = n.roles(events="y", time="time", exposure="use", instrument="arm", subject="id")
    return jc.iv_rate_ratio(data, **roles, adjust=n.formula("..."), **options)


@door("formula", "counts", "arms", "events", "weights")
def direct_effect(data, n, **options):
    roles = n.roles(outcome="y", arm="arm")
    return jc.direct_effect(data, **roles, mediator=n.formula("use ~ arm + ..."), **options)


@door("formula", "counts", "arms", "events", "weights")
def treatment_effect(data, n, **options):
    return jc.treatment_effect(data, n("y"), n.formula("arm ~ ..."), **options)


@door("formula", "arms", "events", "weights", "history", make=visits, subject="id")
def longitudinal_direct_effect(data, n, **options):
    return jc.longitudinal_direct_effect(
        data,
        **n.roles(subject="id", time="visit", arm="arm"),
        weights=[
            jc.WeightModel(n.formula("use ~ arm + lag(use) + ..."), numerator=n.formula("arm"))
        ],
        hazard=jc.HazardModel(n.formula("y ~ visit + use"), by=[n("arm")]),
        regimes={"never": {n("use"): 0}, "always": {n("use"): 1}},
        **options,
    )


@door("formula", "arms", "events", "weights", "history", make=habits, subject="id")
def longitudinal_effect(data, n, **options):
    return jc.longitudinal_effect(
        data,
        **n.roles(subject="id", time="visit", arm="arm"),
        outcome=n.formula("y ~ arm + use + ..."),
        weights=jc.WeightModel(n.formula("use ~ arm + lag(use) + ..."), by=n("visit")),
        regimes={
            "never": {n("use"): 0},
            "kept": {n("use"): [1, 1, jc.Rule(n.formula("lag(use)"))]},
        },
        **{"truncate": None} | options,
    )


@door("events", make=cohorts, number="time", binary=None, label=None, duration="time")
def counterfactual_placebo(data, n, **options):
    columns = n.roles(
        outcome_events="event",
        outcome_time="time",
        marker_events="marker",
        marker_time="marker_time",
    )
    return jc.counterfactual_placebo(data, TRIAL, columns=columns, target="trial", **options)


@door("counts", "events", "risks", number="time", binary=None, duration="time")
def cumulative_incidence(data, n, at=(1503, 2100), **options):
    roles = n.roles(time="time", event="event", by="site")
    return jc.cumulative_incidence(data, **roles, at=list(at), **options)


@door("counts", "arms", "events", "risks", number="time", label=None, duration="time")
def principal_competing_risks(data, n, at=(1503, 2100), **options):
    roles = n.roles(time="time", event="event", arm="arm", early="early")
    return jc.principal_competing_risks(data, **roles, cause=1, at=list(at), **options)


@door("counts", "arms", "events", number=None, binary="use", label=None)
def principal_moments(data, n, **options):
    roles = n.roles(factor="arm", exposure="use", outcome="y")
    return jc.principal_moments(data, **roles, encourages="high", **options)


@door("formula", "counts", "arms", "history", make=visits, binary="use", subject="id")
def longitudinal_principal_effect(data, n, **options):
    roles = n.roles(factor="arm", exposure="use", outcome="y", subject="id", time="visit")
    history = n.formula("...")
    return jc.longitudinal_principal_effect(
        data, **roles, history=history, encourages="high", **options
    )
