"""Inverse-probability weights from a fitted logistic or multinomial model, inside a replicate.

They are made from the linear predictors and never by dividing by a probability, so that they keep
their digits and their derivatives where a probability is nearly 0 or 1. Rows are the last axis.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..glm.families import expit
from ..glm.fitted import FittedGlm

Population = Literal["all", "treated", "overlap"]
POPULATIONS = ("all", "treated", "overlap")


class Weighing(NamedTuple):
    raw: Array
    used: Array  # after truncation
    probabilities: Array  # level by row; only diagnostics read them


def weigh(
    fit: FittedGlm,
    truncate: ArrayLike = jnp.inf,
    *,
    population: Population = "all",
    numerator: ArrayLike = 1.0,
    tilt: ArrayLike = 1.0,
    rows: Array | None = None,
) -> Weighing:
    """The weights that make the rows at each level stand for a population.

    With p the fitted probability of a row's own level, its weight is h / p. For "all", h is 1. For
    "treated", which needs two levels, h is the probability of the second. For "overlap", 1 / h is
    the sum of the inverse probabilities of all levels (Li and Li 2019, Annals of Applied Statistics
    13:2389). A row outside the model's `where` gets only its numerator.

    Args:
        truncate: The largest weight allowed.
        numerator: A factor by row, such as `marginal`, or the weights of another model.
        tilt: A factor by row on the odds (1 - p) / p, for sensitivity analysis.
        rows: A mask of the rows that need a weight; by default, those in the sample.
    """
    rows = (fit.present if rows is None else rows) & (fit.level >= 0)
    against = _log_odds_against(fit, rows)
    if population == "overlap":
        # With r the odds of each other level against the row's own, h / p = 1 / (1 + sum of 1 / r).
        share = expit(-jax.nn.logsumexp(-against, axis=0))
        raw = share * (1 + (tilt - 1) * expit(jax.nn.logsumexp(against, axis=0)))
    else:
        odds = tilt * jnp.sum(jnp.exp(against), axis=0)
        raw = 1 + odds if population == "all" else jnp.where(fit.level == 1, 1.0, odds)
    raw = jnp.where(fit.level >= 0, raw, 1.0) * numerator
    return Weighing(raw, jnp.minimum(raw, truncate), jax.nn.softmax(_log_odds(fit), axis=0))


def odds_against(fit: FittedGlm) -> Array:
    """(1 - p) / p, for the rows that are in the sample and in the model's `where`."""
    return jnp.sum(jnp.exp(_log_odds_against(fit, fit.present & (fit.level >= 0))), axis=0)


def overlap(fit: FittedGlm) -> Array:
    """Each row's share h in the overlap population: p (1 - p), if there are two levels."""
    eta = fit.fitted_predictor
    if eta.ndim == 1:
        return expit(eta) * expit(-eta)
    return jnp.exp(-jax.nn.logsumexp(-jax.nn.log_softmax(_log_odds(fit), axis=0), axis=0))


def marginal(fit: FittedGlm, sizes: Array) -> Array:
    """The share of the sample that has each row's level: the numerator of stabilized weights."""
    levels = 2 if fit.fitted_predictor.ndim == 1 else len(fit.fitted_predictor) + 1
    marks = (fit.level == jnp.arange(levels)[:, None]).astype(sizes.dtype)
    totals = marks @ sizes
    shares = totals / jnp.sum(totals)
    return sum((share * mark for share, mark in zip(shares, marks, strict=True)), fit.level < 0)


def clip_at_quantiles(weighing: Weighing, sizes: Array, quantiles: Array) -> Weighing:
    """Truncated at two interpolated quantiles, had each weight been repeated `sizes` times."""
    raw = weighing.raw
    order = jnp.argsort(raw)
    ends = jnp.append(0.0, jnp.cumsum(sizes[order]))
    ranks = quantiles * (ends[-1] - 1)
    low, high = jnp.diff(jnp.clip(ends - ranks[:, None], 0, 1)) @ raw[order]
    return weighing._replace(used=jnp.clip(raw, low, high))


def _log_odds(fit: FittedGlm) -> Array:
    """Level by row, against the first level."""
    eta = jnp.atleast_2d(fit.fitted_predictor)
    return jnp.concatenate([jnp.zeros_like(eta[:1]), eta])


def _log_odds_against(fit: FittedGlm, rows: Array) -> Array:
    """Of each other level against the row's own; 0 outside `rows`.

    A row that is out of a replicate may be fitted as impossible, and its odds would overflow.
    """
    eta, level = fit.fitted_predictor, fit.level
    if eta.ndim == 1:
        return jnp.where(rows, jnp.where(level == 1, -eta, eta), 0.0)[None]
    # The first level takes the place of the row's own, which leaves just the others.
    own = level == jnp.arange(1, len(eta) + 1)[:, None]
    against = jnp.where(own, 0.0, eta) - jnp.sum(jnp.where(own, eta, 0.0), axis=0)
    return jnp.where(rows, against, 0.0)
