"""The gamma GLMM."""

import numpy as np

from credfit.distributions.distribution import Predictive
from credfit.effects.effect import SizeEffect
from credfit.effects.lognormal import GammaLognormal, LognormalLaw
from credfit.numerics.jet import Array, Value
from credfit.numerics.parameters import Values, heterogeneity
from credfit.severity.model import SeverityModel


class LognormalEffect(SizeEffect):
    parameters = (heterogeneity("sigma2"),)
    submodel = SizeEffect()

    def law(self, values: Values) -> LognormalLaw:
        return LognormalLaw(values["sigma2"])

    def shift(self, values: Values) -> Value:
        return 0.5 * values["sigma2"]

    def starts(self, submodel: Values) -> list[Values]:
        return [{"phi": 0.7 * submodel["phi"], "sigma2": min(0.3 * submodel["phi"], 0.5)}]

    def predictive(
        self, prior: Array, volume: Array, claims: Array, sums: list[Array], values: Values
    ) -> Predictive:
        phi, scale = values["phi"], prior * np.exp(-self.shift(values))
        return GammaLognormal(scale, claims / phi, sums[0] / phi, self.law(values), phi / volume)


class GammaGLMM(SeverityModel):
    r"""Gamma claims with a lognormal effect for each policyholder, by adaptive quadrature.

    Parameters
    ----------
    endog : array
        The average claim of each row.
    exog : array or DataFrame
        The design, with its own column of ones.
    groups, time, counts, offset, dependence
        As in `from_formula`.

    See Also
    --------
    MVGP : The same with an inverse gamma effect, in closed form.

    Notes
    -----
    With :math:`\log \theta_i \sim N(-\sigma^2 / 2, \sigma^2)`, the average of n claims is gamma
    with shape :math:`n / \phi` and mean :math:`\theta_i \exp(x \beta + \gamma n)` (Jeong 2020).

    References
    ----------
    - Jeong, H. (2020). Application of random effects in dependent compound risk model. University
      of Connecticut.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(2000, 5, seed=0)
    >>> model = cf.GammaGLMM.from_formula("average ~ 1", data, groups="policy", counts="claims")
    >>> list(model.fit().structural_params.index)
    ['phi', 'sigma2']
    """

    _effect = LognormalEffect()
