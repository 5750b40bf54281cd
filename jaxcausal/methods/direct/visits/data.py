"""From a user's long data and models to checked designs, before anything compiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....compose.data import read_arms
from ....errors import DataError
from ....frames.expression import Expression
from ....frames.frame import Data, Levels, Missing
from ....frames.panel.panel import Panel
from ....frames.panel.reading import read_panel
from ....frames.panel.regimes import Regimes, Schedule, fixed_columns, read_schedules
from ....frames.panel.request import Request
from ....frames.units import Units, find_units
from ....models.glm.grouped import GroupedDesign, grouped_design
from ....models.glm.visit_model import VisitModel
from ....models.weights.visits.api import WeightModel, parse_weights, weight_designs
from .dropout import follow_up, set_dropout_aside
from .model_checks import check_roles
from .models import HazardModel
from .scenarios import Scenarios, lay_out


@dataclass(frozen=True)
class Study:
    """All that the kernel and the diagnostics need of the data."""

    panel: Panel
    units: Units
    unit: np.ndarray | None  # each subject's cluster, if there are clusters
    group: np.ndarray  # each row's position in `arms`
    arms: list[Any]  # empty without an arm
    fixed: list[str]  # the columns that the regimes set
    schedules: list[Schedule]
    regimes: list[Any]  # their names
    arm: str | None
    outcome: np.ndarray  # by row; NaN where it is not seen
    models: list[VisitModel]  # the weight models
    stacks: list[list[GroupedDesign]]  # and their designs, in the kernel's order
    hazard: GroupedDesign
    scenarios: Scenarios
    tallies: np.ndarray  # events and rows at risk, by visit by arm by subject
    defined: np.ndarray  # for each of the kernel's risks, whether it has an estimate
    warnings: list[str]

    @property
    def used(self) -> np.ndarray:
        """A mask of the hazard model's rows."""
        return self.panel.rows(self.hazard.model.where)


def read_study(
    data: Data,
    weights: WeightModel | Sequence[WeightModel] | None,
    hazard: HazardModel,
    regimes: Regimes,
    *,
    subject: str,
    time: str,
    arm: str | None = None,
    start: Any = None,
    restart: bool = False,
    cluster: str | None = None,
    levels: Levels = None,
    missing: Missing = "error",
) -> Study:
    """With `restart`, the numerators and the hazard model read no history before `start`."""
    models = parse_weights(weights)
    if not isinstance(hazard, HazardModel):
        raise TypeError("hazard must be a HazardModel, such as HazardModel('event ~ visit + use').")
    structural = hazard._parse()
    fixed = fixed_columns(regimes, [subject, time, arm, structural.name])
    request = Request(
        subject=subject,
        time=time,
        arm=arm,
        start=start,
        restart=restart,
        weights=models,
        outcomes=[structural],
        fixed=fixed,
        baseline=[name for name in structural.inputs if name not in fixed],
        implied=_implied(models, structural, fixed),
    )
    panel = read_panel(data, request, cluster=cluster, levels=levels, missing=missing)
    warnings = check_roles(models, structural, fixed, arm)
    by_name = read_schedules(panel, regimes)
    schedules = list(by_name.values())
    if restart and not panel.lead:
        warnings.append(
            'enrolment="confounder" has no effect, as no row comes before the start. If each '
            "subject's first row is enrolment, pass the first visit at risk as start=; otherwise "
            "leave enrolment= out."
        )
    panel, dropout, doubts = set_dropout_aside(panel, models, structural, schedules)
    if arm is not None:  # without one, there are no intention-to-treat terms
        warnings += doubts
    frame, history = panel.frame, panel.history
    units = find_units(frame)
    group, arms = read_arms(frame, arm)
    if arm is not None:
        history.require_constant(group, arm)

    stacks = weight_designs(panel, models)
    strata = grouped_design(panel, structural, "hazard")
    scenarios = lay_out(panel, strata, by_name, arm)
    tallies = _tallies(panel, strata.response, dropout, group)
    defined = _defined(scenarios, tallies, structural)
    unit = None if cluster is None else history.require_constant(np.asarray(units.of_row), cluster)
    return Study(
        panel=panel,
        units=units,
        unit=unit,
        group=group,
        arms=arms,
        fixed=fixed,
        schedules=schedules,
        regimes=list(by_name),
        arm=arm,
        outcome=np.where(dropout, np.nan, strata.response),
        models=models,
        stacks=stacks,
        hazard=strata,
        scenarios=scenarios,
        tallies=tallies,
        defined=defined,
        warnings=warnings,
    )


def _implied(
    models: Sequence[VisitModel], hazard: VisitModel, fixed: Sequence[str]
) -> dict[str, Expression]:
    """With no weight model to say so, "sex == 1" in the hazard model shows where condom use is in
    question. Otherwise dropping the weights would change the histories too."""
    if hazard.where is None or not set(hazard.conditions) & set(fixed):
        return {}
    settled = {*(model.name for model in models), *hazard.conditions}
    return {name: hazard.where for name in fixed if name not in settled}


def _tallies(
    panel: Panel, outcome: np.ndarray, dropout: np.ndarray, group: np.ndarray
) -> np.ndarray:
    """Events and rows at risk, by visit by arm by subject."""
    rows = follow_up(panel, outcome, dropout)
    tallies = np.zeros((2, panel.shape[0], group.max() + 1, panel.shape[1]))
    visit, subject = np.divmod(panel.cell[rows], panel.shape[1])
    tallies[0, visit, group[rows], subject] = (outcome[rows] == 1) & ~dropout[rows]
    tallies[1, visit, group[rows], subject] = 1
    return tallies


def _defined(scenarios: Scenarios, tallies: np.ndarray, hazard: VisitModel) -> np.ndarray:
    """Which of the kernel's risks have an estimate."""
    if not tallies[0].any():
        raise DataError(f"Column {hazard.name!r} has no events from the start on.")
    used = np.unique(scenarios.kind[scenarios.kind >= 0])
    known = np.moveaxis(scenarios.stratum[..., used], 2, 0) >= 0
    predicted = np.logical_and.accumulate(known.all(axis=-1))
    if not predicted[-1].any():
        raise DataError(
            f"The data cannot predict the hazard under any regime: some stratum of "
            f"by={list(hazard.by)!r} has no rows, or in it {hazard.formula.text!r} has a term that "
            "does not vary. Use fewer terms or strata, or end follow-up sooner."
        )
    followed = np.logical_or.accumulate(tallies[1].any(axis=-1)[::-1])[::-1]
    return np.append(predicted, followed)
