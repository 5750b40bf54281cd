"""The contract between a method and the inference around it."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

Assumptions = Mapping[str, Array]


class Result(NamedTuple):
    values: Array  # one for each term
    status: Array
    details: Any = None  # arrays for diagnostics and warm starts; bootstraps never compute them


class Kernel(eqx.Module):
    """An estimator as a pure function of its units' weights and its sensitivity parameters.

    Data are array fields, padded with `numerics.shapes.pad`. Whatever is not an array is static
    and costs a compilation when it changes, so names and the true number of rows stay out.
    """

    @abstractmethod
    def __call__(self, weights: Array, assumptions: Assumptions) -> Result:
        """`weights` says how often each unit counts. It is padded to its bucket with zeros."""

    def warmed(self, details: Any) -> "Kernel":
        """The same function, set to start its solvers from the full fit that gave `details`."""
        return self

    def covariance(self, result: Result, weights: Array, assumptions: Assumptions) -> Array | None:
        """The terms' covariance, where it is not to come from the influence values.

        A vector is read as the sandwich variances, reached by a cheaper road.
        """
        return None

    def footprint(self) -> int:
        """About how many numbers one replicate holds at a time. It sizes the chunks."""
        return sum(leaf.size for leaf in jax.tree.leaves(self) if eqx.is_array(leaf))


class Transformed(Kernel):
    """A function of another kernel's terms."""

    inner: Kernel
    function: Callable[[Array], Array] = eqx.field(static=True)

    def __call__(self, weights: Array, assumptions: Assumptions) -> Result:
        inner = self.inner(weights, assumptions)
        return Result(self.function(inner.values), inner.status, inner)

    def warmed(self, details: Result) -> Kernel:
        return Transformed(self.inner.warmed(details.details), self.function)

    def covariance(self, result: Result, weights: Array, assumptions: Assumptions) -> Array | None:
        covariance = self.inner.covariance(result.details, weights, assumptions)
        if covariance is None or covariance.ndim == 1:
            return None
        slopes = jax.jacfwd(self.function)(result.details.values)
        # A term with no variance spoils only the new terms that depend on it.
        known = jnp.isfinite(jnp.diag(covariance))
        spoilt = jnp.where(jnp.any((slopes != 0) & ~known, axis=1), jnp.nan, 0.0)
        covariance = jnp.where(known & known[:, None], covariance, 0.0)
        return slopes @ covariance @ slopes.T + spoilt + spoilt[:, None]

    def footprint(self) -> int:
        return self.inner.footprint()
