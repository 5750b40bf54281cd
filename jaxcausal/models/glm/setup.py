"""The work on a regression that is done once, on the host: whitening, pooling and padding."""

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logit

from ...runtime.padding import bucket, pad
from .problem import GlmProblem
from .whitening import far_rows, project, whitening


def prepare(
    family: str,
    design: np.ndarray,
    response: np.ndarray,
    *,
    weights: np.ndarray | None = None,
    offset: np.ndarray | None = None,
    rows: int | None = None,
    columns: int | None = None,
    pooled_rows: int | None = None,
) -> GlmProblem:
    """A `GlmProblem` whose `fit` takes `rows` weights (default: the bucket of the number of rows).

    The design has full rank on the rows of positive `weights`; an ordinal one has no intercept.
    A multinomial or ordinal response is coded 0, 1, 2, ...

    Identical rows are pooled where that pays. To stack models, give all the same `rows`,
    `columns` (reached with idle columns) and `pooled_rows` (0 for no pooling).
    """
    count = len(design)
    rows = bucket(count) if rows is None else rows
    weights = np.ones(count) if weights is None else weights
    share = weights / weights.sum()
    far = far_rows(design, share)
    if family == "ordinal":
        white, encoded, basis, unwhiten, start = _ordinal(design, response.astype(int), share, far)
    else:
        unwhiten = whitening(design, share, far, columns)
        white, encoded, basis = design @ unwhiten, response.astype(float), None
        unwhiten = pad(unwhiten, unwhiten.shape[1])
        start = project(white, share, far, _flat_predictor(family, encoded, share, offset))
    if family == "multinomial":
        others, width = int(response.max()), white.shape[1]
        encoded = np.eye(others + 1)[response.astype(int), 1:]
        basis = np.eye(others * width).reshape(others, width, -1).swapaxes(0, 1)
        unwhiten, start = block_diag(*[unwhiten] * others), np.zeros(others * width)
    if family == "ordinal" and offset is not None:
        offset = -np.column_stack([offset, offset])

    keep, pool = np.arange(count), None
    if pooled_rows != 0:
        first, place = distinct_rows(design, response, *([] if offset is None else [offset]))
        if pooled_rows is not None or 4 * len(first) <= count:
            keep, pool = first, pad(place.astype(np.int32), rows)
            rows = pooled_rows or bucket(len(first))
    return GlmProblem(
        family=family,
        design=pad(white[keep], rows, None),
        response=pad(encoded[keep], rows, None),
        offset=None if offset is None else pad(offset[keep], rows, None),
        pool=pool,
        basis=basis,
        unwhiten=unwhiten,
        idle=(~unwhiten.any(axis=0)).astype(float),
        scale=np.asarray(_typical_variance(family, response, share)),
        start=start,
    )


def distinct_rows(*arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row of each distinct kind, and for every row its kind."""
    table = np.ascontiguousarray(np.column_stack(arrays), dtype=float) + 0.0
    keys = table.view(np.dtype((np.void, table.strides[0]))).ravel()
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    return first, place


def _flat_predictor(
    family: str, response: np.ndarray, share: np.ndarray, offset: np.ndarray | None
) -> np.ndarray:
    """A linear predictor, less the offset, that gets the outcome's mean about right."""
    shift = np.zeros(len(response)) if offset is None else offset
    mean = share @ response
    if family == "gaussian":
        return response - shift
    if family == "poisson":
        level = np.log(max(mean, 1e-8)) - np.log(share @ np.exp(shift - shift.max())) - shift.max()
    else:
        level = logit(np.clip(mean, 1e-4, 1 - 1e-4)) - share @ shift
    return np.full(len(response), level)


def _typical_variance(family: str, response: np.ndarray, share: np.ndarray) -> float:
    mean = float(share @ response)
    if family == "gaussian":
        # The second part stands above the rounding error of an outcome far from zero.
        return float(share @ (response - mean) ** 2) + 1e-10 * mean**2 or 1.0
    return (mean or 1.0) if family == "poisson" else 1.0


def _ordinal(
    design: np.ndarray, level: np.ndarray, share: np.ndarray, far: np.ndarray
) -> tuple[np.ndarray, ...]:
    """logit P(Y <= j) = threshold_j - x'beta, as two predictors: above and below a row's level."""
    cuts, width = int(level.max()), design.shape[1]
    centre = (share * ~far) @ design / (share @ ~far)
    whiten = whitening(design - centre, share, far)
    marks = np.eye(cuts + 1)[level]
    basis = np.zeros((cuts + 1 + width, 2, cuts + width))
    basis[:cuts, 0, :cuts] = basis[1 : cuts + 1, 1, :cuts] = np.eye(cuts)
    basis[cuts + 1 :, 0, cuts:] = basis[cuts + 1 :, 1, cuts:] = -np.eye(width)
    unwhiten = block_diag(np.eye(cuts), whiten)
    unwhiten[:cuts, cuts:] = centre @ whiten
    return (
        np.column_stack([marks, (design - centre) @ whiten]),
        np.column_stack([level < cuts, level > 0]).astype(float),
        basis,
        unwhiten,
        np.append(logit(np.cumsum(share @ marks)[:-1]), np.zeros(width)),
    )
