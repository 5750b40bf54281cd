"""Starting values for the search, the same on every run."""

from itertools import product

import numpy as np
from scipy.special import logit, logsumexp

from .data import CENSORED, EVENT
from .layout import ON_STRATUM, Parameters
from .likelihood import OUTCOME
from .search import EXACT, Starts

_STEEP = 3.0  # the log odds ratio between neighbouring strata, in an extreme start
_WIDEST = 12.0  # and the most between the outermost


def starting_values(layout: Parameters, count: int) -> Starts:
    """`count` ordinary starts, and then the extreme ones.

    The first has no confounding. The other ordinary ones are random pairs on opposite sides of it.
    """
    neutral, spread = _neutral(layout), np.zeros(len(layout.names))
    for own, _ in layout.places[OUTCOME:]:
        spread[own.start + 1 : own.stop] = 1.5
    # At a sharp maximum the log odds ratio has an SE below 1, and the others that vary below 2.
    contrasts = np.diag(np.where(layout.effects, 1.0, 0.5) * (spread > 0))
    if layout.strata == "linear":
        spread[[name.endswith(ON_STRATUM) for name in layout.names]] *= 2 / layout.observed.levels
    draws = np.random.default_rng(0).normal(size=(count, 1, len(neutral)))
    moves = np.vstack([0 * neutral, (spread * draws * [[1], [-1]]).reshape(-1, len(neutral))])
    points = np.vstack([neutral + moves[:count], *_extremes(layout, neutral)])
    return Starts(*map(np.asarray, (points, count, len(points), contrasts, EXACT, True)))


def _neutral(layout: Parameters) -> np.ndarray:
    observed, table = layout.observed, layout.observed.table
    start = np.zeros(len(layout.names))
    exposed = (table[:, 1].sum(axis=0) + 0.5) / (table.sum(axis=(0, 1)) + 1)
    cuts = logit(exposed[observed.strata.start : observed.strata.stop - 1])
    start[: len(cuts)] = np.append(cuts[:1], np.log(np.maximum(-np.diff(cuts), 0.1)))
    spared, events, censored = table.sum(axis=(1, 2)) + 0.5
    odds = (events / spared, censored / (spared + events))
    for (own, _), each in zip(layout.places[OUTCOME:], odds, strict=False):
        start[own.start] = np.log(each)
    return start


def _extremes(layout: Parameters, neutral: np.ndarray) -> list[np.ndarray]:
    """Starts that put nearly all events, or all censoring, in the highest or the lowest strata.

    That is where a mixture's other maxima lie. The two models take each shape in combination.
    """
    strata = np.array(layout.observed.strata)
    if len(strata) == 1:
        return []
    rising = min(_STEEP, _WIDEST / (len(strata) - 1)) * strata
    models = range(OUTCOME, len(layout.designs))
    plans = list(product((0 * rising, rising, -rising), repeat=len(models)))[1:]
    if layout.strata != "linear":  # categories can also alternate, or single out one stratum
        shapes = [strata % 2, *(strata == s for s in strata[1:-1] if len(strata) > 3)]
        for shape, sign, turned in product(shapes, (1, -1), (1, -1)[: len(models)]):
            plans.append((sign * _STEEP * shape, turned * sign * _STEEP * shape))
    points = []
    for plan in plans:
        points.append(neutral.copy())
        for model, shape in zip(models, plan, strict=False):
            points[-1][layout.places[model][0]] = _matched(layout, model, shape)
    return points


def _matched(layout: Parameters, model: int, shape: np.ndarray) -> np.ndarray:
    """A model's own parameters, for log odds that differ between the strata by `shape`.

    They roughly keep the observed odds among the exposed, and among the unexposed.
    """
    table, strata = layout.observed.table, np.array(layout.observed.strata)
    sizes = table.sum(axis=(0, 1))
    at_least = np.concatenate([[1], table[:, 1].sum(axis=0) / sizes, [0]])
    shares = np.maximum(-np.diff(at_least), 0.01)[strata]
    exposed = np.append(0, np.cumsum(sizes))[strata]
    members = np.stack([sizes.sum() - exposed, exposed]) * shares  # exposure by stratum
    by_exposure = table.sum(axis=2) + 0.5
    if model == OUTCOME:
        odds = by_exposure[EVENT] / by_exposure[0]
    else:
        odds = by_exposure[CENSORED] / by_exposure[:CENSORED].sum(axis=0)
    mean = logsumexp([shape, shape], axis=1, b=members / members.sum(axis=1, keepdims=True))
    wanted = (np.log(odds) - mean)[:, None] + shape
    columns = layout.offsets(model)[:, strata, layout.places[model][0]]
    return np.linalg.lstsq(columns[members > 0], wanted[members > 0])[0]
