"""Regression in five families, with sandwich or model-based errors."""

from dataclasses import replace
from itertools import pairwise
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import DataError, EstimationError
from ..frames.aliasing import independent_columns
from ..frames.column import Column
from ..frames.design import build_design, response
from ..frames.formula import Formula
from ..frames.frame import Data, Levels, Missing
from ..frames.model_frame import model_frame
from ..frames.units import find_units
from ..inference.analysis import Analysis, describe_variance
from ..inference.fit import Fit, few_units, publish
from ..inference.kernel import Assumptions, Kernel, Result
from ..inference.names import labels
from ..inference.terms import Term
from ..numerics.families import LOSSES
from ..numerics.glm import Glm, GlmFit
from ..numerics.glm_setup import prepare
from ..numerics.rows import Rows
from ..numerics.shapes import Held
from ..numerics.status import Status, fail_if, first_failure
from ..options import check_choice, few

Family = Literal["gaussian", "binomial", "poisson", "multinomial", "ordinal"]

_MOST_LEVELS = 100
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
    Constant and aliased columns are dropped with a warning; separation is an `EstimationError`.

    Args:
        formula: Such as "y ~ age + C(site) + rcs(weight, 4)". It is run as code.
        family: "gaussian", "binomial" (a binary outcome, or proportions), "poisson",
            "multinomial" or "ordinal".
        weights: A column of sampling or inverse-probability weights, taken as known.
        offset: A column to add to the linear predictor, such as log person-time.
        variance: "sandwich" (HC0), or "model" for the inverse observed information.
        cluster: The column of independent units; by default each row is one.
        counts: A column of frequency weights: each row stands for that many identical rows.
        levels: The order of a column's values, as in {"arm": ("placebo", "active")}.
        missing: "error", or "drop" to leave out the rows with missing values.
    """
    check_choice("family", family, LOSSES)
    check_choice("variance", variance, ("sandwich", "model"))
    if family == "multinomial" and offset is not None:
        raise ValueError("A multinomial model takes no offset.")
    parsed = Formula(formula)
    frame = model_frame(
        data, {"weights": weights, "offset": offset}, [parsed], cluster=cluster,
        counts=counts, levels=levels, missing=missing,
    )  # fmt: skip
    units = find_units(frame)
    fixed = np.ones(len(frame)) if weights is None else frame[weights].numbers(negative=False)
    if not (used := fixed > 0).any():
        raise DataError(f"Column {weights!r} is zero throughout. Some weights must be positive.")
    y, outcomes = _outcome(response(frame, parsed), family)

    design = build_design(frame, parsed).independent(used)
    matrix, names = design.matrix, design.names
    if family == "ordinal":  # the thresholds take the intercept's place
        keep = independent_columns(np.column_stack([np.ones(len(frame)), matrix])[used])[1:]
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
    rows = Rows.of(units.of_row, units.row_counts, None if weights is None else fixed)
    residual_df = (used.sum() if frame.counts is None else frame.counts[used].sum()) - len(names)
    exact_t = family == "gaussian" and variance == "model"
    described, warnings = describe_variance(variance, cluster)
    found = Analysis(
        kernel=_Regression(model, rows, np.asarray(float(residual_df)), variance == "model"),
        terms=[Term(name, df=residual_df if exact_t else np.inf) for name in names],
        units=units,
        estimand=f"{_ESTIMANDS[family]}: {formula}",
        variance=described,
        headline=[name for name in names if not name.endswith("Intercept")],
    ).evaluate()
    if found.status == Status.UNIDENTIFIED:
        raise EstimationError(
            f"The model {formula!r} has separation: the outcome is predicted perfectly for some "
            f"rows, so {few(np.array(names)[model.runaway(found.details)])} has no finite "
            "estimate. Merge the rare levels, or remove the term."
        )
    diagnostics = {"dropped_columns": design.dropped, "iterations": int(found.details.steps)}
    warnings += design.report(f"The model {formula!r}")
    if variance == "sandwich":
        warnings += few_units(found, len(names))
    elif (fixed[used] != 1).any() and not (family == "binomial" and (y % 1 > 0).any()):
        warnings.append(
            f"The model-based variance reads {weights!r} as precisions, and is wrong for sampling "
            "or inverse-probability weights: for those pass variance='sandwich'. Frequencies go "
            "in counts=."
        )
    return publish(Fit, found.checked(), frame.diagnostics | diagnostics, warnings)


def _outcome(column: Column, family: str) -> tuple[np.ndarray, list[str]]:
    """The response, and for a categorical one the names of its levels."""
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


class _Regression(Kernel):
    model: Glm
    rows: Rows
    residual_df: Held
    model_based: bool = eqx.field(static=True)

    def __call__(self, weights: Array, assumptions: Assumptions) -> Result:
        fit = self.model.fit(self.rows.weights(weights))
        flat = fail_if(self.model.unidentified(fit), Status.UNIDENTIFIED)
        return Result(self.model.coefficients(fit), first_failure(flat, fit.status), fit)

    def warmed(self, details: GlmFit) -> Kernel:
        return eqx.tree_at(lambda k: k.model, self, self.model.warmed(details))

    def covariance(self, result: Result, weights: Array, assumptions: Assumptions) -> Array | None:
        if not self.model_based:
            return None
        weights = self.rows.weights(weights)
        covariance = self.model.covariance(result.details, weights)
        if self.model.family == "gaussian":
            covariance *= (
                2 * jnp.sum(weights * self.model.losses(result.details)) / self.residual_df
            )
        return covariance

    def footprint(self) -> int:
        return self.model.footprint()
