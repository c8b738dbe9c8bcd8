"""The class of the results that the ``fit`` of every frequency model returns."""

from typing import Any, Unpack

import pandas as pd

from credfit.frequency.bonus_malus import bonus_malus_table
from credfit.model_frame.roles import ColumnKeywords, column_keywords
from credfit.results.calibrated import CalibratableResults
from credfit.results.results import Results


class FrequencyResults(Results, CalibratableResults):
    """A fitted frequency model. It has the members of `Results`, `calibrate` and `bonus_malus`.

    ``explain_premium`` gives the a priori claim count ``prior``, and the experience ``factor`` that
    multiplies it. It also gives the history behind the factor: the number of ``periods``, and the
    ``actual`` and ``expected`` claims in them. In results that have been calibrated or scaled,
    ``factor`` has been raised to the calibrated exponent, and the premium is ``level`` times
    ``prior`` times ``factor``.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> results = cf.MVNB.from_formula("claims ~ 1", data, groups="policy").fit(fixed={"r": 2})
    >>> e = results.explain_premium()
    >>> bool(((2 + e["actual"]) / (2 + e["expected"]) - e["factor"]).abs().max() < 1e-12)
    True
    """

    @column_keywords("groups", "time", "exposure", "offset")
    def bonus_malus(
        self, row: Any, years: int = 5, claims: int = 4, **columns: Unpack[ColumnKeywords]
    ) -> pd.DataFrame:
        """Tabulate the experience factor of one risk profile, by years insured and claims made.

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
        checked_columns = self._given("bonus_malus", columns)
        factors = bonus_malus_table(self._pricer, row, years, claims, checked_columns)
        # The exponent is 1 unless the results have been calibrated.
        return factors**self._pricer.rating.exponent
