"""`estimate`: the front door for an estimator that the user composes."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..errors import EstimationError
from ..frames.frame import Data, Levels, Missing
from ..frames.source import Source
from ..frames.units import find_units
from ..inference.analysis import Analysis, Evaluation, describe_variance, own_assumptions
from ..inference.fit import Fit, few_units, publish
from ..models.base import Specification
from ..models.own import Model, Own
from ..runtime.rows import Rows
from ..runtime.settings import own_settings
from .diagnostics import review
from .kernel import evaluate
from .setup import Setup

_UNWEIGHTED = (
    "The function does not count each row as often as its weight says, so its standard errors and "
    "replicates would be wrong. In place of x.mean(), x.sum() and len(x), use s.mean(x), s.sum(x) "
    "and s.sum(1); they apply s.weights themselves. For anything else over the rows, such as a "
    "maximum, leave out those where s.weights is 0."
)


def estimate(
    data: Data,
    function: Callable[..., Mapping[str, Any]],
    *,
    models: Mapping[str, Any] | None = None,
    assumptions: Mapping[str, float] | None = None,
    scale: str | Mapping[str, str] = "identity",
    weights: str | None = None,
    cluster: str | None = None,
    counts: str | None = None,
    levels: Levels = None,
    missing: Missing = "error",
) -> Fit:
    """Any estimator that is a function of the data and of models fitted to them.

    The standard errors are those of the stacked estimating equations (Stefanski and Boos 2002, The
    American Statistician 56:29), and each bootstrap replicate refits every model.

    Args:
        function: `function(s)`, in `jax.numpy`, takes a `Sample` and returns a dict of numbers or
            arrays. Terms are named "ratio" or "risk[0]".
        models: By name, each a `Glm`, an `Incidence` or a `Model` of your own, for `s.fit(name)`.
        assumptions: Sensitivity parameters and their values. The function gets them as keywords.
        scale: Where intervals are built, for all terms or by name; see `Fit.transform`.
        weights: A column of sampling weights, taken as known. They are part of `s.weights`.
        cluster, counts, levels, missing: As in `regression`. A model's columns may be missing
            outside its `where`, as long as the terms do not depend on those values.

    Raises:
        ValueError: The function ignores the weights, or its answer depends on the padding.
        EstimationError: A model has no fit, or `s.require` fails, in the full data.
    """
    given = own_assumptions(assumptions)
    values = {name: np.asarray(assumption.value, float) for name, assumption in given.items()}
    options = {"weights": weights, "cluster": cluster, "counts": counts, "levels": levels}
    with own_settings():
        setup = Setup(Source(data), function, _specified(models), values, missing, options)
        while True:
            units = find_units(setup.frame)
            rows = Rows.of(units.of_row, units.row_counts, setup.sampling_weights)
            described = describe_variance("sandwich", cluster)[0]
            analysis = Analysis(
                kernel=setup.kernel(rows),
                terms=setup.terms(scale),
                units=units,
                estimand=_title(function),
                variance=described + (", allowing for the fitted models" if models else ""),
                assumptions=given,
            )
            found = _evaluate(analysis)
            setup.check_status(found)
            probe = setup.probe(found)
            if not setup.reads_gaps(found, probe):
                break
        if not setup.counts_rows(found, probe, units):
            raise ValueError(_UNWEIGHTED)
        fits = dict(
            zip(setup.names, (setup.bound[c.model] for c in setup.outline.calls), strict=True)
        )
        diagnostics, warnings = review(found, setup.frame, fits, probe)
    if not np.isfinite(found.values).any():
        raise EstimationError(
            "There is no estimate: every term is NaN or infinite. Look for a log or a division at "
            "zero, and for a mean over no rows."
        )
    warnings += few_units(found, sum(len(d.get("coefficients", ())) for d in diagnostics.values()))
    _ = found.warm_kernel  # a user's `warm_start` runs now, while their globals are still the same
    return publish(Fit, found, setup.frame.diagnostics | {"models": diagnostics}, warnings)


def _evaluate(analysis: Analysis) -> Evaluation:
    try:
        return evaluate(analysis)
    except ValueError as error:
        if "Reverse-mode differentiation" not in str(error):
            raise
        raise TypeError(
            "Standard errors need derivatives in reverse mode, which a loop of varying length "
            "does not have. Take a fixed number of steps with jax.lax.scan, or wrap the loop in "
            "jax.lax.custom_root."
        ) from None


def _specified(models: Mapping[str, Any] | None) -> dict[str, Specification]:
    if not isinstance(models, Mapping | None):
        raise TypeError("models must be a dict, such as {'treatment': jc.Glm('treated ~ age')}.")
    specified = {}
    for name, model in (models or {}).items():
        if not isinstance(model, Specification | Model):
            raise TypeError(
                f"The model {name!r} must be a jc.Glm, a jc.Incidence, or an object with columns, "
                f"prepare and fit (see jc.Model); got {model!r}."
            )
        specified[name] = model if isinstance(model, Specification) else Own(model)
    return specified


def _title(function: Callable[..., Any]) -> str:
    name = getattr(function, "__name__", "<lambda>")
    if name == "<lambda>":
        return "A composed estimator"
    return (function.__doc__ or "").strip().partition("\n")[0] or f"The estimator {name}"
