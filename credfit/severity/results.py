"""The class of the results that the ``fit`` of every severity model returns."""

import pandas as pd

from credfit.results.calibrated import CalibratableResults
from credfit.results.results import Results


class SeverityResults(Results, CalibratableResults):
    """A fitted severity model. It has the members of `Results`, `calibrate` and `derived_params`.

    ``explain_premium`` gives the a priori claim size ``prior``, and the experience ``factor`` that
    multiplies it. It also gives the history behind the factor: the number of ``periods`` with
    claims, and the ``actual`` and ``expected`` totals of those claims. In results that have been
    calibrated or scaled, ``factor`` has been raised to the calibrated exponent, and the premium is
    ``level`` times ``prior`` times ``factor``.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
    >>> results = cf.MVGB2.from_formula("average ~ 1", data, groups="policy", counts="claims").fit()
    >>> list(results.derived_params.index)
    ['phi', 'k']
    """

    @property
    def derived_params(self) -> pd.Series:
        """The ``phi`` and ``k`` of Jeong (2020), which for `MVGB2` follow from the estimates.

        For the other severity models the Series is empty.
        """
        return pd.Series(self._pricer.rating.derived(), dtype=float)
