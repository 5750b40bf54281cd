"""The instrumental-variable rate ratio, written straight from its formula."""

import numpy as np
import statsmodels.formula.api as smf


def contrasts(data, adjust=None, truncate=None):
    """The six terms, for columns named event, time, exposure and instrument."""
    weights = np.ones(len(data))
    if adjust is not None:
        z = data["instrument"].to_numpy()
        p = smf.logit(f"instrument ~ {adjust}", data).fit(disp=0, tol=1e-12).predict()
        weights = np.where(z == 1, z.mean() / p, (1 - z.mean()) / (1 - p))
        if truncate is not None:
            ends = np.quantile(weights, truncate) if np.ndim(truncate) else (0, truncate)
            weights = np.clip(weights, *ends)
    events, time = np.zeros((2, 2, 2))
    cell = data["exposure"].to_numpy(), data["instrument"].to_numpy()
    np.add.at(events, cell, weights * data["event"].to_numpy())
    np.add.at(time, cell, weights * data["time"].to_numpy())
    before, after = time.sum(axis=0)
    exposed = events[1, 1] / after - events[1, 0] / before
    unexposed = events[0, 0] / before - events[0, 1] / after
    share = time[1, 1] / after - time[1, 0] / before
    itt, treated = events.sum(axis=0) / [before, after], events.sum(axis=1) / time.sum(axis=1)
    iv = [exposed / unexposed, (exposed - unexposed) / share]
    return np.array([*iv, itt[1] / itt[0], itt[1] - itt[0], treated[1] / treated[0], share])
