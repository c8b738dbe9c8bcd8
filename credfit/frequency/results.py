"""The results of a frequency model."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from credfit.base.history import Contributions
from credfit.base.mixed_results import MixedResults
from credfit.base.query import Quotes
from credfit.errors import DataError, check_whole
from credfit.numerics.distribution import Predictive
from credfit.numerics.jet import Array
from credfit.numerics.mixing import Law
from credfit.numerics.mixtures import MixedPoisson
from credfit.portfolio.roles import Columns
from credfit.portfolio.rows import Rows


class FrequencyResults(MixedResults):
    """A fitted frequency model. It has all that `Results` has, and `bonus_malus`.

    ``explain_premium`` gives the a priori count ``prior`` and the ``factor`` on it, with the
    history behind the factor: its ``periods``, and its ``actual`` and ``expected`` claims.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> results = cf.MVNB.from_formula("claims ~ 1", data, groups="policy").fit(fixed={"r": 2})
    >>> e = results.explain_premium()
    >>> bool(((2 + e["actual"]) / (2 + e["expected"]) - e["factor"]).abs().max() < 1e-12)
    True
    """

    model: Any

    @property
    def _law(self) -> Law:
        return self.model._law(self._values)

    def _contributions(self, rows: Rows, predictor: Array) -> Contributions:
        return {"actual": rows.y, "expected": np.exp(predictor)}, None

    def _experience(self, group: Array, period: Array | None = None) -> tuple[Array, Array]:
        """The claims and the expected claims that bear on a period, by default the next."""
        return self._sum("actual", group), self._sum("expected", group)

    def _experience_after(self, years: Array, claims: Array, rate: float) -> tuple[Array, Array]:
        return claims, years * rate

    def _moment(self, group: Array, order: int) -> Array:
        return self._law.moment(*self._experience(group), order)

    def _effect_quantile(self, q: float) -> float:
        return self._law.quantile(q)

    def _prior(self, quotes: Quotes) -> Array:
        return np.exp(quotes.predictor)

    def _variance(self, mean: Array, volume: Array) -> Array:
        return mean

    def _counts(self, quotes: Quotes, with_history: bool = True) -> MixedPoisson:
        group = quotes.group if with_history else np.full(len(quotes.group), -1)
        return MixedPoisson(self._prior(quotes), *self._experience(group, quotes.period), self._law)

    def _distribution(self, quotes: Quotes) -> Predictive:
        return self._counts(quotes).predictive()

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
        **columns
            As in `predict`.

        Returns
        -------
        DataFrame
            A row for each number of years from 1, and a column for each number of claims from 0.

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
        rate, _ = self._priced("prior", row, "raise", self._given("bonus_malus", columns))
        if len(rate) != 1 or not rate.iloc[0] > 0:
            raise DataError("bonus_malus takes one row, with an exposure and no missing value.")
        insured, made = np.meshgrid(
            np.arange(1.0, years + 1), np.arange(claims + 1.0), indexing="ij"
        )
        experience = self._experience_after(insured.ravel(), made.ravel(), rate.iloc[0])
        return pd.DataFrame(
            self._law.moment(*experience, 1).reshape(insured.shape),
            index=pd.RangeIndex(1, years + 1, name="years"),
            columns=pd.RangeIndex(claims + 1, name="claims"),
        )
