"""What a simulator returns."""

from typing import Any, NamedTuple

import pandas as pd


class Simulation(NamedTuple):
    """Simulated data, and the true values of the terms that the matching estimator reports.

    `data` is a DataFrame, or a named pair of them for an estimator that takes two.
    """

    data: Any
    truth: pd.Series
