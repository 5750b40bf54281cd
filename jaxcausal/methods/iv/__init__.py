"""The instrumental-variable rate ratio of Cain et al. (2009)."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError, EstimationError
from ...frames.design import Design, build_design
from ...frames.follow_up import event_counts
from ...frames.formula import Formula
from ...frames.frame import Data, Frame, Levels, Missing
from ...frames.model_frame import model_frame
from ...frames.units import Units, find_units
from ...inference import weighting
from ...inference.analysis import Analysis, Assumption, Evaluation
from ...inference.fit import few_units, publish
from ...numerics.glm_setup import prepare
from ...numerics.resampling import Poisson
from ...numerics.rows import Rows
from ...numerics.shapes import pad
from ...options import check_choice, few
from .kernel import TERMS, InstrumentWeights, PoissonCells, RateRatio
from .result import InstrumentFit, complier_rates_positive, limits

_WEAK_BELOW = 10  # the complier share's squared z statistic, which is a first-stage F


def iv_rate_ratio(
    data: Data,
    *,
    events: str,
    time: str,
    exposure: str,
    instrument: str,
    subject: str | None = None,
    adjust: str | None = None,
    truncate: float | tuple[float, float] | None = None,
    augment: bool = False,
    reference: int = 0,
    instrument_effect: float = 0.0,
    cluster: str | None = None,
    counts: str | None = None,
    levels: Levels = None,
    missing: Missing = "error",
) -> InstrumentFit:
    """The effect of an exposure on an event rate among compliers, from a binary instrument.

    With D[x,z] the events under exposure x and instrument z, and T[z] all person-time under z,

        iv_rate_ratio = (D[1,1]/T[1] - D[1,0]/T[0]) / (D[0,0]/T[0] - D[0,1]/T[1]).

    It assumes that the instrument moves exposure one way only, acts on the rate only through
    exposure, and shares no cause with the outcome but for those in `adjust`. The other terms are
    `iv_rate_difference`, `itt_rate_ratio`, `itt_rate_difference`, `as_treated_rate_ratio` and
    `complier_share`. Rates are per unit of `time`.

    Args:
        events, time: Each row's count of events and its person-time.
        exposure, instrument: Binary columns. Both may change within a subject.
        subject, cluster: The independent units. With neither, the rows are a table: events are
            Poisson and person-time is fixed, in the variance and in the bootstrap.
        adjust: A right-hand side, such as "age + rcs(since, 5)", for stabilized weights
            P(instrument) / P(instrument | covariates). It is run as code, and needs units.
        truncate: A cap on those weights, or a pair of quantiles such as (0.01, 0.99).
        augment: For the two IV terms, add half an event to each cell that has person-time.
        reference: 0 compares exposed with unexposed; 1 turns every contrast round.
        instrument_effect: A sensitivity parameter: the log rate ratio by which the instrument
            changes rates at fixed exposure. Its events are divided by the exponential.
        counts, levels, missing: As in `regression`.
    """
    check_choice("reference", reference, (0, 1))
    check_choice("augment", augment, (False, True))
    tabled = subject is None and cluster is None
    if adjust is not None and tabled:
        raise DataError(
            "adjust= needs independent units, since a table's rows are not a sample. Pass "
            "subject= or cluster=."
        )
    if adjust is None and truncate is not None:
        raise ValueError("truncate= applies to the weights from adjust=. Pass that too.")
    formula = None if adjust is None else Formula(adjust, response=False)
    roles = {"events": events, "time": time, "exposure": exposure, "instrument": instrument}
    options: dict[str, Any] = {"subject": subject, "cluster": cluster, "counts": counts}
    frame = model_frame(data, roles, [formula], levels=levels, missing=missing, **options)
    units = find_units(frame)
    cell, cells = _cells(frame, roles)
    size = np.ones(len(frame)) if frame.counts is None else frame.counts
    totals = (size @ cells).reshape(2, 2, 2)
    _check_totals(totals, roles)

    assumptions = {"instrument_effect": Assumption(instrument_effect)}
    fixed, weights, design = np.zeros((2, 2, 2)), None, None
    inference: dict[str, Any] = {"variance": f"sandwich, by {cluster or subject}"}
    if units.of_row is None:
        # Each event is a member of its row, so that the sandwich is the Poisson variance.
        units = replace(units, counts=size * cells[:, :4].sum(axis=1))
        cells, fixed[1] = np.eye(8)[cell], totals[1]
        inference = _POISSON | {"resampler": partial(_redraw_events, pad(cell))}
    elif formula is None:
        cells = np.column_stack([np.bincount(units.of_row, size * column) for column in cells.T])
    else:
        for role in ("instrument", "exposure", "events"):
            if roles[role] in formula.columns:
                raise DataError(
                    f"adjust= must not contain the {role} {roles[role]!r}. It takes covariates "
                    "that the instrument does not affect."
                )
        design = build_design(frame, formula).independent()
        weights, cap = _instrument_weights(design, cell % 2, size, units, truncate)
        assumptions |= cap
        inference["variance"] += ", allowing for the estimated weights"

    extra = 0.5 * augment * (totals[1] > 0)
    eventful = np.stack([totals[0].sum(axis=0), totals[0].sum(axis=1)]) > 0
    order = "unexposed against exposed" if reference else "exposed against unexposed"
    found = Analysis(
        kernel=RateRatio(pad(cells), fixed, extra, eventful, np.asarray(int(reference)), weights),
        terms=TERMS,
        units=units,
        estimand=f"Effect of {exposure} on the rate of {events} among compliers, {order}, with "
        f"instrument {instrument}" + (" and half an event added to each cell" if augment else ""),
        assumptions=assumptions,
        headline=["iv_rate_ratio", "itt_rate_ratio", "as_treated_rate_ratio"],
        limits=limits,
        **inference,
    ).solve()

    index = pd.MultiIndex.from_product([(0, 1), (0, 1)], names=["exposure", "instrument"])
    table = pd.DataFrame(totals.reshape(2, 4).T, index, ["events", "person_time"])
    diagnostics, warnings = frame.diagnostics | {"table": table}, _warnings(found, roles)
    if not tabled:
        warnings += few_units(found, 1)
    elif (frame[events].numbers() % 1 > 0).any():
        warnings.append(
            f"Column {events!r} has fractions, but the variance takes it for Poisson counts. "
            "Weighted events need the subjects' own rows, with subject= and adjust=."
        )
    if weights is not None and design is not None:
        more, doubts = _weight_report(found, weights, design, frame)
        diagnostics, warnings = diagnostics | more, warnings + doubts
    return publish(InstrumentFit, found, diagnostics, warnings)


_POISSON: dict[str, Any] = {
    "variance": "Poisson events, with person-time fixed",
    "fixed_total": False,
    "no_indices": "This fit reads its rows as a table, and redraws their events. To resample "
    "units, fit it with subject= or cluster=.",
}


def _redraw_events(cell: np.ndarray, scheme: str, events: np.ndarray, _: Any) -> PoissonCells:
    totals = np.bincount(cell, events, 4)
    share = events / np.where(totals > 0, totals, 1)[cell]
    return PoissonCells(Poisson(totals, bayesian=scheme == "bayesian"), cell, share)


def _cells(frame: Frame, roles: dict[str, str]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's cell of the two-by-two table, and its events and time spread over the cells."""
    events, time = (
        event_counts(frame[roles["events"]]),
        frame[roles["time"]].numbers(negative=False),
    )
    x, z = (frame[roles[role]].binary(both=True) for role in ("exposure", "instrument"))
    cell = (2 * x + z).astype(np.int32)
    marks = np.eye(4)[cell]
    return cell, np.hstack([marks * events[:, None], marks * time[:, None]])


