"""A cohort like the Baltimore needle exchange study of Frangakis et al. (2004)."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from ..options import check_count
from .result import Simulation

_HISTORY = ("b", "t", "lag(used)", "lag(distance)")
_ON_HISTORY = {
    "stratum": (0.14, 0.0, np.log(26), 0.0),
    "outcome": (np.log(1.17), -0.02, 0.0, 0.0),
    "censoring": (0.1, 0.02, -0.1, 0.0),
}
_CENSORING_ON_STRATUM, _CENSORING_ON_USE = 0.5, -0.7
_FARTHEST_THRESHOLD = -3.05
_RELOCATED = 0.2  # the probability in each period that a subject's distance is drawn again
_MISSING = 0.1  # the share of the baseline covariates' values that is missing


def needle_exchange(
    size: int = 1170,
    *,
    seed: int = 0,
    periods: int = 12,
    distances: int = 2,
    odds_ratio: float = 0.11,
    stratum_odds_ratio: float = 2.92,
    encouragement: float = 2.0,
    risk: float = 0.0055,
    dropout: float = 0.045,
    factor_effect: float = 0.0,
    outcome_censoring: float = 0.0,
    covariates: int = 0,
) -> Simulation:
    """Simulate `size` subjects from the paper's models (5.1) to (5.3), a row for each period.

    The defaults give about the study's 54 infections, 9 periods of follow-up and 14% use of the
    exchange. The columns are `id`, `t`, `b` (the baseline risk score), `distance` (0 is nearest),
    `used`, `censored` and `hiv` (missing where censored). The truth is that of
    `longitudinal_principal_effect` with history "b + t + lag(used) + lag(distance)".

    Args:
        distances: How many levels the distance has.
        odds_ratio: Of infection, for using the exchange.
        stratum_odds_ratio: Of infection, for one principal stratum higher: the confounding.
        encouragement: The odds ratio of use, nearest distance to farthest.
        risk, dropout: The probabilities of infection and of censoring in a period, in stratum 0
            with a history of zeros. Higher strata drop out more, and users of the exchange less.
        factor_effect, outcome_censoring: Violations of the exclusion restriction and of latent
            ignorability, as the estimator's sensitivity parameters define them.
        covariates: How many noisy measures of `b` to add, as x1, x2, ..., each a tenth missing.
    """
    size, periods = check_count("size", size), check_count("periods", periods)
    check_count("distances", distances, least=2)
    check_count("covariates", covariates, least=0)
    if not (odds_ratio > 0 and stratum_odds_ratio > 0 and encouragement > 1):
        raise ValueError("The odds ratios must be positive, and encouragement more than 1.")
    if not (0 < risk < 1 and 0 <= dropout < 1):
        raise ValueError(
            f"risk and dropout are probabilities below 1; got {risk!r} and {dropout!r}."
        )
    rng = np.random.default_rng(check_count("seed", seed, least=0))
    thresholds = _FARTHEST_THRESHOLD + np.linspace(np.log(encouragement), 0, distances)
    on_cell = {
        "outcome": (logit(risk), np.log(odds_ratio), np.log(stratum_odds_ratio)),
        "censoring": (logit(dropout), _CENSORING_ON_USE, _CENSORING_ON_STRATUM),
    }

    score = rng.normal(size=size)
    used, distance = np.zeros((2, size), int)
    at_risk, visits = np.ones(size, bool), []
    for t in range(1, periods + 1):
        history = np.column_stack([score, np.full(size, t), used, distance])
        eta = {model: history @ slopes for model, slopes in _ON_HISTORY.items()}
        # The sites are placed nearer to those at high risk, and otherwise at random.
        placed = (expit(rng.logistic(size=size) - 0.3 * score) * distances).astype(int)
        distance = np.where((t == 1) | (rng.random(size) < _RELOCATED), placed, distance)
        stratum = (rng.logistic(size=(size, 1)) < thresholds + eta["stratum"][:, None]).sum(axis=1)
        used = (stratum > distance).astype(int)
        for model, (intercept, on_use, on_stratum) in on_cell.items():
            eta[model] += intercept + on_use * used + on_stratum * stratum
        hiv = rng.logistic(size=size) < eta["outcome"] + factor_effect * distance
        censored = rng.logistic(size=size) < eta["censoring"] + outcome_censoring * hiv
        visit = {
            "id": np.arange(1, size + 1),
            "t": t,
            "b": score,
            "distance": distance,
            "used": used,
            "censored": censored.astype(int),
            "hiv": np.where(censored, np.nan, hiv),
        }
        visits.append(pd.DataFrame(visit)[at_risk])
        at_risk &= ~(hiv | censored)
    data = pd.concat(visits).sort_values(["id", "t"], ignore_index=True)

    measures = 0.6 * score[:, None] + 0.8 * rng.normal(size=(size, covariates))
    measures[rng.random(measures.shape) < _MISSING] = np.nan
    data = data.assign(**{f"x{j}": x[data["id"] - 1] for j, x in enumerate(measures.T, 1)})

    truth = {"odds_ratio": odds_ratio}
    truth |= {f"stratum:threshold[{level}]": cut for level, cut in enumerate(thresholds, 1)}
    for model in list(_ON_HISTORY)[: 3 if dropout else 2]:
        own = ("Intercept", "used", "principal_stratum") if model in on_cell else ()
        values = (*on_cell.get(model, ()), *_ON_HISTORY[model])
        truth |= {f"{model}:{k}": v for k, v in zip((*own, *_HISTORY), values, strict=True)}
    return Simulation(data, pd.Series(truth, name="truth").rename_axis("term"))
