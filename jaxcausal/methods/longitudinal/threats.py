"""Unmeasured confounding and informative dropout, as tilts of the weights.

For an event, the choice at a visit depends on whether that visit would bring the event. For an
outcome at the end it depends on the outcome that the regime would bring, so each regime has tilts
of its own, fitted to those who finish it.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...compose.threats import Modelled
from ...compose.visit_threats import VisitMethod
from ...inference.kernel import Kernel
from ...inference.threats import Confounding, Misreporting, Threat
from ...models.weights.visits.tilt import VisitTilts
from .data import Cohort
from .grids import Predictions, weight_factors
from .kernel import RegimeMeans
from .scenarios import first_without


class RegimeThreats(VisitMethod):
    def __init__(self, cohort: Cohort) -> None:
        stacks = [[part for _, part in stack] for stack in cohort.stacks]
        outcome = np.where(cohort.fates.seen, cohort.fates.value, np.nan)
        super().__init__(cohort.panel, stacks, outcome, cohort.arms, cohort.group, cohort.roles)
        self.cohort = cohort
        self.by_the_end = cohort.fates.at_end and len(cohort.panel.visits) > 1
        self.copies = cohort.scenarios[-1].regime + 1 if self.by_the_end else cohort.copies

    def check(self, threat: Threat, others: Collection[Threat]) -> None:
        if isinstance(threat, Confounding) and self.cohort.method == "gcomp":
            raise ValueError(
                "Confounding tilts the weights, and g-computation has none, so its curve would be "
                'flat whatever the confounding. Refit with method="tmle" or "ipw".'
            )
        for scenario in self.cohort.scenarios if self.by_the_end else []:
            if first_without(self.panel, scenario.followers & self.cohort.fates.seen):
                raise ValueError(
                    f"Nobody follows {scenario.title} to the end, so no outcome could tilt its "
                    "weights. Leave that regime out, or end follow-up sooner."
                )
        super().check(threat, others)

    def check_misreported(self, threat: Misreporting) -> None:
        raise ValueError(
            "Misreporting corrects the hazard at each visit, and longitudinal_effect has no model "
            "of the hazard. Use longitudinal_direct_effect."
        )

    @cached_property
    def modelled(self) -> Mapping[str, Modelled]:
        """Its rows are the frame's, once for each copy of the weights."""
        panel, copies, modelled = self.panel, self.copies, {}
        (visits, size), copy = panel.shape, np.arange(copies)[:, None]
        places = (panel.cell // size * copies + copy) * size + panel.history.subject
        outcome = self._final_outcomes() if self.by_the_end else np.tile(self.outcome, copies)
        for column in dict.fromkeys(part.model.name for part in self._denominators()):
            level, levels = panel.frame[column].labels()
            modelled[column] = Modelled(
                levels,
                np.tile(level, copies),
                self.arms,
                np.tile(self.group, copies),
                outcome,
                list(self._regressions(column)),
                places.ravel(),
                visits * copies * size,
            )
        return modelled

    def _final_outcomes(self) -> np.ndarray:
        """For each regime, the outcome in all the rows of those who finish it, and else NaN."""
        fates, subject = self.cohort.fates, self.panel.history.subject
        final = np.full((self.copies, subject.max() + 1), np.nan)
        for scenario in self.cohort.scenarios:
            rows = scenario.followers & fates.ended
            final[scenario.regime, subject[rows]] = fates.value[rows]
        return final[:, subject].ravel()

    def _regressions(self, column: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The rows of each equation for d, with their design."""
        cohort, visit, designs = self.cohort, self.panel.history.visit, {}
        for own, part in (item for stack in cohort.stacks for item in stack):
            if part.model.name != column:
                continue
            if (key := id(part.design)) not in designs:
                designs[key] = np.tile(part.design.matrix, (self.copies, 1))
            for copy in [own] if cohort.stratify else range(self.copies):
                for group in part.groups:
                    keys = visit[group.rows] * self.by_the_end
                    for place in np.unique(keys):
                        yield copy * len(visit) + group.rows[keys == place], designs[key]

    def allowing(self, kernel: Kernel, threats: Mapping[str, Threat], resampled: bool) -> Kernel:
        assert isinstance(kernel, RegimeMeans)
        if not self.by_the_end:
            return replace(kernel, tilts=self.visit_tilts(kernel.factors, threats, resampled))
        visits, size = self.panel.shape
        tilts = []
        for name, own in self.tilts(threats, resampled).items():
            cells = visits * size * kernel.copies
            narrow = VisitTilts.of(own, name, self.stacks, kernel.factors, cells)
            sources = {
                number: np.tile(places.reshape(visits, -1), self.copies // kernel.copies).ravel()
                for number, places in narrow.sources.items()
            }
            tilts.append(VisitTilts(own, sources))
        regimes = np.array([scenario.regime for scenario in self.cohort.scenarios], np.int32)
        plan = replace(kernel.plan, paths=replace(kernel.plan.paths, copy=regimes))
        return replace(kernel, plan=plan, tilts=tuple(tilts), tilted_copies=self.copies)

    def without(
        self, kernel: Kernel, column: str, covariates: Collection[str]
    ) -> tuple["RegimeThreats", Kernel]:
        """The designs keep their widths, and so their compiled code."""
        assert isinstance(kernel, RegimeMeans)
        models = [m.without(covariates) if m.name == column else m for m in self.cohort.models]
        regression = self.cohort.regression.without(covariates)
        cohort, plan = replace(self.cohort, models=models, regression=regression), kernel.plan
        factors = tuple(
            weight_factors(cohort, number, stack.regressions.stack.models.idle.shape[-1])
            for number, stack in enumerate(kernel.factors)
        )
        if plan.predictions is not None:
            width = plan.predictions.targets.shape[-1]
            plan = replace(plan, predictions=Predictions.of(cohort, width))
        return RegimeThreats(cohort), replace(kernel, factors=factors, plan=plan)
