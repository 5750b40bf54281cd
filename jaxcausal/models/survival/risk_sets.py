"""Sorting rows into the blocks of time that a product limit steps through.

Between two changes of the risk set by censoring or entry the product limit telescopes, so such a
run of events is one block whatever the weights.
"""

from typing import Any

import numpy as np

from ...runtime.padding import pad
from .product_limit import ProductLimit

_FEWEST_BLOCKS = 64
_MOST_CELLS = 1 << 26


def arrange(
    time: np.ndarray,
    kind: np.ndarray,
    group: np.ndarray,
    at: np.ndarray,
    causes: int,
    *,
    entry: np.ndarray | None = None,
    cluster: np.ndarray | None = None,
) -> ProductLimit:
    """Place the rows. A row is at risk over (entry, time], so events precede tied censorings.

    Args:
        kind: 0 for a censored row, else its cause from 1.
        group: From 0; or -1 to leave the row out.
        at: Group by time, in increasing order.

    Raises:
        MemoryError: If the table would be too large.
    """
    groups = len(at)
    counted = group >= 0
    group = np.maximum(group, 0)
    kind = np.where(counted & (time <= at[group, -1]), kind, 0)
    leaves, enters, asked = (
        np.zeros(len(time), int),
        np.zeros(len(time), int),
        np.zeros(at.shape, int),
    )
    members = np.flatnonzero(counted)
    members = members[np.argsort(group[members].astype(np.min_scalar_type(groups)), kind="stable")]
    ends = np.cumsum(np.bincount(group[members], minlength=groups))
    for number, rows in enumerate(np.split(members, ends[:-1])):
        rows = rows[np.argsort(time[rows])]
        exits, failed = time[rows], kind[rows] > 0
        knots = np.union1d(exits[failed], at[number])
        # Each is the number of knots at or before a time.
        left, wanted = (np.searchsorted(knots, x, side="right") for x in (exits, at[number]))
        closes = np.zeros(len(knots) + 1, bool)  # whether a block ends after that many knots
        closes[0] = closes[left[~failed]] = closes[wanted] = closes[wanted - 1] = True
        if entry is not None:
            entered = np.searchsorted(knots, entry[rows], side="right")
            closes[entered] = True
        block = np.cumsum(closes) - closes
        leaves[rows], asked[number] = block[left], block[wanted]
        if entry is not None:
            enters[rows] = block[entered]

    blocks = max(_FEWEST_BLOCKS, 1 << int(asked.max()).bit_length())
    if (causes + 1) * groups * blocks > _MOST_CELLS:
        raise MemoryError(
            f"{causes:,} causes in {groups:,} groups over {blocks:,} steps of time exceed the "
            f"limit of {_MOST_CELLS:,} cells"
        )
    leaves, enters = (pad((group * blocks + x).astype(np.int32)) for x in (leaves, enters))
    order: Any = None
    first: Any = None
    if cluster is not None:
        run = np.tile(pad(group * (cluster.max() + 1) + cluster), 2)
        order = np.lexsort((np.concatenate([enters, leaves]), run)).astype(np.int32)
        first = np.searchsorted(run[order], run[order]).astype(np.int32)
    cell = leaves + pad(kind.astype(np.int32)) * (groups * blocks)
    shape = (causes + 1, groups, blocks)
    return ProductLimit(
        cell, None if entry is None else enters, asked.astype(np.int32), order, first, shape
    )
