"""Which terms have no finite estimate, and whether an odds ratio is then 0, infinite or neither."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...runtime.padding import AnyArray
from .data import EVENT
from .layout import Parameters
from .likelihood import OUTCOME
from .loss import FLAT_ABOVE
from .search import Maximum, variances

# On the way to infinity a variance is about the inverse of the decrement, so a search ends far
# above this. A variance between FLAT_ABOVE and this belongs to a finite maximum.
_INFINITE_ABOVE = 1e6
_CERTAIN_ABOVE = 10.0  # the size of log odds that have run off, and are not merely undetermined


class OddsRatios(NamedTuple):
    """The odds ratios and what they compare, as contrasts of the parameters."""

    axes: AnyArray  # the log odds ratios
    terms: AnyArray  # term by odds ratio: whether the term is that ratio or its log
    odds: AnyArray  # movable stratum by exposure: the log odds of the event
    gaps: AnyArray  # movable stratum: the log of the gap between its thresholds, if it has two

    @classmethod
    def of(cls, layout: Parameters) -> "OddsRatios":
        observed, unit = layout.observed, np.eye(len(layout.names))
        axes = unit[layout.effects]
        odds = layout.offsets(OUTCOME)[:, observed.movable].swapaxes(0, 1) + event_history(layout)
        place = np.array(observed.movable) - observed.strata.start
        gaps = unit[place] * ((place > 0) & (place < layout.thresholds))[:, None]
        return cls(axes, np.vstack([np.eye(len(axes)), axes.T]) > 0, odds, gaps)

    def places(self, number: int) -> list[int]:
        """Where an odds ratio and its log are among the terms."""
        return np.flatnonzero(self.terms[:, number]).tolist()

    def empty(self, at: Maximum) -> Array:
        """Which movable strata have a share of 0."""
        return variances(self.gaps, at) > FLAT_ABOVE

    def logs(self, at: Maximum) -> Array:
        """The log odds ratios, as the limits that the parameters stand for.

        One with no finite estimate is infinite if, in a stratum with members, the odds of the
        event run off under one exposure alone, or in opposite ways. Otherwise it is 0 / 0: NaN.
        """
        limits, logs = limiting_odds(self.odds, at), self.axes @ at.theta
        signs = limits[:, 1] - limits[:, 0]
        signs = jnp.where(jnp.isnan(signs) | self.empty(at), 0.0, signs)
        signs = self.axes @ (signs @ (self.odds[:, 1] - self.odds[:, 0]))
        infinite = jnp.where(signs * logs > 1, logs * jnp.inf, jnp.nan)
        return jnp.where(variances(self.axes, at) < _INFINITE_ABOVE, logs, infinite)

    def by_term(self, logs: Array, others: Array | float) -> Array:
        """A value for each term: that in `logs` for an odds ratio or its log, else `others`."""
        return jnp.where(self.terms.any(axis=1), logs[self.terms.argmax(axis=1)], others)


def event_history(layout: Parameters) -> np.ndarray:
    """The history's part of the event's log odds, by parameter, at the events' mean history.

    There the odds stay finite even if a column of the history separates.
    """
    events = layout.observed.counts * (layout.observed.ending == EVENT)
    return events @ layout.points / events.sum() @ layout.slopes[OUTCOME, :-1]


def limiting_odds(contrasts: Array, at: Maximum) -> Array:
    """For log odds: 0 if finite, their sign if they run off, and NaN if they are undetermined."""
    odds = contrasts @ at.theta
    limits = jnp.where(jnp.abs(odds) > _CERTAIN_ABOVE, jnp.sign(odds), jnp.nan)
    return jnp.where(variances(contrasts, at) < _INFINITE_ABOVE, 0.0, limits)


def separated(spread: Array) -> Array:
    """Which coefficients have no finite estimate, given their variances in whitened units."""
    return ~(spread < FLAT_ABOVE) & ~jnp.all(spread < _INFINITE_ABOVE)
