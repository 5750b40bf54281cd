"""What could hang, or needs a setting from the start. The tests run it in a process of its own."""

import json
import multiprocessing
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxcausal as jc


def mean(scale):
    """From a function that reads an array, most of which JAX would not print."""
    return jc.estimate({"y": np.arange(50.0)}, lambda s: {"m": s.mean(s["y"]) * jnp.sum(scale)})


def estimate():
    return mean(np.ones(2)).estimates.item()


def forked():
    with warnings.catch_warnings(action="ignore"), multiprocessing.get_context("fork").Pool(1) as p:
        try:
            return p.apply_async(estimate).get(100)
        except RuntimeError as error:
            return str(error)


def changing_array():
    scale = np.ones(2001)
    first = mean(scale)
    scale[1000] = 1001
    everyone = np.arange(50)[None]
    return [first.bootstrap(indices=everyone).draws["m"].item(), mean(scale).estimates.item()]


def repeated_measures():
    """A normal likelihood with a covariance for each row, whose maximum has a closed form."""
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(0.5, 1.5, (300, 6)), axis=1)
    y = 1 + rng.normal(size=times.shape)

    def loglik(theta, row):
        covariance = jnp.exp(theta["scale"] - jnp.abs(row["t"][:, None] - row["t"]))
        middle = jnp.full(6, theta["mean"])
        return jax.scipy.stats.multivariate_normal.logpdf(row["y"], middle, covariance)

    fit = jc.max_likelihood({"t": times, "y": y}, loglik, {"mean": 0.0, "scale": 0.0})
    picks = rng.integers(300, size=(60, 300))
    precision = np.linalg.inv(np.exp(-np.abs(times[:, :, None] - times[:, None]))).sum(axis=1)
    weights = np.stack([np.bincount(row, minlength=300) for row in picks]).astype(float)
    with jax.enable_x64():
        mapped = jax.vmap(fit.estimator)(weights)[0]["mean"].tolist()
    return {
        "mapped": mapped,
        "draws": fit.bootstrap(indices=picks).draws["mean"].tolist(),
        "expected": ((precision * y)[picks].sum((1, 2)) / precision[picks].sum((1, 2))).tolist(),
    }


if __name__ == "__main__":
    found = {"forked early": forked()}
    jnp.ones(1)
    found |= {"forked late": forked(), "array": changing_array(), "lapack": repeated_measures()}
    print(json.dumps(found))
