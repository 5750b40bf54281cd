"""The weights over visits, allowing for unmeasured confounding. Numerators do not move."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....runtime.padding import AnyArray
from ...glm.grouped import GroupedDesign
from ..tilt import Tilts
from .kernel import Factors, Weights


class VisitTilts(eqx.Module):
    """The tilts of one column, on the flat grid of visits by subjects."""

    tilts: Tilts
    # For each stack that has denominators of the column, each cell's place among its factors.
    sources: dict[int, AnyArray]

    @classmethod
    def of(
        cls,
        tilts: Tilts,
        column: str,
        stacks: Sequence[Sequence[GroupedDesign]],
        factors: Sequence[Factors],
        size: int | None = None,
    ) -> "VisitTilts":
        """`size` is that of the factors' grid, if the tilts have another."""
        sources, size = {}, size or len(tilts.slots)
        for number, (parts, stack) in enumerate(zip(stacks, factors, strict=True)):
            own = np.array([part.model.name == column for part in parts for _ in part.groups])
            if stack.divide and own.any():
                cells = np.asarray(stack.regressions.cells)
                places = np.flatnonzero(own[:, None] & (cells < size))
                sources[number] = np.full(size, cells.size, np.int32)
                sources[number][cells.ravel()[places]] = places
        return cls(tilts, sources)

    def __call__(
        self, weights: Weights, counts: Array, assumptions: Mapping[str, Array]
    ) -> tuple[Array, Array]:
        """What each cell's factor is multiplied by, and a status."""
        odds = jnp.zeros_like(counts)
        for number, places in self.sources.items():
            odds += weights.factors[number].ravel().at[places].get(mode="fill", fill_value=1) - 1
        tilt, status = self.tilts(counts, odds, assumptions)
        return 1 + odds / (1 + odds) * (tilt - 1), status


def confounded(
    tilts: Sequence[VisitTilts], weights: Weights, subjects: Array, assumptions: Mapping[str, Array]
) -> tuple[Array, list[Array]]:
    """The raw weights, visit by subject, and the status of each of the tilts.

    `subjects` says how much each counts in the equations for d: once, or visit by subject.
    """
    if not tilts:
        return weights.raw, []
    counts = jnp.broadcast_to(subjects, weights.raw.shape).ravel()
    changes, statuses = zip(*(part(weights, counts, assumptions) for part in tilts), strict=True)
    change = changes[0]
    for other in changes[1:]:
        change *= other

    def visit(product: Array, factor: Array) -> tuple[Array, Array]:
        return (product * factor,) * 2

    products = lax.scan(visit, jnp.ones_like(weights.raw[0]), change.reshape(weights.raw.shape))[1]
    return weights.raw * products, list(statuses)


def confounded_by_the_end(
    tilts: Sequence[VisitTilts], weights: Weights, subjects: Array, assumptions: Mapping[str, Array]
) -> tuple[Array, list[Array]]:
    """The same where every choice depends on an outcome that only those who finish a regime show.

    At each visit they stand for the others by their later weights, which are tilted too. So each
    round settles one more visit, from the last back.
    """

    def back(raw: Array, _: None) -> tuple[Array, list[Array]]:
        return confounded(tilts, weights, subjects * raw[-1] / raw, assumptions)

    return lax.scan(back, weights.raw, length=len(weights.raw))
