"""Bootstrap weights: how often each unit is drawn, so that every replicate has the same shapes.

A resampler is a module that maps a random key to one weight per (padded) unit.
"""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...runtime.devices import on_cpu
from ...runtime.padding import AnyArray, bucket, pad

Resampler = Callable[[Array], Array]

_LISTED_UP_TO = 64  # members per unit beyond which binomial splitting beats drawing one by one
_LONG_LIST = 1024  # a CPU tallies this many picks faster one replicate at a time, in its cache


def seed_words(seed: int) -> np.ndarray:
    """A seed as the two words of a threefry key, which the host can pass to any device."""
    return np.array([seed >> 32 & 0xFFFFFFFF, seed & 0xFFFFFFFF], np.uint32)


def key_for(words: Array, index: Array) -> Array:
    """The key of one replicate or simulated trial: a function of the seed and its index alone."""
    return jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), index)


def _random_words(key: Array, count: int) -> Array:
    """SplitMix64 (Steele, Lea and Flood 2014), from a state that the key draws.

    On a CPU it is several times as fast as threefry, which would be most of a small replicate.
    """
    steps = jnp.arange(count, dtype=jnp.uint64) * np.uint64(0x9E3779B97F4A7C15)
    words = jax.random.bits(key, (), jnp.uint64) + steps
    words = (words ^ (words >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> 27)) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> 31)


class Listed(eqx.Module):
    """The ordinary bootstrap: each place in a list of members draws one from its own stratum."""

    first: AnyArray  # for each place, where its stratum begins in the list
    span: AnyArray  # and how many members that has; 0 for padding
    unit: AnyArray  # for each member, its unit; None where that is its place
    size: int = eqx.field(static=True)

    def __call__(self, key: Array) -> Array:
        # Each half of a random word picks one member, by multiplying and shifting.
        words = _random_words(key, len(self.span) // 2)
        halves = lax.bitcast_convert_type(words, jnp.uint32).ravel().astype(jnp.uint64)
        picks = self.first + ((halves * self.span.astype(jnp.uint64)) >> 32).astype(jnp.int32)
        units = picks if self.unit is None else self.unit.at[picks].get(mode="promise_in_bounds")

        def tally(units: Array, drawn: Array) -> Array:
            return jnp.zeros(self.size).at[units].add(drawn, mode="promise_in_bounds")

        in_turn = on_cpu() and len(units) >= _LONG_LIST
        drawn = (self.span > 0).astype(float)
        return (jax.custom_batching.sequential_vmap(tally) if in_turn else tally)(units, drawn)

    def counted_into(self, cells: np.ndarray, size: int) -> "Listed":
        """The same resamples, summed in a table of `size` cells. `cells` has each unit's own."""
        cells = cells.astype(np.int32)
        return replace(self, unit=cells if self.unit is None else cells[self.unit], size=size)


class Split(eqx.Module):
    """The same distribution for large counts: halve each stratum by binomial draws."""

    order: AnyArray  # the units, sorted by stratum
    below: AnyArray  # the members ahead of each place in that order, and then all of them
    first: AnyArray  # for each place, where its stratum begins
    last: AnyArray  # and where the next one does

    def __call__(self, key: Array) -> Array:
        place = jnp.arange(len(self.order))

        def halve(depth: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            first, last, drawn = carry
            middle = (first + last + 1) // 2
            members = jnp.maximum(self.below[last] - self.below[first], 1)
            probability = (self.below[middle] - self.below[first]) / members
            left = jax.random.binomial(jax.random.fold_in(key, depth), drawn, probability)[first]
            return (
                jnp.where(place < middle, first, middle),
                jnp.where(place < middle, middle, last),
                jnp.where(place < middle, left, drawn - left),
            )

        whole = (self.first, self.last, self.below[self.last] - self.below[self.first])
        drawn = lax.fori_loop(0, len(self.order).bit_length(), halve, whole)[2]
        return jnp.zeros(len(self.order)).at[self.order].set(drawn)


class Dirichlet(eqx.Module):
    """The Bayesian bootstrap: continuous weights that keep each stratum's total."""

    counts: AnyArray
    strata: AnyArray
    single: bool = eqx.field(static=True)  # no count exceeds 1, so exponentials will do

    def __call__(self, key: Array) -> Array:
        if self.single:
            raw = jax.random.exponential(key, self.counts.shape) * self.counts
        else:
            raw = jax.random.gamma(key, jnp.maximum(self.counts, 1)) * (self.counts > 0)
        drawn, wanted = (jax.ops.segment_sum(x, self.strata, len(x)) for x in (raw, self.counts))
        return raw * (wanted / jnp.where(drawn > 0, drawn, 1.0))[self.strata]


class Poisson(eqx.Module):
    """Independent Poisson counts around the observed ones, or their gamma posteriors."""

    counts: AnyArray
    bayesian: bool = eqx.field(static=True)

    def __call__(self, key: Array) -> Array:
        if self.bayesian:
            return jax.random.gamma(key, jnp.where(self.counts > 0, self.counts, 1)) * (
                self.counts > 0
            )
        # jax.random.poisson works in float32, which distorts large counts; this limit does not.
        trials = jnp.ceil(self.counts + 1) * 2.0**20
        return jax.random.binomial(key, trials, self.counts / trials)


def multinomial(counts: np.ndarray, strata: np.ndarray) -> Resampler:
    """Draw each stratum's members with replacement. A unit has `counts` members."""
    order = np.argsort(strata, kind="stable").astype(np.int32)
    if counts.sum() > _LISTED_UP_TO * len(counts):
        first, last = _runs(strata[order])
        return Split(order, np.append(0, np.cumsum(counts[order])), first, last)
    members = np.repeat(order, counts[order].astype(int))
    first, last = _runs(strata[members])
    places = bucket(len(members))
    in_order = np.array_equal(members, np.arange(len(members)))
    unit = None if in_order else pad(members, places)
    return Listed(pad(first, places), pad(last - first, places), unit, len(counts))


def _runs(ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each place of a sorted array, where its run of equal values begins and ends."""
    first, last = (np.searchsorted(ordered, ordered, side) for side in ("left", "right"))
    return first.astype(np.int32), last.astype(np.int32)
