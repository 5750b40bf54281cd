"""The partial likelihood of Section 4, and its score.

Rows that share a level, an exposure and an ending form a cell. Within a cell the same strata are
possible, and they differ only by an offset in each linear predictor. They fill the cell's slots,
from the outermost stratum inwards; spare slots repeat the last and get no probability. Each
predictor takes the sign that makes `1 / (1 + exp(predictor))` the chance of what was seen: of
being in this slot or an earlier one, of the outcome, and of the censoring.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .observed import CENSORED
from .tiles import Tiles

STRATUM, OUTCOME, CENSORING = range(3)  # the models; the last is absent if no row is censored


class _Cell(NamedTuple):
    slopes: tuple[Array, ...]  # for each model, signed
    odds: Array  # model by slot: the exponentials of the signed offsets
    hidden: Array | None  # 1 if the outcome is censored; None if it is known not to be
    tilt: Array  # what an event multiplies a censored row's odds of staying by


class Model(eqx.Module):
    """From the parameters to each cell's predictors.

    The parameters begin with the first threshold and the logs of the gaps below it.
    """

    thresholds: int = eqx.field(static=True)
    slopes: tuple[tuple[int, int], ...] = eqx.field(static=True)  # where each model's history lies
    signs: Array  # cell by model
    offsets: Array  # cell by model by slot by parameter, signed
    shifts: Array  # added to those: a constant, per factor_effect and per outcome_censoring

    @property
    def levels(self) -> int:
        return self.offsets.shape[2]

    def ordered(self, theta: Array) -> Array:
        """The parameters with the thresholds in place of their gaps."""
        if self.thresholds < 2:
            return theta
        gaps = jnp.exp(theta[1 : self.thresholds])
        below = theta[0] - jnp.sum(np.tri(len(gaps)) * gaps, axis=1)
        return jnp.concatenate([theta[:1], below, theta[self.thresholds :]])

    def by_tile(
        self, theta: Array, tiles: Tiles, weights: Array, assumptions: Array, lean: bool
    ) -> tuple[Array, Array]:
        """Minus the log-likelihood and its gradient, a tile at a time.

        With `lean`, cells with a known outcome, and among them those with a known stratum, get
        shorter code of their own. That runs faster and takes longer to compile.
        """
        cells = self._cells(theta, assumptions)
        ending, exposed, level = np.indices((3, 2, self.levels)).reshape(3, -1)
        known = (ending != CENSORED) & lean
        single = known & (level == exposed * (self.levels - 1))
        hidden = ~known & ((ending != CENSORED) | (len(self.slopes) > CENSORING))
        loss, gradient = jnp.zeros(()), jnp.zeros_like(theta)
        for chosen, slots in ((hidden, self.levels), (known & ~single, self.levels), (single, 1)):
            if not len(some := np.flatnonzero(chosen)):
                continue
            part = _take(cells, some)
            part = part._replace(
                odds=part.odds[..., :slots], hidden=part.hidden if chosen is hidden else None
            )
            losses, sums = lax.map(lambda given: _over_tiles(*given, tiles, weights), (part, some))
            loss, gradient = loss + losses.sum(), gradient + self._chain(sums, some)
        return loss, self._unordered(theta, gradient)

    def at_once(
        self, theta: Array, tiles: Tiles, weights: Array, assumptions: Array
    ) -> tuple[Array, Array]:
        """The same with no loop: slower on many rows, but it has reverse-mode derivatives too."""
        cells = _take(self._cells(theta, assumptions), tiles.cell)
        losses, sums = jax.vmap(_tile)(cells, tiles.designs, weights)
        return losses.sum(), self._unordered(theta, self._chain(sums, tiles.cell))

    def posterior(self, theta: Array, tiles: Tiles, assumptions: Array) -> Array:
        """Flat position by slot: the slot's chance, given all that the row shows."""

        def one(cell: _Cell, designs: tuple[Array, ...]) -> Array:
            parts = _parts(cell, designs)
            return (parts.prior * parts.chance / parts.likelihood).T

        cells = _take(self._cells(theta, assumptions), tiles.cell)
        by_tile = jax.vmap(one)(cells, tiles.designs)
        return by_tile.reshape(-1, self.levels)

    def _cells(self, theta: Array, assumptions: Array) -> _Cell:
        direct, selection = assumptions
        shift = self.shifts[0] + direct * self.shifts[1] + selection * self.shifts[2]
        slopes = tuple(self.signs[:, m, None] * theta[a:b] for m, (a, b) in enumerate(self.slopes))
        hidden = np.repeat(np.arange(3) == CENSORED, 2 * self.levels).astype(float)
        odds = jnp.exp(self.offsets @ self.ordered(theta) + shift)
        return _Cell(slopes, odds, jnp.asarray(hidden), jnp.full(len(odds), jnp.exp(-selection)))

    def _chain(self, sums: tuple[Array, ...], cells: Array | np.ndarray) -> Array:
        """From sums over rows, cell by slot by column, to the gradient in the ordered parameters."""
        totals = jnp.stack([each[..., -1] for each in sums], axis=1)
        gradient = jnp.tensordot(totals, self.offsets[cells, :, : totals.shape[2]], 3)
        for m, (begin, end) in enumerate(self.slopes):
            slopes = jnp.sum(self.signs[cells, m, None, None] * sums[m][..., :-1], axis=(0, 1))
            gradient += jnp.pad(slopes, (begin, len(gradient) - end))
        return gradient

    def _unordered(self, theta: Array, gradient: Array) -> Array:
        return jax.vjp(self.ordered, theta)[1](gradient)[0]


