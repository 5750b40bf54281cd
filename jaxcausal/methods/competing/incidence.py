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

from ...frames.frame import Data, Levels, Missing, read
from ...frames.units import find_units
from ...inference import intervals
from ...inference.analysis import Analysis, Evaluation, describe_variance
from ...inference.fit import Fit, publish
from ...inference.kernel import Assumptions, Kernel, Result
from ...inference.reporting.display import Page
from ...inference.terms import Term, label, term_name
from ...models.survival.product_limit import ProductLimit
from ...runtime.rows import Rows
from ...runtime.status import Status, fail_if
from . import plots
from .causes import find_causes, read_causes
from .events import Events, tied, unseen_risk
from .late_entry import Spells, Thinnest, entry_warnings, thinnest_so_far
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
            Upper limits allow for the thinnest risk set so far, and a thin one gets a warning.
        weights: A column of sampling or inverse-probability weights, taken as known. Rows with
            a weight of 0 are left out.
        censored: The value of `event` in censored rows, a list of such values, or None if there
            are none. By default, 0 or "censored".
        cluster: The column of independent units; by default each row is one.
        counts: A column of frequency weights: each row stands for that many identical rows.
        levels: The order of a column's values, as in {"by": ("placebo", "active")}.
        missing: "error", or "drop" to leave out the rows with missing values.
    """
    times = None if at is None else read_times("at", at)
    roles = {"time": time, "event": event, "by": by, "entry": entry, "weights": weights}
    frame = read(
        data, roles, cluster=cluster, counts=counts, weights=weights, levels=levels, missing=missing
    )
    recorded = [frame[name].numbers() for name in (entry, time) if name is not None]
    kind, causes, censoring = read_causes(frame[event], censored)
    spans = None if entry is None else (recorded[0][kind > 0], recorded[1][kind > 0])
    ties = Ties(np.concatenate(recorded), np.zeros(0) if times is None else times, spans)
    exits, times = tied(frame[time], ties), None if times is None else np.unique(ties(times))
    group, groups = (np.zeros(len(frame), int), [None]) if by is None else frame[by].labels()
    entries, fixed = None, None if weights is None else frame[weights].numbers()
    if entry is not None:
        entries = tied(frame[entry], ties)
        frame[entry].refuse(
            (entries > exits) | ((entries == exits) & (kind > 0)),
            f"values that are not before {time!r}",
            "A row is at risk only after its entry. Correct those rows, or drop them.",
        )
    events = Events(
        find_units(frame), exits, kind, group, causes, groups, censoring, time, by, entries, fixed
    )
    variance = describe_variance("sandwich", cluster)[0]
    return fit_incidence(events, times, "Cumulative incidence", variance, frame.diagnostics)


def fit_incidence(
    events: Events, at: np.ndarray | None, subject: str, variance: str, diagnostics: dict[str, Any]
) -> "IncidenceFit":
    found = _analysis(events, at, f"{subject} (Aalen-Johansen)", variance).solve()
    warnings = [*events.censoring.warnings, *([] if at is None else events.past_follow_up(at))]
    places = found.analysis.context[1]
    warnings += entry_warnings(events, places.group, places.time, _thinnest(found))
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
        events, (group, cause, _, time), _ = found.analysis.context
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
    spells = [Spells.of(events, rows) for rows in events.members if events.entry is not None]
    known = places.time <= events.last[group]
    return Analysis(
        kernel=_Risks(limit, events.rows, group, cause, step, known),
        terms=[Term(name, "logit", df) for name in names],
        units=events.units,
        estimand=estimand,
        variance=variance,
        limits=_limits,
        context=(events, places, spells),
    )


def _event_times(events: Events, rows: np.ndarray) -> np.ndarray:
    time = events.time[rows]
    times = np.union1d(time[events.kind[rows] > 0], time.max())
    if len(times) > _MOST_STEPS:
        times = times[np.linspace(0, len(times) - 1, _MOST_STEPS).round().astype(int)]
    # Of times that a term's name cannot tell apart, the last stands for all.
    return np.array(list({label(t): t for t in times}.values()))


def _thinnest(found: Evaluation) -> Thinnest:
    _, places, spells = found.analysis.context
    at_an_end = (found.values == 0) | (found.values == 1)
    size, start = thinnest_so_far(spells, places.group, places.time, at_an_end)
    return Thinnest(np.where(np.isnan(found.values), np.inf, size), start)


def _limits(found: Evaluation, level: float) -> dict[str, tuple[float, float]]:
    """Binomial limits for risks of 0 and 1, where the standard error is 0.

    With delayed entry, any upper limit also has room for the events that the thinnest risk set so
    far was too small to show.
    """
    (events, places, _), risk = found.analysis.context, found.values
    sizes, ends = _thinnest(found).size, (risk == 0) | (risk == 1)
    if not ends.any() and np.isinf(sizes).all():
        return {}
    followed = events.effective_sizes[places.group] * found.details.followed
    unseen = unseen_risk(np.where(ends, np.minimum(sizes, followed), sizes), level)
    low, high = intervals.wald(found.analysis.terms, risk, found.errors, level)
    low = np.where(ends, risk * (1 - unseen), low)
    room = risk + (1 - risk) * unseen
    changed = np.flatnonzero(ends | (room > high))
    return {found.analysis.names[term]: (low[term], room[term]) for term in changed}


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
