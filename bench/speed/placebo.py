"""The counterfactual placebo: likelihood fits, whole simulated trials, and the bootstrap."""

import numpy as np

import jaxcausal as jc
from jaxcausal.methods.placebo.bivariate import Studies, fit_bivariate
from jaxcausal.runtime.runner import Stage, run_lanes

from ..job import Job, Peer
from ..peers import placebo as plain


def simulated_studies(cohorts, count, correlation=0.938, seed=0):
    """Sets of cohorts from the paper's simulation, as five arrays of set by cohort."""
    rng, design = np.random.default_rng(seed), jc.PlaceboDesign(correlation=correlation)
    marker, noise = rng.normal(size=(2, count, cohorts))
    outcome = correlation * marker + np.sqrt(1 - correlation**2) * noise
    logits = (
        design.mean_outcome + design.sd_outcome * outcome,
        design.mean_marker + design.sd_marker * marker,
    )
    time = rng.integers(200, 5001, (count, cohorts))
    table = {"outcome_time": time, "marker_time": time}
    for side, logit in zip(("outcome", "marker"), logits, strict=True):
        table[f"{side}_events"] = rng.binomial(time, 1 / (1 + np.exp(-logit)))
    return plain.studies(table)


def _fit(_, data):
    fit = fit_bivariate(Studies(*data, np.ones(len(data[0]))))
    return fit.loglik, fit.status


def fit_all(studies, count):
    """The log-likelihood and status of the first `count` sets, each fitted from a cold start."""
    return run_lanes(
        [Stage(_fit, None)],
        count,
        footprint=32 * studies[0].shape[1],
        progress=False,
        inputs=lambda rows: tuple(array[rows % len(array)] for array in studies),
    )


def scipy_logliks(studies, count):
    return np.array(
        [plain.maximum(data)[1] for data in zip(*(a[:count] for a in studies), strict=True)]
    )


class _Placebo(Job):
    rows = 20
    method = "likelihood"

    def __init__(self, rows):
        self.cohorts = rows
        self.data = jc.simulate.counterfactual_placebo(rows).data

    def first(self):
        self.fit = jc.counterfactual_placebo(*self.data, method=self.method, target="line")
        self.fit.summary()


class Fits(_Placebo):
    title = "Bivariate likelihood fits to simulated sets of cohorts"

    def __init__(self, rows):
        super().__init__(rows)
        self.studies = simulated_studies(rows, 10_000)

    def run(self, replicates):
        return np.count_nonzero(fit_all(self.studies, replicates)[1])

    def peers(self):
        ours = fit_all(self.studies, 500)[0]
        name = "SciPy L-BFGS-B with the exact gradient, in a loop"
        return [Peer(name, lambda: scipy_logliks(self.studies, 500), ours, 1e-6, target=100)]


class Trials(_Placebo):
    title = "Simulated trials, each drawn and analysed by likelihood"

    def run(self, replicates):
        table = jc.PlaceboDesign(self.cohorts).simulate(
            replicates, method=self.method, progress=False
        )
        return table.loc[table["estimate"].isna(), "trial"].nunique()


class ExactTrials(Trials):
    title = "Simulated trials, each drawn and analysed by the exact likelihood of the counts"
    method = "counts"
    replicates = 1000


class Bootstrap(_Placebo):
    title = "Bootstrap of the bivariate likelihood"

    def peers(self):
        picks, data = self.resamples(300), plain.studies(self.data.cohorts)
        start = plain.maximum(data)[0]
        ours = self.fit.bootstrap(indices=picks).draws.iloc[:, 2:]

        def run():
            return [plain.maximum(tuple(a[rows] for a in data), start=start)[0] for rows in picks]

        return [Peer("SciPy L-BFGS-B with the exact gradient, warm start", run, ours, 1e-4)]


JOBS = [Fits, Trials, Bootstrap, ExactTrials]
