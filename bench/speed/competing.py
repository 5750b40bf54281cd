"""A bootstrapped sensitivity curve at the size of the BAN trial, and fits to large cohorts."""

import numpy as np

import jaxcausal as jc

from ..job import Job, Peer
from ..peers import competing

BETAS = np.linspace(-5, 5, 101)
TIMES = np.linspace(12, 31, 20)
COLUMNS = {"time": "time", "event": "event"}


class BetaCurve(Job):
    title = "Competing risks, a curve over 101 values of beta"
    rows = 1520

    def __init__(self, rows):
        self.data = jc.simulate.competing_risks(rows).data

    def first(self):
        self.fit = jc.principal_competing_risks(
            self.data, **COLUMNS, arm="arm", early="early", cause=1, at=28
        )
        self.fit.summary()
        self.curve = self.fit.sensitivity(beta=BETAS)

    def run(self, replicates):
        return self.curve.bootstrap(replicates, seed=1, progress=False).failed

    def effects(self, picks):
        """Our replicate by beta, for given resamples."""
        curve = self.curve.bootstrap(indices=picks, progress=False)
        return curve._replicates.draws[..., 0]

    def peers(self):
        picks = self.resamples(1000)
        vectorised = competing.Vectorised(self.data, 1, 28, BETAS)
        estimate = vectorised.curves(np.arange(len(self.data))[None])[0]

        def with_bands(draws):
            competing.bands(estimate, draws)
            return draws

        return [
            Peer(
                "statsmodels CumIncidenceRight, a root search per point",
                lambda: with_bands(competing.statsmodels_curves(self.data, 1, 28, BETAS, picks)),
                self.effects(picks),
                target=30,
            ),
            Peer(
                "Vectorised NumPy, the effect alone",
                lambda: with_bands(vectorised.bootstrap(self.replicates)),
                self.effects(self.resamples(self.replicates)),
                target=1,
            ),
        ]


class Cohort(Job):
    title = "Competing risks in a stratum, with standard errors at 20 times"
    rows = 100_000
    replicates = 0

    def __init__(self, rows):
        self.data = jc.simulate.competing_risks(rows, scenario=2).data

    def first(self):
        jc.principal_competing_risks(
            self.data, **COLUMNS, arm="arm", early="early", cause=3, at=TIMES
        ).summary()


class LargeCohort(Cohort):
    rows = 1_000_000


class Incidence(Cohort):
    title = "Cumulative incidence of 3 causes in 2 arms, with standard errors at 20 times"

    def __init__(self, rows):
        self.data = jc.simulate.competing_risks(round(1.1 * rows)).data.dropna().head(rows)

    def first(self):
        jc.cumulative_incidence(self.data, **COLUMNS, by="arm", at=TIMES).summary()


class LargeIncidence(Incidence):
    rows = 1_000_000


JOBS = [BetaCurve, Cohort, LargeCohort, Incidence, LargeIncidence]
