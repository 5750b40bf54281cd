"""The bootstrap of a longitudinal TMLE, for two regimes in two arms, on simulated trials."""

import warnings

import jaxcausal as jc

from ..job import Job, Peer
from ..peers import longitudinal as plain


def analyse(data, denominators=plain.DENOMINATORS, outcome=plain.OUTCOME, **options):
    """The analysis that `bench.peers.longitudinal.MiraTmle` does."""
    weights = [
        jc.WeightModel(
            f"{name} ~ {' + '.join(terms)}",
            by=["arm", "visit"],
            where="sex == 1" if name == "condom" else None,
        )
        for name, terms in denominators.items()
    ]
    return jc.longitudinal_effect(
        data,
        subject="subject",
        time="visit",
        arm="arm",
        start=1,
        outcome=f"hiv ~ {' + '.join(outcome)}",
        weights=weights,
        regimes=plain.REGIMES,
        population="arm",  # the arm affects the first visit's use of a diaphragm
        **options,
    )


class Dense(Job):
    title = "TMLE at MIRA size, 32 + 32 models, nothing rare but infection"
    rows = 5000
    replicates = 4000
    sparse = False
    target = 60

    def __init__(self, rows):
        self.data = jc.simulate.mira(rows, sparse=self.sparse).data

    def first(self):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jc.EstimationWarning)  # separation, and truncation
            self.fit = analyse(self.data)
        self.fit.summary()

    def peers(self):
        picks, loop = self.resamples(8), plain.MiraTmle(self.data)
        ours = self.fit.bootstrap(indices=picks).draws[plain.TERMS]
        name = "statsmodels GLM, designs built once"
        return [Peer(name, lambda: [loop(rows) for rows in picks], ours, target=self.target)]


class Sparse(Dense):
    title = "TMLE at MIRA size, 32 + 32 models, rare abstinence and separation"
    sparse = True


JOBS = [Dense, Sparse]
