"""From a user's long data, models and regimes to checked designs, before anything compiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ...compose.data import read_arms
from ...errors import DataError
from ...frames.formula import has_outcome
from ...frames.frame import Data, Levels, Missing
from ...frames.panel.decisions import rules_of
from ...frames.panel.panel import Panel
from ...frames.panel.reading import read_panel
from ...frames.panel.regimes import Regimes, fixed_columns
from ...frames.panel.request import Request, Uses
from ...frames.units import Units, find_units
from ...models.glm.grouped import GroupedDesign
from ...models.glm.visit_model import VisitModel
from ...models.weights.visits.api import WeightModel, parse_weights, weight_designs
from .designs import OutcomeDesigns, outcome_designs, weight_parts
from .model_checks import check_order, role_warnings
from .outcome import Fates, Measured, Outcome
from .scenarios import (
    Scenario,
    lay_out,
    require_choice,
    require_kept_values,
    require_support,
    sometimes_undefined,
)

Method = Literal["tmle", "gcomp", "ipw"]
Population = Literal["all", "arm"]


@dataclass(frozen=True)
class Cohort:
    """All that the kernel and the diagnostics need of the data."""

    panel: Panel  # a treatment is 0 in it where it is not in question
    recorded: Panel  # and here as it was given
    units: Units
    unit: np.ndarray | None  # each subject's cluster, if there are clusters
    group: np.ndarray  # each row's position in `arms`
    arms: list[Any]  # empty without an arm
    treatments: list[str]
    roles: list[Any]  # the columns that define the scenarios: arm, treatments and rules' inputs
    outcome: Outcome
    fates: Fates
    scenarios: list[Scenario]
    models: list[VisitModel]  # the weight models
    regression: VisitModel
    method: Method
    stratify: bool
    population: Population
    warnings: list[str]

    @cached_property
    def pooled_stacks(self) -> list[list[GroupedDesign]]:
        return weight_designs(self.panel, self.models)

    @cached_property
    def stacks(self) -> list[list[tuple[int, GroupedDesign]]]:
        """The weight models that are fitted, in the kernel's order, each with its copy's number."""
        censored = self.outcome.censored
        return weight_parts(self.pooled_stacks, self.scenarios, censored, self.stratify)

    @property
    def copies(self) -> int:
        """How many sets of weights there are: with `stratify`, one for each regime."""
        return self.scenarios[-1].regime + 1 if self.stratify else 1

    @cached_property
    def designs(self) -> OutcomeDesigns | None:
        if self.method == "ipw":
            return None
        given = self.panel, self.regression, self.fates, self.scenarios
        return outcome_designs(*given, self.stratify, [self.averaged(s) for s in self.scenarios])

    def averaged(self, scenario: Scenario) -> np.ndarray:
        """The rows of the first visit over which its predictions are averaged."""
        opening = self.panel.history.visit == self.panel.lead
        return opening & (self.group == scenario.arm) if self.population == "arm" else opening

    def support(self, scenario: Scenario) -> np.ndarray:
        """The rows of which the estimate needs some at each visit. A pooled regression can
        do without followers, but not without anyone who has the regime's present treatments."""
        extrapolates = self.method != "ipw" and not self.stratify
        return self.fates.seen & (scenario.matches if extrapolates else scenario.followers)


def read_cohort(
    data: Data,
    outcome: str,
    weights: WeightModel | Sequence[WeightModel] | None,
    regimes: Regimes,
    *,
    subject: str,
    time: str,
    arm: str | None,
    start: Any,
    censored: str | None,
    competing: str | None,
    measured: Measured | None,
    method: Method,
    stratify: bool,
    population: Population,
    cluster: str | None,
    levels: Levels,
    missing: Missing,
) -> Cohort:
    models = parse_weights(weights)
    if method == "ipw" and not has_outcome(outcome):
        outcome = f"`{outcome.strip('`')}` ~ 1"
    regression = VisitModel.parse(outcome, (), None)
    ends = Outcome(regression.name, censored, competing, measured)
    roles = [x for x in (subject, time, arm, ends.name, censored, competing) if x is not None]
    if len(set(roles)) < len(roles):
        raise DataError("subject, time, arm, the outcome, censored and competing must all differ.")
    treatments = fixed_columns(regimes, roles)
    rules = {k: [r for plan in regimes.values() for r in rules_of(plan[k])] for k in treatments}
    check_order(models, regression, rules, ends)

    modelled = {model.name for model in models}
    plain = [k for k in (*treatments, censored, competing) if k is not None and k not in modelled]
    conditions = [rule for found in rules.values() for rule in found]
    request = Request(
        subject=subject,
        time=time,
        arm=arm,
        start=start,
        weights=models,
        outcomes=[
            regression,
            Uses(ends.name, (), None, conditions, ()),
            *(Uses(name, (), None, (), ()) for name in plain),
        ],
        fixed=treatments,
        zeroed=treatments,
        unseen=ends.unseen,
    )
    recorded = read_panel(data, request, cluster=cluster, levels=levels, missing=missing)
    warnings = role_warnings(models, regression, treatments, arm, method, stratify)
    panel = recorded.zeroed(treatments)
    frame, history = panel.frame, panel.history
    history.refuse(
        panel.first & (history.visit > panel.lead),
        f"There is no row at the first visit at risk, {time} {panel.visits[0]!r}",
        "Count visits from each subject's own entry, or leave those subjects out.",
    )
    fates, units = ends.read(panel), find_units(frame)
    require_kept_values(recorded, models, censored, fates.seen)
    group, arms = read_arms(frame, arm)
    if arm is not None:
        history.require_constant(group, arm)
    if method != "gcomp":
        _require_censoring_model(panel, fates, censored)

    unit = None if cluster is None else history.require_constant(np.asarray(units.of_row), cluster)
    cohort = Cohort(
        panel=panel,
        recorded=recorded,
        units=units,
        unit=unit,
        group=group,
        arms=arms,
        treatments=treatments,
        roles=[arm, *treatments, *(name for rule in conditions for name in rule.columns)],
        outcome=ends,
        fates=fates,
        scenarios=lay_out(panel, regimes, sometimes_undefined(recorded, models), arm, censored),
        models=models,
        regression=regression,
        method=method,
        stratify=stratify,
        population=population,
        warnings=warnings,
    )
    for scenario in cohort.scenarios:
        require_choice(panel, scenario, fates.seen)
        require_support(panel, scenario, cohort.support(scenario))
    return cohort


def _require_censoring_model(panel: Panel, fates: Fates, censored: str | None) -> None:
    covered = panel.history.in_question.get(censored, np.False_)
    panel.history.refuse(
        panel.active & ~fates.seen & ~covered,
        f"{censored!r} is 1 in rows that no weight model covers",
        f"Give it a WeightModel; for censoring at random, WeightModel('{censored} ~ 1', "
        f"by={panel.time!r}).",
    )
