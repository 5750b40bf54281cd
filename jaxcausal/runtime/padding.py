"""Padding to a few standard sizes, so that data of about the same size share one compilation."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

# An array field of a module: NumPy where it is prepared, and JAX once it is passed through `jit`.
# It may be None. A union of the three would make mypy refuse arithmetic that each of them has.
AnyArray: TypeAlias = Any


def bucket(size: int) -> int:
    """The next standard size: four to each doubling, so padding adds at most a quarter."""
    step = max(8, 1 << max(int(size).bit_length() - 3, 0))
    return max(step, -(-int(size) // step) * step)


def pad(values: ArrayLike, size: int | None = None, fill: float | None = 0) -> AnyArray:
    """Lengthen the first axis to `size` (default: its bucket). `fill=None` repeats row 0."""
    array = np.asarray(values)
    padded = np.empty((bucket(len(array)) if size is None else size, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    padded[len(array) :] = array[0] if fill is None else fill
    return padded
