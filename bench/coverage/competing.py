"""Coverage of risks under competing events, and of the effect in a principal stratum."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import jaxcausal as jc

from ..tally import Outcome, outcome, row

HAZARDS = np.array([0.04, 0.08])  # of the two causes
AT = 5


def cohort(seed, size, entries=None, hazards=HAZARDS):
    """`size` subjects who were event-free at their entry, censored at a rate of 0.1 from then."""
    rng = np.random.default_rng(seed)
    entry = np.zeros(size) if entries is None else entries(rng, size)
    wait, lost = rng.exponential(1 / hazards.sum(), size), rng.exponential(10, size)
    event = np.where(lost < wait, 0, rng.choice([1, 2], size, p=hazards / hazards.sum()))
    return pd.DataFrame({"entry": entry, "time": entry + np.minimum(wait, lost), "event": event})


def risk(hazards):
    return hazards[0] / hazards.sum() * -np.expm1(-hazards.sum() * AT)


def spread(rng, size):
    """One subject from time 0, and the others at any time up to 4."""
    return np.append(0, rng.uniform(0, 4, size - 1))


def early_few(count):
    """`count` subjects from time 0, and the others from between 2 and 3."""
    return lambda rng, size: np.append(np.zeros(count), rng.uniform(2, 3, size - count))


def incidence_rows(draws):
    method, term = "`cumulative_incidence`", f"risk[1,{AT}]"
    rare = np.array([0.008, 0.08])
    designs = {
        "1,520 subjects": (1520, None, HAZARDS),
        "Few events: 4 expected, in 150 subjects": (150, None, rare),
        "Entry spread over time, 600 subjects": (600, spread, HAZARDS),
        "Delayed entry, 20 of 600 at risk early": (600, early_few(20), HAZARDS),
        "The same with a rare cause": (600, early_few(20), rare),
        "Delayed entry, 5 of 600 at risk early": (600, early_few(5), HAZARDS),
    }
    for name, (size, entries, hazards) in designs.items():
        options = {"time": "time", "event": "event", "at": AT, "entry": entries and "entry"}
        fits = (
            partial(jc.cumulative_incidence, cohort(seed, size, entries, hazards), **options)
            for seed in range(draws)
        )
        outcomes = (incidence(fit, term, risk(hazards)) for fit in fits)
        # With delayed entry the upper limit is an exact binomial one for the thinnest risk set.
        yield row(method, name, term, outcomes, conservative=entries is not None)


def incidence(fit, term, truth):
    """A cause that never occurs has no term, which is a miss."""
    try:
        return outcome(fit, term, truth)
    except KeyError:
        return Outcome(False, failed=True)


def one_trial(seed, size, scenario, beta):
    """The outcomes of the effect's interval at the true `beta`, and of the uncertainty interval."""
    data, truth = jc.simulate.competing_risks(size, seed=seed, scenario=scenario, beta=beta)
    roles = {"time": "time", "event": "event", "arm": "arm", "early": "early"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.EstimationWarning)
        try:
            fit = jc.principal_competing_risks(
                data, **roles, cause={1: 1, 2: 3}[scenario], at=28, beta=beta
            )
        except (jc.DataError, jc.EstimationError):
            return [Outcome(False, failed=True)] * 2
    own, (low, high) = outcome(lambda: fit, "effect", truth["effect"]), fit.uncertainty_interval()
    return own, own._replace(covered=bool(low <= truth["effect"] <= high))


def principal_rows(draws):
    method = "`principal_competing_risks`"
    designs = {
        "The paper's scenario 1, 1,520 infants": (1520, 1, 0.0),
        "The paper's scenario 2, truth at a bound": (1520, 2, np.inf),
        "Few events: scenario 1, 400 infants": (400, 1, 1.0),
        "Few followed to the end: scenario 2, 200 infants": (200, 2, -1.0),
    }
    for name, design in designs.items():
        own, uncertain = zip(*(one_trial(seed, *design) for seed in range(draws)), strict=True)
        yield row(method, name, "effect", own)
        # It is built to cover 95% at a bound, and more between the bounds.
        between = bool(np.isfinite(design[2]))
        yield row(method, f"{name}: uncertainty interval", "effect", uncertain, between)


def rows(draws):
    yield from principal_rows(draws)
    yield from incidence_rows(draws)
