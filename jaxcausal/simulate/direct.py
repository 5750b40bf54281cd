"""Simulated trials with a mediator, for the direct effects of Rosenblum et al. (2007)."""

from collections.abc import Mapping
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit, logit, softmax

from ..options import check_choice, check_count
from .result import Simulation

Columns = Mapping[str, np.ndarray]

_SITES = {"Durban": 0.3, "Harare": 0.5, "Johannesburg": 0.2}
_SITE_EFFECTS = np.array([0.45, -0.35, 0.0])  # on the log odds of infection
_STATE = ("new_hsv2", "concurrent", "diaphragm")  # the time-dependent confounders, as drawn


def mira(
    size: int = 5000,
    *,
    seed: int = 0,
    visits: int = 8,
    sparse: bool = True,
    dropout: float = 0.0,
    enrolment_confounding: float = 0.0,
    enrolment: str = "regime",
) -> Simulation:
    """A simulated trial in the image of MIRA: a row for each woman and visit, enrolment being 0.

    At each visit come `sex` (any since the last visit), `new_hsv2`, `concurrent` (her partner has
    other partners), `diaphragm`, `condom` (missing without sex) and the test result `hiv`.
    Diaphragms protect, and displace condoms. Women at higher risk use condoms more, and condom use
    changes the next visit's `concurrent`, so neither ignoring nor adjusting for it gives the truth.

    The truth is exact, for the regimes "never" and "always" (use a condom), with sex throughout.

    Args:
        sparse: As in MIRA, abstinence is rare and controls hardly ever use a diaphragm, so that
            many models by arm and visit have separation. If false, nothing is rare but infection.
        dropout: About the probability, at each visit, of leaving before the test; it is higher for
            women at higher risk. If positive, `stayed` is 0 in that row and `hiv` is missing.
        enrolment_confounding: The log odds ratio of condom use at enrolment for each risk factor:
            `concurrent`, `partner_positive`, `hsv2` and not `cohabiting`. At 0 that use is random.
        enrolment: Which truth to give, as in `longitudinal_direct_effect`. With "regime" the
            regimes hold at enrolment too, and with "confounder" from visit 1. It changes no data.
    """
    check_count("size", size)
    check_count("visits", visits)
    if not 0 <= dropout < 1:
        raise ValueError(f"dropout must be at least 0 and below 1; got {dropout!r}.")
    if not np.isfinite(enrolment_confounding):
        raise ValueError(f"enrolment_confounding must be finite; got {enrolment_confounding!r}.")
    check_choice("enrolment", enrolment, ("regime", "confounder"))
    rng = np.random.default_rng(check_count("seed", seed, least=0))
    law = _Mira(sparse, enrolment_confounding)

    def draw(probability: np.ndarray | float) -> np.ndarray:
        return (rng.random(size) < probability).astype(int)

    women = law.enrol(rng, size)
    zero = np.zeros(size, int)
    now = {"sex": zero + 1, "new_hsv2": zero, "concurrent": draw(law.CONCURRENT), "diaphragm": zero}
    if enrolment_confounding:
        women["condom_at_entry"] = draw(law.condom_at_entry(women, now))
    now |= {"condom": women["condom_at_entry"], "stayed": zero + 1, "hiv": zero}
    rows, present = [pd.DataFrame({"visit": 0, **now})], np.ones(size, bool)
    earlier_use = np.zeros(size)
    for visit in range(1, visits + 1):
        before, now = now, {"sex": draw(law.sex(women, now))}
        for name in _STATE:
            now[name] = draw(law.confounder(name, women, before, now))
        now["condom"] = now["sex"] * draw(law.condom(women, before, now, earlier_use))
        earlier_use += (before["condom"] - earlier_use) / visit
        risky = 1.5 * now["concurrent"] + 0.8 * women["partner_positive"] - 0.7
        now["stayed"] = 1 - draw(expit(logit(dropout) + risky))
        now["hiv"] = now["sex"] * draw(law.infection(women, now, visit))
        rows.append(pd.DataFrame({"visit": visit, **now})[present])
        present = present & (now["stayed"] == 1) & (now["hiv"] == 0)

    baseline = pd.DataFrame(women).assign(site=np.array(list(_SITES))[women["site"]])
    data = baseline.join(pd.concat(rows)).rename_axis("subject").reset_index()
    data["condom"] = data["condom"].where(data["sex"] == 1)
    if dropout:
        data["hiv"] = data["hiv"].where(data["stayed"] == 1)
    else:
        data = data.drop(columns="stayed")
    data = data.sort_values(["subject", "visit"], ignore_index=True)
    risks = np.array([[law.risk(arm, use, visits, enrolment) for use in (0, 1)] for arm in (0, 1)])
    return Simulation(data, _truth(risks, ["never", "always"], "regime"))


