"""A stacked sandwich (propensity model and two weighted means), on simulated data."""

import jax
import numpy as np
from scipy.special import expit

import jaxcausal as jc

from ..job import Job, Peer

COLUMNS = 10


def psi(theta, row):
    p = jax.nn.sigmoid(row["x"] @ theta["beta"])
    return {
        "treated": row["a"] * row["y"] / p - theta["treated"],
        "untreated": (1 - row["a"]) * row["y"] / (1 - p) - theta["untreated"],
        "beta": (row["a"] - p) * row["x"],
    }


class Sandwich(Job):
    title = "Stacked sandwich, 12 parameters"
    rows = 1000
    replicates = 0

    def __init__(self, rows):
        rng = np.random.default_rng(0)
        x = np.column_stack([np.ones(rows), rng.normal(size=(rows, COLUMNS - 1))])
        a = (rng.random(rows) < expit(0.2 * x.sum(axis=1))).astype(float)
        self.data = {"x": x, "a": a, "y": a + 0.5 * x.sum(axis=1) + rng.normal(size=rows)}

    def first(self):
        init = {"treated": 0.0, "untreated": 0.0, "beta": np.zeros(COLUMNS)}
        self.summary = jc.m_estimate(self.data, psi, init).summary()

    def peers(self):
        from delicatessen import MEstimator
        from delicatessen.estimating_equations import ee_ipw

        x, a, y = (self.data[name] for name in "xay")

        def run():
            estimator = MEstimator(lambda theta: ee_ipw(theta, y, a, x), np.zeros(COLUMNS + 3))
            estimator.estimate()
            return [
                np.append(estimator.theta, np.sqrt(np.diag(estimator.variance))).reshape(2, -1)[
                    :, 1:
                ]
            ]

        ours = self.summary[["estimate", "std_error"]].to_numpy().T
        return [Peer(f"delicatessen, n = {len(y):,}", run, [ours], tolerance=1e-5)]


class Larger(Sandwich):
    rows = 10_000


class Largest(Sandwich):
    rows = 100_000


JOBS = [Sandwich, Larger, Largest]
