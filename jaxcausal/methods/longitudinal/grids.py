"""The cohort as the kernel holds it: in grids of visits by subjects, padded with zeros."""

from dataclasses import replace

import equinox as eqx
import jax
import numpy as np

from ...frames.panel.panel import Panel
from ...models.glm.fractional import Fractional, Start
from ...models.glm.grouped import Group
from ...models.glm.problem import GlmFit
from ...models.weights.visits.kernel import Factors
from ...runtime.padding import AnyArray, pad
from .data import Cohort


def on_grid(panel: Panel, values: np.ndarray) -> np.ndarray:
    """From an array by row to one that is visit by subject."""
    grid = np.zeros((np.prod(panel.shape), *values.shape[1:]), values.dtype)
    grid[panel.cell[panel.active]] = values[panel.active]
    return grid.reshape(*panel.shape, *values.shape[1:])


class FollowUp(eqx.Module):
    """Visit by subject, as in `Fates`."""

    value: AnyArray
    seen: AnyArray
    ended: AnyArray
    onward: AnyArray  # visit by arm by subject
    survived: AnyArray  # the same, with those who are then lost
    entered: AnyArray  # arm by subject: at risk at the first visit
    binary: bool = eqx.field(static=True)

    @classmethod
    def of(cls, cohort: Cohort) -> "FollowUp":
        panel, fates = cohort.panel, cohort.fates

        def by_arm(rows: np.ndarray) -> np.ndarray:
            marks = np.eye(len(cohort.arms) or 1)[cohort.group] * rows[:, None]
            return np.ascontiguousarray(on_grid(panel, marks).swapaxes(1, 2))

        return cls(
            value=on_grid(panel, fates.value),
            seen=on_grid(panel, 1.0 * fates.seen),
            ended=on_grid(panel, 1.0 * fates.ended),
            onward=by_arm(fates.onward),
            survived=by_arm(fates.onward | fates.lost),
            entered=by_arm(panel.active)[0],
            binary=fates.binary,
        )


class Paths(eqx.Module):
    """By scenario, the subjects whom its estimate rests on."""

    arm: AnyArray
    copy: AnyArray  # of the weights
    followers: AnyArray  # scenario by visit by place; beyond the last subject for padding
    support: AnyArray  # scenario by visit by subject: `Cohort.support`
    averaged: AnyArray  # scenario by subject: `Cohort.averaged`

    @classmethod
    def of(cls, cohort: Cohort) -> "Paths":
        panel, scenarios, size = cohort.panel, cohort.scenarios, cohort.panel.shape[1]
        masks = np.array([on_grid(panel, s.followers & cohort.fates.seen) for s in scenarios])
        # Their number varies between data sets, so its sizes are coarse.
        places = min(1 << int(masks.sum(axis=-1).max() - 1).bit_length(), size)
        followers = [[pad(np.flatnonzero(x), places, size) for x in grid] for grid in masks]
        arms, copies = np.array(
            [(s.arm, s.regime * cohort.stratify) for s in scenarios], np.int32
        ).T
        support = np.array([on_grid(panel, cohort.support(s)) for s in scenarios], float)
        averaged = np.array([on_grid(panel, cohort.averaged(s))[0] for s in scenarios], float)
        return cls(arms, copies, np.array(followers, np.int32), support, averaged)


class Predictions(eqx.Module):
    """The outcome's regressions, and the rows at which the scenarios need them."""

    regressions: Fractional  # a stack
    fitted: AnyArray  # regression by subject: 1 at its rows
    which: AnyArray  # scenario by visit: the regression
    targets: AnyArray  # scenario by visit by subject by whitened column
    starts: Start | None = None  # horizon by scenario by visit

    @classmethod
    def of(cls, cohort: Cohort, columns: int = 0) -> "Predictions | None":
        """Padded to at least so many `columns`."""
        panel, designs = cohort.panel, cohort.designs
        if designs is None:
            return None
        part, subject, size = designs.pooled, panel.history.subject, panel.shape[1]
        width = max(len(part.design.names), columns)

        def regression(group: Group) -> Fractional:
            x = part.design.matrix[np.ix_(group.rows, group.kept)]
            return Fractional.of(x, subject[group.rows], part.response[group.rows], size, width)

        sets = designs.fitted if cohort.stratify else designs.fitted[:1]
        groups = [group for groups in sets for group in groups]
        members = [regression(group) for group in groups]
        fitted = np.array([np.bincount(subject[g.rows], minlength=size) for g in groups], float)
        which = np.resize(np.arange(len(groups)), (len(designs.fitted), len(panel.visits)))
        targets = np.zeros((*which.shape, size, width))
        for (scenario, visit), number in np.ndenumerate(which):
            rows, kept = part.groups[visit].rows, groups[number].kept
            rows = rows[designs.needed[scenario][rows]]
            whitening = np.asarray(members[number].model.unwhiten)[: kept.sum()]
            design = designs.targets[scenario][np.ix_(rows, kept)]
            targets[scenario, visit, subject[rows]] = design @ whitening
        stack = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
        return cls(stack, fitted, which.astype(np.int32), targets)

    def warmed(self, fits: GlmFit) -> "Predictions":
        return replace(self, starts=Start.of(self.regressions.model, np.asarray(self.which), fits))


def weight_factors(cohort: Cohort, number: int, columns: int = 0) -> Factors:
    """One stack. Each copy of the weights has subjects of its own, in a grid that is wider."""
    panel, stack, copies = cohort.panel, cohort.stacks[number], cohort.copies
    factors = Factors.of(panel, [part for _, part in stack], columns)
    regressions, (visits, size) = factors.regressions, panel.shape
    shift = size * np.array([[copy] for copy, part in stack for _ in part.groups], np.int32)
    real = regressions.subjects < size
    subjects = np.where(real, regressions.subjects + shift, copies * size)
    cells = regressions.cells // size * size * copies + subjects
    cells = np.where(real, cells, regressions.cells + (copies - 1) * visits * size)
    return replace(factors, regressions=replace(regressions, subjects=subjects, cells=cells))
