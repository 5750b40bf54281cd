"""`Fit.estimator`: a kernel as users see it."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..options import nearest
from ..runtime.precision import in_float64
from ..runtime.status import Status
from .kernel import Kernel
from .names import name_dict


class Estimator(eqx.Module):
    """`estimator(weights, assumptions) -> (estimates, status)`, a pure JAX function.

    `weights` has one entry for each of `fit.units`; all ones give the fit. `assumptions` is a
    dict of any sensitivity parameters to change. `estimates` is a dict by term, NaN unless
    `status` is `Status.OK`. Nothing raises on account of the numbers.

    It always computes in float64. Under your own `jit`, `grad` or `vmap`, its inputs and outputs
    have JAX's precision, which is float32 outside `with jax.enable_x64():`.
    """

    _kernel: Kernel
    _opened: Kernel  # the same, but reading the assumptions in `_threats` too
    _threats: tuple[str, ...] = eqx.field(static=True)
    _counts: Array
    _defaults: dict[str, Array]
    _units: int = eqx.field(static=True)
    _names: tuple[str, ...] = eqx.field(static=True)

    def __call__(
        self, weights: ArrayLike, assumptions: Mapping[str, ArrayLike] | None = None
    ) -> tuple[dict[str, Array], Array]:
        given = dict(assumptions or {})
        for name in given.keys() - self._defaults.keys():
            raise ValueError(f"There is no assumption {name!r}. {nearest(name, self._defaults)}")
        if jnp.shape(jnp.asarray(weights)) != (self._units,):
            raise ValueError(
                f"weights needs one entry for each of the {self._units} units; got shape "
                f"{jnp.shape(jnp.asarray(weights))}. For several sets of weights use jax.vmap."
            )
        if self._counts.dtype != jnp.float64:
            raise TypeError(
                "As an argument of a transformed function, the estimator's data were rounded to "
                "float32. Close over the estimator, or work inside `with jax.enable_x64():`."
            )

        def flat(weights: ArrayLike, *values: ArrayLike) -> list[Array]:
            changed = self._defaults | dict(zip(given, values, strict=True))
            assumed = {name: jnp.asarray(value, jnp.float64) for name, value in changed.items()}
            kernel = self._opened if given.keys() & self._threats else self._kernel
            return _call(kernel, self._counts, jnp.asarray(weights, jnp.float64), assumed)

        if jax.enable_x64.value or not _being_transformed(weights, given):
            with jax.enable_x64():
                *estimates, status = flat(weights, *given.values())
        else:
            *estimates, status = in_float64(
                lambda *args: [output.astype(jnp.float32) for output in flat(*args)],
                *(jnp.asarray(arg, jnp.float32) for arg in (weights, *given.values())),
            )
        return name_dict(dict(zip(self._names, estimates, strict=True))), status.astype(jnp.int32)

    # Hashed by identity, as a function is, so that jax.jit takes it directly.
    __hash__ = object.__hash__
    __eq__ = object.__eq__  # type: ignore[assignment]


def _being_transformed(*inputs: object) -> bool:
    # Under jit even a new array is a tracer, whatever the inputs are.
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((inputs, jnp.zeros(1))))


@eqx.filter_jit
def _call(
    kernel: Kernel, counts: Array, weights: Array, assumptions: dict[str, Array]
) -> list[Array]:
    padded = jnp.pad(weights, (0, len(counts) - len(weights)))
    values, status, _ = kernel(counts * padded, assumptions)
    return [*jnp.unstack(values * jnp.where(status == Status.OK, 1.0, jnp.nan)), status]
