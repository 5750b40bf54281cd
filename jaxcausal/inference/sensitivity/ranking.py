"""How far each unit moves an estimate or a confidence limit."""

import numpy as np

from .. import intervals
from ..analysis import Evaluation
from ..terms import SCALES
from .one_term import Slopes, differentiate, is_sandwich, sandwich, wald_limit
from .removal import reduced, reweighed

_FEW_UNITS = 64  # for whom a refit each is affordable
_STEP = 1e-5


def unit_slopes(found: Evaluation, place: int, of: str, value: float, level: float) -> np.ndarray:
    """The derivative of the summary's `value` in the weight of one member of each unit.

    A method's own limit is taken to stay as many standard errors from the estimate as it is now.
    """
    analysis, assumptions = found.analysis, found.assumptions
    counts, term = np.asarray(analysis.units.counts, float), analysis.terms[place]

    def reweigh(weights: np.ndarray) -> Slopes:
        if found._gradients is None:  # a fit with its own variance has not compiled any
            return differentiate(analysis.kernel, weights, assumptions, place)
        point = found if weights is counts else reweighed(analysis, weights).evaluate()
        return Slopes.of(point, place)

    estimate = reweigh(counts)
    if of == "estimate":
        return estimate.by_unit
    variance = sandwich(estimate, counts, reweigh)
    if not is_sandwich(found):
        variance = _modelled(found, place, estimate, variance)
    scale, centre = SCALES[term.scale], np.asarray(estimate.value)
    with np.errstate(all="ignore"):
        reach = scale.forward(np.asarray(value)) - scale.forward(centre)
        multiple = float(reach / scale.slope(centre) / np.sqrt(variance.value))
    if not np.isfinite(multiple):
        multiple = float(intervals.critical_value(level, term.df)) * (-1 if "low" in of else 1)
    return wald_limit(term, estimate, variance, multiple).by_unit


def _modelled(found: Evaluation, place: int, estimate: Slopes, robust: Slopes) -> Slopes:
    """A model-based variance, with slopes by differences: solvers do not differentiate it.

    Few units get a difference each. For many, the slopes are projected on those that the estimate
    and its sandwich variance suggest, which takes a difference along each of four directions.
    """
    counts, influence = np.asarray(found.analysis.units.counts, float), estimate.by_unit
    live = np.flatnonzero(counts > 0)
    directions = np.eye(len(live)) if len(live) <= _FEW_UNITS else None
    if directions is None:
        guesses = np.array([np.ones(len(counts)), influence, influence**2, robust.by_unit])
        directions = np.linalg.qr(np.nan_to_num(guesses[:, live].T))[0].T

    def variance(point: Evaluation) -> float:
        return point.errors[place] ** 2 / point.analysis.inflation

    slopes = np.zeros(len(counts))
    for direction in directions:
        moved = counts.copy()
        moved[live] += _STEP * direction
        change = variance(reduced(found.analysis, moved).evaluate()) - variance(found)
        slopes[live] += np.nan_to_num(change / _STEP) * direction
    return Slopes(variance(found), slopes, np.zeros(len(found.assumptions)))


def kinds(found: Evaluation) -> list[np.ndarray]:
    """Sets of units that move every term the same way, such as one arm's events; largest first.

    Where a term has no derivative, as at a risk of 0, one refit can speak for each set.
    """
    live = np.flatnonzero(found.analysis.units.counts >= 1)
    if len(live) <= _FEW_UNITS:
        return list(live[:, None])
    gradients = np.nan_to_num(found.gradients[live])
    signs = np.sign(gradients) * (np.abs(gradients) > 0.1 * np.abs(gradients).max(axis=0))
    _, kind, sizes = np.unique(signs, axis=0, return_inverse=True, return_counts=True)
    return [live[kind.ravel() == k] for k in np.argsort(-sizes, kind="stable")[:_FEW_UNITS]]
