"""A user's function, traced once with its models left out.

The results of its fits are inputs of the traced program, and what it gives to them are outputs.
So one small trace serves the full fit and the warm replicates, cannot go stale when a global
changes, and can be tried on other rows and weights without refitting anything.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import DataError
from ..inference.kernel import Assumptions
from ..models.base import Bound
from ..models.own import RESULT
from ..options import nearest
from ..runtime.frozen import Frozen
from ..runtime.status import Status, first_failure
from ..runtime.user_code import explained
from .kernel import SampleFunction
from .sample import Sample

_ABSENT = {
    "at": "Give the model settings to predict under, as in at=[{'treated': 0}, {'treated': 1}].",
    "probability": "That needs a binary, multinomial or ordinal outcome in the formula.",
}


class Inputs(NamedTuple):
    columns: list[Any]
    weights: Any
    assumptions: dict[str, Any]
    results: list[dict[str, Any]]  # of each fit, the attributes that the function reads


class Given(NamedTuple):
    """The arguments of one call of `Sample.fit`."""

    weights: Any
    keywords: dict[str, Any]


class Outputs(NamedTuple):
    values: Any
    status: Any
    given: list[Given]


@dataclass
class FitCall:
    """One call of `Sample.fit`, with shapes in the place of arrays."""

    model: str
    given: Given
    read: dict[str, Any] = field(default_factory=dict)


@dataclass
class Outline:
    """What a function reads and fits, and the shapes of its terms."""

    columns: dict[Any, tuple[int, ...]] = field(default_factory=dict)
    calls: list[FitCall] = field(default_factory=list)
    terms: dict[str, tuple[int, ...]] = field(default_factory=dict)


class _Result:
    """Stands in for a model's result while the function is traced."""

    def __init__(self, model: str, shapes: Mapping[str, Any], read: Callable[[str], Any]) -> None:
        self._model, self._shapes, self._read = model, shapes, read

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._shapes:
            hint = _ABSENT.get(name) or nearest(name, self._shapes)
            raise AttributeError(f"The result of the model {self._model!r} has no {name!r}. {hint}")
        return self._read(name)


class _LabelError(DataError):
    pass


class _Watched(np.ndarray):
    """A column that objects to being compared with text. JAX's arrays would just say False."""

    def _checked(self, other: Any) -> np.ndarray:
        if isinstance(other, str):
            raise _LabelError(
                f"The function compares a column with {other!r}, but it sees columns as numbers: "
                "two levels are 0 and 1, in the order of levels=. Compare it with one of those."
            )
        return np.asarray(self)

    def __eq__(self, other: Any) -> Any:
        return jnp.equal(self._checked(other), other)

    def __ne__(self, other: Any) -> Any:
        return jnp.not_equal(self._checked(other), other)


