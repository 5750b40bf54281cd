"""Coverage of the controlled direct effects, against the simulators' exact g-formula."""

from functools import cache, partial

import jaxcausal as jc

from ..peers.direct import REGIMES
from ..tally import outcome, row

PAPER = 4948  # women in MIRA
HISTORY = "lag(condom) + past_mean(condom)"
CONDOM = (
    "condom ~ arm + lag(condom) + past_mean(condom, 2) + diaphragm + concurrent + new_hsv2"
    " + partner_positive + hsv2 + cohabiting + site"
)
SEX = "sex ~ arm + lag(sex) + cohabiting + lag(concurrent)"


def over_visits(seed, size, *, stabilized=True, truncate=None, enrolment="confounder", **design):
    """A function that fits a simulated trial, and the truth. The models are pooled over visits."""
    data, truth = jc.simulate.mira(size, seed=seed, enrolment=enrolment, **design)

    def model(formula, numerator, **options):
        return jc.WeightModel(formula, numerator=numerator if stabilized else None, **options)

    weights = [model(SEX, "1"), model(CONDOM, f"arm + {HISTORY}", where="sex == 1")]
    where = "sex == 1"
    if "stayed" in data:
        weights.append(model("stayed ~ concurrent + partner_positive", "1"))
        where += " and stayed == 1"
    formula = "hiv ~ visit + site + arm * condom + past_mean(condom)"
    fit = partial(
        jc.longitudinal_direct_effect,
        data,
        subject="subject",
        time="visit",
        arm="arm",
        start=1,
        enrolment=enrolment,
        truncate=truncate,
        weights=weights,
        hazard=jc.HazardModel(formula, where=where),
        regimes=REGIMES,
    )
    return fit, truth


def single_time(seed, size, *, truncate=None, **design):
    data, truth = jc.simulate.mediated_trial(size, seed=seed, **design)
    options = {"outcome": "y", "arm": "arm", "mediator": "use ~ arm + frailty + gel"}
    return partial(jc.direct_effect, data, truncate=truncate, **options), truth


CONFOUNDED = {"size": 2500, "visits": 4, "enrolment_confounding": 1.5, "dropout": 0.1}
METHODS = {
    "direct_effect": (
        single_time,
        ["risk_ratio[0]", "mediator_ratio[0,1]"],
        {
            "4,948 subjects": {"size": PAPER},
            "Few events: 150 subjects": {"size": 150},
            "Heavy weights: 1,000 subjects": {"size": 1000, "mediator_confounding": 1.8},
        },
    ),
    "longitudinal_direct_effect": (
        over_visits,
        ["risk_ratio[never]", "regime_ratio[0,always]"],
        {
            "4,948 women, 8 visits": {"size": PAPER, "enrolment": "regime", "truncate": 25},
            "Confounded enrolment, 10% dropout a visit": CONFOUNDED,
            "Few events: 1,500 women, 4 visits": {"size": 1500, "visits": 4},
            "Heavy weights: unstabilized": {"size": 2500, "visits": 4, "stabilized": False},
        },
    ),
}


def design_rows(method, title, draws):
    simulate, terms, designs = METHODS[method]
    outcomes = []
    for seed in range(draws):
        fit, truth = simulate(seed, **designs[title])
        once = cache(fit)
        outcomes.append([outcome(once, term, truth[term]) for term in terms])
    for term, column in zip(terms, zip(*outcomes, strict=True), strict=True):
        yield row(f"`{method}`", title, term, column)


def rows(draws):
    for method, (_, _, designs) in METHODS.items():
        for title in designs:
            yield from design_rows(method, title, draws)
