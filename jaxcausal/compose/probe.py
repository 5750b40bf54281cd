"""Trying a user's traced function on other rows and weights, with its fits held fixed."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime.compiling import quick_jit
from ..runtime.frozen import Frozen
from ..runtime.safe import finite_where
from .program import Inputs, Outputs

_BRANCHES = {"gt", "ge", "lt", "le", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}
_BRANCHES |= {"sort", "lt_to", "le_to"}
_POINTS = 33


class Probe:
    """`inputs` are the program's in the full fit. `used` masks the rows of each fit."""

    def __init__(self, traced: Frozen, inputs: Inputs, used: Sequence[np.ndarray]) -> None:
        self.traced, self.inputs, self.used = traced, inputs, list(used)
        self.size = len(inputs.weights)
        self.tags = np.cos(np.arange(self.size) ** 2.0)  # they tell the rows apart in a sum

    def assuming(self, assumptions: dict[str, Any]) -> "Probe":
        return Probe(self.traced, self.inputs._replace(assumptions=assumptions), self.used)

    def counts_rows(
        self,
        longer: Frozen,
        size: int,
        errors: np.ndarray,
        unit: np.ndarray | None = None,
        ids: int | None = None,
    ) -> bool:
        """Whether a weight of 2 acts as two copies of a unit, and a weight of 0 as none.

        `longer` is the same function traced for `size` rows, more than this one's. `unit` is each
        row's, by default its own, and `ids` is the column that names the units.
        """
        unit = np.flatnonzero(self.inputs.weights) if unit is None else unit
        sizes, first = np.bincount(unit), np.unique(unit, return_index=True)[1]
        halves = np.array_split(np.random.default_rng(0).permutation(len(sizes)), 2)
        # Each unit is left out of one of the two samples, whose other units count once or twice.
        for half, absent in (halves, halves[::-1]):
            twice = half[::2][: len(absent)]
            twice = twice[np.cumsum(sizes[twice]) <= size - sizes[half].sum()]
            once, again = (np.flatnonzero(np.isin(unit, units)) for units in (half, twice))
            counts = np.bincount(copies := np.append(once, again), minlength=self.size)
            weighted = self.inputs._replace(weights=self.inputs.weights * counts)
            copies, real = np.resize(copies, size), np.arange(size) < len(copies)

            def copied(value: Any, shape: Any, copies: np.ndarray = copies) -> np.ndarray:
                for axis, (old, new) in enumerate(zip(value.shape, shape.shape, strict=True)):
                    value = value if old == new else value.take(copies, axis)
                return value

            repeated = jax.tree.map(copied, self.inputs, longer.examples[0])
            repeated = repeated._replace(weights=repeated.weights * real)
            if ids is not None:  # a unit's second copy takes the name of one that is absent
                name = np.zeros(len(sizes))
                name[twice] = self.inputs.columns[ids][first[absent[: len(twice)]]]
                repeated.columns[ids][len(once) : len(once) + len(again)] = name[unit[again]]
            one, _ = _with_slopes(self.traced, weighted, self.used, self.tags)
            used = [rows[copies] for rows in self.used]
            if not _agree(one, _summary(longer, repeated, used, self.tags[copies]), errors):
                return False
        return True

    def dependence(self) -> Inputs:
        """Like the inputs: whether the terms, or what models are given, move with each entry."""
        slopes = _with_slopes(self.traced, self.inputs, self.used, self.tags)[1]
        return jax.tree.map(lambda slope: np.asarray(slope) != 0, slopes)

    def jumps(self) -> bool:
        """Whether the terms jump as the fitted values and the weights move a little."""
        if not self.traced.primitives() & _BRANCHES:
            return False
        rng = np.random.default_rng(0)

        def change(value: np.ndarray) -> np.ndarray:
            if value.dtype.kind != "f":
                return value
            value = np.nan_to_num(value, posinf=0, neginf=0)
            probabilities = value.size and value.min() >= 0 and value.max() <= 1
            # Each fit and setting goes its own way, so that their order can change.
            ways = [1 if length == self.size else length for length in value.shape]
            way = rng.choice([-1, 1], ways) * rng.uniform(0.3, 1, ways)
            return way * (0.2 * value * (1 - value) if probabilities else 0.05 * value)

        inputs = self.inputs
        moved = (
            inputs.weights * rng.uniform(-0.9, 0.9, self.size),
            jax.tree.map(change, inputs.results),
        )
        values, slopes = map(np.asarray, _along(self.traced, inputs, self.used, self.tags, moved))
        # The trapezoid rule misses a continuous function's rise only by as much as its slope turns.
        step = 2 / (_POINTS - 1)
        missed = np.abs(np.diff(values, axis=0) - step * (slopes[1:] + slopes[:-1]) / 2)
        allowed = 2 * step * np.abs(np.diff(slopes, axis=0)).max(axis=0)
        return bool((missed > allowed + 1e-9 * np.abs(values).max(axis=0)).any())


def _digest(traced: Frozen, inputs: Inputs, used: list[Array], tags: Array) -> Array:
    """The terms; and for all that a model is given, sums that stand for it."""
    outputs: Outputs = traced(inputs)
    parts = [outputs.values, outputs.status[None] * 1.0]
    for (multiplier, keywords), rows in zip(outputs.given, used, strict=True):
        weights = inputs.weights * rows
        if multiplier is not None:
            weights = weights * finite_where(multiplier, weights)
            parts.append(jnp.stack([jnp.sum(weights), weights @ tags]))
        for value in keywords.values():
            if len(weights) in value.shape:
                value = jnp.moveaxis(value, value.shape.index(len(weights)), -1)
                value = finite_where(value, weights) @ (weights * (2 + tags))
            parts.append(value.ravel())
    return jnp.concatenate(parts)


_summary = quick_jit(_digest)


@quick_jit
def _with_slopes(traced: Frozen, inputs: Inputs, used: list[Array], tags: Array) -> Any:
    def mixed(inputs: Inputs) -> tuple[Array, Array]:
        digest = _digest(traced, inputs, used, tags)
        finite = jnp.where(jnp.isfinite(digest), digest, 0.0)
        return finite @ (2 + jnp.cos(jnp.arange(len(digest)) ** 2.0)), digest

    slopes, digest = jax.grad(mixed, has_aux=True, allow_int=True)(inputs)
    return digest, jax.tree.map(lambda s, x: s if x.dtype.kind == "f" else x != x, slopes, inputs)


@quick_jit
def _along(traced: Frozen, inputs: Inputs, used: list[Array], tags: Array, moved: Any) -> Any:
    def digest(t: Array) -> Array:
        weights, results = jax.tree.map(
            lambda x, change: x + t * change if x.dtype.kind == "f" else x,
            (inputs.weights, inputs.results),
            moved,
        )
        return _digest(traced, inputs._replace(weights=weights, results=results), used, tags)

    return jax.lax.map(lambda t: jax.jvp(digest, (t,), (1.0,)), jnp.linspace(-1, 1, _POINTS))


def _agree(one: Any, other: Any, errors: np.ndarray) -> bool:
    one, other = np.asarray(one), np.asarray(other)
    noise = np.full(len(one), 1e-9)
    noise[: len(errors)] = 1e-12 + 1e-6 * np.nan_to_num(errors, posinf=0)
    return bool(np.isclose(one, other, rtol=1e-7, atol=noise, equal_nan=True).all())
