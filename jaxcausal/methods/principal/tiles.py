"""The rows as the likelihood reads them: cell by cell, in small tiles.

A tile of a group of replicates fits the processor's cache and needs no branches, which is several
times as fast as whole columns are. A sketch is a few tiles that stand in for all the rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from ...models.glm.setup import distinct_rows
from ...runtime.padding import AnyArray, bucket, pad
from ...runtime.rows import Rows
from .sketching import interpolating_rows, similar_rows

WIDTH = 48  # rows in a tile; LLVM unrolls shorter loops where it should vectorise them
_DEPTH = 2  # tiles to a cell in an interpolating sketch
_TRUSTED_BELOW = 1e-6  # the squared error of an interpolation that beats grouping
_MOST_NUMBERS = 1 << 24  # in a matrix of rows or units by interpolating rows


class Tiles(NamedTuple):
    """A row's weight is its `multiplier` times the entry `index` of a vector, the source."""

    design: AnyArray  # tile by column by row; the last column is ones
    cell: AnyArray  # of each tile
    index: AnyArray
    multiplier: AnyArray

    def weights(self, source: Array) -> Array:
        return source.at[self.index].get(mode="promise_in_bounds") * self.multiplier


class Pool(NamedTuple):
    """Each place's weight is the sum of its rows' weights."""

    rows: Rows
    place: AnyArray


class TiledRows(NamedTuple):
    """The rows, or a sketch of them."""

    tiles: Tiles
    used: AnyArray  # how many tiles come before the padding
    mixing: (
        Pool | AnyArray | None
    )  # from the units' weights to the source: sums, a matrix or nothing

    def source(self, units: Array) -> Array:
        if isinstance(self.mixing, Pool):
            rows, place = self.mixing
            empty = jnp.zeros(self.tiles.index.size)
            return empty.at[place].add(rows.weights(units), mode="promise_in_bounds")
        return units if self.mixing is None else units @ self.mixing


def joined(samples: Sequence[TiledRows], units: Array) -> tuple[Tiles, Array, Array]:
    """All the tiles, their source, and where each sample's tiles begin and end among them."""
    parts, sources, spans = [], [sample.source(units) for sample in samples], []
    tile = entry = 0
    for (tiles, used, _), source in zip(samples, sources, strict=True):
        parts.append(tiles._replace(index=tiles.index + entry))
        spans.append(tile + np.arange(2) * used)
        tile, entry = tile + len(tiles.cell), entry + len(source)
    tiles = jax.tree.map(lambda *each: jnp.concatenate(each), *parts)
    return tiles, jnp.concatenate(sources), jnp.stack(spans)


def exact_sample(
    points: np.ndarray, cell: np.ndarray, cells: int, rows: Rows
) -> tuple[TiledRows, np.ndarray]:
    """The rows themselves, pooled if many are identical; and each one's flat place among them."""
    first, kind = distinct_rows(cell, points)
    pooled = 4 * len(first) <= len(kind)
    position = np.zeros(len(cell), int)
    for each in np.unique(cell):
        members = np.flatnonzero(cell == each)
        position[members] = np.unique(kind[members] if pooled else members, return_inverse=True)[1]
    room = bucket(len(first) if pooled else len(cell)) // WIDTH + cells + 1
    tiles, used, place = _tiled(points, cell, position, np.ones(len(cell)), room)
    if pooled:
        return TiledRows(tiles, used, Pool(rows, pad(place))), place
    index, multiplier = np.zeros(room * WIDTH, np.int32), np.zeros(room * WIDTH)
    index[place] = np.arange(len(cell)) if rows.unit is None else rows.unit[: len(cell)]
    multiplier[place] = 1 if rows.multiplier is None else rows.multiplier[: len(cell)]
    tiles = tiles._replace(index=index.reshape(-1, WIDTH), multiplier=multiplier.reshape(-1, WIDTH))
    return TiledRows(tiles, used, None), place


