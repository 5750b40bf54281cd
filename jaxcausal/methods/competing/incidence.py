"""Cumulative incidence under competing risks, by the Aalen-Johansen estimator."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ...errors import DataError
from ...frames.frame import Data, Levels, Missing, read
from ...frames.units import find_units
from ...inference.analysis import Analysis, Evaluation, describe_variance
from ...inference.display import Page
from ...inference.fit import Fit, publish
from ...inference.kernel import Assumptions, Kernel, Result
from ...inference.terms import Term, label, term_name
from ...numerics.product_limit import ProductLimit
from ...numerics.rows import Rows
from ...numerics.status import Status, fail_if
from . import plots
from .causes import find_causes, read_causes
from .events import Events, tied, unseen_risk
from .times import Ties, read_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STEPS = 1000


def cumulative_incidence(
    data: Data,
    *,
    time: str,
    event: str,
    at: float | Sequence[float] | np.ndarray | None = None,
    by: str | None = None,
    entry: str | None = None,
    weights: str | None = None,
    censored: Any = 0,
    cluster: str | None = None,
    counts: str | None = None,
    levels: Levels = None,
    missing: Missing = "error",
) -> "IncidenceFit":
    """Estimate P(T <= t, cause j): the risk of each cause while the others compete with it.

    This is the Aalen-Johansen estimator, the sum over event times s <= t of S(s-) d_j(s) / n(s).
    Times that differ only by rounding are tied, and events come before censorings at the same
    time. Censoring and entry must be independent of the time and cause of the event. Standard
    errors are those of the infinitesimal jackknife.

    Terms are `risk[cause,t]`, or with `by`, `risk[group,cause,t]`.

    Args:
        time: The column of times to the first event or to censoring.
        event: The column of causes, as whole numbers or labels.
        at: The times to report. By default, each group's event times (thinned to 1,000 if there
            are more) and its last follow-up. Past that a risk is NaN.
        by: A column of groups.
        entry: A column of delayed entry times. A row is at risk after `entry`, up to `time`.
        weights: A column of sampling or inverse-probability weights, taken as known.
        censored: The value of `event` in censored rows, a list of such values, or None if there
            are none. By default, 0 or "censored".
        cluster: The column of independent units; by default each row is one.
        counts: A column of frequency weights: each row stands for that many identical rows.
        levels: The order of a column's values, as in {"by": ("placebo", "active")}.
        missing: "error", or "drop" to leave out the rows with missing values.
    """
    times = None if at is None else read_times("at", at)
    roles = {"time": time, "event": event, "by": by, "entry": entry, "weights": weights}
    frame = read(data, roles, cluster=cluster, counts=counts, levels=levels, missing=missing)
    recorded = [frame[name].numbers() for name in (entry, time) if name is not None]
    kind, causes, censoring = read_causes(frame[event], censored)
    spans = None if entry is None else (recorded[0][kind > 0], recorded[1][kind > 0])
    ties = Ties(np.concatenate(recorded), np.zeros(0) if times is None else times, spans)
    exits, times = tied(frame[time], ties), None if times is None else np.unique(ties(times))
    group, groups = (np.zeros(len(frame), int), [None]) if by is None else frame[by].labels()
    entries = fixed = None
    if entry is not None:
        entries = tied(frame[entry], ties)
        frame[entry].refuse(
            (entries > exits) | ((entries == exits) & (kind > 0)),
            f"values that are not before {time!r}",
            "A row is at risk only after its entry. Correct those rows, or drop them.",
        )
    if weights is not None:
        fixed = frame[weights].numbers(negative=False)
        group = np.where(fixed > 0, group, -1)
    events = Events(
        find_units(frame), exits, kind, group, causes, groups, censoring, time, by, entries, fixed
    )
    for empty in np.flatnonzero(np.bincount(group + 1, minlength=len(groups) + 1)[1:] == 0):
        raise DataError(
            f"Column {weights!r} is zero throughout{events.where(empty)}. Some weights must be "
            "positive."
        )
    variance = describe_variance("sandwich", cluster)[0]
    return fit_incidence(events, times, "Cumulative incidence", variance, frame.diagnostics)


def fit_incidence(
    events: Events, at: np.ndarray | None, subject: str, variance: str, diagnostics: dict[str, Any]
) -> "IncidenceFit":
    found = _analysis(events, at, f"{subject} (Aalen-Johansen)", variance).solve()
    warnings = [*events.censoring.warnings, *([] if at is None else events.past_follow_up(at))]
    warnings += _empty_risk_sets(events, np.inf if at is None else at[-1])
    copies, used = events.units.frame.counts, events.group >= 0
    shape = (len(events.groups), len(events.causes) + 1)
    cells = (events.group * shape[1] + events.kind)[used]
    tally = np.bincount(cells, None if copies is None else copies[used], np.prod(shape))
    table = pd.DataFrame(
        tally.reshape(shape).astype(int),
        ["all"] if events.group_name is None else pd.Index(events.groups, name=events.group_name),
        ["censored", *events.causes],
    )
    diagnostics = diagnostics | {"events": table, "rows_censored": len(events.censored)}
    return publish(IncidenceFit, found, diagnostics, warnings)


class IncidenceFit(Fit):
    """What `cumulative_incidence` returns: a `Fit` that also has the whole curves."""

    def curves(self, level: float = 0.95) -> pd.DataFrame:
        """The step functions, whatever `at` was, with pointwise intervals.

        The columns are group (if any), cause, time, at_risk (weighted), and those of `summary`.
        """
        found = self._every_step
        events, (group, cause, _, time) = found.analysis.context
        table = {"group": pd.Index(events.groups)[group]} if events.group_name is not None else {}
        table |= {"cause": pd.Index(events.causes)[cause], "time": time}
        return pd.DataFrame(table | {"at_risk": found.details.at_risk} | found.columns(level))

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        cause: Any = None,
        level: float = 0.95,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Step curves with pointwise bands, for all causes or for those in `cause`.

        Given `terms`, a forest plot of those.
        """
        if terms is not None:
            return super().plot(terms, level=level, ax=ax)
        events, table = self._analysis.context[0], self.curves(level)
        if cause is not None:
            chosen = [events.causes[k - 1] for k in find_causes("cause", cause, events.causes)]
            table = table[table["cause"].isin(chosen)]
        return plots.steps(table, events, level, ax)

    def plot_causes(self, *, level: float = 0.95) -> list["Axes"]:
        """A new figure with a panel for each cause, as in Long and Hudgens's Figure 1."""
        return plots.panels(self.curves(level), self._analysis.context[0], level)

    def _page(self) -> Page:
        return self._analysis.context[0].with_censoring(super()._page())

    @cached_property
    def _every_step(self) -> Evaluation:
        own = self._analysis
        every = _analysis(own.context[0], None, own.estimand, own.variance, own.terms[0].df)
        return replace(every, inflation=own.inflation).solve()


