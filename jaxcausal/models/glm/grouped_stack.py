"""The regressions of grouped designs as one padded stack, with their rows' places in a panel."""

from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...frames.panel.panel import Panel
from ...runtime.padding import AnyArray
from .grouped import GroupedDesign
from .logistic_stack import Member, Stack
from .problem import GlmFit


class Regressions(eqx.Module):
    """A stack of models, and where their rows are."""

    stack: Stack
    subjects: AnyArray  # model by row; one beyond the last for padding
    cells: AnyArray  # and its place in the flat grid; beyond it for padding

    @classmethod
    def of(cls, panel: Panel, parts: Sequence[GroupedDesign], columns: int = 0) -> "Regressions":
        """The designs are padded to `columns`, or to the widest."""
        groups = [(part, group) for part in parts for group in part.groups]
        members = [
            Member(part.design.matrix[np.ix_(rows, kept)], part.response[rows])
            for part, (_, rows, kept) in groups
        ]
        stack = Stack.of(members, max(columns, *(len(part.design.names) for part in parts)))
        beyond = np.prod(panel.shape) + np.arange(stack.height, dtype=np.int32)
        cells = np.tile(beyond.astype(np.int32), (len(groups), 1))
        subjects = np.full_like(cells, panel.shape[1])
        for number, (_, (_, rows, _)) in enumerate(groups):
            cells[number, : len(rows)] = panel.cell[rows]
            subjects[number, : len(rows)] = panel.history.subject[rows]
        return cls(stack, subjects, cells)

    def warmed(self, fits: GlmFit) -> "Regressions":
        return replace(self, stack=self.stack.warmed(fits))


def and_zero(subjects: Array) -> Array:
    """The subjects' weights, and the 0 that padding reads."""
    return jnp.concatenate([subjects, jnp.zeros_like(subjects[:1])])
