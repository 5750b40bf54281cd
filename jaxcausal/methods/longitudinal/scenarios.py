"""Each arm and regime: who has followed it so far, and the rows that it would have made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import DataError
from ...frames.expression import Expression
from ...frames.frame import Frame
from ...frames.panel.decisions import decide
from ...frames.panel.panel import Panel
from ...frames.panel.regimes import Regimes
from ...labels import label
from ...models.glm.visit_model import VisitModel


@dataclass(frozen=True)
class Scenario:
    """Masks are by row, and false before the start."""

    arm: int  # its position; 0 without an arm
    regime: int
    key: Mapping[str, Any]  # the labels of its arm, if any, and of its regime
    frame: Frame
    agrees: Mapping[str, np.ndarray]  # by treatment, whether a row has the regime's value
    eligible: np.ndarray  # in the arm, and a follower through the visit before
    matches: np.ndarray  # in the arm, with the regime's treatments at this visit

    @property
    def followers(self) -> np.ndarray:
        return self.eligible & self.matches

    @property
    def title(self) -> str:
        arm = f" in arm {label(self.key['arm'])}" if "arm" in self.key else ""
        return f"the regime {self.key['regime']!r}{arm}"

    @property
    def name(self) -> str:
        return ",".join(f"{role}={label(value)}" for role, value in self.key.items())


def lay_out(
    panel: Panel,
    regimes: Regimes,
    asked: Mapping[str, Sequence[Expression]],
    arm: str | None,
    censored: str | None,
) -> list[Scenario]:
    """By arm, and within it by regime. `asked` is as for `decide`."""
    history, scenarios = panel.history, []
    group = np.zeros(len(panel.frame)) if arm is None else panel.frame[arm].binary()
    for number, named in enumerate([None] if arm is None else panel.frame[arm].labels()[1]):
        held = {k: value for k, value in ((arm, number), (censored, 0)) if k is not None}
        for place, (regime, plan) in enumerate(regimes.items()):
            frame, agrees = decide(panel, regime, plan, held, asked)
            matches = np.all([*agrees.values(), group == number, panel.active], axis=0)
            eligible = panel.active & (group == number)
            eligible &= history.past_mean(panel.active & ~matches) == 0
            key = {"regime": regime} if arm is None else {"arm": named, "regime": regime}
            scenarios.append(Scenario(number, place, key, frame, agrees, eligible, matches))
    return scenarios


def sometimes_undefined(panel: Panel, models: Sequence[VisitModel]) -> dict[str, list[Expression]]:
    """The columns that have no value outside their models' conditions, with those conditions.

    Such is condom use without sex. A treatment that stays on once started is not: it has a value.
    """
    asked = {}
    for name, rows in panel.history.in_question.items():
        outside = panel.frame[name].binary()[panel.active & ~rows]
        wheres = [m.where for m in models if m.name == name and m.where is not None]
        if np.isnan(outside).any() and not (outside == 1).any():
            asked[name] = wheres
    return asked


def require_kept_values(
    panel: Panel, models: Sequence[VisitModel], censored: str | None, seen: np.ndarray
) -> None:
    """A gap in a treatment that stays on would count as 0, and so as stopping it."""
    for model in models:
        if model.where is None or model.name not in model.where.past:
            continue
        values = panel.frame[model.name].binary()
        outside = panel.active & ~panel.history.in_question[model.name]
        if censored in model.where.present:  # those who have left need no treatment
            outside &= seen
        if (values[outside] == 1).any():
            panel.history.refuse(
                outside & np.isnan(values) & (panel.history.lag(values) == 1),
                f"{model.name!r} stays on once started, but is missing in a later row",
                "There it would count as stopped. Carry it forward, into a row of censoring too.",
            )


def require_choice(panel: Panel, scenario: Scenario, seen: np.ndarray) -> None:
    """Nothing stands for a follower who leaves the regime where no weight model gives a choice."""
    in_question = panel.history.in_question
    asked = {name: in_question.get(name, np.True_) for name in scenario.agrees}
    chose = np.any([asked[name] & ~agrees for name, agrees in scenario.agrees.items()], axis=0)
    for name, agrees in scenario.agrees.items():
        rows = scenario.eligible & seen & ~chose & ~agrees
        if rows.any():
            visit = label(panel.history.visits[panel.history.visit[rows].min()])
            panel.history.refuse(
                rows,
                f"Following {scenario.title} is impossible from {panel.time} {visit}: where= gives "
                f"no choice of {name!r}, and it has another value than the regime's",
                "Make it missing where it is undefined, use a Rule that respects where=, or leave "
                "those subjects out.",
            )


def first_without(panel: Panel, rows: np.ndarray, least: int = 1) -> tuple[str, int] | None:
    """The first visit with fewer than `least` of these rows, and how many it has."""
    counts = np.bincount(panel.history.visit[rows] - panel.lead, minlength=len(panel.visits))
    if counts.min() >= least:
        return None
    place = int(np.argmax(counts < least))
    return f"{panel.time} {label(panel.visits[place])}", int(counts[place])


def require_support(panel: Panel, scenario: Scenario, rows: np.ndarray) -> None:
    if (found := first_without(panel, rows)) is not None:
        raise DataError(
            f"No uncensored subject follows {scenario.title} at {found[0]}, so the data say "
            "nothing of it from there on. End follow-up sooner, or choose a regime that more "
            "subjects keep to."
        )
