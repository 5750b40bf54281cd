"""`Fit.estimator`: a kernel as users see it."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..options import nearest
from ..runtime.precision import in_float64
from ..runtime.programs import Program, kept, split
from ..runtime.settings import own_settings, promotes_as_usual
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

        kernel = self._opened if given.keys() & self._threats else self._kernel

        def prepared(weights: ArrayLike, *values: ArrayLike) -> tuple[Program, list[Array]]:
            changed = self._defaults | dict(zip(given, values, strict=True))
            assumed = {name: jnp.asarray(value, jnp.float64) for name, value in changed.items()}
            return _program(kernel, self._counts, jnp.asarray(weights, jnp.float64), assumed)

        def flat(*args: ArrayLike) -> list[Array]:
            program, arrays = prepared(*args)
            return (program.transformable if _being_transformed(arrays) else program.jitted)(arrays)

        args, own = (weights, *given.values()), jnp.result_type(float)
        usual = own == jnp.float64 and promotes_as_usual()
        with own_settings():
            # The caller's transformations finish their work later, under the caller's settings.
            direct = not _being_transformed(args) or _has_tracer(self)
            direct = direct or (usual and prepared(*args)[0].safe)
            if direct:
                *estimates, status = flat(*args)
        if not direct:
            *estimates, status = in_float64(
                lambda *args: [output.astype(own) for output in flat(*args)],
                *(jnp.asarray(arg, own) for arg in args),
            )
        return name_dict(dict(zip(self._names, estimates, strict=True))), status.astype(jnp.int32)

    # Hashed by identity, as a function is, so that jax.jit takes it directly.
    __hash__ = object.__hash__
    __eq__ = object.__eq__  # type: ignore[assignment]


def _has_tracer(tree: object) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def _being_transformed(inputs: object) -> bool:
    # Under jit even a new array is a tracer, whatever the inputs are.
    return _has_tracer((inputs, jnp.zeros(1)))


def _program(*arguments: object) -> tuple[Program, list[Array]]:
    """`_call` as a function of its arguments' arrays, and those."""
    arrays, static = split(arguments)

    def estimator(arrays: list[Array]) -> list[Array]:
        return _call(*static.filled(arrays))

    return kept(_call, static, estimator, arrays), arrays


def _call(
    kernel: Kernel, counts: Array, weights: Array, assumptions: dict[str, Array]
) -> list[Array]:
    padded = jnp.pad(weights, (0, len(counts) - len(weights)))
    values, status, _ = kernel(counts * padded, assumptions)
    return [*jnp.unstack(values * jnp.where(status == Status.OK, 1.0, jnp.nan)), status]
