"""What frequency models share: Poisson counts, given the policyholder's effect."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np

from credfit.base.basis import EstimableCoefficients
from credfit.base.mixed import MixedModel
from credfit.errors import suggest_keywords
from credfit.formula.source import Source
from credfit.frequency.results import FrequencyResults
from credfit.numerics.jet import Array, Value, exp
from credfit.numerics.mixing import Law
from credfit.numerics.parameters import Values
from credfit.numerics.special import poisson_term
from credfit.portfolio.rows import Rows
from credfit.tables.partitions import Partitions


def _totals(rows: Rows, origin: Array) -> Array:
    return np.array([rows.y.sum(), np.exp(rows.predictor(origin)).sum()])


class FrequencyModel(MixedModel[FrequencyResults]):
    """A subclass gives the ``_law`` of the effect."""

    _outcome = "counts"
    _volume_role = "exposure"
    _results = FrequencyResults

    @suggest_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        groups: Any = None,
        time: Any = None,
        exposure: Any = None,
        offset: Any = None,
    ) -> None:
        self._read(endog, exog, {}, groups=groups, time=time, exposure=exposure, offset=offset)

    @classmethod
    @suggest_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        groups: Any = None,
        time: Any = None,
        exposure: Any = None,
        offset: Any = None,
    ) -> Self:
        """Build the model from a formula and a table with a row for each policyholder and period.

        Each keyword takes a column name, which is read again at prediction, or an array.

        Parameters
        ----------
        formula : str
            A patsy formula whose response is the claim count.
        data : table
            pandas, polars or Arrow; also Dask for the static models.
        groups : str or array
            The policyholder. A GLM can do without it.
        time : str or array, optional
            The period. `DynamicMVNB` and ``update`` need it.
        exposure : str or array, optional
            The time insured, which multiplies the mean.
        offset : str or array, optional
            Added to the log of the mean: the log of an existing tariff's rate, for example.

        Examples
        --------
        >>> import credfit as cf
        >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
        >>> cf.MVNB.from_formula("claims ~ sex", data, groups="policy").exog_names
        ['Intercept', 'sex[T.male]']
        """
        source = Source.of_formula(formula, data)
        return cls(source, None, groups=groups, time=time, exposure=exposure, offset=offset)

    @abstractmethod
    def _law(self, values: Values) -> Law: ...

    def _kernel(self, rows: Rows, eta: Value, values: Values) -> tuple[Value, tuple[Value, ...]]:
        return poisson_term(rows.y, eta), (exp(eta),)

    def _mixing(self, claims: Array, sums: list[Value], values: Values) -> Value:
        return self._law(values).log_m(claims, sums[0])

    def _first_coefficients(self, rows: Partitions, estimable: EstimableCoefficients) -> Array:
        if estimable.constant is None:
            return np.zeros(estimable.size)
        with np.errstate(all="ignore"):
            actual, expected = rows.total(_totals, estimable.origin)
            return np.nan_to_num(np.log(actual / expected), posinf=0, neginf=0) * estimable.constant
