"""What the methods over visits share in allowing for threats."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..frames.panel.panel import Panel
from ..inference.threats import Threat
from ..models.glm.grouped import GroupedDesign, grouped_design
from ..models.weights.visits.kernel import Factors
from ..models.weights.visits.tilt import VisitTilts
from .threats import Modelled, WeightedMethod

Stacks = Sequence[Sequence[GroupedDesign]]  # the weight models' designs, in the kernel's order


class VisitMethod(WeightedMethod):
    """A method whose weights come from `models.weights.visits.kernel.weigh`."""

    def __init__(
        self,
        panel: Panel,
        stacks: Stacks,
        outcome: np.ndarray,
        arms: Sequence[Any],
        group: np.ndarray,
        roles: Collection[Any],
    ) -> None:
        """By row, `outcome` is NaN where it is not seen, and `group` is a position among `arms`.

        `roles` are the columns that are not confounders: the arm, and those that regimes set.
        """
        self.panel, self.stacks, self.outcome = panel, stacks, outcome
        self.arms, self.group, self.roles = arms, group, roles

    def _denominators(self, column: str | None = None) -> list[GroupedDesign]:
        parts = [part for parts in self.stacks for part in parts if part.role == "denominator"]
        return [part for part in parts if column in (None, part.model.name)]

    @cached_property
    def modelled(self) -> Mapping[str, Modelled]:
        panel, modelled = self.panel, {}
        for column in dict.fromkeys(part.model.name for part in self._denominators()):
            level, levels = panel.frame[column].labels()
            parts = self._denominators(column)
            regressions = [(g.rows, part.design.matrix) for part in parts for g in part.groups]
            grid = panel.cell, panel.shape[0] * panel.shape[1]
            modelled[column] = Modelled(
                levels, level, self.arms, self.group, self.outcome, regressions, *grid
            )
        return modelled

    def visit_tilts(
        self, factors: Sequence[Factors], threats: Mapping[str, Threat], resampled: bool
    ) -> tuple[VisitTilts, ...]:
        by_column = self.tilts(threats, resampled).items()
        return tuple(VisitTilts.of(tilts, name, self.stacks, factors) for name, tilts in by_column)

    def covariates(self, column: str) -> list[str]:
        models = [part.model for part in self._denominators(column)]
        names = dict.fromkeys(name for model in models for name in model.formula.predictors)
        # A column that chooses a model's rows or groups cannot be taken as unmeasured.
        choosing = {name for model in models for name in (*model.by, *model.conditions)}
        return [k for k in names if k not in {column, self.panel.time, *self.roles, *choosing}]

    def weights_without(
        self, factors: Sequence[Factors], column: str, covariates: Collection[str]
    ) -> tuple[list[list[GroupedDesign]], tuple[Factors, ...]]:
        """The stacks and factors with the covariates out of the column's model, and of every
        numerator. They keep their widths, and so their compiled code."""

        def reduced(part: GroupedDesign) -> GroupedDesign:
            if part.role == "denominator" and part.model.name != column:
                return part
            formula = part.model.numerator if part.role == "numerator" else part.model.formula
            assert formula is not None
            if not set(covariates) & {*formula.predictors, *part.model.by}:
                return part
            return grouped_design(self.panel, part.model.without(covariates), part.role)

        stacks = [[reduced(part) for part in parts] for parts in self.stacks]
        return stacks, tuple(
            stack
            if all(new is old for new, old in zip(parts, before, strict=True))
            else Factors.of(self.panel, parts, stack.regressions.stack.models.idle.shape[-1])
            for parts, before, stack in zip(stacks, self.stacks, factors, strict=True)
        )
