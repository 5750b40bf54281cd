"""A curve of hidden confounding at the MIRA trial's size, and its bootstrap band."""

import warnings

import numpy as np

import jaxcausal as jc

from ..job import Job, Peer
from ..measure import steady, timed
from ..peers import direct
from .direct import analyse

GRID = np.linspace(-2, 2, 21)


class Band(Job):
    title = "MIRA size, 21-point curve, confounding of one arm and level"
    rows = 5000
    replicates = 1000
    threat = jc.Confounding("condom", level=0, arm=1)
    cells = ((1, 0),)

    def __init__(self, rows):
        self.data = jc.simulate.mira(rows).data

    def first(self):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jc.EstimationWarning)  # separation
            self.fit = analyse(self.data).allowing(hidden=self.threat)
        self.curve = self.fit.sensitivity(hidden=GRID)

    def run(self, replicates):
        return self.curve.bootstrap(replicates, seed=1, progress=False).failed

    def peers(self):
        picks, loop = self.resamples(2), direct.Mira(self.data)
        places = self.fit.estimates.index.get_indexer(direct.TERMS)
        ours = self.curve.bootstrap(indices=picks)._replicates.draws[..., places]

        def run():
            return [loop.curve(GRID, rows, cells=self.cells) for rows in picks]

        return [Peer("statsmodels GLM, weight models fitted once a curve", run, ours, target=50)]

    def notes(self, seconds_per_replicate):
        loop = direct.Mira(self.data)
        ours, curve = steady(lambda: self.fit.sensitivity(hidden=GRID))
        theirs, answers = timed(lambda: loop.curve(GRID, cells=self.cells))
        estimates = curve.table.pivot(index="hidden", columns="term", values="estimate")
        np.testing.assert_allclose(estimates[direct.TERMS], answers, rtol=1e-6)
        return [
            f"{self.title}. The curve with slopes and sandwich errors takes {ours:.1f} s, and "
            f"statsmodels {theirs:.1f} s for its estimates alone."
        ]


class EveryCell(Band):
    title = "MIRA size, 21-point curve, confounding of all arms and levels"
    threat = jc.Confounding("condom")
    cells = tuple(np.ndindex(2, 2))


JOBS = [Band, EveryCell]
