"""What a simulator returns."""

from typing import NamedTuple

import pandas as pd


class Simulation(NamedTuple):
    """Simulated data, and the true values of the terms that the matching estimator reports."""

    data: pd.DataFrame
    truth: pd.Series
