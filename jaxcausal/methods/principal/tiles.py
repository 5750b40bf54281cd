"""The rows as the likelihood reads them: cell by cell, in small tiles.

A tile of a whole chunk of replicates fits the processor's cache and needs no branches, which is
several times as fast as whole columns are. A sketch is a few tiles that stand in for all the rows.
"""

from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from ...frames.aliasing import independent_columns
from ...numerics.rows import Rows
from ...numerics.shapes import bucket, pad
from ...numerics.sketching import interpolating_rows, similar_rows

WIDTH = 64  # rows in a tile
_MOST_NODES = 2 * WIDTH  # interpolating rows in a cell
_TRUSTED_BELOW = 1e-6  # the squared error of an interpolation that beats grouping
_MOST_NUMBERS = 1 << 24  # in a matrix of rows or units by interpolating rows


class Tiles(eqx.Module):
    designs: tuple[Array, ...]  # for each model: tile by column by row; the last column is ones
    cell: Array  # of each tile
    bounds: Array  # where each cell's tiles begin, and then where the last ends
    rows: Rows | Array  # from the units' weights to the rows'; or a matrix that does the same
    pool: Array | None  # each of those rows' flat position here; None if they are in position

    def weights(self, units: Array) -> Array:
        """Tile by row."""
        weights = self.rows.weights(units) if isinstance(self.rows, Rows) else units @ self.rows
        if self.pool is not None:
            empty = jnp.zeros(len(self.cell) * WIDTH)
            weights = empty.at[self.pool].add(weights, mode="promise_in_bounds")
        return weights.reshape(-1, WIDTH)


def row_tiles(
    histories: Sequence[np.ndarray], cell: np.ndarray, cells: int, kind: np.ndarray, rows: Rows
) -> tuple[Tiles, np.ndarray]:
    """The rows themselves, and each one's flat position. Rows of one `kind` are identical."""
    pooled = 4 * (kind.max() + 1) <= len(kind)
    position = np.zeros(len(cell), int)
    for each in np.unique(cell):
        members = np.flatnonzero(cell == each)
        labels = kind[members] if pooled else members
        position[members] = np.unique(labels, return_inverse=True)[1]
    tiles, place = _averaged(histories, cell, cells, position, np.ones(len(cell)), rows)
    if not pooled:
        unit, multiplier = _unpacked(rows, len(cell))
        size = len(tiles.cell) * WIDTH
        placed = Rows(np.bincount(place, unit, size).astype(np.int32), np.bincount(place, multiplier, size))
        tiles = replace(tiles, rows=placed, pool=None)
    return tiles, place


def grouped_sketch(
    histories: Sequence[np.ndarray], cell: np.ndarray, cells: int, counts: np.ndarray, rows: Rows
) -> Tiles:
    """The centres of groups of similar rows. Its likelihood is a true one, whatever the weights."""
    points = _points(histories)
    spare = max(4, points.shape[1] // 2)  # tiles, which the large cells share
    position = np.zeros(len(cell), int)
    for each in np.unique(cell):
        members = np.flatnonzero(cell == each)
        tiles = 1 + int(spare * len(members) / len(cell))
        position[members] = similar_rows(points[members], tiles * WIDTH)
    return _averaged(histories, cell, cells, position, counts, rows, cells + spare)[0]


def interpolating_sketch(tiles: Tiles, units: int) -> Tiles | None:
    """A sketch that is all but exact, or None if there are too many columns or units for one."""
    assert isinstance(tiles.rows, Rows)
    place = np.arange(len(tiles.cell) * WIDTH) if tiles.pool is None else np.asarray(tiles.pool)
    unit, multiplier = _unpacked(tiles.rows, len(place))
    by_unit = sparse.csc_array((multiplier, (unit, place)), (units, len(tiles.cell) * WIDTH))
    used = np.unique(place[multiplier > 0])
    cell = np.asarray(tiles.cell)[used // WIDTH]
    if max(len(used), units * len(np.unique(cell))) * _MOST_NODES > _MOST_NUMBERS:
        return None
    histories = [np.asarray(design)[used // WIDTH, :-1, used % WIDTH] for design in tiles.designs]
    columns, points = np.hstack(histories), _points(histories)

    found, sizes = {}, np.zeros(len(tiles.bounds) - 1, int)
    for each in np.unique(cell):
        members = np.flatnonzero(cell == each)
        nodes, matrix, error = interpolating_rows(points[members], _MOST_NODES)
        if not error < _TRUSTED_BELOW:
            return None
        found[each], sizes[each] = (members[nodes], by_unit[:, used[members]] @ matrix), len(nodes)
    bounds = _bounds(sizes)
    size = max(bounds[-1], 3 * len(sizes) // 2) * WIDTH
    chosen, spread = np.zeros((columns.shape[1], size)), np.zeros((units, size))
    for each, (nodes, matrix) in found.items():
        span = bounds[each] * WIDTH + np.arange(len(nodes))
        chosen[:, span], spread[:, span] = columns[nodes].T, matrix
    return Tiles(*_packed(chosen, histories, bounds), bounds, spread, None)


def _averaged(
    histories: Sequence[np.ndarray],
    cell: np.ndarray,
    cells: int,
    position: np.ndarray,
    counts: np.ndarray,
    rows: Rows,
    room: int = 0,
) -> tuple[Tiles, np.ndarray]:
    """At each `position` within a cell, the mean of the rows that share it."""
    sizes = np.zeros(cells, int)
    np.maximum.at(sizes, cell, position + 1)
    bounds = _bounds(sizes)
    place, size = bounds[cell] * WIDTH + position, (room or bucket(bounds[-1])) * WIDTH
    totals = np.bincount(place, counts, size)
    sums = [np.bincount(place, counts * column, size) for column in np.hstack(histories).T]
    means = np.reshape(sums, (-1, size)) / np.where(totals > 0, totals, 1)
    pool = pad(place.astype(np.int32))
    return Tiles(*_packed(means, histories, bounds), bounds, rows, pool), place


def _points(histories: Sequence[np.ndarray]) -> np.ndarray:
    columns = np.hstack(histories)
    return columns[:, independent_columns(columns)]


def _unpacked(rows: Rows, count: int) -> tuple[np.ndarray, np.ndarray]:
    unit = np.arange(count) if rows.unit is None else np.asarray(rows.unit)[:count]
    return unit, np.ones(count) if rows.multiplier is None else np.asarray(rows.multiplier)[:count]


def _bounds(sizes: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(-(-sizes // WIDTH))).astype(np.int32)


def _packed(
    columns: np.ndarray, histories: Sequence[np.ndarray], bounds: np.ndarray
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The designs and cells of tiles. `columns` is all the histories' columns by flat position."""
    ones, count = np.ones(columns.shape[1]), columns.shape[1] // WIDTH
    designs = tuple(
        np.vstack([part, ones]).reshape(-1, count, WIDTH).swapaxes(0, 1).copy()
        for part in np.split(columns, np.cumsum([history.shape[1] for history in histories])[:-1])
    )
    cell = np.repeat(np.arange(len(bounds) - 1, dtype=np.int32), np.diff(bounds))
    return designs, pad(cell, count)