def grouped_sketch(
    points: np.ndarray, cell: np.ndarray, cells: int, rows: Rows, counts: np.ndarray
) -> TiledRows:
    """The centres of groups of similar rows. Its likelihood is a true one, whatever the weights."""
    spare = points.shape[1] // 2  # tiles, which the large cells share
    position = np.zeros(len(cell), int)
    for each in np.unique(cell):
        members = np.flatnonzero(cell == each)
        depth = 1 + int(spare * len(members) / len(cell))
        position[members] = similar_rows(points[members], depth * WIDTH)
    tiles, used, place = _tiled(points, cell, position, counts, cells + spare)
    return TiledRows(tiles, used, Pool(rows, pad(place)))


def replicate_sketches(
    exact: TiledRows, grouped: TiledRows, cells: int, units: int
) -> list[TiledRows]:
    """The grouped sketch and, unless the rows are pooled or too varied, an interpolating one.

    That is all but exact near the full fit, but far from it may have no maximum.
    """
    tiles, most = exact.tiles, _DEPTH * WIDTH
    tile, row = np.nonzero(tiles.multiplier)
    if exact.mixing is not None or max(len(row), units * cells) * most > _MOST_NUMBERS:
        return [grouped]
    entries = (tiles.multiplier[tile, row], (tiles.index[tile, row], np.arange(len(row))))
    by_unit = sparse.csc_array(entries, (units, len(row)))
    points, cell = tiles.design[tile, :-1, row], tiles.cell[tile]
    nodes, position, spread = [], [], []
    for each in np.unique(cell):
        members = np.flatnonzero(cell == each)
        chosen, matrix, error = interpolating_rows(points[members], most)
        if not error < _TRUSTED_BELOW:
            return [grouped]
        nodes += members[chosen].tolist()
        position += list(range(len(chosen)))
        spread.append(by_unit[:, members] @ matrix)
    given = (points[nodes], cell[nodes], np.array(position), np.ones(len(nodes)))
    sketch, used, place = _tiled(*given, _DEPTH * cells)
    assert isinstance(grouped.mixing, Pool)
    rows, group = grouped.mixing
    unit = np.arange(len(group)) if rows.unit is None else rows.unit
    multiplier = np.arange(len(group)) < len(row) if rows.multiplier is None else rows.multiplier
    groups, column = np.unique(group, return_inverse=True)
    sums = sparse.csc_array((1.0 * multiplier, (unit, column)), (units, len(groups))).toarray()
    return [
        _dense(grouped.tiles, grouped.used, groups, sums),
        _dense(sketch, used, place, np.hstack(spread)),
    ]


def _dense(tiles: Tiles, used: AnyArray, place: np.ndarray, matrix: np.ndarray) -> TiledRows:
    """`matrix` is unit by place. Its product is far quicker than a scatter, for many replicates."""
    index = np.zeros(tiles.index.size, np.int32)
    index[place] = np.arange(len(place))
    return TiledRows(tiles._replace(index=index.reshape(-1, WIDTH)), used, pad(matrix.T).T.copy())


def _tiled(
    points: np.ndarray, cell: np.ndarray, position: np.ndarray, counts: np.ndarray, room: int
) -> tuple[Tiles, np.ndarray, np.ndarray]:
    """At each `position` within a cell, the mean of the rows that share it.

    Also how many of the `room` tiles that takes, and each row's flat place.
    """
    depths = np.zeros(cell.max() + 1, int)
    np.maximum.at(depths, cell, position // WIDTH + 1)
    place, size = (np.cumsum(depths) - depths)[cell] * WIDTH + position, room * WIDTH
    totals = np.bincount(place, counts, size)
    sums = [np.bincount(place, counts * column, size) for column in points.T]
    columns = np.vstack([*sums, totals]) / np.where(totals > 0, totals, 1)
    tiles = Tiles(
        columns.reshape(-1, room, WIDTH).swapaxes(0, 1).copy(),
        pad(np.repeat(np.arange(len(depths), dtype=np.int32), depths), room),
        np.arange(size, dtype=np.int32).reshape(room, WIDTH),
        np.sign(totals).reshape(room, WIDTH),
    )
    return tiles, np.asarray(depths.sum()), place.astype(np.int32)
