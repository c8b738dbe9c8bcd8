"""The gamma GLMM."""

import numpy as np

from credfit.numerics.distribution import Predictive
from credfit.numerics.jet import Array, Value
from credfit.numerics.lognormal import LognormalLaw
from credfit.numerics.mixtures import GammaLognormal
from credfit.numerics.parameters import Values, dispersion, heterogeneity
from credfit.severity.gamma import GammaSeverity
from credfit.severity.gamma_glm import GammaGLM


class GammaGLMM(GammaSeverity):
    r"""Gamma claims with a lognormal effect for each policyholder, by adaptive quadrature.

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
    With :math:`\log \theta_i \sim N(-\sigma^2 / 2, \sigma^2)`, the average of n claims is gamma
    with shape :math:`n / \phi` and mean :math:`\theta_i \exp(x \beta + \gamma n)` (Jeong 2020).

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
    >>> model = cf.GammaGLMM.from_formula("average ~ 1", data, groups="policy", counts="claims")
    >>> list(model.fit().structural_params.index)
    ['phi', 'sigma2']
    """

    _own_parameters = (dispersion("phi"), heterogeneity("sigma2"))
    _submodel = GammaGLM

    def _law(self, values: Values) -> LognormalLaw:
        return LognormalLaw(values["sigma2"])

    def _shift(self, values: Values) -> Value:
        return 0.5 * values["sigma2"]

    def _starts(self, submodel: Values) -> list[Values]:
        return [{"phi": 0.7 * submodel["phi"], "sigma2": min(0.3 * submodel["phi"], 0.5)}]

    def _average(
        self, prior: Array, counts: Array, claims: Array, sums: list[Array], values: Values
    ) -> Predictive:
        phi, scale = values["phi"], prior * np.exp(-self._shift(values))
        return GammaLognormal(scale, claims / phi, sums[0] / phi, self._law(values), phi / counts)
