"""What the risks are estimated from: the events, and any model of the groups."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...errors import DataError
from ...frames.formula import has_outcome
from ...inference.analysis import Assumption
from ...models.glm.api import BoundGlm, Glm
from ...models.glm.fitted import PreparedGlm
from ...models.survival.events import Events
from ...models.weights.propensity import bind_propensity, read_levels


@dataclass(frozen=True)
class IncidenceStudy:
    events: Events  # with the sampling weights alone
    subject: str  # what the risks are, in words
    variance: str  # how results describe the standard errors
    propensity: PreparedGlm | None = None
    assumptions: dict[str, Assumption] = field(default_factory=dict)


def group_model(adjust: Any, truncate: Any, roles: dict[str, Any]) -> Glm | None:
    """The model that `adjust` describes, if any."""
    if adjust is None:
        if truncate is not None:
            raise ValueError("truncate= applies to the weights from adjust=. Pass that too.")
        return None
    if roles["by"] is None:
        raise ValueError("adjust= balances the groups in by=. Pass that too.")
    if has_outcome(adjust):
        raise DataError(f"adjust= takes a right-hand side, such as 'age + sex'; got {adjust!r}.")
    model = Glm(adjust)
    for role in ("by", "time", "event"):
        if roles[role] in model.columns:
            raise DataError(
                f"adjust= must not contain {roles[role]!r}, the column in {role}=. It takes "
                "covariates that were known before the groups were."
            )
    return model


def bind_groups(model: Glm, events: Events, sizes: np.ndarray) -> BoundGlm:
    """The model is fitted to all the rows, also to those that end before `start`."""
    frame = events.units.frame
    column = frame[events.group_name]
    if len(events.groups) == 1:
        raise DataError(
            f"Column {column.name!r} has only the value {events.groups[0]!r}, so there are no "
            "groups for adjust= to balance."
        )
    # Two groups need no declared order, since the weights have no reference.
    codes, levels = column.labels() if len(events.groups) == 2 else read_levels(column, "group")
    return bind_propensity(model, frame, str(column.name), sizes, codes, levels)


def refuse_split_follow_up(events: Events) -> None:
    """The model of the groups would count a subject once for each row, and so favour survivors."""
    unit, entry = events.units.of_row, events.entry
    if unit is None or entry is None:
        return
    order = np.lexsort((events.time, entry, unit))
    gaps = (entry[order][1:] - events.time[order][:-1])[np.diff(unit[order]) == 0]
    if len(gaps) and gaps.min() == 0:
        raise DataError(
            f"Within each {events.units.labels.name!r} the rows follow one another in time, like "
            "one subject's follow-up cut into pieces. adjust= needs one row for each subject. "
            "Join the pieces; or, for weights that change over time, pass them as weights=."
        )
