"""The results of a severity model."""

from typing import Any

import numpy as np
import pandas as pd

from credfit.base.history import Contributions
from credfit.base.mixed_results import MixedResults
from credfit.base.query import Quotes
from credfit.numerics.distribution import Predictive
from credfit.numerics.jet import Array
from credfit.portfolio.rows import Rows


class SeverityResults(MixedResults):
    """A fitted severity model. It has all that `Results` has, and `derived_params`.

    ``explain_premium`` gives the a priori size ``prior`` and the ``factor`` on it, with the
    history behind the factor: its ``periods`` with claims, and the ``actual`` and ``expected``
    totals of those claims.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
    >>> results = cf.MVGB2.from_formula("average ~ 1", data, groups="policy", counts="claims").fit()
    >>> list(results.derived_params.index)
    ['phi', 'k']
    """

    model: Any

    @property
    def derived_params(self) -> pd.Series:
        """Functions of the parameters: for `MVGB2`, the ``phi`` and ``k`` of Jeong (2020)."""
        return pd.Series(self.model._derived_values(self._natural), dtype=float)

    @property
    def _gamma(self) -> float:
        return self._values.get("gamma", 0.0)

    def _estimate_rows(self, alpha: float) -> pd.DataFrame:
        rows = super()._estimate_rows(alpha)
        for name, value in self.derived_params.items():
            rows.loc[f"{name} (derived)"] = [value, *[np.nan] * 5]
        return rows

    def _contributions(self, rows: Rows, predictor: Array) -> Contributions:
        model, values = self.model, self._values
        _, sums = model._kernel(rows, predictor - model._shift(values), values)
        expected = rows.volume * np.exp(predictor + self._gamma * rows.volume)
        totals = {"claims": rows.volume, "actual": rows.volume * rows.y, "expected": expected}
        return totals | dict(zip(model._sum_names, sums, strict=True)), None

    def _experience(self, group: Array) -> tuple[Array, list[Array]]:
        return self._sum("claims", group), [
            self._sum(name, group) for name in self.model._sum_names
        ]

    def _moment(self, group: Array, order: int) -> Array:
        return self.model._effect_moment(*self._experience(group), self._values, order)

    def _effect_quantile(self, q: float) -> float:
        return self.model._effect_quantile(self._values, q)

    def _prior(self, quotes: Quotes) -> Array:
        return np.exp(quotes.predictor + self._gamma * quotes.volume)

    def _variance(self, mean: Array, volume: Array) -> Array:
        return self._values[self.model._own_parameters[0].key] * mean * mean / volume

    def _average(self, prior: Array, counts: Array, group: Array) -> Predictive:
        return self.model._average(prior, counts, *self._experience(group), self._values)

    def _distribution(self, quotes: Quotes) -> Predictive:
        return self._average(self._prior(quotes), quotes.volume, quotes.group)
