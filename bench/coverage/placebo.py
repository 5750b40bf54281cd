"""The trial's own placebo rate and efficacy, from data drawn in NumPy under the paper's model (2).

The trial lies off the cohorts' line by a residual of its own, as each cohort does.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

import jaxcausal as jc
from jaxcausal.methods.placebo.limits import fitted_limits

from ..tally import Outcome, row

TERMS = ("placebo_rate", "efficacy[active]")
# The maximum-likelihood fit to the paper's eight cohorts, and their person-years.
MEANS, SDS = np.array([-3.138, -2.081]), np.array([0.7625, 1.032])
PAPERS_YEARS = (943, 5160, 212, 1000, 843, 50, 245, 100)


@dataclass(frozen=True)
class Design:
    cohorts: int = 8
    years: tuple = (200, 5000)  # a range, or a value for each cohort
    correlation: float = 0.971
    place: float = 0.73  # of the trial's marker, in standard deviations: a rate of 21%
    follow_up: int = 6243
    efficacy: float = 0.6
    one_rate: int = 0  # how many cohorts report only one of the rates
    heavy_tails: bool = False  # whether residuals follow t on 4 degrees of freedom

    def draw(self, rng):
        """The two tables, and the true values of `TERMS`. The trial is the last column."""
        size = self.cohorts + 1
        marker = np.append(rng.normal(size=self.cohorts), self.place)
        noise = rng.standard_t(4, size) / np.sqrt(2) if self.heavy_tails else rng.normal(size=size)
        outcome = self.correlation * marker + np.sqrt(1 - self.correlation**2) * noise
        rates = special.expit(MEANS[:, None] + SDS[:, None] * [outcome, marker])
        placebo = rates[0, -1]
        rates[0, -1] *= 1 - self.efficacy
        years = self.years if len(self.years) > 2 else rng.integers(*self.years, self.cohorts)
        time = np.append(years, self.follow_up)
        events = rng.binomial(time, rates).astype(float)
        lacking = np.arange(self.one_rate)
        events[lacking % 2, lacking] = np.nan
        table = pd.DataFrame({"outcome_events": events[0], "marker_events": events[1]})
        table = table.assign(outcome_time=time, marker_time=time)
        return (table[:-1], table[-1:]), (placebo, self.efficacy)


PAPER = Design(years=PAPERS_YEARS)
EVERY = ("likelihood", "counts", "working")
DESIGNS = [
    ("the paper's 8 cohorts, with their person-years", PAPER, EVERY),
    ("8 cohorts of 200 to 5,000 person-years", Design(), ["likelihood"]),
    ("5 cohorts", Design(5), EVERY),
    ("5 cohorts, correlation 0.5, trial 2 SD out", Design(5, correlation=0.5, place=2), EVERY),
    (
        "100 sites of 40 to 200 person-years",
        Design(100, (40, 200), correlation=0.938, place=-0.5, follow_up=2000),
        ["counts", "likelihood"],
    ),
    ("8 cohorts, about 2 infections", Design(efficacy=0.95, follow_up=600), ["likelihood"]),
    (
        "12 cohorts, 6 with one rate, heavy-tailed residuals",
        Design(12, correlation=0.9, one_rate=6, heavy_tails=True),
        ["likelihood"],
    ),
]


def outcomes(data, truths, options):
    """For each of `TERMS`. These are the summary's limits, less the correlation's slow profile."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.EstimationWarning)
        try:
            fit = jc.counterfactual_placebo(*data, **options)
        except (jc.DataError, jc.EstimationError):
            return [Outcome(False, failed=True)] * len(TERMS)
    low, high = fitted_limits(fit._found, 0.95, fit._analysis.limits.interval)
    warned = bool(fit.diagnostics["warnings"])
    return [Outcome(bool(covered), warned) for covered in (low <= truths) & (truths <= high)]


def rows_of(name, design, draws, **options):
    rng = np.random.default_rng(0)
    found = [outcomes(*design.draw(rng), options) for _ in range(draws)]
    call = ", ".join(f"{key}={value!r}" for key, value in options.items())
    # Least squares counts the cohorts' sampling error as residual.
    conservative = options.get("method") == "working"
    for term, own in zip(TERMS, zip(*found, strict=True), strict=True):
        yield row(f"`counterfactual_placebo({call})`", name, term, own, conservative)


def rows(draws):
    for name, design, methods in DESIGNS:
        for method in methods:
            yield from rows_of(name, design, draws, method=method, target="trial")
    yield from rows_of(DESIGNS[0][0], PAPER, draws)
