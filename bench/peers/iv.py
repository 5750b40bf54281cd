"""The instrumental-variable rate ratio, written straight from its formula."""

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

from .logistic import statsmodels_logit

_COLUMNS = ("event", "time", "exposure", "instrument")


def contrasts(data, adjust=None, truncate=None, sizes=None):
    """The six terms, for columns named event, time, exposure and instrument.

    `sizes` is what each row counts for in the instrument's models; by default 1.
    """
    weights = np.ones(len(data))
    if adjust is not None:
        z = data["instrument"].to_numpy()
        sizes = weights if sizes is None else np.asarray(sizes)
        model = smf.glm(
            f"instrument ~ {adjust}", data, family=sm.families.Binomial(), var_weights=sizes
        )
        p, share = model.fit(tol=1e-12).predict(), np.average(z, weights=sizes)
        weights = np.where(z == 1, share / p, (1 - share) / (1 - p))
        if truncate is not None:
            ends = np.quantile(weights, truncate) if np.ndim(truncate) else (0, truncate)
            weights = np.clip(weights, *ends)
    return _terms(*(data[name].to_numpy() for name in _COLUMNS), weights)


def replicates(data, adjust):
    """A function from a resample of subjects to the six terms, with the design built once."""
    model = smf.logit(f"instrument ~ {adjust}", data)
    start, columns = model.fit(disp=0).params.to_numpy(), [data[c].to_numpy() for c in _COLUMNS]
    rows_of = list(data.groupby("subject").indices.values())

    def replicate(picks):
        rows = np.concatenate([rows_of[subject] for subject in picks])
        z = model.endog[rows]
        p = expit(model.exog[rows] @ statsmodels_logit(model.exog, model.endog, start, rows))
        weights = np.where(z == 1, z.mean() / p, (1 - z.mean()) / (1 - p))
        return _terms(*(column[rows] for column in columns), weights)

    return replicate


def _terms(event, time, exposure, instrument, weights):
    cell = 2 * exposure + instrument
    events, time = (np.bincount(cell, weights * x, 4).reshape(2, 2) for x in (event, time))
    before, after = time.sum(axis=0)
    exposed = events[1, 1] / after - events[1, 0] / before
    unexposed = events[0, 0] / before - events[0, 1] / after
    share = time[1, 1] / after - time[1, 0] / before
    itt, treated = events.sum(axis=0) / [before, after], events.sum(axis=1) / time.sum(axis=1)
    iv = [exposed / unexposed, (exposed - unexposed) / share]
    return np.array([*iv, itt[1] / itt[0], itt[1] - itt[0], treated[1] / treated[0], share])
