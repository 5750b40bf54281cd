"""Newton's method with a line search, for a minimum or for a root."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from .iteration import IterativeSolver, OptStep
from .line_search import DescentState, LineSearch, Quadratic


@dataclass(frozen=True)
class DampedNewton(IterativeSolver):
    """`fun(params, *args)` gives the local model, so a method may write out its own derivatives.

    A minimum may lie at infinity. The last model's full step is left for the caller to take.

    Nocedal and Wright (2006), Numerical Optimization, sections 3.4 and 11.2.
    """

    fun: Callable[..., Quadratic]
    line_search: LineSearch
    aux: Any = None  # what the state holds for the models' `aux` until a point is accepted

    def init_state(self, params: Array, *args: Any) -> DescentState:
        return DescentState.first(jnp.eye(len(params)), self.aux, self.line_search.init_memory())

    def update(self, params: Array, state: DescentState, *args: Any) -> OptStep:
        trial = params + state.stepsize * state.model.direction
        model = self.fun(trial, *args)
        return self.line_search(state, model).applied(params, state, trial, model)
