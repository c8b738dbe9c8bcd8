"""The gamma GLM."""

import numpy as np

from credfit.base.basis import EstimableCoefficients
from credfit.base.census import SampleTotals
from credfit.base.estimates import Solution
from credfit.base.request import FitOptions
from credfit.numerics.jet import Array
from credfit.numerics.mixing import GammaLaw, Law
from credfit.numerics.parameters import Values, dispersion
from credfit.portfolio.rows import Rows
from credfit.severity.gamma import GammaSeverity
from credfit.tables.partitions import Partitions


def _pearson_total(rows: Rows, coefficients: Array, gamma: float) -> float:
    ratio = np.exp(np.log(rows.y) - rows.predictor(coefficients) - gamma * rows.volume)
    return rows.volume @ (ratio - 1.0) ** 2


class GammaGLM(GammaSeverity):
    r"""Independent gamma claims with a log link: the tariff without experience rating.

    Parameters
    ----------
    endog : array
        The average claim of each row.
    exog : array or DataFrame
        The design, with its own column of ones.
    groups, time, counts, offset, dependence
        As in `from_formula`.

    Notes
    -----
    The average of n claims is gamma with shape :math:`n / \phi` and mean
    :math:`\exp(x \beta + \gamma n)`. ``phi`` is the maximum likelihood estimate, where
    statsmodels takes Pearson's. The coefficients are the same.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> results = cf.GammaGLM.from_formula("average ~ capacity", data, counts="claims").fit()
    >>> list(results.params.index)
    ['Intercept', 'capacity', 'phi']
    """

    _needs = ()
    _own_parameters = (dispersion("phi"),)

    def _law(self, values: Values) -> Law:
        return GammaLaw(0.0)

    def _starts(self, submodel: Values) -> list[Values]:
        return [{"gamma": 0.0, "phi": 1.0}]

    def _estimate(
        self,
        rows: Partitions,
        estimable: EstimableCoefficients,
        totals: SampleTotals,
        request: FitOptions,
    ) -> Solution:
        solution = super()._estimate(rows, estimable, totals, request)
        if "phi" in request.fixed or request.cov_type == "cluster":
            return solution
        p, phi = len(estimable.held), solution.values[-1]
        gamma = solution.values[p] if self._options["dependence"] else 0.0
        total = rows.total(_pearson_total, estimable.formula.coding @ solution.values[:p], gamma)
        if (pearson := total / max(totals.nobs - estimable.size, 1)) > 1.5 * phi:
            text = (
                f"Pearson's estimate of phi is {pearson:.4g}, against {phi:.4g} by likelihood: the "
                "tail is heavier than the gamma's, and the standard errors are about "
                f"{np.sqrt(pearson / phi):.1f} times too small. Use cov_type='cluster'."
            )
            solution.notes.append((text, None))
        return solution
