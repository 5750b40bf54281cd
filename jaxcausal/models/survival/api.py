"""`Incidence`: risks over time to be estimated inside an estimator, and its work on the host."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import numpy as np

from ...frames.frame import Frame
from ...options import few
from ..base import Bound, Prepared, Review, Specification
from .events import Events, read_events
from .fitted import PreparedIncidence
from .late_entry import entry_warnings, lasting_thinnest
from .times import read_start, read_times


@dataclass(frozen=True)
class Incidence(Specification):
    """Each cause's risk P(T <= t, cause) by group, estimated afresh in every replicate.

    This is the estimator of Aalen and Johansen (1978, Scandinavian Journal of Statistics 5:141).
    With one cause it is Kaplan and Meier's. The weights of `Sample.fit` may come from other models.
    A replicate in which a group has no weight fails. The result has these attributes:

    - `risk`: group by cause by time.
    - `survival`: group by time; the probability of no event of any cause.
    - `time_lost`: group by cause by time; the restricted mean time lost, which is the area under
      `risk` up to that time.
    - `time_event_free`: group by time; the restricted mean survival time, which is the area under
      `survival` from `start`, or else from the first entry or 0.

    Without `by` there is no axis of groups. Groups and causes are sorted, or as in `levels=`, and
    `diagnostics["models"]` lists them. Past a group's last follow-up its values are NaN.

    Args:
        time: The column of times to the first event or to censoring.
        event: The column of causes, as whole numbers or labels.
        at: The times, in the order that their axis is to have.
        by, entry, start, censored: As in `cumulative_incidence`.
    """

    time: str
    event: str
    _: KW_ONLY
    at: float | Sequence[float] | np.ndarray
    by: str | None = None
    entry: str | None = None
    start: float | None = None
    censored: Any = 0

    def __post_init__(self) -> None:
        read_times("at", self.at)
        given = self.at if isinstance(self.at, list | tuple) else np.atleast_1d(self.at)
        object.__setattr__(self, "at", tuple(float(read_times("at", time)[0]) for time in given))
        object.__setattr__(self, "start", read_start(self.start))

    @property
    def columns(self) -> list[Any]:
        """The columns that it reads."""
        return [name for name in (self.time, self.event, self.by, self.entry) if name is not None]

    def _bind(self, frame: Frame, name: str, weights: np.ndarray) -> "BoundIncidence":
        events, at, start = read_events(
            frame,
            np.array(self.at),
            self.start,
            time=self.time,
            event=self.event,
            by=self.by,
            entry=self.entry,
            censored=self.censored,
        )
        return BoundIncidence(events.starting(start), at, name)


class BoundIncidence(Bound):
    def __init__(self, events: Events, at: np.ndarray, name: str) -> None:
        self.events, self.at, self.name = events, at, name
        self.used, self.unknown = events.group >= 0, np.zeros(len(events.group), bool)

    def outputs(self, size: int, given: Mapping[str, Any]) -> dict[str, Any]:
        for keyword in given:
            raise TypeError(f"The model {self.name!r} takes no {keyword}= in a fit, only weights=.")
        events, times = self.events, len(self.at)
        groups = () if events.group_name is None else (len(events.groups),)
        by_cause, overall = (*groups, len(events.causes), times), (*groups, times)
        shapes = dict.fromkeys(("risk", "time_lost"), by_cause)
        shapes |= dict.fromkeys(("survival", "time_event_free"), overall)
        return {key: jax.ShapeDtypeStruct(shape, float) for key, shape in shapes.items()}

    def prepare(self, given: Mapping[str, Any], filler: int = 0) -> PreparedIncidence:
        times, order = np.unique(self.at, return_inverse=True)
        return PreparedIncidence.of(
            self.events, np.tile(times, (len(self.events.groups), 1)), order
        )

    def review(self, prepared: Prepared, state: np.ndarray) -> Review:
        copies = self.events.units.frame.counts
        events = self.events.weighted(state[: len(self.used)] / (1 if copies is None else copies))
        times = np.unique(self.at)
        group, step = np.nonzero(times <= events.last[:, None])
        thinnest = lasting_thinnest(events, group, times[step])
        warnings = [
            *events.censoring.warnings,
            *events.past_follow_up(times),
            *entry_warnings(events, group, times[step], thinnest, allowed_for=False),
            *_without_events(events, times[-1]),
        ]
        diagnostics = {
            "rows": int(np.sum(events.group >= 0)),
            "groups": [] if events.group_name is None else list(events.groups),
            "causes": list(events.causes),
            "times": self.at.tolist(),
            "events": events.table(),
            "rows_censored": len(events.censored),
        }
        return Review(diagnostics, [f"In the model {self.name!r}: {text}" for text in warnings])


def _without_events(events: Events, time: float) -> list[str]:
    """An estimator of the user's has no exact limit to fall back on."""
    warnings = []
    for number, rows in enumerate(events.members):
        seen = set(events.kind[rows][events.time[rows] <= time])
        if unseen := [cause for kind, cause in enumerate(events.causes, 1) if kind not in seen]:
            warnings.append(
                f"There is no event of cause {few(unseen)} by time {time:g}{events.where(number)}. "
                "Standard errors and replicates take that risk of 0 as certain; "
                "cumulative_incidence gives it an exact limit."
            )
    return warnings
