"""Risks over time inside a replicate, and the areas under them."""

from dataclasses import replace
from functools import cached_property

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...runtime.padding import AnyArray, pad
from ...runtime.status import Status, fail_if
from ..base import Fitted, Prepared
from .events import Events
from .product_limit import ProductLimit

_ROUNDING = 1e-13


class PreparedIncidence(Prepared):
    limit: ProductLimit
    group: AnyArray  # by row; -1 for one that takes no part
    reached: AnyArray  # by row, how many of its group's times its follow-up reaches
    lead: AnyArray  # by row, from its exit to the first of those times that is not before it
    elapsed: AnyArray  # group by time, since the curves began
    known: AnyArray  # group by time, whether follow-up reaches it in the full fit
    order: AnyArray  # the times as the user listed them
    grouped: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, events: Events, at: np.ndarray, order: np.ndarray | None = None
    ) -> "PreparedIncidence":
        """`at` is group by time, in increasing order."""
        reached, lead = np.zeros(len(events.time), np.int32), np.zeros(len(events.time))
        for rows, times in zip(events.members, at, strict=True):
            exits = events.time[rows]
            reached[rows] = np.searchsorted(times, exits, side="right")
            lead[rows] = times.take(np.searchsorted(times, exits), mode="clip") - exits
        return cls(
            limit=events.product_limit(at),
            group=pad(events.group.astype(np.int32), fill=-1),
            reached=pad(reached),
            lead=pad(lead),
            elapsed=np.maximum(at - events.origin, 0),
            known=at <= events.last[:, None],
            order=np.arange(at.shape[1]) if order is None else order,
            grouped=events.group_name is not None,
        )

    def fit(self, weights: Array, present: Array, **given: Array) -> "FittedIncidence":
        return FittedIncidence(self, jnp.where(self.group >= 0, weights, 0.0))

    def refined(self, state: np.ndarray) -> "PreparedIncidence":
        """Follow-up ends with the last row that has a weight, which only the full fit shows."""
        reached, rows = np.zeros(len(self.known), int), state > 0
        np.maximum.at(reached, self.group[rows], self.reached[rows])
        known = np.arange(self.known.shape[1]) < reached[:, None]
        return self if np.array_equal(known, self.known) else replace(self, known=known)

    def footprint(self) -> int:
        return self.limit.footprint() + 2 * len(self.group) + self.limit.shape[0] * self.known.size


class FittedIncidence(Fitted):
    """The attributes that `Incidence` describes. The private ones have the cause first."""

    def __init__(self, model: PreparedIncidence, weights: Array) -> None:
        self._model, self._weights, self._state = model, weights, weights
        self._risk, total = model.limit.risks(weights, model.limit.shape[0] - 1)
        self._statuses = [
            fail_if(~jnp.isfinite(total), Status.NOT_FINITE),
            fail_if(weights < 0, Status.OUT_OF_RANGE),
            fail_if(total <= 0, Status.EMPTY_GROUP),
        ]

    @cached_property
    def risk(self) -> Array:
        return self._shown(self._risk.swapaxes(0, 1))

    @cached_property
    def survival(self) -> Array:
        left = 1 - self._risk.sum(axis=0)
        return self._shown(jnp.where(left < _ROUNDING, 0.0, left))

    @cached_property
    def time_lost(self) -> Array:
        return self._shown(self._areas.swapaxes(0, 1))

    @cached_property
    def time_event_free(self) -> Array:
        return self._shown(self._model.elapsed - self._areas.sum(axis=0))

    @cached_property
    def follow_up(self) -> tuple[Array, Array]:
        """As `ProductLimit.follow_up` gives it, for diagnostics."""
        limit = self._model.limit
        return limit.follow_up(limit.steps(lax.stop_gradient(self._weights)))

    @cached_property
    def _areas(self) -> Array:
        model = self._model
        return model.limit.areas(self._weights, model.lead, jnp.diff(model.elapsed))

    def _shown(self, values: Array) -> Array:
        """From group first and sorted times last, to what the user asked for."""
        model = self._model
        known = jnp.expand_dims(model.known, tuple(range(1, values.ndim - 1)))
        values = jnp.where(known, values, jnp.nan)[..., model.order]
        return values if model.grouped else values[0]
