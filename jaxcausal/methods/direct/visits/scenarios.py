"""The rows that subjects would have under each arm and regime, as the hazard model sees them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ....errors import DataError
from ....frames.column import Column
from ....frames.design import MAX_CELLS, condition
from ....frames.history import History
from ....frames.panel.panel import Panel
from ....frames.panel.regimes import Schedule, under
from ....models.glm.grouped import GroupedDesign, group_keys
from ....models.glm.prediction import estimable
from ....models.glm.setup import distinct_rows
from ....options import few


@dataclass(frozen=True)
class Scenarios:
    """Subjects with the same baseline values are of one kind, and share their predictions."""

    kind: np.ndarray  # by subject; -1 for one whose event came before the start
    design: np.ndarray  # arm by regime by visit by kind by column
    stratum: np.ndarray  # arm by regime by visit by kind; -1 where the data cannot predict it
    warnings: list[str]


class Worlds:
    """One made-up subject for each kind, with a row for each visit, to put in any scenario."""

    def __init__(
        self, panel: Panel, hazard: GroupedDesign, plans: Sequence[Schedule], arm: str | None
    ) -> None:
        frame, history, model = panel.frame, panel.history, hazard.model
        visits = len(history.visits)
        others = [c for c in dict.fromkeys([*model.inputs, *model.conditions]) if c not in plans[0]]
        common, baseline, self.warnings = _other_columns(
            panel, hazard, [c for c in others if c != arm]
        )

        entry = history.order[panel.first[history.order]]  # each subject's first row
        early = history.subject[~panel.active & (hazard.response == 1)]
        table = [np.zeros(len(entry)), *(frame[name].keys()[entry] for name in baseline)]
        examples, self.kind = distinct_rows(*table)
        self.kind[early] = -1
        if 2 * len(plans) * len(examples) * visits * len(hazard.design.names) > MAX_CELLS:
            raise DataError(
                f"The hazard model's baseline columns take {len(examples):,} different values, "
                f"which is more than {MAX_CELLS:,} cells of predictions. Round them, or use fewer "
                "regimes."
            )

        self._visit, subject = (x.ravel() for x in np.indices((visits, len(examples))))
        base = frame.take(entry[examples][subject])
        ids = Column("subject", base.index, None, subject, tuple(range(len(examples))), factor=True)
        self._base = under(replace(base, ids={"subject": ids}), common, self._visit)
        self._panel, self._hazard, self._past = panel, hazard, History(self._base, panel.time)
        self.arms: list[dict[str, Column]] = [{}]
        if arm is not None:
            rows = np.unique(frame[arm].binary(), return_index=True)[1]
            self.arms = [{arm: frame[arm].take(np.full(visits, row))} for row in rows]

    def __call__(self, plan: Schedule, title: str) -> tuple[np.ndarray, np.ndarray]:
        """The design (visit by kind by column) and the strata. The plan sets any arm too."""
        panel, hazard, model, visit = self._panel, self._hazard, self._hazard.model, self._visit
        world, later = under(self._base, plan, visit), visit >= panel.lead
        if model.where is not None and not condition(world, model.where, self._past)[later].all():
            raise DataError(
                f"Under {title}, the hazard model's condition "
                f"{model.where.text!r} fails at some visit, so the hazard is unknown there. "
                "Set its columns in the regime; to select subjects, filter the data instead."
            )
        world_rows = panel.for_design(world, visit, model.formula)
        design = hazard.design.on(world_rows, panel.from_start(self._past))[later]
        if not np.isfinite(design).all():
            raise DataError(f"{model.formula.text!r} is not finite under {title}.")
        strata = hazard.keys.get_indexer(group_keys(world.take(later), model.by))
        shape = (len(panel.visits), len(strata) // len(panel.visits))
        return design.reshape(*shape, -1), strata.reshape(shape)


def lay_out(
    panel: Panel, hazard: GroupedDesign, regimes: Mapping[Any, Schedule], arm: str | None
) -> Scenarios:
    worlds = Worlds(panel, hazard, list(regimes.values()), arm)
    found = [
        [worlds({**assigned, **plan}, f"the regime {name!r}") for name, plan in regimes.items()]
        for assigned in worlds.arms
    ]
    design, stratum = (np.array([[pair[k] for pair in row] for row in found]) for k in (0, 1))
    for one, other in zip(*np.triu_indices(len(regimes), 1), strict=True):
        if all(np.array_equal(x[:, one], x[:, other]) for x in (design, stratum)):
            names = list(regimes)
            raise DataError(
                f"The hazard model cannot tell the regimes {names[one]!r} and {names[other]!r} "
                "apart. Put the columns that they differ in into its formula, or into by=."
            )
    return Scenarios(worlds.kind, design, predictable(hazard, design, stratum), worlds.warnings)


def predictable(hazard: GroupedDesign, design: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    """The strata of some rows, with -1 where a stratum's data do not determine the hazard."""
    stratum = stratum.copy()
    for number, group in enumerate(hazard.groups):
        mine = stratum == number
        known = estimable(hazard.design.matrix[group.rows], group.kept, design[mine])
        stratum[mine] = np.where(known, number, -1)
    return stratum


def _other_columns(
    panel: Panel, hazard: GroupedDesign, names: Sequence[str]
) -> tuple[dict[str, Column], list[str], list[str]]:
    """Of the columns that no regime sets: those that all subjects share, by visit; those that are
    taken at baseline; and warnings."""
    history, model = panel.history, hazard.model
    fitted = hazard.rows
    examples = np.unique(history.visit, return_index=True)[1]
    common, baseline, varying = {panel.time: panel.frame[panel.time].take(examples)}, [], []
    for name in (name for name in names if name != panel.time):
        column = panel.frame[name]
        values = pd.Series(column.keys())
        if values.groupby(history.subject).nunique().max() <= 1:
            baseline.append(name)
        elif name in model.conditions and values[fitted].nunique(dropna=False) == 1:
            common[name] = column.take(np.full(len(examples), fitted[0]))  # as in "stayed == 1"
        elif values.groupby(history.visit).nunique().max() <= 1:
            known = np.lexsort((column.missing, history.visit))
            common[name] = column.take(known[np.unique(history.visit[known], return_index=True)[1]])
        else:
            baseline.append(name)
            varying.append(name)
    warning = (
        f"The hazard model uses {few(varying)}, which changes over visits and no regime sets. "
        "The risks hold it at each subject's first value. If it is a confounder, it belongs in the "
        "denominators alone; if it is a treatment's history, write that with lag or past_mean."
    )
    return common, baseline, [warning] if varying else []
