"""The kernel of an estimator that is a function of a `Sample`."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..inference.analysis import Analysis, Evaluation
from ..inference.kernel import Assumptions, Kernel, Result
from ..models.base import Fitted, Prepared
from ..runtime.padding import AnyArray
from ..runtime.rows import Rows
from ..runtime.safe import detached, ratio
from ..runtime.status import Status, first_failure
from .sample import Sample


class SampleFunction(eqx.Module):
    """An estimator on the toolkit. It fits each of its kernel's models at most once."""

    @abstractmethod
    def __call__(self, sample: Sample, assumptions: Assumptions) -> tuple[Array, Any]:
        """The terms as a vector, and any arrays that the diagnostics need."""

    def footprint(self) -> int:
        """About how many arrays by row it holds at a time, besides those of its models."""
        return 3


class Details(NamedTuple):
    states: dict[Any, Any]  # by model
    statuses: dict[Any, Array]  # likewise
    own: Any  # what the function returned beside its terms


class Composed(Kernel):
    function: SampleFunction
    columns: Mapping[Any, AnyArray]  # padded with copies of the first row
    models: Mapping[Any, Prepared]
    rows: Rows
    # Whether a failed `require` is named as the cause even if a model has failed too.
    requirements_first: bool = eqx.field(static=True, default=False)
    # Whether derivatives hold the units' total weight fixed, as resampling does. That matters only
    # for a term that grows with the sample, such as a sum.
    centred: bool = eqx.field(static=True, default=False)

    def __call__(self, weights: Array, assumptions: Assumptions) -> Result:
        fits: dict[Any, Fitted] = {}

        def fit(name: Any, multiplier: Array | None, given: Mapping[str, Array]) -> Fitted:
            assert name not in fits
            fits[name] = self.models[name].fit(sample._times(multiplier), sample.weights, **given)
            return fits[name]

        if self.centred:
            total = jnp.sum(weights)
            weights = weights * jnp.where(total > 0, ratio(detached(total), total), 1.0)
        sample = Sample(self.columns.__getitem__, self.rows.weights(weights), fit)
        values, own = self.function(sample, assumptions)
        states = {name: fitted._state for name, fitted in fits.items()}
        statuses = {name: first_failure(*fitted._statuses) for name, fitted in fits.items()}
        causes = [*statuses.values(), *sample._statuses]
        if self.requirements_first:
            causes = [*sample._statuses, *statuses.values()]
        status = first_failure(jnp.int32(Status.OK), *causes)
        return Result(values, status, Details(states, statuses, own))

    def warmed(self, details: Details) -> Kernel:
        return replace(
            self, models={k: m.warmed(details.states[k]) for k, m in self.models.items()}
        )

    def footprint(self) -> int:
        rows = max((len(column) for column in self.columns.values()), default=0)
        return rows * self.function.footprint() + sum(m.footprint() for m in self.models.values())


def evaluate(analysis: Analysis) -> Evaluation:
    """The full fit of a `Composed` kernel; a second time if a model needs that for its errors."""
    found, kernel = analysis.evaluate(), analysis.kernel
    assert isinstance(kernel, Composed)
    models = {k: model.refined(found.details.states[k]) for k, model in kernel.models.items()}
    if found.status != Status.OK or all(models[k] is kernel.models[k] for k in models):
        return found
    return replace(analysis, kernel=replace(kernel, models=models)).evaluate()
