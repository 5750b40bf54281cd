"""A simulated cohort whose treatment and confounder feed back on each other."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit

from ..options import check_choice, check_count
from .result import Simulation

# From being ill now, and treated at the visit before, to being treated now.
_REGIMES: dict[str, Callable[[int, int], int]] = {
    "never": lambda ill, before: 0,
    "always": lambda ill, before: 1,
    "once_ill": lambda ill, before: max(ill, before),
}


def treated_cohort(
    size: int = 2000,
    *,
    seed: int = 0,
    visits: int = 3,
    outcome: str = "event",
    competing: bool = False,
) -> Simulation:
    """A simulated cohort for `longitudinal_effect`: a row for each subject and visit, from 1.

    `frail` is a baseline covariate. At each visit come `ill`, `treated`, `censored`, `died` (if
    `competing`) and `y`. The ill are treated, censored and have the outcome more often, and
    treatment cures them, so neither ignoring `ill` nor adjusting for it gives the truth. The right
    models are "treated ~ frail + ill + lag(treated)", "censored ~ frail + ill + treated" and
    "y ~ frail * ill * treated".

    The truth is exact, for the regimes "never", "always" and "once_ill", which is
    `Rule("(ill == 1) | (lag(treated) == 1)")`.

    Args:
        outcome: "event" for an event over visits; or "binary" or "continuous" for an outcome that
            is missing before the last visit.
        competing: Whether subjects may die, which rules out the event or the binary outcome.
    """
    check_count("size", size)
    check_count("visits", visits)
    check_choice("outcome", outcome, ("event", "binary", "continuous"))
    if competing and outcome == "continuous":
        raise ValueError("A continuous outcome has no value after death; leave out competing.")
    rng, law = np.random.default_rng(check_count("seed", seed, least=0)), _Law(outcome, competing)
    frail, present, rows = rng.binomial(1, law.FRAIL, size), np.ones(size, bool), []
    ill = treated = np.zeros(size, int)
    for visit in range(1, visits + 1):
        ill = rng.binomial(1, law.ill(frail, ill, treated))
        treated = rng.binomial(1, expit(-1.3 + 0.5 * frail + 1.4 * ill + 1.6 * treated))
        censored = rng.binomial(1, expit(-3.0 + 0.4 * frail + 1.1 * ill - 0.5 * treated))
        died = rng.binomial(1, law.death(frail, ill, treated))
        mean = law.mean(frail, ill, treated)
        y = rng.normal(mean, 2.0) if outcome == "continuous" else rng.binomial(1, mean) * (1 - died)
        seen = (censored == 0) & (outcome == "event" or visit == visits)
        columns = {"frail": frail, "ill": ill, "treated": treated, "censored": censored}
        columns |= {"died": died * (1 - censored)} if competing else {}
        table = pd.DataFrame({"visit": visit, **columns, "y": np.where(seen, y, np.nan)})
        rows.append(table[present])
        present = present & (censored == 0) & (died == 0) & ((y == 0) | (outcome != "event"))
    data = pd.concat(rows).rename_axis("subject").reset_index()

    risks = {name: law.truth(rule, visits) for name, rule in _REGIMES.items()}
    truth = {f"risk[{name}]": risk for name, risk in risks.items()}
    for kind, compare in (("ratio", np.divide), ("difference", np.subtract)):
        truth |= {f"risk_{kind}[{k}]": compare(risks[k], risks["never"]) for k in list(risks)[1:]}
    return Simulation(
        data.sort_values(["subject", "visit"], ignore_index=True),
        pd.Series(truth, name="truth").rename_axis("term"),
    )


Given = np.ndarray | int


class _Law:
    """The probabilities that both the sampler and the exact means use."""

    FRAIL = 0.4

    def __init__(self, outcome: str, competing: bool) -> None:
        self.outcome, self.competing = outcome, competing

    def ill(self, frail: Given, ill: Given, treated: Given) -> np.ndarray:
        return expit(-0.9 + 0.8 * frail + 1.5 * ill - 1.1 * treated)

    def death(self, frail: Given, ill: Given, treated: Given) -> np.ndarray:
        return self.competing * expit(-3.2 + 0.7 * frail + 0.8 * ill + 0.4 * treated)

    def mean(self, frail: Given, ill: Given, treated: Given) -> np.ndarray:
        score = np.asarray(0.6 * frail + 1.5 * ill - 0.3 * treated - 0.5 * ill * treated)
        if self.outcome == "continuous":
            return 10 + 2 * score
        return expit(score - (3.0 if self.outcome == "event" else 1.5))

    def truth(self, rule: Callable[[int, int], int], visits: int) -> float:
        """The g-formula, summed over every history."""

        def onward(frail: int, was_ill: int, before: int, visit: int) -> float:
            total, share = 0.0, self.ill(frail, was_ill, before)
            for ill, probability in enumerate((1 - share, share)):
                state = frail, ill, rule(ill, before)
                value = self.mean(*state) * (self.outcome == "event" or visit == visits)
                if visit < visits:
                    value = value + (1 - value) * later[state]
                total += float(probability * (1 - self.death(*state)) * value)
            return total

        later: dict[tuple[int, ...], float] = {}
        for visit in range(visits, 0, -1):
            later = {(f, i, t): onward(f, i, t, visit) for f, i, t in np.ndindex(2, 2, 2)}
        return (1 - self.FRAIL) * later[0, 0, 0] + self.FRAIL * later[1, 0, 0]