def _check_totals(totals: np.ndarray, roles: dict[str, str]) -> None:
    events, time = totals
    for axis, role in enumerate(("instrument", "exposure")):
        for level in np.flatnonzero(time.sum(axis=axis) == 0):
            raise DataError(
                f"Column {roles['time']!r} is zero wherever {roles[role]!r} is {level}, so there "
                "is no rate to compare. Both groups need person-time."
            )
    if not events.any():
        raise EstimationError(f"Column {roles['events']!r} has no events, so no rates differ.")


def _instrument_weights(
    design: Design, instrument: np.ndarray, size: np.ndarray, units: Units, truncate: Any
) -> tuple[InstrumentWeights, dict[str, Assumption]]:
    quantiles, cap = None, {}
    if np.ndim(truncate) == 0:
        cap = {"truncate": Assumption(np.inf if truncate is None else truncate, 1, np.inf)}
    elif np.shape(truncate) == (2,) and 0 <= truncate[0] < truncate[1] <= 1:
        quantiles = np.array(truncate, float)
    else:
        raise ValueError(
            "truncate must be a cap such as 10, or two quantiles such as (0.01, 0.99); got "
            f"{truncate!r}."
        )
    model = prepare("binomial", design.matrix, instrument, weights=size)
    rows = Rows.of(units.of_row, units.row_counts)
    return InstrumentWeights(model, rows, pad(instrument.astype(float)), quantiles), cap


