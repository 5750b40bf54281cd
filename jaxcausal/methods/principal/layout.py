"""The work on the likelihood that is done once, on the host: parameters, cells and tiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logit

from ...frames.design import Design
from ...inference.terms import term_name
from ...numerics.glm_setup import distinct_rows
from ...numerics.rows import Rows
from .likelihood import CENSORING, OUTCOME, STRATUM, Model
from .observed import CENSORED, EVENT, Observed
from .tiles import Tiles, grouped_sketch, row_tiles

Strata = Literal["linear", "categorical", "saturated"]

MODELS = ("stratum", "outcome", "censoring")
ON_STRATUM = "principal_stratum"


@dataclass(frozen=True)
class Layout:
    """Each model has parameters of its own, such as thresholds, and then those of its history.

    The history's columns are centred and whitened, so that all parameters are of order 1.
    """

    observed: Observed
    rows: Rows
    designs: Sequence[Design]  # one for each model, with no intercept
    strata: Strata
    exposure: str

    @cached_property
    def _effects(self) -> dict[str, np.ndarray]:
        """The outcome and censoring models' own columns, each exposure by stratum."""
        observed = self.observed
        exposed, stratum = np.indices((2, observed.levels + 1))
        columns = {"Intercept": np.ones_like(stratum)}
        if self.strata == "saturated":
            for s in observed.movable:
                columns[term_name(self.exposure, s)] = exposed * (stratum == s)
        else:
            columns[self.exposure] = exposed
        if self.strata != "linear":
            columns |= {term_name(ON_STRATUM, s): stratum == s for s in observed.strata[1:]}
        elif len(observed.strata) > 1:
            columns[ON_STRATUM] = stratum
        return columns

    @cached_property
    def _own(self) -> list[list[str]]:
        thresholds = [term_name("threshold", s) for s in self.observed.strata[1:]]
        return [thresholds, *[list(self._effects)] * (len(self.designs) - 1)]

    @cached_property
    def names(self) -> list[str]:
        return [
            f"{model}:{name}"
            for model, own, design in zip(MODELS, self._own, self.designs, strict=False)
            for name in (*own, *design.names)
        ]

    @cached_property
    def _places(self) -> list[tuple[slice, slice]]:
        """Where each model's own parameters lie, and where those of its history do."""
        places, end = [], 0
        for own, design in zip(self._own, self.designs, strict=True):
            begin, middle, end = end, end + len(own), end + len(own) + len(design.names)
            places.append((slice(begin, middle), slice(middle, end)))
        return places

    @property
    def exposure_effects(self) -> tuple[int, ...]:
        """The positions of the log odds ratios."""
        count = len(self.observed.movable) if self.strata == "saturated" else 1
        return tuple(self._places[OUTCOME][0].start + 1 + j for j in range(count))

    @cached_property
    def _whitened(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each history as whitened, its centre and the matrix that whitens it."""
        share, done = self.observed.counts / self.observed.counts.sum(), []
        for design in self.designs:
            centre = share @ design.matrix
            centred, whitening = design.matrix - centre, np.eye(len(centre))
            if len(centre):
                triangle = np.linalg.qr(centred * np.sqrt(share)[:, None], mode="r")
                whitening = solve_triangular(triangle, np.diag(np.sign(np.diag(triangle))))
            done.append((centred @ whitening, centre, whitening))
        return done

    @cached_property
    def unwhiten(self) -> np.ndarray:
        """From the ordered parameters to the coefficients."""
        matrix = np.eye(len(self.names))
        for m, (own, history) in enumerate(self._places):
            _, centre, whitening = self._whitened[m]
            matrix[history, history] = whitening
            intercepts = own if m == STRATUM else slice(own.start, own.start + 1)
            matrix[intercepts, history] = -centre @ whitening
        return matrix

    def offsets(self, model: int) -> np.ndarray:
        """The outcome or censoring model's offset: exposure by stratum by parameter."""
        table = np.zeros((2, self.observed.levels + 1, len(self.names)))
        table[..., self._places[model][0]] = np.stack(list(self._effects.values()), axis=-1)
        return table

    @cached_property
    def slots(self) -> np.ndarray:
        """The stratum in each slot of each cell."""
        strata, levels = self.observed.strata, self.observed.levels
        _, exposed, below = np.indices((3, 2, levels)).reshape(3, -1, 1)
        inward = np.arange(levels)
        down = np.maximum(strata[-1] - inward, below + 1)
        up = np.minimum(strata[0] + inward, below)
        return np.clip(np.where(exposed, down, up), strata[0], strata[-1])

    def model(self) -> Model:
        strata, levels, models = self.observed.strata, self.observed.levels, len(self.designs)
        ending, exposed, below = np.indices((3, 2, levels)).reshape(3, -1, 1)
        flipped = np.hstack([exposed, ending == EVENT, ending == CENSORED])
        signs = 1.0 - 2 * flipped[:, :models]
        offsets = np.zeros((len(signs), models, levels, len(self.names)))
        shifts = np.zeros((3, *offsets.shape[:3]))

        # The threshold on the inner side of each slot. Past the last stratum there is none.
        threshold = self.slots - strata[0] - exposed
        exists = (threshold >= 0) & (threshold < len(strata) - 1)
        offsets[:, STRATUM] = np.eye(len(self.names))[threshold] * exists[..., None]
        for m in range(OUTCOME, models):
            offsets[:, m] = self.offsets(m)[exposed, self.slots]
        shifts[0, :, STRATUM] = np.where(exists, 0, -np.inf)
        shifts[1, :, OUTCOME] = below * signs[:, [OUTCOME]]
        if models > CENSORING:
            shifts[2, :, CENSORING] = ending == EVENT
        slopes = tuple((history.start, history.stop) for _, history in self._places)
        return Model(len(strata) - 1, slopes, signs, offsets * signs[..., None, None], shifts)

    def starts(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Starting values, and a rough inverse information at them.

        The first has no confounding. The others are pairs on opposite sides of it, whose strata
        differ in risk and in censoring.
        """
        observed, table = self.observed, self.observed.table
        start, variances = np.zeros((2, len(self.names)))
        exposed = (table[:, 1].sum(axis=0) + 0.5) / (table.sum(axis=(0, 1)) + 1)
        cuts = logit(exposed[observed.strata.start : observed.strata.stop - 1])
        start[: len(cuts)] = np.append(cuts[:1], np.log(np.maximum(-np.diff(cuts), 0.1)))
        totals = table.sum(axis=(1, 2)) + 0.5
        splits = [table.sum(axis=(0, 2)), totals[:2], (totals[:2].sum(), totals[CENSORED])]
        spread = np.zeros(len(start))
        for m, ((own, history), (no, yes)) in enumerate(zip(self._places, splits, strict=False)):
            variances[own.start : history.stop] = (1 / no + 1 / yes) * observed.counts.sum()
            if m != STRATUM:
                start[own.start] = np.log(yes / no)
                spread[own.start + 1 : own.stop] = 1.5
        if self.strata == "linear":
            spread[[name.endswith(ON_STRATUM) for name in self.names]] *= 2 / observed.levels
        draws = np.random.default_rng(0).normal(size=(count, 1, len(start)))
        moves = np.vstack([0 * start, (spread * draws * [[1], [-1]]).reshape(-1, len(start))])
        return start + moves[:count], variances

    @cached_property
    def tiles(self) -> tuple[Tiles, np.ndarray]:
        """The rows, and each one's flat position among them."""
        cell, cells = self.observed.cell, 6 * self.observed.levels
        kind = distinct_rows(cell, *(design.matrix for design in self.designs))[1]
        return row_tiles([white for white, _, _ in self._whitened], cell, cells, kind, self.rows)

    def sketch(self) -> Tiles:
        observed, histories = self.observed, [white for white, _, _ in self._whitened]
        cells = 6 * observed.levels
        return grouped_sketch(histories, observed.cell, cells, observed.counts, self.rows)
