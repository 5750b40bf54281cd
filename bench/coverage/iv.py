"""Coverage of the compliers' rate ratio, known from the hazards that the data are drawn from."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcausal as jc

from ..tally import Outcome, outcome, row
from ..validation.iv import ROLES

METHOD = "`iv_rate_ratio`"
PAPERS, COMPLIERS = "iv_rate_ratio", "complier_rate_ratio"


def paper(seed):
    return jc.simulate.instrumented_cohort(400, seed=seed).data


def trial(seed, size, compliers=0.5, ratio=0.2, confounded=False):
    """Ten years to a first event. Exposure multiplies the hazard by `ratio`.

    Always-takers have five times the hazard of the others. With `confounded`, age raises both the
    hazard and the odds of the instrument.
    """
    rng = np.random.default_rng(seed)
    age = rng.uniform(-1, 1, size) * confounded
    instrument = (rng.random(size) < expit(1.5 * age)).astype(int)
    kind = rng.choice(3, size, p=[0.6 * (1 - compliers), compliers, 0.4 * (1 - compliers)])
    exposure = np.where(kind == 1, instrument, kind == 2)
    time = rng.exponential(1 / (0.08 * ratio**exposure * 5.0 ** (kind == 2) * np.exp(age)))
    columns = {"subject": np.arange(size), "age": age, "instrument": instrument}
    return pd.DataFrame(columns).assign(
        exposure=exposure, event=(time < 10) * 1, time=np.minimum(time, 10)
    )


def confounded_truth(ratio):
    """The compliers' events over their person-time, all exposed against none, averaged over age."""
    ages, weights = np.polynomial.legendre.leggauss(30)
    hazards = 0.08 * np.outer([1, ratio], np.exp(ages))
    risks = -np.expm1(-10 * hazards)
    unexposed, exposed = risks @ weights / (risks / hazards @ weights)
    return exposed / unexposed


def eras(seed, size=614, ratio=0.5):
    """Recurrent events over eight years, in rows cut only at the change of era.

    The old have three times the rate and enter later. A frailty raises both the rate and uptake.
    """
    rng = np.random.default_rng(seed)
    old, frailty = rng.integers(2, size=size), rng.gamma(4, 1 / 4, size)
    start = 1989 + 4 * old + 2 * rng.random(size)
    spans = {"subject": np.arange(size), "old": old, "frailty": frailty, "start": start}
    spans |= {"stop": start + 8, "event": np.zeros(size)}
    data = jc.split_follow_up(
        spans, start="start", stop="stop", events="event", at=1996, period="instrument", time="time"
    )
    data["exposure"] = data["instrument"] * (rng.random(len(data)) < expit(data["frailty"]))
    rate = 0.06 * 3.0 ** data["old"] * data["frailty"] * ratio ** data["exposure"]
    return data.assign(event=rng.poisson(rate * data["time"]))


def table(seed, exposed, period, rates):
    """Poisson counts. `exposed` is the share of each level's person-time, and `rates` are those of
    never-takers, unexposed compliers, exposed compliers and always-takers."""
    always, compliers, never = exposed[0], exposed[1] - exposed[0], 1 - exposed[1]
    shares = np.array(
        [[never, compliers, 0, 0], [never, 0, 0, 0], [0, 0, 0, always], [0, 0, compliers, always]]
    )
    shares *= np.tile(period, 2)[:, None]
    events = np.random.default_rng(seed).poisson(shares @ rates)
    cells = {"exposure": [0, 0, 1, 1], "instrument": [0, 1, 0, 1]}
    return cells | {"event": events, "time": shares.sum(axis=1)}


def both_intervals(fit, terms, truth, fieller):
    """For each term, the outcome of the summary's interval and, if asked for, of Fieller's set."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.EstimationWarning)
        try:
            result = fit()
        except (jc.DataError, jc.EstimationError):
            return [Outcome(False, failed=True)] * len(terms) * (1 + fieller)
    outcomes = [outcome(lambda: result, term, truth) for term in terms]
    for term in terms if fieller else ():
        covered = any(low <= truth <= high for low, high in result.fieller(term=term))
        outcomes.append(outcomes[0]._replace(covered=covered))
    return outcomes


def designs():
    """Each design's name, data, arguments, terms and truth, and whether the instrument is weak."""
    by_subject, both = {"subject": "subject"}, (COMPLIERS, PAPERS)
    truth = jc.simulate.instrumented_cohort().truth[COMPLIERS]
    yield "The paper's simulation, 400 subjects", paper, by_subject, both, truth, False
    haart = partial(
        table, exposed=(0.01, 0.69), period=(2873, 2447), rates=(0.021, 0.1, 0.02, 0.06)
    )
    yield "A table like the paper's, 270 events", haart, {}, (PAPERS,), 0.2, False
    prolonged = partial(trial, size=20_000)
    yield "Exposure prolongs follow-up, 20,000 subjects", prolonged, by_subject, both, 0.2, False
    yield (
        "The same, 3,000 subjects",
        partial(trial, size=3000),
        by_subject,
        (COMPLIERS,),
        0.2,
        False,
    )
    aged, name = partial(trial, size=5000, confounded=True), "The same, confounded, 5,000 subjects"
    yield name, aged, by_subject | {"adjust": "age"}, (COMPLIERS,), confounded_truth(0.2), False
    name = "Follow-up split at an era, with `adjust`, 614 subjects"
    yield name, eras, by_subject | {"adjust": "old"}, (PAPERS,), 0.5, False
    for share in (0.15, 0.06):
        weak = partial(trial, size=1000, compliers=share, ratio=0.5)
        yield f"Weak instrument, {share:.0%} compliers of 1,000", weak, by_subject, both, 0.5, True
    weak = partial(table, exposed=(0.45, 0.5), period=(2000, 2000), rates=(0.05, 0.06, 0.03, 0.04))
    yield "Weak instrument in a table, 5% compliers", weak, {}, (PAPERS,), 0.5, True


def rows(draws):
    for name, make, options, terms, truth, weak in designs():
        outcomes = [
            both_intervals(
                partial(jc.iv_rate_ratio, make(seed), **ROLES, **options), terms, truth, weak
            )
            for seed in range(draws)
        ]
        for place, column in enumerate(zip(*outcomes, strict=True)):
            term, fieller = terms[place % len(terms)], place >= len(terms)
            # That set tests a difference of products, which errs on the wide side near zero.
            conservative = fieller and term == COMPLIERS
            design = f"{name}: Fieller's set" if fieller else name
            yield row(METHOD, design, term, column, conservative)
