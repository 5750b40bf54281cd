"""The names of the terms of a regression that have separation."""

from collections.abc import Sequence

from .problem import GlmFit, GlmProblem


def separated_terms(model: GlmProblem, fit: GlmFit, names: Sequence[str]) -> list[str]:
    """The columns whose coefficients have no finite estimate, at any level of the response."""
    separated = model.separated_coefficients(fit)
    if model.family == "multinomial":
        separated = separated.reshape(-1, len(names)).max(axis=0)
    return [name for name, lost in zip(names, separated, strict=False) if lost]
