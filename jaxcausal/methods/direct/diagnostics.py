"""Separation in the models of both analyses."""

from collections.abc import Sequence

from ...models.glm.problem import GlmFit, GlmProblem


def separated_terms(model: GlmProblem, fit: GlmFit, names: Sequence[str]) -> list[str]:
    """The columns whose coefficients have no finite estimate, at any level of the response."""
    runaway = model.runaway(fit)
    if model.family == "multinomial":
        runaway = runaway.reshape(-1, len(names)).max(axis=0)
    return [name for name, lost in zip(names, runaway, strict=False) if lost]
