"""Each group's risks or restricted means against those of a reference group."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...inference import intervals
from ...inference.analysis import Analysis, Evaluation
from ...inference.contrasts import Picks, Report
from ...labels import label
from ...options import few, nearest
from .kernel import Contrasts
from .limits import own_limits
from .places import Places, thinned
from .terms import analyse, corrected_like


@dataclass(frozen=True)
class Compared:
    """The context of an analysis of contrasts."""

    source: Analysis  # of the groups' own terms
    picks: Picks
    _found: dict[Any, Evaluation] = field(default_factory=dict)

    def behind(self, found: Evaluation) -> Evaluation:
        """The groups' own terms, under the same assumptions and correction as some contrasts."""
        assumptions = {name: float(value) for name, value in found.assumptions.items()}
        key = (found.analysis.inflation, *assumptions.values())
        if key not in self._found:
            source = corrected_like(found.analysis, self.source)
            self._found[key] = source.evaluate(**assumptions).lightened()
        return self._found[key]


def compare(own: Analysis, reference: Any) -> Analysis:
    """The analysis behind `contrasts`."""
    events = own.context.study.events
    if len(events.groups) < 2:
        raise ValueError("Contrasts need at least two groups. Pass by= to cumulative_incidence.")
    first = _find_group(reference, events.groups)
    source = own if own.context.at is not None else corrected_like(own, _at_common_times(own))
    places: Places = source.context
    order = [first, *(g for g in range(len(events.groups)) if g != first)]
    report = Report()
    stems: list[str] = []
    for column in np.arange(len(source.terms)).reshape(len(order), -1)[order].T:
        stem, indices = places.parts(column[0])
        report.add_risks(column[None], [], [events.groups[g] for g in order], suffix=indices)
        stems += [stem] * (len(report.terms) - len(stems))
    picks = report.picks
    kept = np.lexsort((picks.top, picks.kind))
    kept = kept[picks.top[kept] != picks.bottom[kept]]  # not the groups' own terms
    terms = [
        replace(term, name=stems[k] + term.name.removeprefix("risk"), df=own.terms[0].df)
        for k, term in zip(kept, np.array(report.terms, object)[kept], strict=True)
    ]
    against = f"{events.group_name} = {label(events.groups[first])}"
    return replace(
        source,
        kernel=Contrasts(source.kernel, picks.take(kept)),
        terms=terms,
        estimand=f"Contrasts with {against}: {own.estimand}",
        limits=contrast_limits,
        termwise=True,  # a replicate that has no ratio still has a difference
        call=own.call and own.call.then("contrasts", reference),
        context=Compared(source, picks.take(kept)),
    )


def contrast_limits(found: Evaluation, level: float) -> dict[str, tuple[float, float]]:
    """Where a group's own limits are not Wald's, those of its contrasts are built from them.

    This is the rule of squares of Newcombe (1998) and of Zou and Donner (2008), which takes the
    groups as independent; so the limits are never put inside Wald's. A ratio with a 0 in it gets
    the ratios of the groups' limits.
    """
    compared: Compared = found.analysis.context
    places, values = compared.source.context, found.details.values
    if places.study.events.entry is None and not places.at_an_end(values).any():
        return {}
    groups, terms = compared.behind(found), found.analysis.terms
    top, bottom = compared.picks.top, compared.picks.bottom
    altered = groups.analysis.names.isin(list(own_limits(groups, level)))
    columns = groups.columns(level)
    ends = np.array([columns["conf_low"], columns["conf_high"]])
    sides = np.array([[-1.0], [1.0]])

    def by_squares(centre: np.ndarray, limits: np.ndarray) -> np.ndarray:
        reach = np.abs(limits - centre)
        return centre[top] - centre[bottom] + sides * np.hypot(reach[:, top], reach[::-1, bottom])

    with np.errstate(all="ignore"):
        ratios = np.where(
            (values[top] > 0) & (values[bottom] > 0),
            np.exp(by_squares(np.log(values), np.log(np.maximum(ends, 0)))),
            ends[:, top] / ends[::-1, bottom],
        )
    is_ratio = np.array([term.scale == "log" for term in terms])
    low, high = np.where(is_ratio, ratios, by_squares(values, ends))
    wald = intervals.wald(terms, found.values, found.errors, level)
    low, high = np.fmin(low, wald[0]), np.fmax(high, wald[1])
    chosen = np.flatnonzero((altered[top] | altered[bottom]) & ~np.isnan(found.values))
    return {found.analysis.names[term]: (low[term], high[term]) for term in chosen}


def contrast_warnings(found: Evaluation, asked: bool) -> list[str]:
    """`asked` says whether the user chose the times. Otherwise every curve begins with zeros."""
    source = found.analysis.context.source
    places: Places = source.context
    ends = places.at_an_end(found.details.values) & (asked | (places.time == places.time.max()))
    if not ends.any():
        return []
    return [
        f"Nobody or everybody had the event in {few(source.names[ends])}, so a ratio may be 0, "
        "infinite or NaN. Standard errors and a bootstrap leave out that group's uncertainty. "
        "The fit's own intervals use an exact limit for it, so prefer them."
    ]


def _at_common_times(own: Analysis) -> Analysis:
    """The risks at the times of all groups' events, for as long as every group is followed."""
    places: Places = own.context
    times = np.unique(places.time)
    return analyse(places.study, thinned(times[times <= places.study.events.last.min()]))


def _find_group(reference: Any, groups: Any) -> int:
    if reference is None:
        return 0
    for place, group in enumerate(groups):
        if np.ndim(reference) == 0 and (group == reference or label(group) == reference):
            return place
    raise ValueError(f"reference={reference!r} is not a group. {nearest(reference, groups)}")
