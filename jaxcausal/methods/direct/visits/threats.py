"""Confounding, dropout and misreporting in the marginal structural model."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from ....compose.visit_threats import VisitMethod
from ....inference.kernel import Kernel
from ....inference.threats import Misreporting, Threat
from ....models.glm.grouped import grouped_design
from ....options import nearest
from .data import Study
from .kernel import Hazards, Longitudinal
from .scenarios import Scenarios, Worlds, lay_out, predictable


class DirectThreats(VisitMethod):
    def __init__(self, study: Study) -> None:
        roles = [study.arm, *study.fixed]
        super().__init__(study.panel, study.stacks, study.outcome, study.arms, study.group, roles)
        self.study = study
        self._twins: dict[tuple[str, int], tuple[np.ndarray, np.ndarray]] = {}

    def check_misreported(self, threat: Misreporting) -> None:
        study, column = self.study, threat.column
        if column not in study.fixed:
            raise ValueError(
                f"Misreporting is of a column that the regimes set, and {column!r} is not one. "
                f"{nearest(column, study.fixed)}"
            )
        own, moved = study.scenarios, False
        for arm in self._arms([threat]):
            design, stratum = self._twin(column, arm)
            moved |= (design != own.design[arm]).any() or (stratum != own.stratum[arm]).any()
            if ((stratum < 0) & (own.stratum[arm] >= 0)).any():
                raise ValueError(
                    f"Misreporting needs the hazard with {column!r} at 0 after each regime's "
                    "history, and the data cannot predict that. Use fewer terms or strata."
                )
        if not moved:
            raise ValueError(
                f"Misreporting of {column!r} would change nothing: no regime sets it to 1, or the "
                "hazard model does not read its present value. Histories are taken as reported."
            )

    def allowing(self, kernel: Kernel, threats: Mapping[str, Threat], resampled: bool) -> Kernel:
        assert isinstance(kernel, Longitudinal)
        kernel = replace(kernel, tilts=self.visit_tilts(kernel.factors, threats, resampled))
        misreported = [t for t in threats.values() if isinstance(t, Misreporting)]
        if not misreported:
            return kernel
        study, column = self.study, misreported[0].column
        hazards = Hazards.of(study.panel, study.hazard, self._paired(column, misreported))
        reported = np.logical_or.accumulate(self._ones(column)[:, study.panel.lead :], axis=1).T
        return replace(
            kernel,
            hazards=hazards,
            misreports=self.misreports(threats, resampled),
            reported=np.repeat(reported[:, None], len(self.arms) or 1, axis=1),
        )

    def without(
        self, kernel: Kernel, column: str, covariates: Collection[str]
    ) -> tuple["DirectThreats", Kernel]:
        assert isinstance(kernel, Longitudinal)
        stacks, factors = self.weights_without(kernel.factors, column, covariates)
        study, hazards = replace(self.study, stacks=stacks), kernel.hazards
        if (model := study.hazard.model.without(covariates)) is not study.hazard.model:
            if (kernel.picks.top >= len(kernel.defined)).any():
                raise ValueError(
                    "The hazard model's own covariates cannot calibrate its coefficients. List the "
                    "others in covariates=."
                )
            hazard = grouped_design(study.panel, model, "hazard")
            regimes = dict(zip(study.regimes, study.schedules, strict=True))
            scenarios = lay_out(study.panel, hazard, regimes, study.arm)
            study = replace(study, hazard=hazard, scenarios=scenarios)
            hazards = Hazards.of(study.panel, hazard, scenarios)
        return DirectThreats(study), replace(kernel, factors=factors, hazards=hazards)

    def _arms(self, threats: Collection[Misreporting]) -> list[int]:
        arms = enumerate(self.arms or [None])
        return [place for place, arm in arms if any(t.arm in (None, arm) for t in threats)]

    def _examples(self, column: str) -> np.ndarray:
        """A row that has the column at 0, and one that has it at 1."""
        values = self.panel.frame[column].binary(both=True)
        return np.array([np.argmax(values == 0), np.argmax(values == 1)])

    def _ones(self, column: str) -> np.ndarray:
        """Regime by visit, with those before the start: whether it sets the column to 1."""
        one = self.panel.frame[column].keys()[self._examples(column)[1]]
        return np.array([plan[column].keys() == one for plan in self.study.schedules])

    def _twin(self, column: str, arm: int) -> tuple[np.ndarray, np.ndarray]:
        """One arm's scenarios, with each visit's own value of the column at 0 and its history as
        the regime has it."""
        if (column, arm) not in self._twins:
            study, panel, examples = self.study, self.panel, self._examples(column)
            worlds = Worlds(panel, study.hazard, study.schedules, study.arm)
            design, stratum = (
                study.scenarios.design[arm].copy(),
                study.scenarios.stratum[arm].copy(),
            )
            ones = self._ones(column)
            for regime, place in np.argwhere(ones[:, panel.lead :]):
                values = ones[regime] & (np.arange(ones.shape[1]) != panel.lead + place)
                lapse = {column: panel.frame[column].take(examples[values.astype(int)])}
                plan = {**worlds.arms[arm], **study.schedules[regime], **lapse}
                rows, strata = worlds(plan, f"misreporting of {column!r}")
                design[regime, place], stratum[regime, place] = rows[place], strata[place]
            self._twins[column, arm] = design, predictable(study.hazard, design, stratum)
        return self._twins[column, arm]

    def _paired(self, column: str, threats: Collection[Misreporting]) -> Scenarios:
        """The scenarios with each regime followed by its twin, or by itself in an honest arm."""
        own = self.study.scenarios
        design, stratum = (np.repeat(x, 2, axis=1) for x in (own.design, own.stratum))
        for arm in self._arms(threats):
            design[arm, 1::2], stratum[arm, 1::2] = self._twin(column, arm)
        return replace(own, design=design, stratum=stratum)