def _take(cells: _Cell, some: Array | np.ndarray) -> _Cell:
    return jax.tree.map(lambda x: x.at[some].get(mode="promise_in_bounds"), cells)


def _over_tiles(
    cell: _Cell, index: Array, tiles: Tiles, weights: Array
) -> tuple[Array, tuple[Array, ...]]:
    def add(tile: Array, so_far: tuple) -> tuple:
        new = _tile(cell, tuple(design[tile] for design in tiles.designs), weights[tile])
        return jax.tree.map(jnp.add, so_far, new)

    sums = tuple(jnp.zeros((cell.odds.shape[1], design.shape[1])) for design in tiles.designs)
    first = (jnp.zeros(weights.shape[1]), sums)
    return lax.fori_loop(tiles.bounds[index], tiles.bounds[index + 1], add, first)


class _Parts(NamedTuple):
    """Slot by row."""

    prior: Array  # of the stratum
    chance: Array  # of the ending, given the stratum
    likelihood: Array  # summed over the slots
    slopes: tuple[Array, ...]  # of the likelihood, in each model's predictors


def _parts(cell: _Cell, designs: tuple[Array, ...]) -> _Parts:
    beyond, event, *rest = (
        jnp.exp(slopes @ design[:-1]) * odds[:, None]
        for slopes, design, odds in zip(cell.slopes, designs, cell.odds, strict=True)
    )
    other = rest[0] if rest else 0.0  # the odds against the censoring that was seen
    within = 1 / (1 + beyond)
    prior = within - jnp.pad(within[:-1], ((1, 0), (0, 0)))
    if cell.hidden is None or not rest:
        chance = 1 / ((1 + event) * (1 + other))
        common = -prior * chance * chance
        slopes = (common * event * (1 + other), common * other * (1 + event))
    else:  # a censored row sums over its outcome
        spared, lost, lost_ill = 1 / (1 + event), 1 / (1 + other), 1 / (1 + other * cell.tilt)
        chance = spared * (lost + cell.hidden * event * lost_ill)
        spread = other * (lost**2 + cell.hidden * event * cell.tilt * lost_ill**2)
        slopes = (
            prior * spared * event * (cell.hidden * lost_ill - chance),
            -prior * spared * spread,
        )
    step = jnp.pad(chance[1:], ((0, 1), (0, 0))) - chance
    likelihood = sum(prior[slot] * chance[slot] for slot in range(len(prior)))
    return _Parts(prior, chance, likelihood, (within * within * beyond * step, *slopes))


def _tile(
    cell: _Cell, designs: tuple[Array, ...], weights: Array
) -> tuple[Array, tuple[Array, ...]]:
    """Each row's loss, and for each model the score's sums, slot by column."""
    parts = _parts(cell, designs)
    share = -weights / parts.likelihood
    sums = tuple((share * s) @ design.T for s, design in zip(parts.slopes, designs, strict=False))
    return -weights * jnp.log(parts.likelihood), sums