def _weight_report(
    found: Evaluation, weights: InstrumentWeights, design: Design, frame: Frame
) -> tuple[dict[str, Any], list[str]]:
    fit, raw, used = found.details.weighing
    raw, used, instrument = (np.asarray(x)[: len(frame)] for x in (raw, used, weights.instrument))
    diagnostics = weighting.weight_diagnostics(raw, used, frame.index, frame.counts) | {
        "balance": weighting.balance(
            design.matrix, design.names, instrument == 1, used, frame.counts
        ),
        "weight_model": pd.Series(np.asarray(weights.model.unwhiten) @ fit.theta, design.names),
        "dropped_columns": design.dropped,
    }
    model = f"The instrument's model {design.formula.text!r}"
    warnings = design.report(model) + weighting.extreme_weights(raw, used, frame.counts)
    if (runaway := weights.model.runaway(fit)).any():
        warnings.append(
            f"{model} has separation in {few(np.array(design.names)[runaway])}: some rows could "
            "have only one level of the instrument, and no weights can balance them."
        )
    return diagnostics, warnings


def _warnings(found: Evaluation, roles: dict[str, str]) -> list[str]:
    events, share, warnings = found.details.events, found["complier_share"], []
    instrument, exposure = roles["instrument"], roles["exposure"]
    for axis, name in enumerate((instrument, exposure)):
        warnings += [
            f"There are no events where {name!r} is {level}. A ratio with that group has an "
            "exact conditional limit in place of a Wald interval. No bootstrap can redraw those "
            "events, so use the fit's own limits."
            for level in np.flatnonzero(events.sum(axis=axis) == 0)
        ]
    if abs(share) <= 1e-12:
        return [*warnings, f"{instrument!r} does not move {exposure!r}: there are no compliers."]
    if share < 0:
        warnings.append(
            f"{instrument!r} = 1 lowers exposure, so complier_share is negative and the compliers "
            "are those exposed only at 0. The IV terms are the same under either coding."
        )
    if share**2 < _WEAK_BELOW * found.errors[-1] ** 2:
        warnings.append(
            f"The instrument is weak (F = {(share / found.errors[-1]) ** 2:.2g} for "
            "complier_share), so Wald and bootstrap intervals may mislead. See fit.fieller()."
        )
    rates = found.details.rates[0] / share
    if not complier_rates_positive(found) and ((rates <= 0) & (events.sum(axis=1) > 0)).any():
        warnings.append(
            f"A complier rate is not positive (unexposed {rates[0]:.3g}, exposed {rates[1]:.3g}), "
            "so iv_rate_ratio has no log interval. The instrument is weak or an assumption "
            "fails. See fit.fieller() and iv_rate_difference."
        )
    return warnings
