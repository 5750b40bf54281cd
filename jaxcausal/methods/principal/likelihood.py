"""The partial likelihood of Section 4, and its score.

Rows that share a level, an exposure and an ending form a cell. Within a cell the same strata are
possible, and they differ only by an offset in each linear predictor. They fill the cell's slots,
from the outermost stratum inwards; spare slots repeat the last and get no probability. Each
predictor takes the sign that makes `1 / (1 + exp(predictor))` the probability of what was seen: of
being in this slot or an earlier one, of the outcome, and of the censoring.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ...runtime.devices import on_cpu
from ...runtime.padding import AnyArray
from .tiles import Tiles

ASSUMPTIONS = ("factor_effect", "outcome_censoring")
STRATUM, OUTCOME, CENSORING = range(3)  # the models
CERTAIN = -1000.0  # the predictor of a probability of 1


class Predictors(NamedTuple):
    slopes: Array  # cell by model by column
    odds: Array  # cell by model by slot: the exponentials of the signed offsets
    tilt: Array  # what an event multiplies a censored row's odds of staying by


class _Rows(NamedTuple):
    joint: Array  # slot by row: the probability of the stratum and of all that the row shows
    likelihood: Array
    slopes: Array  # of the weighted loss in the predictors: model by slot by row


class PartialLikelihood(eqx.Module):
    """From the parameters to each cell's predictors.

    `chain` multiplies the linear parameters, then factor_effect, outcome_censoring and 1. That
    gives signed coefficients, of which only the last column's, the offset, differs between slots.
    """

    chain: AnyArray  # cell by model by slot by column by parameter
    hidden: AnyArray  # by cell: 1 if the outcome is censored
    gaps: AnyArray  # which parameters are the logs of the gaps between thresholds
    precision: AnyArray  # of each parameter's normal prior about 0; 0 where it has none
    held: AnyArray  # a unit vector along which the parameters stay as they start, or zeros

    def linear(self, theta: Array) -> Array:
        """The parameters with each gap in place of its log."""
        return jnp.where(self.gaps, jnp.exp(self.gaps * theta), theta)

    def stretch(self, theta: Array) -> Array:
        """The derivatives of `linear`."""
        return jnp.exp(self.gaps * theta)

    def predictors(self, theta: Array, assumptions: Array) -> Predictors:
        given = jnp.concatenate([self.linear(theta), assumptions, jnp.ones(1)])
        coefficients = self.chain @ given
        slopes = coefficients[:, :, 0, :-1]
        return Predictors(slopes, jnp.exp(coefficients[..., -1]), jnp.exp(-assumptions[1]))

    def by_tile(
        self, theta: Array, tiles: Tiles, source: Array, assumptions: Array, span: Array
    ) -> tuple[Array, Array]:
        """Minus the log-likelihood of a span of the tiles, and its gradient.

        A CPU takes the tiles in turn. An accelerator takes them all, and masks the others.
        """
        predictors = self.predictors(theta, assumptions)
        if not on_cpu():
            place = jnp.arange(len(tiles.cell))
            inside = (span[0] <= place) & (place < span[1])
            losses, sums = jax.vmap(lambda tile: self._sums(predictors, tile, source))(tiles)
            sums = jnp.where(inside[:, None, None, None], sums, 0.0)
            return jnp.sum(losses, where=inside[:, None]), self._chained(theta, tiles, sums)

        def add(number: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            tile = jax.tree.map(lambda x: _at(x, number), tiles)
            losses, sums = self._sums(predictors, tile, source)
            return so_far[0] + losses, so_far[1] + jnp.tensordot(
                sums, _at(self.chain, tile.cell), 3
            )

        first = (jnp.zeros(tiles.index.shape[1]), jnp.zeros(self.chain.shape[-1]))
        losses, gradient = lax.fori_loop(span[0], span[1], add, first)
        return losses.sum(), gradient[:-3] * self.stretch(theta)

    def at_once(self, theta: Array, tiles: Tiles, source: Array, assumptions: Array) -> Array:
        """The gradient with no loop: slower, but it has reverse-mode derivatives too."""
        predictors = self.predictors(theta, assumptions)
        sums = jax.vmap(lambda tile: self._sums(predictors, tile, source)[1])(tiles)
        return self._chained(theta, tiles, sums)

    def _chained(self, theta: Array, tiles: Tiles, sums: Array) -> Array:
        """From each tile's sums to the gradient."""
        by_cell = jax.ops.segment_sum(sums, tiles.cell, len(self.chain))
        return jnp.tensordot(by_cell, self.chain, 4)[:-3] * self.stretch(theta)

    def posterior(self, theta: Array, tiles: Tiles, assumptions: Array) -> Array:
        """Flat place by slot: the slot's probability, given all that the row shows."""
        predictors = self.predictors(theta, assumptions)
        rows = jax.vmap(lambda tile: self._rows(predictors, tile, tile.multiplier))(tiles)
        return lax.collapse(rows.joint.swapaxes(1, 2) / rows.likelihood[..., None], 0, 2)

    def _rows(self, predictors: Predictors, tile: Tiles, weights: Array) -> _Rows:
        signed = _at(predictors.slopes, tile.cell) @ tile.design[:-1]
        # The cap keeps an outlying row's odds finite, and its probability of 0 is none the worse.
        odds = (
            jnp.exp(jnp.minimum(signed, 300))[:, None] * _at(predictors.odds, tile.cell)[..., None]
        )
        within, seen, stayed = 1 / (1 + odds)
        # A censored row sums over its outcome: `seen` is then its probability of no event.
        lost_ill = _at(self.hidden, tile.cell) / (1 + odds[CENSORING] * predictors.tilt)
        prior = within - jnp.pad(within[:-1], ((1, 0), (0, 0)))
        probability = seen * stayed + (1 - seen) * lost_ill
        joint = prior * probability
        likelihood = sum(joint, start=jnp.asarray(1e-150))  # a row of weight 0 may be impossible
        slopes = (
            within * (1 - within) * (probability - jnp.pad(probability[1:], ((0, 1), (0, 0)))),
            prior * seen * (1 - seen) * (stayed - lost_ill),
            prior * (seen * stayed * (1 - stayed) + (1 - seen) * lost_ill * (1 - lost_ill)),
        )
        share = weights / likelihood  # inside the stack, or XLA does not vectorise it
        return _Rows(joint, likelihood, jnp.stack([share * each for each in slopes]))

    def _sums(self, predictors: Predictors, tile: Tiles, source: Array) -> tuple[Array, Array]:
        """Each row's loss, and the score's sums: model by slot by column."""
        weights = tile.weights(source)
        rows = self._rows(predictors, tile, weights)
        return -weights * jnp.log(rows.likelihood), rows.slopes @ tile.design.T


def _at(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
