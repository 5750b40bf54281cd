"""Rates on the scale of a link, with their sampling errors. For NumPy and JAX arrays alike."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...options import check_choice
from .counts import count_quantile

Link = Literal["logit", "log"]
Sampling = Literal["binomial", "poisson"]

CORRECTION = 0.5  # the events that stand in for none, where a rate must go on the link's scale


def corrected(events: Any) -> Any:
    return events + CORRECTION * (events == 0)


class Rates(eqx.Module):
    """How events are counted, and the scale on which their rates are linearly related.

    Each choice is a number, 1 or 0, so that all of them share a compilation.
    """

    logit: Any
    binomial: Any

    def __init__(self, link: str, sampling: str) -> None:
        check_choice("link", link, ("logit", "log"))
        check_choice("sampling", sampling, ("binomial", "poisson"))
        self.logit = np.asarray(float(link == "logit"))
        self.binomial = np.asarray(float(sampling == "binomial"))

    @property
    def link(self) -> str:
        return "logit" if self.logit else "log"

    @property
    def bounded(self) -> Any:
        """Whether a rate must be below 1."""
        return self.logit + self.binomial > 0

    def forward(self, rate: Any) -> Any:
        odds = rate / (1 - self.logit * rate)
        return odds.__array_namespace__().log(odds)

    def back(self, value: Array) -> Array:
        return 1 / (jnp.exp(-value) + self.logit)

    def log_variance(self, events: Any, time: Any) -> Any:
        """The sampling variance of the log rate."""
        return 1 / events - self.binomial / time

    def estimate(self, events: Any, time: Any, factor: Any = 1.0) -> tuple[Any, Any]:
        """The rate times `factor` on the link's scale, and its sampling variance there."""
        events = corrected(events)
        rate = factor * events / time
        return self.forward(rate), self.log_variance(events, time) / (1 - self.logit * rate) ** 2

    def draw(self, normal: Array, expected: Array, time: Array) -> Array:
        """Random counts with the expected means, one for each standard normal draw."""
        probability = jnp.minimum(self.binomial * expected / jnp.ceil(time), 1.0)
        return count_quantile(normal, expected, probability)
