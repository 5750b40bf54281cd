"""`Glm`: a regression to be fitted inside an estimator, and its work on the host."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from ...errors import DataError
from ...frames.aliasing import independent_columns
from ...frames.design import build_design, condition, response
from ...frames.expression import Expression
from ...frames.formula import Formula, has_outcome
from ...frames.frame import Frame
from ...frames.units import find_units
from ...options import few, nearest
from ...runtime.padding import bucket, pad
from ..base import Bound, Needs, Prepared, Review, Specification
from .fitted import GlmState, Points, PreparedGlm
from .outcome import CATEGORICAL, Family, check_family, read_outcome
from .prediction import estimable
from .setup import prepare

_RARE = 25  # units; more than these all vanish from fewer than one resample in 10^10
_WORTH_GATHERING = 0.75  # the share of rows below which a model is fitted to its own rows alone


@dataclass(frozen=True)
class Glm(Specification):
    """A generalised linear model, refitted by maximum likelihood in every replicate.

    `Sample.fit` gives a result with these attributes, in which rows are the last axis:

    - `mean`: the fitted mean of every row, also outside `where`. For a multinomial or ordinal
      model it is level by row: the probability of each level.
    - `at`: the same under each of the settings in `at`, which are the first axis.
    - `probability`: for a binary, multinomial or ordinal outcome, the probability of the level that
      the row has; 1 outside `where`. Its inverse is the row's inverse-probability weight.
    - `coefficients`: as `regression` orders them; `diagnostics["models"]` has their names.

    Args:
        formula: Such as "y ~ treated * age + C(site)". With no left side, as in "~ age", each fit
            must be given a `response`. It is run as code.
        family: "binomial" (a binary outcome, or proportions), "gaussian", "poisson", "multinomial"
            or "ordinal".
        where: The rows to fit, such as "censored == 0". Elsewhere its columns may be missing.
        offset: A column to add to the linear predictor, such as log person-time.
        at: Settings of some columns to predict under, such as [{"treated": 0}, {"treated": 1}].
    """

    formula: str
    _: KW_ONLY
    family: Family = "binomial"
    where: str | None = None
    offset: str | None = None
    at: Sequence[Mapping[str, Any]] = ()

    def __post_init__(self) -> None:
        check_family(self.family, self.offset)
        settings = [self.at] if isinstance(self.at, Mapping) else list(self.at or ())
        if not all(isinstance(setting, Mapping) for setting in settings):
            raise DataError("at must list settings, as in at=[{'treated': 0}, {'treated': 1}].")
        object.__setattr__(self, "at", tuple(dict(setting) for setting in settings))
        inputs = [*self._parsed.predictors, *filter(None, [self.offset])]
        for name in {name for setting in settings for name in setting} - set(inputs):
            raise DataError(
                f"at sets {name!r}, which is not on the right side of {self.formula!r}. "
                f"{nearest(name, inputs)}"
            )
        if self.family in CATEGORICAL and self._parsed.response is None:
            raise DataError(f"A {self.family} model needs its outcome on the left of the formula.")
        self._conditions()  # a slip in it shows here, where it was written

    @cached_property
    def _parsed(self) -> Formula:
        return Formula(self.formula, response=has_outcome(self.formula))

    @property
    def columns(self) -> list[Any]:
        """The columns that it reads."""
        parts = [*self._parts, *self._conditions()]
        return list(dict.fromkeys(name for part in parts for name in part.columns))

    @property
    def _parts(self) -> list[Expression]:
        offset = [] if self.offset is None else [Expression.column(self.offset)]
        return [*self._parsed.parts, *offset]

    def _conditions(self) -> list[Expression]:
        return [] if self.where is None else [Expression.parse(self.where)]

    def _rows(self, frame: Frame) -> np.ndarray:
        masks = [condition(frame, where) for where in self._conditions()]
        return masks[0] if masks else np.ones(len(frame), bool)

    def _settings(self, frame: Frame) -> list[Frame]:
        return [frame.setting(setting) for setting in self.at]

    def _needs(self, frame: Frame) -> Needs:
        rows = self._rows(frame)
        return [(part, rows) for part in self._parts]

    def _bind(self, frame: Frame, name: str, weights: np.ndarray) -> "BoundGlm":
        return BoundGlm(self, frame, name, weights)


class BoundGlm(Bound):
    """`design` has the independent columns, and `response` the outcome of the rows in `used`.

    `coded` takes the place of the formula's left side and of the family: each row's level, from 0,
    and the names of the levels. The model is then logistic for two and multinomial for more.
    """

    def __init__(
        self,
        model: Glm,
        frame: Frame,
        name: str,
        weights: np.ndarray,
        coded: tuple[np.ndarray, list[str]] | None = None,
    ) -> None:
        self.model, self.name, self.weights, formula = model, name, weights, model._parsed
        self.family = model.family
        self.unit = find_units(frame).of_row if model.family == "ordinal" else None
        self.used = used = model._rows(frame)
        if not used.any():
            raise DataError(f"No row meets the condition {model.where!r} of the model {name!r}.")
        self.response, self.levels = None, list[Any]()
        if coded is not None:
            self.response, self.levels = coded[0][used], coded[1] if len(coded[1]) > 2 else []
            self.family = "multinomial" if self.levels else "binomial"
        elif formula.response is not None:
            outcome = response(frame, formula, rows=used)
            self.response, self.levels = read_outcome(outcome, model.family)

        whole = build_design(frame, formula, rows=used)
        frames = [frame, *model._settings(frame)]
        matrices = [whole.matrix, *(whole.on(changed) for changed in frames[1:])]
        if model.family == "ordinal":  # the thresholds take the intercept's place
            matrices = [np.column_stack([np.ones(len(frame)), matrix]) for matrix in matrices]
        kept = independent_columns(matrices[0][used & (weights > 0)])
        self.offsets = None
        if model.offset is not None:
            self.offsets = np.stack([changed[model.offset].numbers() for changed in frames])
        # By setting and row, the first setting being the data as they are.
        known = np.stack([estimable(matrices[0][used], kept, matrix) for matrix in matrices])
        known &= np.isfinite(matrices).all(axis=2)
        self.known = known if self.offsets is None else known & np.isfinite(self.offsets)
        self.known[0] |= used
        self.unknown = np.asarray(~self.known.all(axis=0))

        columns = kept[1:] if model.family == "ordinal" else kept
        self.matrices = np.stack(matrices)[:, :, kept][:, :, int(model.family == "ordinal") :]
        self.design = whole.keeping(columns)
        if model.family == "ordinal":
            lost = [name for name in self.design.dropped if name != "Intercept"]
            self.design = replace(self.design, dropped=lost)
        if not self.names:
            raise DataError(f"The formula {model.formula!r} leaves no column to estimate.")

    @property
    def names(self) -> list[str]:
        """Of the coefficients."""
        family, names = self.family, self.design.names
        if family == "ordinal":
            return [f"{a}|{b}" for a, b in pairwise(self.levels)] + names
        if family == "multinomial":
            return [f"{level}:{name}" for level in self.levels[1:] for name in names]
        return names

    @property
    def discrete(self) -> bool:
        """Whether each of its rows has one of a few levels."""
        if self.family == "binomial" and self.response is not None:
            return bool(np.isin(self.response, (0, 1)).all())
        return self.family in CATEGORICAL

    def outputs(self, size: int, given: Mapping[str, Any]) -> dict[str, Any]:
        family = self.family
        allowed = [] if family in CATEGORICAL else ["response", "offset"]
        for keyword, shape in given.items():
            if keyword not in allowed:
                raise TypeError(f"The {family} model {self.name!r} takes no {keyword}= in a fit.")
            if getattr(shape, "shape", None) not in ((), (size,)):
                raise TypeError(f"{keyword}= of the model {self.name!r} needs one value a row.")
        if self.response is None and "response" not in given:
            raise TypeError(
                f"The model {self.name!r} has no left side, so fit it with "
                f"s.fit({self.name!r}, response=...)."
            )
        mean = (len(self.levels), size) if family in CATEGORICAL else (size,)
        shapes: dict[str, tuple[int, ...]] = {"mean": mean, "coefficients": (len(self.names),)}
        if self.model.at:
            shapes["at"] = (len(self.model.at), *mean)
        if self.discrete and "response" not in given:
            shapes["probability"] = (size,)
        return {key: jax.ShapeDtypeStruct(shape, float) for key, shape in shapes.items()}

    def prepare(self, given: Mapping[str, Any], filler: int = 0) -> PreparedGlm:
        family, used = self.family, self.used
        fitted = np.flatnonzero(used)
        matrices, offsets = self._filled(fitted, filler)
        outcome = np.full(len(used), 0.5)
        if self.response is not None:
            outcome = np.full(len(used), self.response[0], float)
            outcome[used] = self.response

        gathered = len(fitted) < _WORTH_GATHERING * len(used)
        rows = fitted if gathered else slice(None)
        problem = prepare(
            family,
            matrices[0, rows],
            outcome[rows],
            weights=(self.weights * used)[rows],
            offset=None if offsets is None else offsets[0, rows],
            pooled_rows=0 if given else None,  # rows that look alike may be given other values
        )

        def points(settings: Any) -> Points:
            white = problem.whitened(matrices[settings])
            shift = None if offsets is None else _padded(offsets[settings], -1)
            return Points(_padded(white, -2), shift, _padded(self.known[settings], -1))

        level = None
        if "response" not in given and self.discrete:
            level = pad(np.where(used, outcome, -1).astype(np.int32), fill=None)
        return PreparedGlm(
            problem=problem,
            rows=pad(fitted.astype(np.int32), fill=None) if gathered else None,
            used=None if used.all() else pad(used[rows] * 1.0),
            own=None if used.all() else points(0),
            settings=points(slice(1, None)) if len(matrices) > 1 else None,
            level=level,
            constant=_constant(problem.whitened(matrices[0, fitted])) if given else None,
            rare=self._rare(outcome[rows]),
            levels=len(self.levels),
        )

    def _rare(self, level: np.ndarray) -> np.ndarray | None:
        """Each row's level of an ordinal outcome, if a resample could lose one in the middle."""
        if self.family != "ordinal":
            return None
        assert self.response is not None
        by_unit = self.response
        if self.unit is not None:
            by_unit = np.unique(np.column_stack([by_unit, self.unit[self.used]]), axis=0)[:, 0]
        rare = (np.bincount(by_unit)[1:-1] < _RARE).any()
        return pad(level.astype(np.int32)) if rare else None

    def _filled(self, fitted: np.ndarray, filler: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The designs and offsets, with a fitted row in the place of each unknown one."""
        own, row = self.matrices[0, fitted], fitted[0]
        if self.known.all():
            return self.matrices, self.offsets
        if filler:
            spread = np.ptp(own, axis=0)
            row = fitted[np.argmax(np.sum(np.abs(own - own[0]) / (spread + (spread == 0)), axis=1))]
        matrices = np.where(self.known[..., None], self.matrices, self.matrices[0, row])
        if self.offsets is None:
            return matrices, None
        return matrices, np.where(self.known, self.offsets, self.offsets[0, row] + filler)

    def lacking(self, moving: Mapping[str, Any]) -> np.ndarray:
        rows, needed = len(self.used), np.zeros_like(self.known)
        for key, settings in (("mean", needed[:1]), ("at", needed[1:])):
            if key in moving:
                settings |= moving[key][..., :rows].reshape(len(settings), -1, rows).any(axis=1)
        return (needed & ~self.known).any(axis=0)

    def separated(self, prepared: PreparedGlm, state: GlmState) -> list[str]:
        """The coefficients that have no finite estimate."""
        return [
            n
            for n, lost in zip(
                self.names, prepared.problem.separated_coefficients(state.fit), strict=True
            )
            if lost
        ]

    def review(self, prepared: Prepared, state: GlmState) -> Review:
        assert isinstance(prepared, PreparedGlm)
        title = f"The model {self.name!r}"
        diagnostics = {
            "rows": int(self.used.sum()),
            "coefficients": self.names,
            "dropped_columns": self.design.dropped,
            "iterations": int(state.fit.steps),
        }
        warnings = self.design.report(title)
        if terms := self.separated(prepared, state):
            warnings.append(
                f"{title} has separation in {few(terms)}: some fitted means are at the edge of "
                "their range, and the estimates are the limits that this gives. Check positivity."
            )
        return Review(diagnostics | ({"levels": self.levels} if self.levels else {}), warnings)


def _constant(white: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(white, np.ones(len(white)))[0]


def _padded(values: np.ndarray, axis: int) -> np.ndarray:
    """Lengthened along its axis of rows, with copies of the first."""
    rows = np.arange(bucket(values.shape[axis]))
    return values.take(np.where(rows < values.shape[axis], rows, 0), axis)
