"""What the parametric analysis says when its fit is missing, weak or not unique."""

import numpy as np
import pandas as pd

from ...inference.analysis import Evaluation
from ...options import few
from ...runtime.status import Status
from .data import EVENT, Observed
from .layout import Parameters
from .limits import elsewhere, parts, shortfalls, weaknesses
from .loss import FLAT_ABOVE

_RIVAL_WITHIN = 5.0  # log-likelihood; a lower local maximum has no bearing on any interval


def no_estimate(layout: Parameters) -> str:
    observed = layout.observed
    shares = ", ".join(f"{share:.1%}" for share in observed.diagnostics["levels"]["exposed"])
    return (
        "The odds ratio has no finite estimate, and no limit: the share of subjects whom "
        f"{observed.factor!r} moves is estimated as 0. At levels {few(observed.labels, 30)}, "
        f"exposure is {shares}." + observed.reversed_order()
    )


def starts_table(found: Evaluation, ratios: list[str]) -> pd.DataFrame:
    ends, starts = found.details.ends, parts(found)[0].starts
    with np.errstate(over="ignore"):
        table = pd.DataFrame(np.exp(found.details.logs), columns=ratios).rename_axis("start")
    table["log_likelihood"] = -ends.loss / found.details.scale
    table["converged"] = ends.status == Status.OK
    table["extreme"] = table.index >= starts.always
    return table[np.isfinite(ends.loss) | ~table["extreme"]]


def doubts(found: Evaluation) -> list[str]:
    """The warnings of a fit that has an answer."""
    return [*_boundaries(found), *_weakness(found), *_disagreement(found)]


def _boundaries(found: Evaluation) -> list[str]:
    """Of odds ratios and other terms with no finite estimate, and of a stratum's share of 0."""
    (kernel, layout), flat, names = parts(found), found.details.flat, found.analysis.names
    observed, warnings = layout.observed, []
    for place in np.flatnonzero(flat & kernel.ratios):
        value = found.values[place]
        what = "NaN: the likelihood is level in it, as when the strata that the factor moves have "
        what += "no events under either exposure"
        if not np.isnan(value):
            what = f"{'infinite' if value else 0}: the likelihood rises all the way there"
        warnings.append(
            f"The estimate of {names[place]} is {what}. {_events(observed)} Report the interval. "
            "For a finite estimate, as pool() needs, pass a weak prior such as prior_sd=2.5."
        )
    if (others := flat & ~kernel.odds_ratios.terms.any(axis=1)).any():
        warnings.append(
            f"There is no finite estimate of {few(names[others])} "
            "(separation, or an empty stratum). The odds ratio is that of the limit."
        )
    inner = np.array(observed.strata[1:-1], int)
    # The parameters after the first are the logs of the gaps between thresholds.
    variances = np.diag(found.details.best.curvature.inverse)[1 : len(inner) + 1]
    if (empty := variances > FLAT_ABOVE).any():
        warnings.append(
            f"The share of stratum {few(inner[empty])} is estimated as 0: exposure does not fall "
            "from that level to the next. Standard errors take it as known. Merge the two levels, "
            "or doubt monotonicity." + observed.reversed_order()
        )
    return warnings


def _events(observed: Observed) -> str:
    unexposed, exposed = observed.table[EVENT].astype(int).tolist()
    return (
        f"At levels {few(observed.labels, 30)} of {observed.factor!r}, the events number "
        f"{few(exposed, 30)} among the exposed and {few(unexposed, 30)} among the unexposed."
    )


def _weakness(found: Evaluation) -> list[str]:
    if not (weak := weaknesses(found)):
        return []
    reasons = dict.fromkeys(reason for each in weak.values() for reason in each)
    kernel, layout = parts(found)
    clusters = ""
    if not kernel.model_based and "cluster" in layout.observed.frame.ids:
        clusters = ", widened by any design effect of the clusters"
    return [
        f"The fit is weakly identified: {' and '.join(reasons)}. The likelihood is then far from "
        "quadratic, so the fit's summary gives the profile-likelihood interval of "
        f"{few(found.analysis.names[list(weak)])}{clusters}. Wald, bootstrap and pooled intervals "
        "may be too narrow."
    ]


def _disagreement(found: Evaluation) -> list[str]:
    below = shortfalls(found)
    tried, differs = np.isfinite(below), elsewhere(found)
    if (rivals := np.flatnonzero(differs & (below < _RIVAL_WITHIN))).size:
        rival = rivals[below[rivals].argmin()]
        with np.errstate(over="ignore"):
            other = ", ".join(f"{ratio:.3g}" for ratio in np.exp(found.details.logs[rival]))
        return [
            f"The starts disagree: one ends only {max(below[rival], 0):.2g} lower in "
            f"log-likelihood, with an odds ratio of {other}. Wald and bootstrap intervals see only "
            "the highest maximum. See diagnostics['starts'] and profile_interval()."
        ]
    if tried.sum() > 1 and (tried & ~differs).sum() == 1:
        return [
            f"The starts disagree: only one of {tried.sum()} reached the highest log-likelihood, "
            "so there may be a higher one. Raise starts."
        ]
    return []
