"""Finding jumps in a row's equations, which derivatives cannot see."""

import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...runtime.compiling import quick_jit

_BRANCHES = re.compile(r"= (gt|ge|lt|le|sign|floor|ceil|round|rem|argmax|argmin|max|min|abs)\b")
_SLACK = 4.0  # how much steeper a continuous function may be between the points than at them

RowFunction = Callable[[Array, list[Any], Any], Any]


def jumping_rows(
    function: RowFunction,
    likelihood: bool,
    root: np.ndarray,
    covariance: np.ndarray,
    table: list[Any],
    assumptions: Any,
) -> np.ndarray:
    """The rows whose equations jump within about a standard error of `root`.

    `function(theta, cells, assumptions)` gives a row's equations, or its log-likelihood.
    """
    program = jax.make_jaxpr(function)(root, [column[0] for column in table], assumptions)
    if not _BRANCHES.search(str(program)):
        return np.zeros(len(table[0]), bool)
    with np.errstate(all="ignore"):
        mix = np.cos(np.arange(len(root)) ** 2) / np.sqrt(np.diag(covariance))
        mix = np.where(np.isfinite(mix), mix, 0.0)
        step = covariance @ mix / np.sqrt(mix @ covariance @ mix)
    return np.asarray(_outrun_slopes(function, likelihood, root, step, table, assumptions))


@quick_jit
def _outrun_slopes(
    function: RowFunction, likelihood: bool, root: Array, step: Array, table: list, given: Any
) -> Array:
    def row(cells: list[Array]) -> Array:
        def equations(t: Array) -> Array:
            chosen = jax.grad(function) if likelihood else function
            return jnp.concatenate(jax.tree.leaves(chosen(root + t * step, cells, given)))

        places = jnp.array([-1.0, 0.0, 1.0])
        values, slopes = jax.vmap(lambda t: jax.jvp(equations, (t,), (1.0,)))(places)
        allowed = _SLACK * jnp.abs(slopes).max(axis=0) + 1e-9 * jnp.abs(values).max(axis=0)
        return (jnp.abs(jnp.diff(values, axis=0)) > allowed + 1e-14).any()

    return jax.vmap(row)(table)
