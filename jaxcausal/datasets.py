"""The tables that the papers publish."""

import pandas as pd

__all__ = ["haart_eras"]


def haart_eras() -> pd.DataFrame:
    """AIDS events and person-years of 614 men, by calendar era and use of HAART.

    From the Multicenter AIDS Cohort Study: Table 1 of Cain et al. (2009). `haart_era`
    (1996 on) is the instrument and `haart` the exposure.
    """
    return pd.DataFrame(
        {
            "haart_era": [0, 1, 0, 1],
            "haart": [0, 0, 1, 1],
            "events": [215, 16, 2, 35],
            "person_years": [2810.12, 911.43, 63.13, 1536.04],
        }
    )