def trace(
    function: Callable[..., Any],
    models: Mapping[str, Bound],
    shape_of: Callable[[Any], tuple[int, ...]],
    size: int,
    assumptions: Mapping[str, Any],
) -> tuple[Outline, Frozen]:
    """The function for rows padded to `size`, as a map from `Inputs` to `Outputs`.

    `shape_of` gives the shape of one row of a column.
    """
    outline = Outline()

    def zeros(shapes: Any) -> Any:
        return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)

    def run(inputs: Inputs, discover: bool, watch: bool = False) -> Outputs:
        given: list[Given] = []

        def column(name: Any) -> Any:
            if watch:
                return np.ones((size, *outline.columns[name])).view(_Watched)
            if not discover:
                return inputs.columns[list(outline.columns).index(name)]
            shape = shape_of(name)
            return jnp.zeros((size, *outline.columns.setdefault(name, shape)))

        def fit(name: str, weights: Array | None, keywords: dict[str, Array]) -> Any:
            if not isinstance(name, str) or name not in models:
                raise ValueError(f"There is no model {name!r} in models=. {nearest(name, models)}")
            number = len(given)
            given.append(Given(weights, keywords))
            shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), given[-1])
            outputs = models[name].outputs(size, shapes.keywords)
            if discover:
                outline.calls.append(FitCall(name, shapes))

            def read(key: str) -> Any:
                if discover:
                    return zeros(outline.calls[number].read.setdefault(key, outputs[key]))
                return inputs.results[number][key]

            return read(RESULT) if RESULT in outputs else _Result(name, outputs, read)

        sample = Sample(column, inputs.weights, fit)
        terms = function(sample, **inputs.assumptions)
        if not isinstance(terms, Mapping) or not terms:
            raise TypeError("The function must return a dict of terms, as in {'mean': s.mean(y)}.")
        arrays = {str(name): jnp.asarray(value, float) for name, value in terms.items()}
        outline.terms = {name: value.shape for name, value in arrays.items()}
        values = jnp.concatenate([value.ravel() for value in arrays.values()])
        return Outputs(values, first_failure(jnp.int32(Status.OK), *sample._statuses), given)

    weights = jax.ShapeDtypeStruct((size,), float)
    with explained("The function", function):
        try:
            jax.eval_shape(lambda x: run(x, True), Inputs([], weights, dict(assumptions), []))
            columns = [
                jax.ShapeDtypeStruct((size, *row), float) for row in outline.columns.values()
            ]
            inputs = Inputs(columns, weights, dict(assumptions), [c.read for c in outline.calls])
            try:
                with np.errstate(all="ignore"):
                    jax.eval_shape(lambda x: run(x, False, watch=True), inputs)
            except _LabelError as error:
                raise DataError(str(error)) from None
            except Exception:  # it uses more of JAX's arrays than NumPy's have
                pass
            return outline, Frozen(lambda x: run(x, False), inputs)
        except jax.errors.UnexpectedTracerError:
            raise TypeError(
                "s.fit and s.require cannot be called inside jax.vmap, jax.jit or a jax.lax loop. "
                "Use a Python loop."
            ) from None


class Program(SampleFunction):
    """Runs a traced function, and fits each model when the program first needs its result.

    The kernel's columns and models are numbered as in the `Outline`. The details are the
    program's `Inputs.results` and `Outputs.given`.
    """

    traced: Frozen = eqx.field(static=True)
    columns: int = eqx.field(static=True)
    reads: tuple[tuple[str, ...], ...] = eqx.field(static=True)  # by fit
    sizes: tuple[int, ...] = eqx.field(static=True)  # by fit, how many arrays those are

    @classmethod
    def of(cls, outline: Outline, traced: Frozen) -> "Program":
        reads = tuple(tuple(sorted(call.read)) for call in outline.calls)
        sizes = tuple(len(jax.tree.leaves(call.read)) for call in outline.calls)
        return cls(traced, len(outline.columns), reads, sizes)

    def __call__(self, sample: Sample, assumptions: Assumptions) -> tuple[Array, Any]:
        columns = [sample[number] for number in range(self.columns)]
        leaves = jax.tree.leaves((columns, sample.weights, dict(assumptions)))
        run = self.traced.begin(leaves, len(sample.weights))
        results = []
        for number, keys in enumerate(self.reads):
            weights, keywords = run.evaluate(run.outputs.given[number])
            fitted = sample._fit(number, weights, keywords)
            results.append({key: getattr(fitted, key) for key in keys})
            run.supply(jax.tree.leaves(results[-1]))
        outputs = run.evaluate(run.outputs)
        sample._statuses.append(outputs.status)
        return outputs.values, results

    def footprint(self) -> int:
        return 3 + sum(self.sizes)


def call_names(calls: Sequence[FitCall]) -> list[str]:
    """A name for each fit: its model's, with a number from 0 if that is fitted more than once."""
    models = np.array([call.model for call in calls], object)
    return [
        f"{name}[{np.sum(models[:place] == name)}]" if np.sum(models == name) > 1 else name
        for place, name in enumerate(models)
    ]
