"""Tests of association, by which the checks of a set-up tell whether a flaw matters."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ....frames.panel.panel import Panel
from ....models.glm.grouped import GroupedDesign

LEVEL = 0.002  # of each test, so that a sound analysis is rarely warned


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis for columns whose entries are of order 1."""
    squares, directions = np.linalg.eigh(columns.T @ columns)
    kept = squares > 1e-9 * len(columns)
    return columns @ (directions[:, kept] / np.sqrt(squares[kept]))


def standardised(values: pd.Series, categorical: bool) -> np.ndarray:
    """A covariate as columns whose entries are of order 1. A missing value is 0 in them."""
    if categorical:
        return pd.get_dummies(values).to_numpy(float)
    return ((values - values.mean()) / values.std()).fillna(0.0).to_numpy()[:, None]


def significant(p_values: dict[str, float]) -> list[str]:
    """The names that pass Bonferroni's bound, the strongest first."""
    ranked = sorted(p_values, key=p_values.__getitem__)
    return [name for name in ranked if p_values[name] * len(ranked) < LEVEL]


def predicts_residuals(
    panel: Panel,
    hazard: GroupedDesign,
    term: np.ndarray,
    weights: np.ndarray,
    hazards: np.ndarray,
) -> bool:
    """A robust score test of one more `term` of the hazard model. Arrays are by row."""
    subject = panel.history.subject
    scores = np.zeros(len(panel.history.subjects))
    for _, rows, kept in hazard.groups:
        x, added = hazard.design.matrix[np.ix_(rows, kept)], term[rows]
        x = x / np.abs(x).max(axis=0)
        scaled = x.T * (weights[rows] * hazards[rows] * (1 - hazards[rows]))
        rest = added - x @ np.linalg.lstsq(scaled @ x, scaled @ added)[0]
        score = weights[rows] * rest * (hazard.response[rows] - hazards[rows])
        scores += np.bincount(subject[rows], score, len(scores))
    variance = scores @ scores
    return bool(variance > 1e-9 and chdtrc(1, scores.sum() ** 2 / variance) < LEVEL)
