"""An expression as it was fitted: a tree of steps that can be taken again on other rows."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from types import CodeType
from typing import Any, Protocol

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from ..errors import DataError
from .values import Values, agree, arrays, each, has_rows, is_discrete, kind, printed, stacked, take


class Scope(Protocol):
    """The rows on which an expression is evaluated."""

    def __len__(self) -> int: ...

    def column(self, name: str, in_history: bool) -> Values: ...

    def look_back(self, function: str, values: Values, options: Mapping[str, Any]) -> Values: ...


Node = Callable[[Scope], Values]


def unpredictable(text: str) -> DataError:
    return DataError(
        f"In {text!r}, a row's value depends on the other rows, so it is not known for the rows "
        "that the model predicts. Add it to the data as a column, or use center(), scale(), lag() "
        "or past_mean()."
    )


@dataclass
class Operation:
    """One operator or call, with the constants and summaries that it reads."""

    code: CodeType
    namespace: Mapping[str, Any]  # the functions
    constants: Mapping[str, Any]
    tolerant: Collection[str]  # the operands whose missing values it handles by itself
    state: dict[str, Any] = field(default_factory=dict)  # what a transform such as bs() has learnt

    def known(self, operands: Mapping[str, Values]) -> np.ndarray:
        """The rows that it can be given."""
        gaps = [v.missing & (name not in self.tolerant) for name, v in operands.items()]
        return ~np.any(gaps, axis=0)

    def inputs(self, operands: Mapping[str, Values], rows: np.ndarray | None) -> dict[str, Any]:
        data = {k: v.with_gaps if k in self.tolerant else v.data for k, v in operands.items()}
        return data if rows is None else {name: take(part, rows) for name, part in data.items()}

    def __call__(self, inputs: Mapping[str, Any]) -> Any:
        """The result, with conditions that count as 0 and 1, and numbers that cut as they print."""
        given = {**self.constants, **inputs}
        result = self._counting(given)
        size = len(arrays(next(iter(inputs.values())))[0])
        if has_rows(result, size) and not isinstance(result, FactorValues) and is_discrete(result):
            return self._counting({name: printed(value) for name, value in given.items()})
        return result

    def spread(self, result: Any, known: np.ndarray, operands: Mapping[str, Values]) -> Values:
        """A result for the known rows, on all the rows. Infinity is in no class, and not true."""
        values = Values.of(result)
        if not known.all():
            values = values.take(np.maximum(np.cumsum(known) - 1, 0))
        missing = values.missing | ~known
        if not any(kind(part) == "f" for part in arrays(values.data)):
            for name in operands.keys() - set(self.tolerant):
                missing |= operands[name].infinite
        return Values(values.data, missing)

    def reads_across_gaps(self, operands: Mapping[str, Values], result: Any) -> bool:
        """Whether it needs the rows with gaps among the others, as a shift or a group's mean does.

        `result` is for the known rows alone.
        """
        known = self.known(operands)
        gapped = {name: values.with_gaps for name, values in operands.items()}
        try:
            whole = self(gapped)
            if not has_rows(whole, len(known)):
                return False
            rest = self({name: take(part, np.flatnonzero(~known)) for name, part in gapped.items()})
        except Exception:  # it cannot take a missing value at all
            return False
        whole = Values.of(whole)
        return not all(
            has_rows(part, rows.sum())
            and agree(whole.take(np.flatnonzero(rows)).with_gaps, Values.of(part).with_gaps)
            for rows, part in ((known, result), (~known, rest))
        )

    def _counting(self, given: Mapping[str, Any]) -> Any:
        """NumPy reads + between conditions as "or", and takes their log in half precision. pandas
        does less with a categorical than with text. So they are tried as numbers and text too."""
        try:
            result = self._run(given)
        except (TypeError, ValueError, IndexError) as error:
            if isinstance(error, DataError):
                raise
            try:
                return self._run({name: each(value, _plain) for name, value in given.items()})
            except Exception:
                raise error from None
        narrow = kind(result) == "b" or (kind(result) == "f" and result.dtype != float)
        if not narrow or not any(kind(value) == "b" for value in given.values()):
            return result
        try:
            counted = self._run({name: each(value, _plain) for name, value in given.items()})
        except Exception:
            return result
        if np.shape(counted) != np.shape(result) or agree(counted, result):
            return result
        return counted.astype(np.int64) if kind(result) == "b" and is_discrete(counted) else counted

    def _run(self, given: Mapping[str, Any]) -> Any:
        return eval(self.code, {**self.namespace, **given, "_state": self.state})


def _plain(part: Any) -> Any:
    if kind(part) == "b":
        return part.astype(float)
    if isinstance(part, pd.Series) and part.dtype == "category" and not part.cat.ordered:
        return part.astype(object).infer_objects()
    return part


def nothing(size: int) -> Values:
    return Values(pd.Series(np.full(size, np.nan)), np.ones(size, bool))


@dataclass
class Step:
    """An operation that gives a value for each row."""

    text: str
    operation: Operation
    operands: Mapping[str, Node]
    # Its inputs and result in the fit, unless it is known to take each row by itself.
    fitted: tuple[Mapping[str, Any], Any] | None

    def __call__(self, scope: Scope) -> Values:
        operands = {name: node(scope) for name, node in self.operands.items()}
        known = self.operation.known(operands)
        if not known.any():
            return nothing(len(known))
        inputs = self.operation.inputs(operands, None if known.all() else np.flatnonzero(known))
        plain = self.fitted is None
        result = self.operation(inputs) if plain else self._alone(inputs, int(known.sum()))
        return self.operation.spread(result, known, operands)

    def _alone(self, inputs: Mapping[str, Any], size: int) -> Any:
        """The result for new rows, which must be the same with the fitted rows beside them."""
        assert self.fitted is not None
        before, result = self.fitted
        if all(agree(inputs[name], before[name]) for name in inputs):
            return result
        new = self.operation(inputs)
        together = self.operation({name: stacked(before[name], inputs[name]) for name in inputs})
        if has_rows(new, size):
            apart = stacked(Values.of(result).with_gaps, Values.of(new).with_gaps)
            if has_rows(together, len(arrays(apart)[0])) and agree(
                Values.of(together).with_gaps, apart
            ):
                return new
        return self._looked_up(inputs)

    def _looked_up(self, inputs: Mapping[str, Any]) -> Any:
        """A rank or a group's mean is fixed from the fitted rows that had the same inputs."""
        assert self.fitted is not None
        before, result = self.fitted
        if any(np.ndim(part) != 1 for part in before.values()):
            raise unpredictable(self.text)
        table = pd.DataFrame({name: stacked(before[name], inputs[name]) for name in inputs})
        keys = table.groupby(list(table), sort=False, observed=True, dropna=False).ngroup()
        old, new = np.split(keys.to_numpy(), [len(next(iter(before.values())))])
        examples = np.unique(old, return_index=True)[1]
        result = Values.of(result).with_gaps
        if new.max() > old.max() or not agree(take(result, examples[old]), result):
            raise unpredictable(self.text)
        return take(result, examples[new])
