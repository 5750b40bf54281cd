"""A user's own model, and how it is made to look like one of ours."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..frames.frame import Frame
from ..runtime.frozen import Frozen
from ..runtime.padding import bucket
from ..runtime.status import Status, fail_if
from .base import Bound, Fitted, Prepared, Review, Specification

RESULT = "result"  # the one output of such a model; `Sample.fit` returns it as it is


@runtime_checkable
class Model(Protocol):
    """What `estimate` needs of a model that you write yourself.

    It sees the rows in use and no padding. If it also has a method `warm_start(prepared, result)`,
    that is called with the result of the full fit, and returns the arrays for the replicates: the
    same as `prepared`, say, but for a better starting value.
    """

    @property
    def columns(self) -> Sequence[Any]:
        """The columns that it reads."""

    def prepare(self, data: pd.DataFrame) -> Any:
        """Work that is done once, in NumPy or pandas. It returns arrays, or a dict of them.

        `data` has the model's columns, as floats or categoricals.
        """

    def fit(self, prepared: Any, weights: Array, **given: Any) -> tuple[Any, Any]:
        """The result, as arrays or a dict of them, and whether the fit succeeded.

        Write it in `jax.numpy`. A weight of 2 must act as two copies of a row, and a weight of 0
        as none. `given` are the further keywords of `Sample.fit`.
        """


@dataclass(frozen=True)
class Own(Specification):
    model: Model

    @property
    def columns(self) -> list[Any]:
        columns = self.model.columns
        return [columns] if isinstance(columns, str) else list(columns)

    def _bind(self, frame: Frame, name: str, weights: np.ndarray) -> Bound:
        return _BoundOwn(self, frame, name)


class _BoundOwn(Bound):
    def __init__(self, own: Own, frame: Frame, name: str) -> None:
        self.name, self.model, self.rows = name, own.model, len(frame)
        self.used, self.unknown = np.ones(len(frame), bool), np.zeros(len(frame), bool)
        table = {}
        for column in (frame[key] for key in own.columns):
            labels = pd.Categorical.from_codes(*column.labels()) if column.factor else None
            table[column.name] = column.numbers() if labels is None else labels
        self.arrays = _as_arrays(self.model.prepare(pd.DataFrame(table, frame.index)), name)

    def _call(self, size: int, arrays: Any, weights: Array, given: Any) -> tuple[Any, Array]:
        """The user's `fit`, on arguments and with results that are padded to `size`."""

        def cut(value: Array) -> Array:
            axis = _row_axis(value, size)
            return value if axis is None else jax.lax.slice_in_dim(value, 0, self.rows, axis=axis)

        def lengthen(value: Any) -> Array:
            value = jnp.asarray(value)
            axis = _row_axis(value, self.rows)
            rows = np.where(np.arange(size) < self.rows, np.arange(size), 0)
            return value if axis is None else jnp.take(value, rows, axis=axis)

        returned = self.model.fit(arrays, cut(weights), **jax.tree.map(cut, given))
        if not isinstance(returned, tuple) or len(returned) != 2:
            raise TypeError(
                f"fit of the model {self.name!r} must return a pair: its result, and whether it "
                "succeeded."
            )
        return jax.tree.map(lengthen, returned[0]), jnp.all(jnp.asarray(returned[1], bool))

    def outputs(self, size: int, given: Mapping[str, Any]) -> dict[str, Any]:
        weights = jax.ShapeDtypeStruct((size,), float)
        shapes = jax.eval_shape(lambda *a: self._call(size, *a), self.arrays, weights, dict(given))
        return {RESULT: shapes[0]}

    def prepare(self, given: Mapping[str, Any], filler: int = 0) -> Prepared:
        size = bucket(self.rows)
        weights = jax.ShapeDtypeStruct((size,), float)
        function = Frozen(lambda *a: self._call(size, *a), self.arrays, weights, dict(given))
        if not function.reads(len(jax.tree.leaves(self.arrays))):
            raise ValueError(
                f"fit of the model {self.name!r} ignores its weights, so the standard errors would "
                "not allow for it. Count each row as often as its weight says."
            )
        return _PreparedOwn(self.arrays, function, _Aside(self))

    def warm_start(self, result: Any) -> Any:
        if not hasattr(self.model, "warm_start"):
            return self.arrays

        def cut(value: np.ndarray) -> np.ndarray:
            axis = _row_axis(value, bucket(self.rows))
            return value if axis is None else value.take(np.arange(self.rows), axis)

        arrays = _as_arrays(
            self.model.warm_start(self.arrays, jax.tree.map(cut, result)), self.name
        )
        if jax.tree.map(np.shape, arrays) != jax.tree.map(np.shape, self.arrays):
            raise TypeError(
                f"warm_start of the model {self.name!r} must return arrays like those of prepare."
            )
        return jax.tree.map(lambda new, old: new.astype(old.dtype), arrays, self.arrays)

    def review(self, prepared: Prepared, state: Any) -> Review:
        return Review({"rows": self.rows}, [])


@dataclass(frozen=True, eq=False)
class _Aside:
    """A static field that takes no part in telling compiled programs apart."""

    bound: _BoundOwn

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Aside)


class _PreparedOwn(Prepared):
    arrays: Any
    function: Frozen = eqx.field(static=True)
    aside: _Aside = eqx.field(static=True)

    def fit(self, weights: Array, present: Array, **given: Array) -> Fitted:
        result, succeeded = self.function(self.arrays, weights, given)
        fitted = Fitted()
        setattr(fitted, RESULT, result)
        fitted._state, fitted._statuses = result, [fail_if(~succeeded, Status.NOT_CONVERGED)]
        return fitted

    def warmed(self, state: Any) -> Prepared:
        return replace(self, arrays=self.aside.bound.warm_start(state))

    def footprint(self) -> int:
        return 3 * sum(leaf.size for leaf in jax.tree.leaves(self.arrays))


def _row_axis(value: Any, rows: int) -> int | None:
    """The last axis or else the first, if it has this length."""
    shape = np.shape(value)
    return next((axis for axis in (len(shape) - 1, 0) if shape and shape[axis] == rows), None)


def _as_arrays(tree: Any, name: str) -> Any:
    arrays = jax.tree.map(np.array, tree)
    if any(leaf.dtype.kind not in "biuf" for leaf in jax.tree.leaves(arrays)):
        raise TypeError(f"The model {name!r} must prepare arrays of numbers, or a dict of them.")
    return arrays
