"""The bootstrap of Rosenblum et al. (2007), 68 logistic models a replicate, on simulated trials."""

import warnings

import jaxcausal as jc

from ..job import Job, Peer
from ..machine import share_of_product_rate
from ..peers import direct


def analyse(data, **options):
    """The analysis that `bench.peers.direct.Mira` does."""
    weights = [
        jc.WeightModel(
            f"{name} ~ {' + '.join(terms)}",
            numerator=" + ".join(direct.NUMERATOR),
            by=["arm", "visit"],
            where="sex == 1" if name == "condom" else None,
        )
        for name, terms in direct.DENOMINATORS.items()
    ]
    formula = f"hiv ~ {' + '.join(direct.HAZARD)}"
    hazard = jc.HazardModel(formula, by=["arm", "condom"], where="sex == 1")
    paper = {"weights": weights, "hazard": hazard, "regimes": direct.REGIMES, "truncate": 25}
    return jc.longitudinal_direct_effect(
        data, subject="subject", time="visit", arm="arm", start=1, **paper | options
    )


class Dense(Job):
    title = "MIRA size, 64 + 4 models, nothing rare but infection"
    rows = 5000
    sparse = False
    target = 60
    passes = 10  # over the design, in single precision; about as many as a chunk's slowest lane

    def __init__(self, rows):
        self.data = jc.simulate.mira(rows, sparse=self.sparse).data

    def first(self):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jc.EstimationWarning)  # separation, and truncation
            self.fit = analyse(self.data)
        self.fit.summary()

    def peers(self):
        picks, loop = self.resamples(8), direct.Mira(self.data)
        ours = self.fit.bootstrap(indices=picks).draws[direct.TERMS]
        name = "statsmodels GLM, designs built once"
        return [Peer(name, lambda: [loop(rows) for rows in picks], ours, target=self.target)]

    def notes(self, seconds_per_replicate):
        kernel = self.fit._analysis.kernel
        cells = sum(
            part.regressions.stack.models.design.size for part in (*kernel.factors, kernel.hazards)
        )
        # Two products in each pass, two to start the search, and three in double precision.
        double, single = 2 * cells * 3, 2 * cells * (2 * self.passes + 2)
        return [f"{self.title}. {share_of_product_rate(double, single, seconds_per_replicate)}"]


class Sparse(Dense):
    title = "MIRA size, 64 + 4 models, rare abstinence and separation"
    sparse = True
    target = None
    passes = 11


JOBS = [Dense, Sparse]
