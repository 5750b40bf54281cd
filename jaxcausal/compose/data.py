"""Reading the columns of an estimator and its models, with one decision on missing values."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..frames.frame import Data, Frame, complete, read
from ..frames.model_frame import undefined, without
from ..models.base import Specification


def read_for(
    data: Data,
    models: Collection[Specification],
    roles: Mapping[str, Any],
    uses: Collection[Any] = (),
    optional: Collection[Any] = (),
    **options: Any,
) -> Frame:
    """The rows that have what the models need. `options` are those of `frames.frame.read`.

    A model's column may be missing in rows that no model needs it for, even if it is in `uses`.
    One with a role may not. An `optional` column may be missing anywhere.
    """
    modelled = [name for model in models for name in model.columns]
    needed = {*roles.values(), options.get("counts"), options.get("weights")}
    missing = options.get("missing", "error")

    def excuse(frame: Frame) -> dict[Any, np.ndarray]:
        excused = {name: np.ones(len(frame), bool) for name in set(modelled) - needed}
        for part, rows in (need for model in models for need in model._needs(frame)):
            for name in set(part.columns) - part.mended - needed:
                excused[name] &= ~rows
        return excused | dict.fromkeys(optional, np.ones(len(frame), bool))

    frame = read(data, roles, uses=[*modelled, *uses], excuse=excuse, **options)
    conditions = [where for model in models for where in model._conditions()]
    unknown = undefined(frame, [(where, np.True_) for where in conditions], None)
    gaps: dict[Any, Any] = defaultdict(bool)
    for where in conditions:
        for name in where.columns:
            gaps[name] |= unknown[where.text] & frame[name].missing
    frame = complete(frame, gaps, missing, None)
    needs = [need for model in models for need in model._needs(frame)]
    needs += [(where, np.True_) for where in conditions]
    return without(frame, undefined(frame, needs, None), missing, None)


def row_weights(frame: Frame, weights: Any = None) -> np.ndarray:
    """How much each row counts in the full fit: its count, times its value of `weights`."""
    counts = np.ones(len(frame)) if frame.counts is None else frame.counts
    return counts if weights is None else counts * frame[weights].numbers(negative=False)


def read_arms(frame: Frame, arm: Any) -> tuple[np.ndarray, list[Any]]:
    """Each row's position among the two arms, and their labels. With no arm, 0 and no labels."""
    if arm is None:
        return np.zeros(len(frame), int), []
    return frame[arm].binary(both=True).astype(int), frame[arm].labels()[1]
