"""The small-sample methods that could serve `target="trial"`, compared on the same data sets."""

import itertools

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxcausal.methods.placebo.bivariate import Studies, fit_bivariate

from ..coverage.placebo import MEANS, PAPERS_YEARS, SDS
from ..peers.placebo import on_link
from ..peers.placebo_intervals import Regression, plug_in
from ..tables import show

CANDIDATES = {
    "REML, t on M - 2": Regression.reml,
    "REML, Kenward-Roger": Regression.kenward_roger,
    "REML, calibrated by parametric bootstrap": Regression.bootstrap,
    "Flat prior on the SD": Regression.flat_prior,
    "Jeffreys' prior": Regression.jeffreys_prior,
    "Weak prior": Regression.weak_prior,
}
SIZES = {
    "200 to 5,000": lambda rng, shape: rng.integers(200, 5001, shape),
    "100 to 600": lambda rng, shape: rng.integers(100, 601, shape),
    "the paper's": lambda rng, shape: np.broadcast_to(np.resize(PAPERS_YEARS, shape[1]), shape),
}
FOLLOW_UP, PADDED = 4000, 20
_fit = jax.jit(jax.vmap(fit_bivariate))


def cell(rng, count, cohorts, correlation, sizes):
    """By place of the trial and candidate: coverage, and median width over the plug-in's."""
    rest = np.sqrt(1 - correlation**2)
    marker, noise = rng.normal(size=(2, count, cohorts))
    logits = MEANS + SDS * np.stack([correlation * marker + rest * noise, marker], axis=2)
    time = SIZES[sizes](rng, marker.shape)
    events = np.minimum(rng.binomial(time, special.expit(np.moveaxis(logits, 2, 0))), time - 1)
    studies = np.concatenate(on_link(events, time))
    padded = np.pad(studies, ((0, 0), (0, 0), (0, PADDED - cohorts)), mode="edge")
    weights = np.tile(np.arange(PADDED) < cohorts, (count, 1)).astype(float)
    with jax.enable_x64():
        fit = jax.device_get(_fit(Studies(*padded, 0 * weights, weights)))
    for place in (0, 2):
        seen = rng.binomial(FOLLOW_UP, special.expit(MEANS[1] + SDS[1] * place), (count, 1))
        trial = on_link(seen, FOLLOW_UP)
        regression = Regression(studies, fit.moments, *trial)
        error = regression.prediction - MEANS[0] - SDS[0] * correlation * place
        usual = plug_in(fit.moments, fit.covariance, *trial, cohorts)
        found = {"Maximum likelihood, t on M - 2": usual}
        found |= {name: candidate(regression) for name, candidate in CANDIDATES.items()}
        for name, (centre, half) in found.items():
            # The trial's residual is integrated out, which lowers the Monte Carlo error.
            high, low = (special.ndtr((error + centre + h) / SDS[0] / rest) for h in (half, -half))
            yield {
                "Method": name,
                "Place": place,
                "Coverage": 100 * (high - low).mean(),
                "Width": np.median(half) / np.median(usual[1]),
            }


def compare(count):
    rng, rows = np.random.default_rng(0), []
    for design in itertools.product((5, 8, 20), (0.5, 0.8, 0.9, 0.97), SIZES):
        labels = dict(zip(("Cohorts", "Correlation", "Years"), design, strict=True))
        rows += [labels | row for row in cell(rng, count, *design)]
    return pd.DataFrame(rows)


def main(share=1.0):
    table = compare(max(round(1000 * share), 10))
    index = ["Cohorts", "Correlation", "Years", "Place"]
    cells = table.pivot_table("Coverage", index, "Method", sort=False)
    show("% coverage of the trial's own placebo rate", cells.round(1).reset_index())
    summary = {"Lowest": cells.min(), "Median": cells.median(), "Highest": cells.max()}
    summary |= {"Below 93": (cells < 93).sum(), "Above 98": (cells > 98).sum()}
    widths = table.groupby("Method", sort=False)["Width"].median().round(2)
    summary = pd.DataFrame(summary).round(1).assign(Width=widths)
    show(f"Over the {len(cells)} designs", summary.reset_index())