class _Places(NamedTuple):
    """For each term."""

    group: np.ndarray
    cause: np.ndarray
    step: np.ndarray
    time: np.ndarray


def _analysis(
    events: Events, at: np.ndarray | None, estimand: str, variance: str, df: float = np.inf
) -> Analysis:
    grids = [_event_times(events, rows) if at is None else at for rows in events.members]
    longest = max(map(len, grids))
    times = np.array([np.pad(grid, (0, longest - len(grid)), mode="edge") for grid in grids])
    real = np.arange(longest) < np.array([len(grid) for grid in grids])[:, None]
    limit = events.product_limit(times)
    group, cause, step = np.nonzero(np.repeat(real[:, None], len(events.causes), axis=1))
    places = _Places(group, cause, step, times[group, step])
    prefixes = [[] if events.group_name is None else [name] for name in events.groups]
    names = [
        term_name("risk", *prefixes[g], events.causes[c], t)
        for g, c, t in zip(group.tolist(), cause.tolist(), places.time, strict=True)
    ]
    known = places.time <= events.last[group]
    return Analysis(
        kernel=_Risks(limit, events.rows, group, cause, step, known),
        terms=[Term(name, "logit", df) for name in names],
        units=events.units,
        estimand=estimand,
        variance=variance,
        limits=_exact_limits,
        context=(events, places),
    )


