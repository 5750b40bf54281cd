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

    def counts_rows(self, longer: Frozen, size: int, errors: np.ndarray) -> bool:
        """Whether a weight of 2 acts as two copies of a row, and a weight of 0 as none.

        `longer` is the same function traced for `size` rows, more than this one's.
        """
        rows = np.flatnonzero(self.inputs.weights)
        tags = np.cos(np.arange(self.size) ** 2.0)
        # Each row is left out of one of the two samples, whose other rows count once or twice.
        for half in np.array_split(np.random.default_rng(0).permutation(rows), 2):
            copies = np.sort(np.concatenate([half, half[::2]]))
            counts = np.bincount(copies, minlength=self.size)
            weighted = self.inputs._replace(weights=self.inputs.weights * counts)
            copies, real = np.resize(copies, size), np.arange(size) < len(copies)

            def copied(value: Any, shape: Any, copies: np.ndarray = copies) -> np.ndarray:
                for axis, (old, new) in enumerate(zip(value.shape, shape.shape, strict=True)):
                    value = value if old == new else value.take(copies, axis)
                return value

            repeated = jax.tree.map(copied, self.inputs, longer.examples[0])
            repeated = repeated._replace(weights=repeated.weights * real)
            one, _ = _with_slopes(self.traced, weighted, self.used, tags)
            other = _summary(longer, repeated, [used[copies] for used in self.used], tags[copies])
            if not _agree(one, other, errors):
                return False
        return True

    def dependence(self) -> Inputs:
        """Like the inputs: whether the terms, or what models are given, move with each entry."""
        tags = np.cos(np.arange(self.size) ** 2.0)
        slopes = _with_slopes(self.traced, self.inputs, self.used, tags)[1]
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
            return 0.2 * value * (1 - value) if probabilities else 0.05 * value

        inputs = self.inputs
        moved = (
            inputs.weights * rng.uniform(-0.9, 0.9, self.size),
            jax.tree.map(change, inputs.results),
        )
        tags = np.cos(np.arange(self.size) ** 2.0)
        values, slopes = map(np.asarray, _along(self.traced, inputs, self.used, tags, moved))
        # The trapezoid rule misses a continuous function's rise only by as much as its slope turns.
        step = 2 / (_POINTS - 1)
        missed = np.abs(np.diff(values, axis=0) - step * (slopes[1:] + slopes[:-1]) / 2)
        allowed = 2 * step * np.abs(np.diff(slopes, axis=0)).max(axis=0)
        return bool((missed > allowed + 1e-9 * np.abs(values).max(axis=0)).any())


def _digest(traced: Frozen, inputs: Inputs, used: list[Array], tags: Array) -> Array:
    """The terms; and for all that a model is given, sums that stand for it."""
    outputs: Outputs = traced(inputs)
    parts = [outputs.values]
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
