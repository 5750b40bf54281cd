"""What a speed benchmark tells the harness."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Peer(NamedTuple):
    """Another way to do the job. Its one-off setup is done before this is made, and is untimed."""

    name: str
    run: Callable[[], Any]  # timed: the answers of some replicates, one row for each
    expected: Any  # jaxcausal's answers for the same replicates
    tolerance: float = 1e-6  # on the difference, relative to the larger of 1 and the answer
    target: float | None = None  # how many times as fast jaxcausal is meant to be
    seconds: Callable[[], float] | None = None  # for a peer that times itself, in another process


class Job(ABC):
    """One job, measured in a process of its own so that compilation and memory are its own."""

    title: str
    rows: int  # the usual size, in whatever unit `__init__` takes
    replicates: int = 10_000

    @abstractmethod
    def __init__(self, rows: int) -> None:
        """Make the data. Untimed."""

    @abstractmethod
    def first(self) -> None:
        """From the data to a first summary. Timed once cold, and once again warm."""

    def run(self, replicates: int) -> int:
        """Do this many replicates, drawing included, and say how many failed."""
        return self.fit.bootstrap(replicates, seed=1, progress=False).failed

    def peers(self) -> list[Peer]:
        return []

    def notes(self, seconds_per_replicate: float) -> list[str]:
        """Any further measured facts, as sentences."""
        return []

    def resamples(self, count: int) -> np.ndarray:
        """Seeded positions in `self.fit.units`, for jaxcausal and a peer to share."""
        units = len(self.fit.units)
        return np.random.default_rng(0).integers(units, size=(count, units))
