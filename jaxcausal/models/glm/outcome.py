"""The families of regression, and the outcomes that each takes."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ...errors import DataError
from ...frames.column import Column
from ...labels import labels
from ...options import check_choice, few
from .families import LOSSES

Family = Literal["gaussian", "binomial", "poisson", "multinomial", "ordinal"]
CATEGORICAL = ("multinomial", "ordinal")

_MOST_LEVELS = 100
_OTHER_NAMES = dict.fromkeys(["linear", "normal", "ols", "continuous"], "gaussian")
_OTHER_NAMES |= dict.fromkeys(["logistic", "logit", "binary", "quasibinomial"], "binomial")
_OTHER_NAMES |= dict.fromkeys(["count", "quasipoisson"], "poisson")


def check_family(family: str, offset: Any) -> None:
    if (meant := _OTHER_NAMES.get(str(family).lower())) is not None:
        raise ValueError(f'family={family!r} is not known. Pass family="{meant}".')
    check_choice("family", family, LOSSES)
    if family == "multinomial" and offset is not None:
        raise ValueError("A multinomial model takes no offset.")


def read_outcome(column: Column, family: str) -> tuple[np.ndarray, list[str]]:
    """The response, and for a categorical one the names of its levels."""
    try:
        return _read(column, family)
    except DataError as error:
        if not (advice := _other_family(column, family)):
            raise
        raise DataError(f"{error} The outcome does not suit family={family!r}. {advice}") from None


def binary_or_continuous(column: Column) -> tuple[np.ndarray, bool]:
    """An outcome whose family is not stated, and whether it is binary."""
    kinds = len(column.labels()[1])
    # Two values that are not 0 and 1 are a binary outcome whose coding has to be stated.
    y = column.binary() if kinds == 2 and not column.doubt else column.numbers()
    return y, bool(np.isin(y, (0, 1)).all())


def _other_family(column: Column, family: str) -> str:
    """The families that would take an outcome which this one has refused, if any."""
    if column.doubt or (column.values is not None and not np.isfinite(column.values).all()):
        return ""
    kinds = len(column.labels()[1])
    categories = 'For categories pass family="multinomial", or family="ordinal" if ordered.'
    if column.values is None:
        if family in ("multinomial", "ordinal") or (family == "binomial" and kinds <= 2):
            return ""
        return categories if kinds > 2 else 'For two levels pass family="binomial".'
    if kinds <= (2 if family == "binomial" else 1):
        return ""
    advice = 'For a continuous outcome pass family="gaussian"'
    if (column.values % 1 > 0).any() or (column.values < 0).any():
        return f"{advice}."
    return f'{advice}, and for counts family="poisson". {categories if kinds <= 12 else ""}'.strip()


def _read(column: Column, family: str) -> tuple[np.ndarray, list[str]]:
    if family in ("gaussian", "poisson"):
        return column.numbers(negative=family == "gaussian"), []
    if family == "binomial":
        shares = column.values is not None and bool(
            ((column.values >= 0) & (column.values <= 1)).all()
        )
        return column.numbers() if shares else column.binary(), []
    if column.doubt and not column.declared:
        raise DataError(column.doubt)
    if family == "ordinal" and column.values is not None and not column.ordered:
        column = replace(column, factor=False)  # numbers keep their order in any categorical
    codes, levels = column.labels()
    if not 2 <= len(levels) <= _MOST_LEVELS:
        raise DataError(
            f"Column {column.name!r} has {len(levels):,} levels ({few(levels)}). A {family} "
            f"outcome needs from 2 to {_MOST_LEVELS}."
        )
    if family == "ordinal" and column.values is None and not column.ordered:
        raise DataError(
            f"The levels of {column.name!r} have no order. Give it, lowest first, as in "
            f"levels={{{column.name!r}: {tuple(levels)!r}}}, or use an ordered categorical."
        )
    if family == "ordinal":
        codes, levels = column.ranks()
    return codes, labels(levels)
