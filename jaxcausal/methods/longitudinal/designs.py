"""The designs of the weight models and of the outcome's regressions, pooled or stratified."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...errors import DataError
from ...frames.aliasing import independent_columns
from ...frames.design import MAX_CELLS
from ...frames.panel.panel import Panel
from ...labels import label
from ...models.glm.grouped import Group, GroupedDesign, grouped_design
from ...models.glm.prediction import estimable
from ...models.glm.visit_model import VisitModel
from ...options import few
from .outcome import Fates
from .scenarios import Scenario


@dataclass(frozen=True)
class OutcomeDesigns:
    """The outcome's regressions: a group for each visit, once or for each scenario."""

    pooled: GroupedDesign  # with all the rows at risk
    fitted: list[list[Group]]  # by scenario and visit
    needed: list[np.ndarray]  # by scenario, a mask of the rows whose prediction is used
    targets: list[np.ndarray]  # by scenario, the design under it
    warnings: list[str]


def weight_parts(
    stacks: Sequence[Sequence[GroupedDesign]],
    scenarios: Sequence[Scenario],
    censored: str | None,
    stratify: bool,
) -> list[list[tuple[int, GroupedDesign]]]:
    """The regressions of each stack. With `stratify`, each regime has its own, and its number
    goes with them. A group in which nobody is censored needs none."""

    def pieces(part: GroupedDesign) -> list[tuple[int, list[Group]]]:
        if not stratify:
            return [(0, part.groups)]
        after = part.model.name == censored and not censored_first
        return [
            (s.regime, _within(part, s.followers if after else s.eligible, s)) for s in scenarios
        ]

    # Censoring follows the visit's treatment, unless that is modelled among the uncensored.
    censored_first = any(
        censored in part.model.columns
        for stack in stacks
        for part in stack
        if part.model.name != censored
    )
    found = [
        [
            (copy, replace(part, model=replace(part.model), groups=kept))
            for part in stack
            for copy, groups in pieces(part)
            if (kept := [g for g in groups if _needs_model(part, g, censored)])
        ]
        for stack in stacks
    ]
    return [stack for stack in found if stack]


def _needs_model(part: GroupedDesign, group: Group, censored: str | None) -> bool:
    return part.model.name != censored or bool(part.response[group.rows].any())


def _within(part: GroupedDesign, mask: np.ndarray, scenario: Scenario | None) -> list[Group]:
    """The part's groups that have some of these rows, cut down to them."""
    groups = []
    for name, everyone, _ in part.groups:
        if (rows := everyone[mask[everyone]]).size:
            kept = independent_columns(part.design.matrix[rows])
            if not kept.any():
                text = part.design.formula.text
                raise DataError(f"{text!r} leaves no column to estimate. Add an intercept.")
            words = [] if scenario is None else scenario.name.split(",")
            words += [] if name == "all" else name.split(",")
            groups.append(Group(",".join(dict.fromkeys(words)), rows, kept))
    return groups


def outcome_designs(
    panel: Panel,
    model: VisitModel,
    fates: Fates,
    scenarios: Sequence[Scenario],
    stratify: bool,
    averaged: Sequence[np.ndarray],
) -> OutcomeDesigns:
    """`averaged` has, for each scenario, the rows whose mean prediction is its estimate."""
    pooled = grouped_design(panel, replace(model, by=(panel.time,)), "outcome", fates.value != 0)
    order = np.argsort([panel.history.visit[group.rows[0]] for group in pooled.groups])
    pooled = replace(pooled, groups=[pooled.groups[place] for place in order])
    if len(scenarios) * np.prod(panel.shape) * len(pooled.design.names) > MAX_CELLS:
        raise DataError(
            f"The predictions of {model.formula.text!r} under {len(scenarios)} arms and regimes "
            f"would take more than {MAX_CELLS:,} cells. Use fewer terms, visits or regimes."
        )

    shared = [] if stratify else _within(pooled, fates.seen, None)
    found = OutcomeDesigns(pooled, [], [], [], [])
    for scenario, opening in zip(scenarios, averaged, strict=True):
        groups = shared or _within(pooled, fates.seen & scenario.followers, scenario)
        needed = scenario.eligible | opening if stratify else panel.active
        frame = panel.for_design(scenario.frame, panel.history.visit, model.formula)
        target = pooled.design.on(frame, panel.history)
        if not np.isfinite(target[needed]).all():
            raise DataError(f"{model.formula.text!r} is not finite under {scenario.title}.")
        found.fitted.append(groups)
        found.needed.append(needed)
        found.targets.append(target)
        found.warnings.extend(_undetermined(panel, pooled, groups, needed, target, scenario))
    return found


def _undetermined(
    panel: Panel,
    part: GroupedDesign,
    groups: Sequence[Group],
    needed: np.ndarray,
    target: np.ndarray,
    scenario: Scenario,
) -> list[str]:
    """A warning, if some prediction rests on a column that its regression had to drop."""
    for everyone, (_, rows, kept) in zip(part.groups, groups, strict=True):
        wanted = everyone.rows[needed[everyone.rows]]
        unknown = ~estimable(part.design.matrix[rows], kept, target[wanted])
        if unknown.any():
            visit = label(panel.history.visits[panel.history.visit[rows[0]]])
            return [
                f"At {panel.time} {visit}, the outcome model's rows do not determine its "
                f"predictions under {scenario.title} for {unknown.sum():,} subjects. It takes "
                f"{few(part.names(~kept))} to have no effect there. Use fewer terms, or merge rare "
                "levels."
            ]
    return []
