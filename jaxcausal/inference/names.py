"""The names of terms, and how one is looked up."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..labels import in_full, label

_LONG_NUMBER = re.compile(r"(?<![^\[,|=])-?\d{7,}(?![^\],|:])")


class _Name(str):
    """A name that remembers its values' other digits, in case another name is the same."""

    in_full: str


def term_name(stem: str, *indices: Any) -> str:
    """`term_name("risk", 1, "never")` is "risk[1,never]"."""
    if not indices:
        return stem
    short, full = (f"{stem}[{','.join(map(write, indices))}]" for write in (label, in_full))
    if short == full:
        return short
    name = _Name(short)
    name.in_full = full
    return name


def told_apart(names: Sequence[str]) -> list[str]:
    """The same for names that `term_name` made."""
    times = Counter(names)
    return [str(name) if times[name] == 1 else getattr(name, "in_full", name) for name in names]


def short_forms(names: Iterable[str]) -> dict[str, str]:
    """Names by their six-digit forms, as "risk[1,1e+06]" for "risk[1,1000000]".

    Programs written for the first release look terms up by these. A form that would stand for two
    terms stands for neither.
    """
    forms = {name: _LONG_NUMBER.sub(lambda n: f"{float(n[0]):g}", name) for name in names}
    times = Counter(forms.values())
    return {form: name for name, form in forms.items() if form != name and times[form] == 1}


def resolve(key: Any, names: Sequence[str]) -> Any:
    """The name that `key` is another form of, or else `key`."""
    if isinstance(key, _Name) and key.in_full in names:
        return key.in_full
    if isinstance(key, str) and "e+" in key and key not in names:
        return short_forms(names).get(key, key)
    return key


def name_index(names: Sequence[str], lengthened: bool = False) -> pd.Index:
    """The index of a table by term. It is a plain one unless some name has another form."""
    plain = [str(name) for name in names]
    if lengthened or short_forms(plain):
        return _TermIndex._simple_new(np.array(plain, object), name="term")
    return pd.Index(plain, name="term")


class _TermIndex(pd.Index):
    """An index that finds a term by any form of its name."""

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(resolve(key, self.tolist()))

    def get_indexer(self, target: Any, *args: Any, **kwargs: Any) -> Any:
        names = self.tolist()
        keys = pd.Index([resolve(key, names) for key in target])
        return pd.Index(names).get_indexer(keys, *args, **kwargs)

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(resolve(key, self.tolist()))

    def __reduce__(self) -> Any:  # a stored table must open without this package
        return pd.Index(self.tolist(), name=self.name).__reduce__()

    def __repr__(self) -> str:
        return repr(pd.Index(self.tolist(), name=self.name))


@jax.tree_util.register_pytree_node_class
class _TermDict(dict[str, Any]):
    """A dict that finds a term by any form of its name."""

    def __missing__(self, key: str) -> Any:
        return dict(self)[resolve(key, list(self))]

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Sequence[Any]) -> "_TermDict":
        return cls(zip(names, values, strict=True))


def name_dict(values: Mapping[str, Any]) -> dict[str, Any]:
    """A dict by term. It is a plain one unless some name has another form."""
    return _TermDict(values) if short_forms(values) else dict(values)