class _Mira:
    """The probabilities that both the sampler and the exact risks use."""

    CONCURRENT, CONDOM = 0.27, 0.6  # at enrolment

    def __init__(self, sparse: bool, enrolment_confounding: float) -> None:
        self.sparse, self.enrolment_confounding = sparse, enrolment_confounding
        # The baseline traits that bear on infection. They are independent of each other.
        self.traits = {
            "cohabiting": 0.67,
            "hsv2": 0.58,
            "partner_positive": 0.04 if sparse else 0.2,
        }

    def enrol(self, rng: np.random.Generator, size: int) -> dict[str, np.ndarray]:
        shares = self.traits | {
            "employed": 0.23,
            "ever_pregnant": 0.91 if self.sparse else 0.7,
            "partner_employed": 0.78,
            "decides_condom": 0.35,
            "alcohol": 0.06 if self.sparse else 0.25,
            "condom_at_entry": self.CONDOM,
        }
        age = np.minimum(18 + rng.gamma(2.0, 5.0, size), 49).round()
        return {
            "arm": rng.permutation(size) % 2,
            "site": rng.choice(len(_SITES), size, p=list(_SITES.values())),
            "age": age,
            "partner_age": (age + rng.gamma(3.0, 2.0, size)).round(),
            "lifetime_partners": 1 + rng.poisson(1.2, size),
            "sex_per_week": 1 + rng.poisson(2.0, size),
            "contraception": rng.choice(["none", "pill", "injection"], size, p=[0.4, 0.35, 0.25]),
            **{name: (rng.random(size) < share).astype(int) for name, share in shares.items()},
        }

    def condom_at_entry(self, women: Columns, now: Columns) -> np.ndarray:
        risky = now["concurrent"] + women["partner_positive"] + women["hsv2"] - women["cohabiting"]
        return expit(logit(self.CONDOM) + self.enrolment_confounding * risky)

    def sex(self, women: Columns, before: Columns) -> np.ndarray:
        return expit(
            (1.6 if self.sparse else 0.2)
            + 1.1 * before["sex"]
            + 0.5 * women["cohabiting"]
            - 0.25 * before["concurrent"]
            + 0.08 * (women["sex_per_week"] - 3)
            - 0.01 * (women["age"] - 28)
        )

    def confounder(self, name: str, women: Columns, before: Columns, now: Columns) -> np.ndarray:
        if name == "new_hsv2":  # a new episode, which anyone may have
            return expit((-4.0 if self.sparse else -2.0) + 0.4 * before["concurrent"])
        if name == "concurrent":
            return expit(-1.2 + before["concurrent"] - 0.2 * before["condom"])
        controls = logit(0.0015 if self.sparse else 0.15)
        supplied = np.where(women["arm"] == 1, 0.85, controls)
        return now["sex"] * expit(supplied + 0.3 * women["cohabiting"] - 0.2 * now["concurrent"])

    def condom(
        self, women: Columns, before: Columns, now: Columns, earlier_use: np.ndarray
    ) -> np.ndarray:
        return expit(
            np.where(women["arm"] == 1, -1.15, -0.1)
            + 1.3 * before["condom"]
            + 1.1 * earlier_use
            - 0.4 * now["diaphragm"]
            + 0.7 * now["concurrent"]
            + 0.3 * now["new_hsv2"]
            + 0.4 * women["partner_positive"]
            + 0.15 * women["hsv2"]
            - 0.2 * women["cohabiting"]
            + 0.15 * women["decides_condom"]
            - 0.15 * women["alcohol"]
            - 0.1 * (women["contraception"] != "none")
            + 0.15 * (women["site"] == 1)
            - 0.005 * (women["age"] - 28)
        )

    def infection(self, women: Columns, now: Columns, visit: int) -> np.ndarray:
        return expit(
            -5.05
            - 0.03 * visit
            + _SITE_EFFECTS[women["site"]]
            - 0.9 * now["condom"]
            - 0.45 * now["diaphragm"]
            + 1.6 * now["concurrent"]
            + 0.7 * now["new_hsv2"]
            + 0.8 * women["partner_positive"]
            + 0.5 * women["hsv2"]
            - 0.3 * women["cohabiting"]
        )

    def risk(self, arm: int, condom: int, visits: int, enrolment: str) -> float:
        """The g-formula, summed over every kind of woman and every step of the confounders."""
        kinds = np.array(list(product(range(len(_SITES)), *[(0, 1)] * len(self.traits))))
        women = dict(zip(["site", *self.traits], kinds.T[:, :, None, None], strict=True))
        women["arm"] = np.asarray(arm)
        states = np.array(list(product((0, 1), repeat=len(_STATE)))).T
        fixed = {"sex": np.asarray(1), "condom": np.asarray(condom)}
        before = dict(zip(_STATE, states[:, :, None], strict=True)) | fixed
        now = dict(zip(_STATE, states, strict=True)) | fixed

        def probability(of: np.ndarray, one: np.ndarray | float) -> np.ndarray:
            return np.where(of == 1, one, 1 - one)

        def transitions(used: int) -> np.ndarray:
            """Kind of woman by state before by state now, given condom use before."""
            step, past = np.ones(()), before | {"condom": np.asarray(used)}
            for name in _STATE:
                step = step * probability(now[name], self.confounder(name, women, past, now))
            return step

        first = later = transitions(condom)
        if enrolment == "confounder":
            users = self.condom_at_entry(women, before)
            first = users * transitions(1) + (1 - users) * transitions(0)
        uninfected = np.array(list(_SITES.values()))[women["site"]]
        for name, share in self.traits.items():
            uninfected = uninfected * probability(women[name], share)
        uninfected = uninfected * probability(now["concurrent"], self.CONCURRENT)
        uninfected = uninfected * (1 - now["new_hsv2"]) * (1 - now["diaphragm"])
        for visit in range(1, visits + 1):
            step = first if visit == 1 else later
            uninfected = (uninfected @ step) * (1 - self.infection(women, now, visit))
        return float(1 - uninfected.sum())


