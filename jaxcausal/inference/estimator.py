"""`Fit.estimator`: a kernel as users see it."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..numerics.status import Status
from ..options import nearest
from .kernel import Kernel


class Estimator(eqx.Module):
    """`estimator(weights, assumptions) -> (estimates, status)`, a pure JAX function.

    `weights` has one entry for each of `fit.units`; all ones give the fit. `assumptions` is a
    dict of any sensitivity parameters to change. `estimates` is a dict by term, NaN unless
    `status` is `Status.OK`. Nothing raises on account of the numbers.

    Apply `jit`, `grad` and `vmap` to it inside `with jax.enable_x64():`.
    """

    _kernel: Kernel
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
        with jax.enable_x64():
            weights = jnp.asarray(weights, jnp.float64)
            if weights.shape != (self._units,):
                raise ValueError(
                    f"weights needs one entry for each of the {self._units} units; got shape "
                    f"{weights.shape}. For several sets of weights use jax.vmap."
                )
            values = {k: jnp.asarray(v, jnp.float64) for k, v in (self._defaults | given).items()}
            estimates, status = _call(self._kernel, self._counts, weights, values)
        return dict(zip(self._names, estimates, strict=True)), status

    # Hashed by identity, as a function is, so that jax.jit takes it directly.
    __hash__ = object.__hash__
    __eq__ = object.__eq__  # type: ignore[assignment]


@eqx.filter_jit
def _call(
    kernel: Kernel, counts: Array, weights: Array, assumptions: dict[str, Array]
) -> tuple[tuple[Array, ...], Array]:
    padded = jnp.pad(weights, (0, len(counts) - len(weights)))
    values, status, _ = kernel(counts * padded, assumptions)
    return jnp.unstack(values * jnp.where(status == Status.OK, 1.0, jnp.nan)), status
