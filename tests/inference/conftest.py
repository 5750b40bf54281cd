"""A method as small as can be, so that the inference is tested against closed forms."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import Array

import jaxcausal as jc
from jaxcausal.frames.frame import read
from jaxcausal.frames.units import find_units
from jaxcausal.inference.analysis import Analysis, Assumption
from jaxcausal.inference.fit import publish
from jaxcausal.inference.kernel import Kernel, Result
from jaxcausal.inference.terms import name_terms
from jaxcausal.runtime.padding import pad
from jaxcausal.runtime.rows import Rows
from jaxcausal.runtime.status import fail_if


class Means(Kernel):
    """The mean, and the mean moved by the two assumptions."""

    y: Array
    rows: Rows

    def __call__(self, weights, assumptions):
        weights = self.rows.weights(weights)
        mean = weights @ self.y / weights.sum()
        moved = mean * jnp.exp(assumptions["shift"]) - (assumptions["bend"] - 0.5) ** 2 + 0.25
        return Result(jnp.stack([mean, moved]), fail_if(~weights.any(), jc.Status.EMPTY_GROUP))


def means(data, bend=0.0, scale="identity", **options):
    frame = read(data, {"outcome": "y"}, **options)
    units = find_units(frame)
    found = Analysis(
        kernel=Means(pad(frame["y"].numbers()), Rows.of(units.of_row, units.row_counts)),
        terms=name_terms({"mean": (), "moved": ()}, scale),
        units=units,
        estimand="Means",
        assumptions={"shift": Assumption(0.0), "bend": Assumption(bend)},
    ).solve()
    return publish(jc.Fit, found, frame.diagnostics)


@pytest.fixture(scope="package")
def sample():
    rng = np.random.default_rng(0)
    return pd.DataFrame({"y": rng.gamma(2, size=60), "group": np.arange(60) % 3 == 0})


@pytest.fixture(scope="package")
def estimate():
    return means


@pytest.fixture(scope="module")  # compiled code may be dropped between modules
def fit(sample):
    return means(sample, scale={"mean": "log"})
