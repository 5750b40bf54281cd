"""Bringing a user's function, its models and the data together."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import DataError, EstimationError
from ..frames.frame import Frame, Missing, complete
from ..frames.source import Source
from ..frames.units import Units
from ..inference.analysis import Evaluation
from ..inference.terms import Term, name_terms
from ..models.base import Specification
from ..models.glm.api import BoundGlm
from ..options import few
from ..runtime.padding import bucket, pad
from ..runtime.rows import Rows
from ..runtime.status import CAUSES, Status
from .data import read_for, row_weights
from .kernel import Composed
from .probe import Probe
from .program import Inputs, Outline, Program, call_names, trace


class Setup:
    """The rows, the bound models and the traced function. Each depends on the others: the function
    says which columns it reads, and those decide which rows are complete."""

    frame: Frame
    outline: Outline

    def __init__(
        self,
        source: Source,
        function: Callable[..., Any],
        models: Mapping[str, Specification],
        assumptions: Mapping[str, np.ndarray],
        missing: Missing,
        options: Mapping[str, Any],
    ) -> None:
        self.source, self.function, self.models = source, function, models
        self.assumptions, self.missing, self.options = assumptions, missing, options
        self._use(self._read([]))
        frame = self._read(list(self.outline.columns))
        if len(frame) == len(self.frame):
            self.frame = frame
        else:
            self._use(frame)
        if not (self.outline.columns or self.outline.calls):
            raise DataError("The function reads no column and fits no model. Use s['name'] in it.")
        for name in self.outline.columns:
            frame[name].array()  # refuses labels and infinite values before anything compiles

    def _read(self, columns: list[Any]) -> Frame:
        models = self.models.values()
        return read_for(self.source, models, {}, columns, missing=self.missing, **self.options)

    def _use(self, frame: Frame) -> None:
        self.frame, self.sizes = frame, row_weights(frame, self.options["weights"])
        self.bound = {k: model._bind(frame, k, self.sizes) for k, model in self.models.items()}
        size = bucket(len(frame))
        self.longer_size = size + 8
        try:
            self.outline, self.traced = self._trace(size)
            other, self.longer = self._trace(self.longer_size)
        except (TypeError, ValueError) as error:
            if "shape" in str(error) and any(str(n) in str(error) for n in (size, size + 8)):
                error.add_note(
                    "The sample's arrays are padded beyond the data's rows. Read every column as "
                    "s['name'], and not from the DataFrame."
                )
            raise
        if changing := [k for k, shape in self.outline.terms.items() if other.terms[k] != shape]:
            raise ValueError(
                f"The term {few(changing)} has a value for each row. Summarise it with s.mean."
            )
        self.names = call_names(self.outline.calls)

    def _trace(self, size: int) -> Any:
        def shape_of(name: Any) -> tuple[int, ...]:
            return np.shape(self.source.get(name))[1:]

        return trace(self.function, self.bound, shape_of, size, self.assumptions)

    @property
    def sampling_weights(self) -> np.ndarray | None:
        name = self.options["weights"]
        return None if name is None else self.frame[name].numbers()

    def _columns(self, filler: int) -> list[np.ndarray]:
        """The function's columns. Their gaps hold the least value; or as `filler` goes from 1 to 3,
        a greater one, the column's other values in turn, or NaN."""
        columns: list[np.ndarray] = []
        for values in (self.frame[name].array() for name in self.outline.columns):
            if (gaps := np.isnan(values)).any():
                known = np.unique(values[~gaps]) if not gaps.all() else np.zeros(1)
                mixed = np.random.default_rng(len(columns)).permutation(known)
                fillers = [
                    known[0],
                    known[-1] + (len(known) == 1),
                    np.resize(mixed, gaps.sum()),
                    np.nan,
                ]
                values = values.copy()
                values[gaps] = fillers[filler]
            columns.append(pad(values, fill=None))
        return columns

    def kernel(self, rows: Rows, filler: int = 0) -> Composed:
        calls, function = self.outline.calls, Program.of(self.outline, self.traced)
        models = [self.bound[c.model].prepare(c.given.keywords, filler % 2) for c in calls]
        columns = dict(enumerate(self._columns(filler)))
        return Composed(function, columns, dict(enumerate(models)), rows, centred=True)

    def terms(self, scale: str | Mapping[str, str]) -> list[Term]:
        """Coefficients are picked by place, so what the terms mean rests on their names."""
        models = [self.bound[c.model] for c in self.outline.calls if "coefficients" in c.read]
        names = tuple(tuple(model.names) for model in models if isinstance(model, BoundGlm))
        return [replace(term, against=names) for term in name_terms(self.outline.terms, scale)]

    @property
    def settings(self) -> list[dict[str, Any]]:
        """The assumptions as they are, and moved: at 0, one may hide a part of the function."""
        given = dict(self.assumptions)
        return [given, {k: np.asarray(v + 0.137) for k, v in given.items()}][: 1 + bool(given)]

    def check_status(self, found: Evaluation) -> None:
        """An `EstimationError` that names the model which failed, if the full fit did."""
        for number, status in enumerate(found.details.statuses.values()):
            if status != Status.OK:
                remedies = {
                    Status.OUT_OF_RANGE: "Check its weights= and response=.",
                    Status.NOT_FINITE: "Check its weights=, response= and offset=.",
                    Status.UNIDENTIFIED: "It cannot predict some rows; merge its rare levels.",
                }
                cause = f"{CAUSES[Status(int(status))]}. {remedies.get(Status(int(status)), '')}"
                raise EstimationError(
                    f"There is no estimate: in the model {self.names[number]!r}, {cause.strip()}"
                )
        found.checked()

    def probe(self, found: Evaluation) -> Probe:
        inputs = Inputs(
            self._columns(0), pad(self.sizes), dict(self.assumptions), found.details.own
        )
        used = [pad(self.bound[call.model].used) for call in self.outline.calls]
        return Probe(self.traced, inputs, used)

    def _moved_by_gaps(self, found: Evaluation) -> dict[str, Any] | None:
        """Assumptions under which the terms change with what fills the gaps, if there are any."""
        analysis, kernel = found.analysis, found.analysis.kernel
        assert isinstance(kernel, Composed)
        noise = 1e-12 + 1e-7 * np.nan_to_num(found.errors, posinf=0)
        others = [replace(analysis, kernel=self.kernel(kernel.rows, k)) for k in (1, 2, 3)]
        for setting in self.settings:
            usual = analysis.evaluate(**setting).values
            for other in others:
                values = other.evaluate(**setting).values
                same = np.isclose(values, usual, rtol=1e-9, atol=noise, equal_nan=True)
                # A product with 0 ignores any number, but not NaN.
                if not (same | (np.isnan(values) & (other is others[-1]))).all():
                    return setting
        return None

    def counts_rows(self, found: Evaluation, probe: Probe, units: Units) -> bool:
        """Whether the function treats weights as copies: of rows, or else of whole clusters."""
        columns, cluster = list(self.outline.columns), self.options["cluster"]
        ids = columns.index(cluster) if cluster in columns else None
        arguments = self.longer, self.longer_size, found.errors
        return all(
            probe.assuming(setting).counts_rows(*arguments)
            or (
                units.of_row is not None
                and probe.assuming(setting).counts_rows(*arguments, units.of_row, ids)
            )
            for setting in self.settings
        )

    def reads_gaps(self, found: Evaluation, probe: Probe) -> bool:
        """Whether the terms depend on a value that is missing, in which case its row now goes."""
        frame, calls, rows = self.frame, self.outline.calls, len(self.frame)
        gaps = {name: frame[name].missing for name in self.outline.columns}
        unknown = [self.bound[call.model].unknown & bool(call.read) for call in calls]
        if not any(mask.any() for mask in (*gaps.values(), *unknown)):
            return False
        if (setting := self._moved_by_gaps(found)) is None:
            return False

        moving, needed = probe.assuming(setting).dependence(), {}
        for (name, mask), moves in zip(gaps.items(), moving.columns, strict=True):
            needed[name] = mask & moves[:rows].reshape(rows, -1).any(axis=1)
        for call, results in zip(calls, moving.results, strict=True):
            lacking = self.bound[call.model].lacking(results)
            for name in self.models[call.model].columns:
                needed[name] = needed.get(name, False) | (lacking & frame[name].missing)
                lacking &= ~frame[name].missing
            if lacking.any():
                raise DataError(
                    f"The model {call.model!r} cannot predict rows {few(frame.index[lacking])}: "
                    "the rows that it is fitted to lack their level or setting, or the formula is "
                    "not finite there. Merge rare levels, or widen where=."
                )
        if not any(mask.any() for mask in needed.values()):
            names = [name for name, column in frame.columns.items() if column.missing.any()]
            raise DataError(
                "The terms depend on values that are missing, or that a model cannot predict, in "
                f"rows outside its where=. Impute {few(names) or 'them'}, or drop those rows."
            )
        self._use(complete(frame, needed, self.missing, None))
        return True
