import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc


@pytest.fixture(scope="package")
def sample():
    rng = np.random.default_rng(0)
    return pd.DataFrame({"y": rng.gamma(2, size=60), "group": np.arange(60) % 3 == 0})


def moments(theta, row, shift, bend):
    """The mean, and the mean moved by the two assumptions: everything has a closed form."""
    moved = row["y"] * jnp.exp(shift) - (bend - 0.5) ** 2 + 0.25
    return {"mean": row["y"] - theta["mean"], "moved": moved - theta["moved"]}


@pytest.fixture(scope="package")
def estimate():
    def estimate(data, bend=0.0, **options):
        start, assumptions = {"mean": 1.0, "moved": 1.0}, {"shift": 0.0, "bend": bend}
        return jc.m_estimate(data, moments, start, assumptions=assumptions, **options)

    return estimate


@pytest.fixture(scope="package")
def fit(sample, estimate):
    return estimate(sample, scale={"mean": "log"})
