"""The model behind inverse-probability weights, on the host: its levels and its binding."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import DataError
from ...frames.column import Column
from ...frames.frame import Frame
from ...labels import labels
from ...options import few
from ..glm.api import BoundGlm, Glm

_MOST_LEVELS = 20


def read_levels(column: Column, role: str) -> tuple[np.ndarray, list[Any]]:
    """Each row's level from 0, and the levels. The first is the reference, so it must be clear."""
    if column.doubt and not column.declared:
        raise DataError(column.doubt)
    codes, levels = column.labels()
    if len(levels) <= 2 and not column.declared:
        column.binary(both=True)
    if not 2 <= len(levels) <= _MOST_LEVELS:
        raise DataError(
            f"The {role} {column.name!r} has {len(levels):,} levels ({few(levels)}), and needs "
            f"from 2 to {_MOST_LEVELS}. Cut a continuous {role} into categories."
        )
    return codes, levels


def bind_propensity(
    model: Glm,
    frame: Frame,
    name: str,
    weights: np.ndarray,
    codes: np.ndarray,
    levels: Sequence[Any] = (0, 1),
) -> BoundGlm:
    """The model of `codes` on the right side of `model`: logistic, or multinomial for more levels.

    `weights` are the rows' own in the full fit.
    """
    return BoundGlm(model, frame, name, weights, (codes.astype(int), labels(levels)))
