"""The joint confidence region of Section 5.3, under the sign constraint (5.4)."""

from itertools import product
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import special

from ...errors import EstimationError, warn
from ...options import check_level, nearest
from .layout import ON_STRATUM


class _Estimated(Protocol):
    @property
    def estimates(self) -> pd.Series: ...

    def vcov(self) -> pd.DataFrame: ...


def principal_joint_region(
    fit: _Estimated, covariate: str, *, level: float = 0.95, constrained: bool = True
) -> pd.DataFrame:
    """The limits of a joint confidence region for three odds ratios.

    This is Table 3 of Frangakis et al. (2004).

    They are those of a higher stratum for one unit more of `covariate`, of the event for one
    stratum higher, and of the event for exposure. The region is the Wald ellipsoid of their logs,
    on 3 degrees of freedom. The constraint (5.4) keeps the part where the first two logs share a
    sign: unmeasured risk is taken to go with exposure in the way that measured risk does.

    Args:
        fit: From `longitudinal_principal_effect` with `strata="linear"`, or a pool of such fits.
        covariate: A column of the stratum model's history, in which more means a higher risk.
        constrained: False gives the limits of the whole ellipsoid.

    Returns:
        estimate, conf_low and conf_high, all three rows as odds ratios.
    """
    check_level(level)
    estimates, names = (
        fit.estimates,
        [f"stratum:{covariate}", f"outcome:{ON_STRATUM}", "odds_ratio"],
    )
    if not set(names[1:]) <= set(estimates.index):
        raise ValueError(
            "The joint region needs a fit of longitudinal_principal_effect with strata='linear' "
            "and more than one stratum."
        )
    known = [name[8:] for name in estimates.index if name.startswith("stratum:")]
    known = [name for name in known if not name.startswith("threshold[")]
    if covariate not in known:
        raise ValueError(f"The stratum model has no {covariate!r}. {nearest(covariate, known)}")
    first, second, odds_ratio = estimates[names]
    if not (0 < odds_ratio < np.inf and np.isfinite([first, second]).all()):
        raise EstimationError(
            f"There is no joint region, as one of {names} has no finite estimate. A weak prior, "
            "such as prior_sd=2.5, keeps the odds ratio finite."
        )
    centre, slopes = np.array([first, second, np.log(odds_ratio)]), np.array([1, 1, 1 / odds_ratio])
    covariance = fit.vcov().loc[names, names].to_numpy() * np.outer(slopes, slopes)
    if not np.isfinite(covariance).all() or np.linalg.eigvalsh(covariance)[0] <= 0:
        raise EstimationError(f"There is no joint region, as the variance of {names} is singular.")

    radius = 2 * special.gammaincinv(3 / 2, level)  # squared: chi-squared on 3 degrees of freedom
    points = _extremes(centre, covariance, radius, constrained)
    if constrained and first * second < 0:
        warn(
            f"The estimates of {names[0]} and {names[1]} differ in sign, against the constraint. "
            + ("They lie outside the region." if len(points) else "The region is empty.")
        )
    low, high = (points.min(axis=0), points.max(axis=0)) if len(points) else np.full((2, 3), np.nan)
    table = np.exp(np.column_stack([centre, low, high]))
    index = pd.Index([f"exp({names[0]})", f"exp({names[1]})", names[2]], name="term")
    return pd.DataFrame(table, index, ["estimate", "conf_low", "conf_high"])


def _extremes(
    centre: np.ndarray, covariance: np.ndarray, radius: float, constrained: bool
) -> np.ndarray:
    """Points of the region, among which is each coordinate's least and greatest.

    An extreme holds some of the first two coordinates at 0, and is then an extreme of the
    ellipsoid's section, which is an ellipsoid itself.
    """
    points = []
    for zeros in ([], [0], [1], [0, 1]) if constrained else ([],):
        pull = np.linalg.inv(covariance[np.ix_(zeros, zeros)])
        middle = centre - covariance[:, zeros] @ pull @ centre[zeros]
        shape = covariance - covariance[:, zeros] @ pull @ covariance[zeros]
        left = radius - centre[zeros] @ pull @ centre[zeros]
        for axis, sign in product(sorted({0, 1, 2} - set(zeros)), (-1, 1)) if left >= 0 else ():
            point = middle + sign * shape[axis] * np.sqrt(left / shape[axis, axis])
            point[zeros] = 0
            if point[0] * point[1] >= 0 or not constrained:
                points.append(point)
    return np.reshape(points, (-1, 3))
