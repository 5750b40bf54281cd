"""Which columns of a design add something to the ones before them."""

import numpy as np

_TOLERANCE = 1e-7  # of a column's spread, as in R's lm


def independent_columns(matrix: np.ndarray) -> np.ndarray:
    """A mask of the columns to keep, whatever their units and their distance from zero."""
    keep = np.zeros(matrix.shape[1], bool)
    if not matrix.size:
        return keep
    size = np.abs(matrix).max(axis=0)
    scaled = matrix / np.where(size > 0, size, 1)
    if size[0] > 0 and np.ptp(scaled[:, 0]) == 0:
        varying = np.ptp(scaled[:, 1:], axis=0) > 1e-13
        scaled[:, 1:] = (scaled[:, 1:] - scaled[:, 1:].mean(axis=0)) * varying
    # The triangle has the same angles between its columns, in far fewer rows.
    triangle = np.asarray(np.linalg.qr(scaled, mode="r"))
    basis = np.zeros((len(triangle), 0))
    for j, column in enumerate(triangle.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > _TOLERANCE * np.linalg.norm(column):
            keep[j] = True
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return keep
