"""Simulated trials with a hidden confounder, informative dropout or misreporting of known size.

Outcomes are drawn for each level before the level is chosen, so the truth is that of the potential
outcomes. No fitted model is exactly right: a choice that is logistic given the outcome is not
logistic without it.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcausal as jc

NODES, MASS = np.polynomial.hermite_e.hermegauss(40)
MASS = MASS / MASS.sum()
REGIMES = {"never": {"use": 0}, "always": {"use": 1}}
THREATS = {
    "hidden": jc.Confounding("use", level=0, arm=1),
    "loss": jc.Confounding("stayed"),
    "boast": jc.Misreporting("use", arm=0),
}


def _sore(arm, used):
    return expit(-0.8 + 0.7 * arm - 0.9 * used)


def _event(arm, use, age, sore, frailty, base):
    return expit(base - 0.3 * arm - 0.8 * use + 0.4 * age + 0.9 * sore + frailty)


def trial(size, seed, *, visits=3, hidden=0.0, loss=None, boast=0.0, frailty=0.0, lasting=True):
    """A row for each subject and visit, and the true risks and ratios.

    Args:
        hidden: In arm 1, the log odds ratio of use for those who would have the event without it.
        loss: That of dropout for those about to have the event; None for no dropout.
        boast: In arm 0, the share of reported use that is false.
        frailty: The effect of a lasting hidden trait on the log odds of the event, and of use.
        lasting: Whether use changes the next visit's confounder, `sore`.
    """
    rng, base = np.random.default_rng(seed), -1.2 if visits == 1 else -2.3
    arm, age = rng.permutation(size) % 2, rng.normal(size=size)
    trait = frailty * rng.normal(size=size)
    reported = used = np.zeros(size, int)
    rows, present = [], np.ones(size, bool)
    for visit in range(1, visits + 1):
        sore = rng.binomial(1, _sore(arm, used * lasting))
        would = [rng.binomial(1, _event(arm, use, age, sore, trait, base)) for use in (0, 1)]
        chosen = -0.5 - 0.3 * arm + 0.3 * age + 0.7 * sore + 0.9 * reported
        reported = rng.binomial(1, expit(chosen + arm * (hidden * would[0] + trait)))
        used = reported * (rng.random(size) >= boast * (arm == 0))
        y = np.where(used, would[1], would[0])
        leaving = 0 if loss is None else expit(-2.6 + 0.6 * sore - 0.3 * reported + loss * y)
        stayed = 1 - rng.binomial(1, leaving, size)
        columns = {"arm": arm, "age": age, "sore": sore, "use": reported, "stayed": stayed}
        columns |= {"y": np.where(stayed, y, np.nan), "unseen": would[0]}
        rows.append(pd.DataFrame({"visit": visit, **columns})[present])
        present = present & (stayed == 1) & (y == 0)
    data = pd.concat(rows).rename_axis("subject").reset_index()

    def risk(arm, use):
        ages, traits, free = NODES[:, None], frailty * NODES, 1.0
        for visit in range(visits):
            share = _sore(arm, use * lasting * (visit > 0))
            hazards = [_event(arm, use, ages, sore, traits, base) for sore in (0, 1)]
            free = free * (1 - (1 - share) * hazards[0] - share * hazards[1])
        return 1 - MASS @ free @ MASS

    names = [0, 1] if visits == 1 else list(REGIMES)
    truth = {f"risk[{a},{c}]": risk(a, use) for a in (0, 1) for use, c in enumerate(names)}
    truth |= {f"risk_ratio[{c}]": truth[f"risk[1,{c}]"] / truth[f"risk[0,{c}]"] for c in names}
    return data, pd.Series(truth)


def at_one_time(data, **options):
    mediator = "use ~ arm * (age + sore)"
    return jc.direct_effect(data, outcome="y", arm="arm", mediator=mediator, **options)


def over_visits(
    data, *, use="age + sore + lag(use)", hazard="C(visit) + use * lag(use)", **options
):
    weights = [jc.WeightModel(f"use ~ {use}", numerator="lag(use)", by="arm")]
    where = None
    if (data["stayed"] == 0).any():
        weights.append(jc.WeightModel("stayed ~ arm + age + sore + use", numerator="1"))
        where = "stayed == 1"
    return jc.longitudinal_direct_effect(
        data,
        subject="subject",
        time="visit",
        arm="arm",
        weights=weights,
        hazard=jc.HazardModel(f"y ~ {hazard}", by="arm", where=where),
        **{"regimes": REGIMES} | options,
    )


def cohort(size, seed, *, hidden=0.0, loss=None):
    """A continuous outcome whose untreated value drives treatment; and the true means.

    With `loss`, outcomes are missing, the more often the higher they are.
    """
    rng = np.random.default_rng(seed)
    age, poor = rng.normal(size=size), rng.binomial(1, 0.4, size)
    would = [50 + 2 * a + age + 1.5 * poor + 2 * rng.normal(size=size) for a in (0, 1)]
    treated = rng.binomial(1, expit(-0.4 + 0.3 * age - 0.5 * poor + hidden * (would[0] - 50)))
    y = np.where(treated, would[1], would[0])
    if loss is not None:
        y[rng.random(size) < expit(-1.6 + 0.4 * poor + loss * (y - 51))] = np.nan
    data = pd.DataFrame({"age": age, "poor": poor, "treated": treated, "y": y})
    return data, pd.Series({"mean[0]": 50.6, "mean[1]": 52.6, "difference[1]": 2.0})


def in_cohort(data, **options):
    models = {"outcome_model": "y ~ treated + age + poor", "observed": "treated + age + poor"}
    return jc.treatment_effect(data, "y", "treated ~ age + poor", **models | options)
