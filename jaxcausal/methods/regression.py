"""Regression in five families, with sandwich or model-based errors."""

from dataclasses import replace
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from ..errors import DataError, EstimationError
from ..frames.aliasing import independent_columns
from ..frames.column import Column
from ..frames.design import Design, build_design, response
from ..frames.formula import Formula
from ..frames.frame import Data, Frame, Levels, Missing
from ..frames.model_frame import model_frame
from ..frames.units import find_units
from ..inference.analysis import Analysis, Coefficients, describe_variance
from ..inference.fit import Fit, few_units, publish
from ..inference.names import labels
from ..inference.terms import Term
from ..numerics.families import LOSSES
from ..numerics.glm_setup import prepare
from ..numerics.rows import Rows
from ..numerics.status import Status
from ..options import check_choice, few
from .regression_kernel import Regression, rare_levels

Family = Literal["gaussian", "binomial", "poisson", "multinomial", "ordinal"]

_MOST_LEVELS = 100
_OTHER_NAMES = dict.fromkeys(["linear", "normal", "ols", "continuous"], "gaussian")
_OTHER_NAMES |= dict.fromkeys(["logistic", "logit", "binary", "quasibinomial"], "binomial")
_OTHER_NAMES |= dict.fromkeys(["count", "quasipoisson"], "poisson")
_ESTIMANDS = {
    "gaussian": "Linear regression",
    "binomial": "Logistic regression (log odds)",
    "poisson": "Poisson regression (log rates)",
    "multinomial": "Multinomial logistic regression (log odds against the first level)",
    "ordinal": "Proportional odds regression, logit P(Y <= j) = threshold - x'beta",
}


def regression(
    data: Data,
    formula: str,
    *,
    family: Family = "binomial",
    weights: str | None = None,
    offset: str | None = None,
    variance: Literal["sandwich", "model"] = "sandwich",
    cluster: str | None = None,
    counts: str | None = None,
    levels: Levels = None,
    missing: Missing = "error",
) -> Fit:
    """Fit a generalised linear model by maximum likelihood.

    Terms are named as formulaic names its columns. A multinomial model has "level:column" for
    each level but the first. An ordinal one has thresholds "level|next level" and no intercept.
    Constant and aliased columns are dropped with a warning. Under separation the coefficients with
    no finite limit are NaN, with a warning; if that is all of them, it is an `EstimationError`.

    Args:
        formula: Such as "y ~ age + C(site) + rcs(weight, 4)". It is run as code.
        family: "gaussian", "binomial" (a binary outcome, or proportions), "poisson",
            "multinomial" or "ordinal".
        weights: A column of sampling or inverse-probability weights, taken as known. Rows with a
            weight of 0 are left out before anything else is done.
        offset: A column to add to the linear predictor, such as log person-time.
        variance: "sandwich" (HC0), or "model" for the inverse observed information.
        cluster: The column of independent units; by default each row is one.
        counts: A column of frequency weights: each row stands for that many identical rows.
        levels: The order of a column's values, as in {"arm": ("placebo", "active")}.
        missing: "error", or "drop" to leave out the rows with missing values.
    """
    if (meant := _OTHER_NAMES.get(str(family).lower())) is not None:
        raise ValueError(f'family={family!r} is not known. Pass family="{meant}".')
    check_choice("family", family, LOSSES)
    check_choice("variance", variance, ("sandwich", "model"))
    if family == "multinomial" and offset is not None:
        raise ValueError("A multinomial model takes no offset.")
    parsed = Formula(formula)
    options: dict[str, Any] = {
        "cluster": cluster,
        "counts": counts,
        "weights": weights,
        "levels": levels,
    }
    frame = model_frame(
        data, {"weights": weights, "offset": offset}, [parsed], missing=missing, **options
    )
    units = find_units(frame)
    fixed = np.ones(len(frame)) if weights is None else frame[weights].numbers(negative=False)
    y, outcomes = _outcome(response(frame, parsed), family)

    design = build_design(frame, parsed).independent()
    matrix, names = design.matrix, design.names
    if family == "ordinal":  # the thresholds take the intercept's place
        keep = independent_columns(np.column_stack([np.ones(len(frame)), matrix]))[1:]
        matrix, names = matrix[:, keep], list(np.array(names, object)[keep])
        lost = [name for name in design.names if name not in (*names, "Intercept")]
        design = replace(design, dropped=design.dropped + lost)
        names = [f"{a}|{b}" for a, b in pairwise(outcomes)] + names
    elif family == "multinomial":
        names = [f"{level}:{name}" for level in outcomes[1:] for name in names]
    if not names:
        raise DataError(f"The formula {formula!r} leaves no column to estimate.")

    size = fixed if frame.counts is None else fixed * frame.counts
    shift = None if offset is None else frame[offset].numbers()
    model = prepare(family, matrix, y, weights=size, offset=shift)
    # The solver's tolerance takes the total weight for the number of rows.
    unit = min(float(fixed.mean()), 1.0)
    rows = Rows.of(units.of_row, units.row_counts, None if weights is None else fixed / unit)
    residual_df = (len(frame) if frame.counts is None else frame.counts.sum()) - len(names)
    exact_t = family == "gaussian" and variance == "model"
    described, warnings = describe_variance(variance, cluster)
    against = (family, outcomes[0] if family == "multinomial" else None)
    kernel = Regression(
        model=model,
        rows=rows,
        unit=np.asarray(unit),
        residual_df=np.asarray(float(residual_df)),
        level=rare_levels(y, units.of_row) if family == "ordinal" else None,
        thresholds=len(outcomes) - 1 if family == "ordinal" else 0,
        model_based=variance == "model",
    )
    found = Analysis(
        kernel=kernel,
        terms=[Term(n, df=residual_df if exact_t else np.inf, against=against) for n in names],
        units=units,
        estimand=f"{_ESTIMANDS[family]}: {formula}",
        variance=described,
        headline=[name for name in names if not name.endswith("Intercept")],
        termwise=True,
        designs=[_coefficients(design, frame, family, outcomes)],
    ).evaluate()
    infinite = np.array(names)[np.isnan(found.result.values)]
    separation = (
        f"The model {formula!r} has separation: the outcome is predicted perfectly for some rows, "
        f"so {few(infinite)} has no finite estimate"
    )
    if found.status == Status.UNIDENTIFIED:
        raise EstimationError(f"{separation}. Merge the rare levels, or remove the term.")
    if found.status == Status.OK and infinite.size:
        kernel = replace(kernel, model=replace(model, separated=True))
        found = replace(found.analysis, kernel=kernel).evaluate()
        warnings.append(
            f"{separation} and is NaN. The other coefficients are at their limits, to which those "
            "predictions add nothing. To estimate it, merge the rare levels or choose a common "
            "one as the reference."
        )
    diagnostics = {"dropped_columns": design.dropped, "iterations": int(found.details.steps)}
    warnings += design.report(f"The model {formula!r}")
    if variance == "sandwich":
        warnings += few_units(found, len(names))
    elif (fixed != 1).any() and not (family == "binomial" and (y % 1 > 0).any()):
        warnings.append(
            f"The model-based variance reads {weights!r} as precisions, and is wrong for sampling "
            "or inverse-probability weights: for those pass variance='sandwich'. Frequencies go "
            "in counts=."
        )
    return publish(Fit, found.checked(), frame.diagnostics | diagnostics, warnings)


