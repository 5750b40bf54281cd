"""Numbers as they print: without the noise of single precision, or of arithmetic."""

import numpy as np

_RELATIVE = 1e-10
_ABSOLUTE = 1e-9  # so that real differences far from zero, as between time stamps, are kept


def widen(values: np.ndarray) -> np.ndarray:
    """Float64, in which a float32's 0.1 is 0.1 and not 0.10000000149."""
    wide = values.astype(float)
    if values.dtype.kind != "f" or values.dtype.itemsize >= 8:
        return wide
    flat, narrow = wide.reshape(-1), values.reshape(-1)
    with np.errstate(all="ignore"):
        left = np.flatnonzero(flat % 1 > 0)
        for digits in range(np.finfo(values.dtype).precision, 10):
            decimal = _round(flat[left], digits)
            found = decimal.astype(values.dtype) == narrow[left]
            flat[left[found]] = decimal[found]
            left = left[~found]
    return flat.reshape(values.shape)


def as_printed(values: np.ndarray) -> np.ndarray:
    """0.3 for 0.1 + 0.2. Values that are not within rounding of a short decimal stay."""
    with np.errstate(all="ignore"):
        decimal = _round(values, 10)
        short = decimal == _round(values, 8)
        return np.where(short & _close(values, decimal), decimal, values)


def tie(values: np.ndarray) -> np.ndarray:
    """Values that differ only by rounding, each replaced by the one of them that prints best."""
    distinct = np.unique(values[np.isfinite(values)])
    joined = _close(distinct[:-1], distinct[1:])
    if not joined.any():
        return values
    starts = np.append(True, ~joined)
    tied = np.append(joined, False) | ~starts
    chosen = np.where(tied, as_printed(distinct[starts])[np.cumsum(starts) - 1], distinct)
    places = np.searchsorted(distinct, values).clip(max=len(distinct) - 1)
    return np.where(np.isfinite(values), chosen[places], values)


def _close(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    size = np.maximum(np.abs(one), np.abs(other))
    allowed = np.minimum(_RELATIVE * size, np.maximum(_ABSOLUTE, 4 * np.spacing(size)))
    return (np.abs(one - other) <= allowed) & ((one % 1 > 0) | (other % 1 > 0))


def _round(values: np.ndarray, digits: int) -> np.ndarray:
    """To significant digits. Dividing by an exact power of ten gives the nearest float."""
    places = digits - 1 - np.floor(np.log10(np.abs(values)))
    power = 10.0 ** np.abs(places)
    return np.where(places >= 0, np.round(values * power) / power, np.round(values / power) * power)