def mediated_trial(
    size: int = 2000,
    *,
    seed: int = 0,
    mediator_levels: int = 2,
    outcome: str = "binary",
    mediator_confounding: float = 0.7,
) -> Simulation:
    """A simulated trial with one row for each subject, for `direct_effect`.

    `frailty` (baseline) and `gel` (which the arm affects) confound the mediator `use`, coded from
    0, and the outcome `y`, which is "binary" or "continuous". The right models are
    "use ~ arm + frailty + gel" and "y ~ arm * use + frailty + gel". The truth is by quadrature.

    Args:
        mediator_confounding: The log odds ratio of the last level of `use` against the first, per
            standard deviation of `frailty`. Larger values make the weights heavier.
    """
    check_count("size", size)
    check_choice("outcome", outcome, ("binary", "continuous"))
    doses = np.linspace(0, 1, check_count("mediator_levels", mediator_levels, least=2))
    rng = np.random.default_rng(check_count("seed", seed, least=0))

    def gel_probability(arm: np.ndarray | int, frailty: np.ndarray) -> np.ndarray:
        return expit(-1.5 + 2.2 * arm + 0.4 * frailty)

    def mean(*given: np.ndarray | float) -> np.ndarray:
        arm, dose, frailty, gel = given
        predictor = -0.6 - 0.2 * arm - 0.9 * dose + 0.3 * arm * dose + 0.7 * frailty - 0.6 * gel
        return expit(predictor) if outcome == "binary" else 5 + np.asarray(predictor)

    arm, frailty = rng.permutation(size) % 2, rng.normal(size=size)
    gel = (rng.random(size) < gel_probability(arm, frailty)).astype(int)
    log_odds = 0.8 - 0.5 * arm + mediator_confounding * frailty - 0.8 * gel
    probabilities = softmax(np.outer(log_odds, doses), axis=1)
    use = (rng.random((size, 1)) > probabilities.cumsum(axis=1)[:, :-1]).sum(axis=1)
    expected = mean(arm, doses[use], frailty, gel)
    y = rng.binomial(1, expected) if outcome == "binary" else rng.normal(expected)
    data = pd.DataFrame({"arm": arm, "frailty": frailty, "gel": gel, "use": use, "y": y})

    nodes, mass = np.polynomial.hermite_e.hermegauss(60)

    def risk(arm: int, dose: float) -> float:
        share = gel_probability(arm, nodes)
        means = share * mean(arm, dose, nodes, 1) + (1 - share) * mean(arm, dose, nodes, 0)
        return float(np.average(means, weights=mass))

    risks = np.array([[risk(arm, dose) for dose in doses] for arm in (0, 1)])
    return Simulation(data, _truth(risks, list(range(len(doses))), "mediator"))


def _truth(risks: np.ndarray, levels: list, within: str) -> pd.Series:
    """The terms that follow from the risks, which are arm by level."""
    truth = {f"risk[{a},{c}]": risks[a, i] for a in (0, 1) for i, c in enumerate(levels)}
    for kind, compare in (("ratio", np.divide), ("difference", np.subtract)):
        for i, level in enumerate(levels):
            truth[f"risk_{kind}[{level}]"] = compare(risks[1, i], risks[0, i])
        for arm, i in product((0, 1), range(1, len(levels))):
            truth[f"{within}_{kind}[{arm},{levels[i]}]"] = compare(risks[arm, i], risks[arm, 0])
    return pd.Series(truth, name="truth").rename_axis("term")
