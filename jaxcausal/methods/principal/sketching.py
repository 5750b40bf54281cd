"""A few points that stand in for many rows in a weighted sum of a smooth function.

The rows' columns are standardised. All of this runs once, on the host.
"""

import heapq

import numpy as np
from scipy.linalg import solve_triangular

_WIDTH = 12.0  # of the Gaussian kernel; so wide that its interpolants are nearly polynomials
_EXHAUSTED = 1e-14  # what is left of the kernel's diagonal once only rounding is


def similar_rows(points: np.ndarray, groups: int) -> np.ndarray:
    """Each row's group, of at most `groups`: the most spread-out is halved until there are enough.

    Nothing is random, and a rare value of a standardised column is soon split from the rest.
    """
    if len(points) <= groups:
        return np.arange(len(points))
    labels = np.zeros(len(points), int)
    waiting: list[tuple[float, int, np.ndarray, np.ndarray]] = []

    def offer(label: int, rows: np.ndarray) -> None:
        labels[rows] = label
        centred = points[rows] - points[rows].mean(axis=0)
        spread = np.einsum("ij,ij->j", centred, centred)
        if spread.any() and 0 < (above := centred[:, spread.argmax()] > 0).sum() < len(rows):
            heapq.heappush(waiting, (-spread.sum(), label, rows[~above], rows[above]))

    offer(0, np.arange(len(points)))
    for new in range(1, groups):
        if not waiting:
            break
        _, label, below, above = heapq.heappop(waiting)
        offer(label, below)
        offer(new, above)
    return labels


def interpolating_rows(points: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Some of the rows, a matrix that interpolates every row from them, and its squared error.

    The rows are the pivots of a Cholesky factorisation of a Gaussian kernel. With a handful of
    continuous columns this is far more exact than grouping is. With many it is useless, and as
    the matrix has negative entries, it may turn a likelihood into one that has no maximum.
    """
    factor, left = np.zeros((min(most, len(points)), len(points))), np.ones(len(points))
    chosen: list[int] = []
    row = int(np.argmin(np.sum(points**2, axis=1)))
    while len(chosen) < len(factor) and left[row] > _EXHAUSTED:
        done = factor[: len(chosen)]
        kernel = np.exp(-np.sum((points - points[row]) ** 2, axis=1) / (2 * _WIDTH**2))
        factor[len(chosen)] = (kernel - done[:, row] @ done) / np.sqrt(left[row])
        left -= factor[len(chosen)] ** 2
        chosen.append(row)
        left[row], row = 0, int(np.argmax(left))
    factor = factor[: len(chosen)]
    matrix = solve_triangular(factor[:, chosen], factor).T
    return np.array(chosen), matrix / matrix.sum(axis=1, keepdims=True), float(left.mean())
