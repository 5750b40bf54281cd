"""Warnings about the risks and the models of an analysis over visits."""

from collections.abc import Sequence

import numpy as np

from ...inference.analysis import Evaluation
from ...models.glm.problem import GlmFit, GlmProblem
from ...options import few

_FEW_EVENTS = 8  # effective events behind a risk; with about half as many, intervals undercover
_UNEQUAL = 0.5  # the weights' coefficient of variation


def few_events_warnings(found: Evaluation, terms: Sequence[str], weights: np.ndarray) -> list[str]:
    """A warning, if some risk rests on a handful of events whose weights are unequal.

    The sandwich variance is then too small whenever the heavier rows happen to have no event.
    """
    if weights.std() <= _UNEQUAL * weights.mean():
        return []
    places = found.analysis.names.get_indexer(terms)
    risks, errors = found.values[places], found.errors[places]
    with np.errstate(divide="ignore", invalid="ignore"):
        events = np.minimum(risks, 1 - risks) * risks * (1 - risks) / errors**2
    thin = (events > 0) & (events < _FEW_EVENTS)
    if not thin.any():
        return []
    return [
        f"After weighting, {few(np.array(terms)[thin])} rests on the equivalent of as few as "
        f"{events[thin].min():.1f} events (or non-events). Its intervals may be too narrow, those "
        "of differences most of all. Stabilized weights, or a hazard model with fewer terms and "
        "strata, would give it more."
    ]


def separated_terms(model: GlmProblem, fit: GlmFit, names: Sequence[str]) -> list[str]:
    """The columns whose coefficients have no finite estimate, at any level of the response."""
    runaway = model.runaway(fit)
    if model.family == "multinomial":
        runaway = runaway.reshape(-1, len(names)).max(axis=0)
    return [name for name, lost in zip(names, runaway, strict=False) if lost]
