"""The results of a frequency model."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from credfit.errors import DataError, check_whole
from credfit.portfolio.roles import Columns, column_keywords
from credfit.results import calibrating
from credfit.results.results import Results


class FrequencyResults(Results):
    """A fitted frequency model. It has all that `Results` has, `calibrate` and `bonus_malus`.

    ``explain_premium`` gives the a priori count ``prior`` and the ``factor`` on it, with the
    history behind the factor: its ``periods``, and its ``actual`` and ``expected`` claims. Once
    it is calibrated or scaled, the factor is the tempered one, and ``level`` multiplies both.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> results = cf.MVNB.from_formula("claims ~ 1", data, groups="policy").fit(fixed={"r": 2})
    >>> e = results.explain_premium()
    >>> bool(((2 + e["actual"]) / (2 + e["expected"]) - e["factor"]).abs().max() < 1e-12)
    True
    """

    calibrate = calibrating.calibrate
    scaled = calibrating.scaled
    calibration = property(calibrating.calibration)

    @column_keywords("groups", "time", "exposure", "offset")
    def bonus_malus(
        self, row: Any, years: int = 5, claims: int = 4, **columns: Unpack[Columns]
    ) -> pd.DataFrame:
        """The experience factor of one risk profile, by years insured and claims made.

        Parameters
        ----------
        row : Series, mapping or table of one row
            The rating factors, and the exposure of one year if the model has an exposure.
        years, claims : int
            The most years and claims to tabulate. `DynamicMVNB` takes the claims as spread
            evenly over the years.
        groups, time, exposure, offset
            As in `predict`.

        Returns
        -------
        DataFrame
            A row for each number of years from 1, and a column for each number of claims from 0.

        Raises
        ------
        DataError
            Unless ``row`` is one row with an exposure and no missing value.

        See Also
        --------
        credfit.pricing.cap_factors : Keeps factors within limits.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> results = cf.MVNB.from_formula("claims ~ sex", data, groups="policy").fit()
        >>> results.bonus_malus({"sex": "male"}, years=3, claims=2).shape
        (3, 3)
        """
        check_whole("years", years, 1)
        check_whole("claims", claims, 0)
        rate, _ = self._pricer.priced("prior", row, "raise", self._given("bonus_malus", columns))
        if len(rate) != 1 or not rate.iloc[0] > 0:
            raise DataError("bonus_malus takes one row, with an exposure and no missing value.")
        rating, (a, b) = self._pricer.rating, np.zeros((2, years, claims + 1))
        rate = rate / rating.calibration["level"]
        each_year = np.arange(claims + 1.0) / np.arange(1.0, years + 1)[:, None]
        for year in range(years):
            a[year:], b[year:] = rating.aged((a + each_year)[year:], b[year:] + rate.iloc[0], 1)
        return pd.DataFrame(
            rating.posterior_mean((a.ravel(), [b.ravel()])).reshape(a.shape) ** rating.exponent,
            index=pd.RangeIndex(1, years + 1, name="years"),
            columns=pd.RangeIndex(claims + 1, name="claims"),
        )
