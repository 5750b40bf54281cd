"""`Sample`: the data under one set of weights, as an estimator's function sees them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..runtime.safe import finite_where, ratio
from ..runtime.status import Status, fail_if


class Sample:
    """What `estimate` passes to your function: the full data, or one bootstrap replicate of them.

    A replicate has the same rows as the data, and other weights. So anything that sums over rows
    must go through `mean`, `sum`, `fit` or `weights`. The columns end in some rows of weight 0,
    which pad them to a standard length.
    """

    def __init__(
        self, column: Callable[[Any], Array], weights: Array, fit: Callable[..., Any]
    ) -> None:
        self._column, self._weights, self._fit = column, weights, fit
        self._statuses: list[Array] = []

    __iter__ = None  # only the columns that are asked for by name are ever read

    def __getitem__(self, name: Any) -> Array:
        """A whole column, as numbers. Yes and no, or two ordered levels, are 1 and 0."""
        return self._column(name)

    @property
    def weights(self) -> Array:
        """By row, how often it counts in this sample."""
        return self._weights

    def fit(self, name: str, *, weights: ArrayLike | None = None, **given: Any) -> Any:
        """Fit one of the models to this sample, and return its result.

        `weights` multiply the sample's own. A `Glm` also takes `response=` and `offset=`. All may
        come from earlier fits, and the standard errors allow for that. A model may be fitted any
        number of times.
        """
        if weights is not None and jnp.shape(weights) not in ((), self._weights.shape):
            raise TypeError(f"weights= of the model {name!r} needs one value a row.")
        given = {
            key: jnp.asarray(value, float) for key, value in given.items() if value is not None
        }
        return self._fit(name, None if weights is None else jnp.asarray(weights, float), given)

    def sum(self, values: ArrayLike, *, weights: ArrayLike | None = None) -> Array:
        """The weighted sum over the rows, which are the last axis or else the first.

        `weights` multiply the sample's own. A row of weight 0 may hold NaN.
        """
        sizes = self._times(weights)
        return jnp.sum(finite_where(self._by_row(values), sizes) * sizes, axis=-1)

    def mean(self, values: ArrayLike, *, weights: ArrayLike | None = None) -> Array:
        """The weighted mean over the rows; see `sum`. With no weight at all it is NaN."""
        return ratio(self.sum(values, weights=weights), jnp.sum(self._times(weights), axis=-1))

    def require(self, holds: ArrayLike, status: Status = Status.OUT_OF_RANGE) -> None:
        """Fail this sample, with `status` as the cause, unless a condition holds.

        A condition by row need hold only in the rows that are in the sample.
        """
        if Status(status) == Status.OK:
            raise ValueError("status must be a cause of failure, such as jc.Status.EMPTY_GROUP.")
        fails = ~jnp.asarray(holds, bool)
        if len(self._weights) in (*fails.shape[:1], *fails.shape[-1:]):
            fails = (self._by_row(fails) != 0) & (self._weights != 0)
        self._statuses.append(fail_if(fails, status))

    def _times(self, weights: ArrayLike | None) -> Array:
        if weights is None:
            return self._weights
        return self._weights * finite_where(self._by_row(weights), self._weights)

    def _by_row(self, values: ArrayLike) -> Array:
        array, rows = jnp.asarray(values, float), len(self._weights)
        if not array.ndim or array.shape[-1] == rows:
            return array
        if array.shape[0] == rows:
            return jnp.moveaxis(array, 0, -1)
        raise TypeError(
            f"Expected a value for each row, on the last axis; got the shape {array.shape}. Read "
            "columns as s['name'], and not from the DataFrame."
        )