def _event_times(events: Events, rows: np.ndarray) -> np.ndarray:
    time = events.time[rows]
    times = np.union1d(time[events.kind[rows] > 0], time.max())
    if len(times) > _MOST_STEPS:
        times = times[np.linspace(0, len(times) - 1, _MOST_STEPS).round().astype(int)]
    # Of times that a term's name cannot tell apart, the last stands for all.
    return np.array(list({label(t): t for t in times}.values()))


def _exact_limits(found: Evaluation, level: float) -> dict[str, tuple[float, float]]:
    """Binomial limits for risks of 0 and 1, where the standard error is 0."""
    events, places = found.analysis.context
    ends = np.flatnonzero((found.values == 0) | (found.values == 1))
    if not ends.size:
        return {}
    sizes = events.effective_sizes[places.group[ends]] * found.details.followed[ends]
    return {
        found.analysis.names[end]: (1 - width, 1.0) if found.values[end] else (0.0, width)
        for end, width in zip(ends, unseen_risk(sizes, level), strict=True)
    }


def _empty_risk_sets(events: Events, until: float) -> list[str]:
    """With delayed entry, everyone may leave before the next row enters."""
    if events.entry is None:
        return []
    warnings = []
    for group, rows in enumerate(events.members):
        rows = rows[events.entry[rows] < events.time[rows]]
        rows = rows[np.argsort(events.entry[rows])]
        reached, enters = np.maximum.accumulate(events.time[rows])[:-1], events.entry[rows][1:]
        # A tie is no gap, unless all who were at risk had an event just then.
        carried = np.isin(reached, events.time[rows][events.kind[rows] == 0])
        gaps = ((enters > reached) | ((enters == reached) & ~carried)) & (reached < until)
        if gaps.any():
            warnings.append(
                f"Nobody is left at risk after time {reached[gaps][0]:g}{events.where(group)}, "
                "though others enter later, so the risks from then on are unreliable. Start from "
                "a time when more have entered."
            )
    return warnings


class _Details(NamedTuple):
    """For each term."""

    at_risk: Array
    followed: Array


class _Risks(Kernel):
    limit: ProductLimit
    rows: Rows
    group: Array | np.ndarray
    cause: Array | np.ndarray
    step: Array | np.ndarray
    known: Array | np.ndarray  # whether follow-up reaches the term's time

    def __call__(self, weights: Array, assumptions: Assumptions) -> Result:
        by_row = self.rows.weights(weights)
        risk, total = self.limit.risks(by_row, self.limit.shape[0] - 1)
        at_risk, followed = self.limit.follow_up(self.limit.steps(jax.lax.stop_gradient(by_row)))
        return Result(
            jnp.where(self.known, risk[self.cause, self.group, self.step], jnp.nan),
            fail_if(total <= 0, Status.EMPTY_GROUP),
            _Details(at_risk[self.group, self.step], followed[self.group, self.step]),
        )

    def covariance(self, result: Result, weights: Array, assumptions: Assumptions) -> Array:
        steps = self.limit.steps(self.rows.weights(weights))
        sizes = self.rows.weights(jnp.ones_like(weights))
        variance = self.limit.variance(steps, sizes, weights, len(steps.risk))
        return variance[self.cause, self.group, self.step]

    def footprint(self) -> int:
        return self.limit.footprint() + len(self.step)