def _coefficients(design: Design, frame: Frame, family: str, outcomes: list[str]) -> Coefficients:
    prefixes = [f"{level}:" for level in outcomes[1:]] if family == "multinomial" else [""]
    terms = {name: [prefix + name for prefix in prefixes] for name in design.names}
    if family == "ordinal" and "Intercept" in terms:
        terms["Intercept"] = [f"{a}|{b}" for a, b in pairwise(outcomes)]
    return Coefficients.of(design, frame, terms)


def _outcome(column: Column, family: str) -> tuple[np.ndarray, list[str]]:
    """The response, and for a categorical one the names of its levels."""
    try:
        return _read_outcome(column, family)
    except DataError as error:
        if not (advice := _other_family(column, family)):
            raise
        raise DataError(f"{error} The outcome does not suit family={family!r}. {advice}") from None


def _other_family(column: Column, family: str) -> str:
    """The families that would take an outcome which this one has refused, if any."""
    if column.doubt or (column.values is not None and not np.isfinite(column.values).all()):
        return ""
    kinds = len(column.labels()[1])
    categories = 'For categories pass family="multinomial", or family="ordinal" if ordered.'
    if column.values is None:
        if family in ("multinomial", "ordinal") or (family == "binomial" and kinds <= 2):
            return ""
        return categories if kinds > 2 else 'For two levels pass family="binomial".'
    if kinds <= (2 if family == "binomial" else 1):
        return ""
    advice = 'For a continuous outcome pass family="gaussian"'
    if (column.values % 1 > 0).any() or (column.values < 0).any():
        return f"{advice}."
    return f'{advice}, and for counts family="poisson". {categories if kinds <= 12 else ""}'.strip()


def _read_outcome(column: Column, family: str) -> tuple[np.ndarray, list[str]]:
    if family in ("gaussian", "poisson"):
        return column.numbers(negative=family == "gaussian"), []
    if family == "binomial":
        shares = column.values is not None and bool(
            ((column.values >= 0) & (column.values <= 1)).all()
        )
        return column.numbers() if shares else column.binary(), []
    if column.doubt and not column.declared:
        raise DataError(column.doubt)
    if family == "ordinal" and column.values is not None and not column.ordered:
        column = replace(column, factor=False)  # numbers keep their order in any categorical
    codes, levels = column.labels()
    if not 2 <= len(levels) <= _MOST_LEVELS:
        raise DataError(
            f"Column {column.name!r} has {len(levels):,} levels ({few(levels)}). A {family} "
            f"outcome needs from 2 to {_MOST_LEVELS}."
        )
    if family == "ordinal" and column.values is None and not column.ordered:
        raise DataError(
            f"The levels of {column.name!r} have no order. Give it, lowest first, as in "
            f"levels={{{column.name!r}: {tuple(levels)!r}}}, or use an ordered categorical."
        )
    if family == "ordinal":
        codes, levels = column.ranks()
    return codes, labels(levels)
