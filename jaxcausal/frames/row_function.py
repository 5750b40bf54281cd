"""A row as the user's function sees it, and finding out which columns that function reads."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .source import Source


class Row:
    """One row's numbers, as `row["age"]` or `row.age`."""

    def __init__(self, cells: Mapping[Any, Any]) -> None:
        self._cells = cells

    def __getitem__(self, name: Any) -> Any:
        return self._cells[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._cells[name]

    __iter__ = None  # only the columns that are asked for by name are ever read


def columns_read(
    function: Callable[[Row], Any], source: Source, extras: Mapping[Any, tuple[int, ...]]
) -> list[Any]:
    """The data's columns that the function asks its row for. `extras` are other entries' shapes."""

    class Recorder(dict):
        def __missing__(self, name: Any) -> Any:
            self[name] = jnp.zeros(
                extras[name] if name in extras else np.shape(source.get(name))[1:]
            )
            return self[name]

    asked = Recorder()

    def run() -> None:
        function(Row(asked))

    jax.eval_shape(run)
    return [name for name in asked if name not in extras]
