"""The bootstrap of longitudinal principal stratification, on a simulated needle exchange study."""

import warnings

import numpy as np

import jaxcausal as jc

from ..job import Job, Peer
from ..peers import principal
from ..validation.principal import ROLES

RUNAWAY = (
    12.0  # the peers have no test for an infinite estimate, so a log this large stands for one
)


class NeedleExchange(Job):
    title = "Principal stratification, 12 periods"
    rows = 1170

    def __init__(self, rows):
        warnings.simplefilter("ignore", jc.EstimationWarning)  # the design is weakly identified
        self.data = jc.simulate.needle_exchange(rows).data

    def first(self):
        self.fit = jc.longitudinal_principal_effect(self.data, **ROLES)
        self.fit.summary()

    def peers(self):
        picks, rows = self.resamples(200), principal.needle_periods(self.data)
        ours = np.log(self.fit.bootstrap(indices=picks).draws["odds_ratio"].to_numpy())
        names = self.fit.estimates.index[1:]
        start, covariance = self.fit.estimates[names].to_numpy(), self.fit.vcov().loc[names, names]
        place = names.get_loc("outcome:used")

        def loop(refit, count, *more):
            def run():
                found = np.array([refit(rows, each, start, *more) for each in picks[:count]])
                finite = np.abs(found[:, place : place + 2]).max(axis=1) < RUNAWAY
                return np.where(finite, found[:, place], np.nan)

            return run

        return [
            Peer(
                "SciPy BFGS, analytic gradient, warm start and Hessian",
                loop(principal.bfgs_replicate, len(picks), covariance.to_numpy()),
                ours,
                tolerance=1e-4,
                target=15,
            ),
            Peer("NumPy EM, warm start", loop(principal.em_replicate, 5), ours[:5], tolerance=1e-3),
        ]


JOBS = [NeedleExchange]
