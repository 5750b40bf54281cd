"""The diagnostics and warnings of a user's estimator, which are those of our own methods."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..frames.frame import Frame
from ..inference.analysis import Evaluation
from ..models.base import Bound
from ..models.glm.api import BoundGlm
from ..models.weights import diagnostics as weighting
from ..options import few
from .kernel import Composed
from .probe import Probe


def review(
    found: Evaluation, frame: Frame, fits: Mapping[str, Bound], probe: Probe
) -> tuple[dict[str, Any], list[str]]:
    """The diagnostics by fit, and the warnings. `fits` has the model of each call of `s.fit`."""
    kernel, diagnostics, warnings = found.analysis.kernel, {}, []
    assert isinstance(kernel, Composed)
    divisors = probe.traced.divisors(probe.size)[0].results
    for number, (name, model) in enumerate(fits.items()):
        diagnostics[name], messages = model.review(
            kernel.models[number], found.details.states[number]
        )
        warnings += messages
        if not isinstance(model, BoundGlm) or not model.discrete:
            continue
        # An outcome model's mean may be divided by too, as in its log odds.
        key = "probability" if "probability" in divisors[number] else "mean"
        if key == "probability" or (divisors[number].get(key) and not model.model.at):
            fitted, moves = (x.results[number][key] for x in (probe.inputs, probe.dependence()))
            entries, messages = _weights(model, frame, key, fitted, moves)
            diagnostics[name] |= entries
            warnings += messages
    if (lost := ~np.isfinite(found.errors)).any():
        warnings.append(
            f"The estimate or error of {few(found.analysis.names[lost])} is not finite. Look for "
            "a log or a division at zero, also in the branch of a jnp.where that is not taken."
        )
    if probe.jumps():
        warnings.append(
            "The terms jump as the fitted values or the weights move, as at a cut-off on a fitted "
            "probability. Standard errors and slopes come from derivatives, which miss that, and "
            "may be wrong. Use the percentile bootstrap, or smooth the step."
        )
    return diagnostics, warnings


def _weights(
    model: BoundGlm, frame: Frame, key: str, fitted: np.ndarray, moves: np.ndarray
) -> tuple[dict[str, Any], list[str]]:
    """For a model whose probabilities the function divides by, the weights that they make.

    A row whose probability moves nothing, as it is censored or its weight is capped, is left out.
    """
    assert model.response is not None
    rows, level = np.flatnonzero(model.used), model.response.astype(int)
    probability = fitted[..., rows]
    if key == "mean":
        by_level = probability if model.levels else np.stack([1 - probability, probability])
        probability = by_level[level, np.arange(len(rows))]
    counted = moves.reshape(-1, moves.shape[-1])[:, rows].any(axis=0)
    if not counted.any():
        return {}, []
    weights, sizes = 1 / probability, model.weights[rows]
    kept = weights[counted], weights[counted], frame.index[rows[counted]], sizes[counted]
    entries = weighting.weight_diagnostics(*kept)
    if not model.levels:
        design = model.design
        entries["balance"] = weighting.balance(
            design.matrix[rows], design.names, level == 1, weights, sizes
        )
    warnings = weighting.extreme_weights(*kept[:2], kept[3])
    return entries, [f"In the model {model.name!r}: {text}" for text in warnings]
