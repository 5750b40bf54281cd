"""The bootstrap of augmented IPW with three models, on simulated data."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcausal as jc

from ..job import Job, Peer
from ..peers import augmented, logistic

COLUMNS = 20
TERMS = ["risk[0]", "risk[1]"]


class Augmented(Job):
    rows = 5000
    target: float

    def __init__(self, rows):
        rng = np.random.default_rng(0)
        x = rng.normal(size=(rows, COLUMNS - 1))
        self.a = 1.0 * (rng.random(rows) < expit(x @ rng.normal(0, 0.2, COLUMNS - 1)))
        eta = x @ rng.normal(0, 0.25, COLUMNS - 1) - 0.5 * self.a
        self.y, self.x = 1.0 * (rng.random(rows) < expit(eta)), np.column_stack([np.ones(rows), x])
        covariates = pd.DataFrame(x).add_prefix("x")
        self.right, self.data = " + ".join(covariates), covariates.assign(a=self.a, y=self.y)

    def peers(self):
        picks, data = self.resamples(100), (self.x, self.a, self.y)
        ours, starts = self.fit.bootstrap(indices=picks).draws[TERMS], augmented.full_fits(*data)

        def loop(refit):
            return lambda: [augmented.risks(refit, *data, starts, rows) for rows in picks]

        statsmodels = loop(logistic.statsmodels_logit)
        return [
            Peer("statsmodels Logit, warm start", statsmodels, ours, target=self.target),
            Peer("NumPy IRLS on counts, warm start", loop(logistic.numpy_irls), ours),
        ]


def risks(s):
    a, y = s["a"], s["y"]
    m = jnp.stack([s.fit("untreated").mean, s.fit("treated").mean])
    return {"risk": s.mean(m + jnp.stack([1 - a, a]) / s.fit("treatment").probability * (y - m))}


class Composed(Augmented):
    title = "Augmented IPW, three models of 20 columns, by estimate"
    target = 20

    def first(self):
        models = {
            "treatment": jc.Glm(f"a ~ {self.right}"),
            "untreated": jc.Glm(f"y ~ {self.right}", where="a == 0"),
            "treated": jc.Glm(f"y ~ {self.right}", where="a == 1"),
        }
        self.fit = jc.estimate(self.data, risks, models=models)
        self.fit.summary()


def psi(theta, row):
    x, a, y = row["x"], row["a"], row["y"]
    p, m0, m1 = (jax.nn.sigmoid(x @ theta[name]) for name in ("treatment", "untreated", "treated"))
    risk = jnp.stack([m0 + (1 - a) / (1 - p) * (y - m0), m1 + a / p * (y - m1)])
    return {
        "treatment": (a - p) * x,
        "untreated": (1 - a) * (y - m0) * x,
        "treated": a * (y - m1) * x,
        "risk": risk - theta["risk"],
    }


class Stacked(Augmented):
    title = "Augmented IPW, three models of 20 columns, by m_estimate"
    target = 3
    replicates = 2000

    def first(self):
        init = {"treatment": "x", "untreated": "x", "treated": "x", "risk": [0.5, 0.5]}
        self.fit = jc.m_estimate(self.data, psi, init, designs={"x": self.right})
        self.fit.summary()


JOBS = [Composed, Stacked]
