"""The results of a severity model."""

import pandas as pd

from credfit.results.calibrated import CalibratableResults
from credfit.results.results import Results


class SeverityResults(Results, CalibratableResults):
    """A fitted severity model. It has all that `Results` has, `calibrate` and `derived_params`.

    ``explain_premium`` gives the a priori size ``prior`` and the ``factor`` on it, with the
    history behind the factor: its ``periods`` with claims, and the ``actual`` and ``expected``
    totals of those claims. Once it is calibrated or scaled, the factor is the tempered one, and
    ``level`` multiplies both.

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
        """Functions of the parameters: for `MVGB2`, the ``phi`` and ``k`` of Jeong (2020)."""
        return pd.Series(self._pricer.rating.derived(), dtype=float)
