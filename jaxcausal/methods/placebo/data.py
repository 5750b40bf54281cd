"""Reading the cohorts and the trial, each given as counts, as rates or as estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError
from ...frames.frame import Frame, Levels, Missing, read
from ...frames.misread import why_absent
from ...frames.source import Source
from ...inference.terms import SCALES, label
from ...options import check_choice, few, nearest
from ...runtime.padding import pad
from .kernel import Trial
from .lines import Cohorts
from .quadrature import Counted
from .rates import CORRECTION, Rates, corrected

SIDES = ("outcome", "marker")
ONLY_ARM = "active"  # the name of a trial's one arm, when it has no column of arms
_FORMS = {"events": "time", "rate": "time", "estimate": "variance"}  # each with its companion
_ROLES = [f"{side}_{part}" for side in SIDES for part in (*_FORMS, "time", "variance")]
_ROLES += ["arm", "within_correlation"]


@dataclass(frozen=True)
class CohortTable:
    frame: Frame
    arrays: Cohorts
    table: pd.DataFrame  # for the diagnostics
    warnings: list[str]
    paired: np.ndarray  # which cohorts give both rates


@dataclass(frozen=True)
class TrialTable:
    frame: Frame
    arrays: Trial
    table: pd.DataFrame  # by arm
    warnings: list[str]


class Reader:
    """The options that say how to read both tables."""

    def __init__(
        self, rates: Rates, columns: Mapping[str, Any], per: float, missing: Missing
    ) -> None:
        for role in columns:
            check_choice("a key of columns", role, _ROLES)
        if not 0 < per < np.inf:
            raise ValueError(f"per must be a positive number, such as 100; got {per!r}.")
        self.rates, self.columns, self.per, self.missing = rates, columns, per, missing

    def check(self, *sources: Source) -> None:
        """Refuse a name in `columns` that is in neither table."""
        names = [name for source in sources for name in source.names]
        for role, name in self.columns.items():
            if name not in names:
                misread = "".join(why_absent(name, source.table) for source in sources)
                hint = misread or nearest(name, names)
                raise DataError(f"There is no column {name!r} for {role}. {hint}")

    def cohorts(self, source: Source, method: str) -> CohortTable:
        roles = self._roles(source, "cohorts", list(_FORMS))
        counted = not any(role.endswith("estimate") for role in roles)
        if method == "counts" and not counted:
            raise DataError(
                "method='counts' needs each cohort's events or rate with its person-time, and not "
                "an estimate with its variance. For estimates, pass method='likelihood'."
            )
        within = self._name(source, "within_correlation") if method != "working" else None

        def excuse(frame: Frame) -> dict[Any, np.ndarray]:
            excused = {within: np.ones(len(frame), bool)}
            if self.missing == "error":
                reported = _reported(frame, roles)
                for role, name in roles.items():
                    lacks = ~reported[SIDES.index(role.split("_")[0])] & reported.any(axis=0)
                    excused[name] = excused.get(name, True) & lacks
            return excused

        columns = roles | {"within_correlation": within}
        frame = read(source, columns, missing=self.missing, excuse=excuse)
        reported = _reported(frame, roles)
        paired = reported[0] & reported[1]
        _check_pairs(frame, paired, method)
        table, warnings = {}, []
        counts = np.zeros((2, 2, len(frame)))  # events and time, by side
        for k, (side, rows) in enumerate(zip(SIDES, reported, strict=True)):
            estimate, variance = np.full((2, len(frame)), np.nan)
            estimate[rows], variance[rows], counts[:, k, rows] = self._estimates(
                frame.take(rows), roles, side
            )
            table[f"{side}_rate"] = SCALES[self.rates.link].back(estimate)
            table |= {f"{side}_estimate": estimate, f"{side}_variance": variance}
            none = (counts[0, k] == 0) & (counts[1, k] > 0)
            if none.any() and method != "counts":
                warnings.append(
                    f"Cohorts {few(frame.index[none])} have no {side} events; each is given "
                    f"{CORRECTION:g} as a continuity correction."
                )
        if np.ptp(table["marker_estimate"][paired]) < 1e-12:
            raise DataError(
                "The marker's rate is the same in every cohort, so the cohorts say nothing on how "
                "the outcome follows it. Add cohorts with other rates."
            )
        known = np.full(len(frame), np.nan)
        if within is not None:
            known = table["within_correlation"] = frame[within].numbers()
            remedy = "A correlation lies between -1 and 1; leave an unknown one empty."
            frame[within].refuse(np.abs(known) >= 1, "impossible values", remedy)
            if method == "counts" and np.nan_to_num(known).any():
                warnings.append(
                    f"method='counts' takes a cohort's two counts as independent, and ignores the "
                    f"column {within!r}. Pass method='likelihood' to use it."
                )
        parts = [table[f"{side}_{part}"] for part in ("estimate", "variance") for side in SIDES]
        parts = [np.where(np.isnan(part), np.nanmean(part), part) for part in parts]
        arrays: Any = [pad(part, fill=None) for part in (*parts, np.where(paired, known, 0.0))]
        # The normal likelihood is faster without the mask; beside quadrature it costs nothing.
        masked = method == "counts" or not paired.all()
        arrays.append(pad(reported.T.astype(float), fill=None).T if masked else None)
        if method == "counts":
            events, time = pad(counts.T, fill=None).T
            arrays.append(Counted(events, time, self.rates))
        return CohortTable(
            frame, Cohorts(*arrays), pd.DataFrame(table, frame.index), warnings, paired
        )

    def trial(self, source: Source, marker_arms: Any, levels: Levels) -> TrialTable:
        """Rows of the same arm, such as its sites or its participants, are summed."""
        roles, arm = self._roles(source, "trial", ["events", "rate"]), self._name(source, "arm")

        def by_arm(frame: Frame) -> tuple[np.ndarray, list[Any], np.ndarray]:
            """Each row's arm, the arms, and which rows give the marker."""
            if arm is None and len(frame) > 1:
                raise DataError(
                    "The trial has several rows and no column 'arm'. Add one, or name it with "
                    "columns={'arm': ...}."
                )
            codes, arms = (np.zeros(1, int), [ONLY_ARM]) if arm is None else frame[arm].labels()
            return codes, arms, np.isin(codes, _places(marker_arms, arms))

        def excuse(frame: Frame) -> dict[Any, np.ndarray]:
            needed = [name for role, name in roles.items() if role.startswith("outcome")]
            return {name: ~by_arm(frame)[2] for name in roles.values() if name not in needed}

        frame = read(
            source, roles | {"arm": arm}, levels=levels, missing=self.missing, excuse=excuse
        )
        codes, arms, pooled = by_arm(frame)
        table = pd.DataFrame(index=pd.Index(arms, name="arm"))
        for side, rows in zip(SIDES, (np.ones(len(frame), bool), pooled), strict=True):
            events, time = self._counts(frame.take(rows), roles, side)
            for part, values in {"events": events, "time": time}.items():
                table[f"{side}_{part}"] = (
                    pd.Series(values)
                    .groupby(codes[rows])
                    .sum()
                    .reindex(range(len(arms)))
                    .to_numpy()
                )
        events, time = (
            np.append(table[f"outcome_{part}"], table[f"marker_{part}"].sum())
            for part in ("events", "time")
        )
        places = np.array([*(f"the outcome in arm {arm!r}" for arm in arms), "the marker"])
        if (time == 0).any():
            raise DataError(f"The trial has no person-time for {places[time == 0][0]}.")
        if (high := self._too_high(events, time)).any():
            raise DataError(
                f"The trial's rate of {places[high][0]} is {(corrected(events) / time)[high][0]:g}."
                f" {self._units_remedy()}"
            )
        for side in SIDES:
            table[f"{side}_rate"] = table[f"{side}_events"] / table[f"{side}_time"]
        arrays: Any = (events, time)
        return TrialTable(frame, Trial(*arrays), table, _no_events(events, arms))

    def _name(self, source: Source, role: str) -> Any:
        """The column for a role: the user's, or in a table without that, the usual one."""
        known = [*source.names, *source.table.index.names]
        return next((n for n in (self.columns.get(role, role), role) if n in known), None)

    def _roles(self, source: Source, table: str, forms: Sequence[str]) -> dict[str, Any]:
        roles: dict[str, Any] = {}
        for side in SIDES:
            pairs = [(f"{side}_{form}", f"{side}_{_FORMS[form]}") for form in forms]
            # A form that the user named shuts out any other that happens to be there.
            pairs = [pair for pair in pairs if self.columns.get(pair[0]) in source.names] or pairs
            found = [{role: self._name(source, role) for role in pair} for pair in pairs]
            complete = [names for names in found if None not in names.values()]
            if not complete:
                wanted = ", or ".join(" and ".join(map(repr, pair)) for pair in pairs)
                raise DataError(
                    f"The {table} table needs the columns {wanted}; it has {few(source.names, 12)}."
                    f" Name yours as in columns={{{pairs[0][1]!r}: ...}}."
                )
            roles |= complete[0]
        return roles

    def _counts(
        self, frame: Frame, roles: Mapping[str, Any], side: str
    ) -> tuple[np.ndarray, np.ndarray]:
        column = frame[roles[f"{side}_time"]]
        time = column.numbers(negative=False)
        if f"{side}_events" in roles:
            return frame[roles[f"{side}_events"]].numbers(negative=False), time
        return frame[roles[f"{side}_rate"]].numbers(negative=False) / self.per * time, time

    def _estimates(
        self, frame: Frame, roles: Mapping[str, Any], side: str
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cohorts' estimates on the link's scale, their variances, and events and time."""
        if f"{side}_estimate" in roles:
            column = frame[roles[f"{side}_variance"]]
            variance = column.numbers(negative=False)
            column.refuse(variance == 0, "zeros", "A sampling variance must be positive.")
            return frame[roles[f"{side}_estimate"]].numbers(), variance, np.zeros((2, len(frame)))
        events, time = self._counts(frame, roles, side)
        frame[roles[f"{side}_time"]].refuse(time == 0, "zeros", "Drop cohorts with no follow-up.")
        frame[roles.get(f"{side}_events", roles.get(f"{side}_rate"))].refuse(
            self._too_high(events, time),
            "rates of 1 or more per unit of time",
            self._units_remedy(),
        )
        return *self.rates.estimate(events, time), np.stack([events, time])

    def _too_high(self, events: np.ndarray, time: np.ndarray) -> np.ndarray:
        return self.rates.bounded & (corrected(events) >= time)

    def _units_remedy(self) -> str:
        return (
            "The logit link and binomial sampling need rates below 1. Pass per=100 for rates per "
            "100 person-years, or link='log' and sampling='poisson' if the rates are that high."
        )


def _reported(frame: Frame, roles: Mapping[str, Any]) -> np.ndarray:
    """Side by cohort: whether there is a count, a rate or an estimate."""
    names = [name for role, name in roles.items() if role.split("_")[1] in _FORMS]
    return ~np.stack([frame[name].missing for name in names])


def _check_pairs(frame: Frame, paired: np.ndarray, method: str) -> None:
    if paired.sum() < 3:
        raise DataError(
            f"The line needs at least 3 cohorts with both rates, and there are {paired.sum()}. The "
            "sites of a cohort may be given as separate rows."
        )
    if method == "working" and not paired.all():
        raise DataError(
            f"Cohorts {few(frame.index[~paired])} have missing values for one rate, and least "
            "squares needs both. Pass method='likelihood' or method='counts' to use them, or "
            "missing='drop' to leave them out."
        )


def _places(chosen: Any, arms: Sequence[Any]) -> list[int]:
    """The positions among the arms of those that give the marker."""
    if chosen is None:
        return list(range(len(arms)))
    names = [label(arm) for arm in arms]
    wanted = [label(arm) for arm in (chosen if pd.api.types.is_list_like(chosen) else [chosen])]
    if not wanted:
        raise ValueError("marker_arms must name at least one arm, or be None for all of them.")
    for name in wanted:
        if name not in names:
            raise DataError(f"marker_arms names {name!r}, which is no arm. {nearest(name, names)}")
    return [names.index(name) for name in wanted]


def _no_events(events: np.ndarray, arms: Sequence[Any]) -> list[str]:
    warnings = [
        f"Arm {arm!r} has no outcome events. Its efficacy is 1, with no standard error; the lower "
        "limit joins the upper limit of the arm's rate to the placebo rate's interval."
        for arm, count in zip(arms, events[:-1], strict=True)
        if count == 0
    ]
    if events[-1] == 0:
        warnings.append(
            f"The trial has no marker events; it is given {CORRECTION:g} as a continuity "
            "correction."
        )
    return warnings
